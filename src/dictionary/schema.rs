//! A dictionary file as it is written. The build script reads the same types to make the
//! constants in `diameter::codes`, so this file imports nothing from the crate.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct File {
    pub application: BTreeMap<String, u32>,
    pub avp: BTreeMap<String, AvpEntry>,
    pub attribute: BTreeMap<String, AttributeEntry>,
    pub values: BTreeMap<String, BTreeMap<String, i64>>,
    pub fragment: BTreeMap<String, String>,
    pub command: Vec<CommandEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AvpEntry {
    pub code: u32,
    #[serde(default)]
    pub vendor: u32,
    /// Where another AVP has its code, the application in which it is meant.
    pub application: Option<String>,
    #[serde(rename = "type")]
    pub data_type: DataType,
    #[serde(default)]
    pub m: MandatoryRule,
    pub members: Option<String>,
    #[serde(default)]
    pub open: bool,
    #[serde(default)]
    pub secret: bool,
    #[serde(default)]
    pub holds_address: bool,
    #[serde(default)]
    pub holds_prefix: bool,
    #[serde(default)]
    pub radius: RadiusCipher,
}

/// A RADIUS attribute that has no AVP of its number.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AttributeEntry {
    pub code: u8,
    #[serde(rename = "type")]
    pub data_type: DataType,
    #[serde(default)]
    pub secret: bool,
    #[serde(default)]
    pub values: BTreeMap<String, i64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CommandEntry {
    pub name: String,
    pub short: Option<String>,
    pub code: Option<u32>,
    pub application: Option<String>,
    pub proxiable: Option<bool>,
    pub request: String,
    pub answer: String,
}

/// RFC 6733 sections 4.2 and 4.3, and QoSFilterRule from RFC 7155 section 4.1.1.
#[derive(Deserialize, Serialize, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataType {
    OctetString,
    Integer32,
    Integer64,
    Unsigned32,
    Unsigned64,
    Float32,
    Float64,
    Grouped,
    Address,
    Time,
    #[serde(rename = "UTF8String")]
    Utf8String,
    DiameterIdentity,
    #[serde(rename = "DiameterURI")]
    DiameterUri,
    Enumerated,
    #[serde(rename = "IPFilterRule", alias = "QoSFilterRule")]
    FilterRule,
}

/// What a definition says of the M bit.
#[derive(Deserialize, Serialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MandatoryRule {
    #[default]
    Always,
    Never,
    Optional,
    /// We set it, and take the AVP without it too.
    Usual,
}

impl MandatoryRule {
    pub fn is_sent(self) -> bool {
        matches!(self, Self::Always | Self::Usual)
    }
}

/// How a vendor's attribute is encrypted in RADIUS.
#[derive(Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RadiusCipher {
    #[default]
    Plain,
    /// As User-Password is.
    Hidden,
    /// As the MS-MPPE keys are.
    Salted,
}
