//! `[[route.rule]]`, as it is written.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};

use crate::diameter::name::Pattern;
use crate::peer::Target;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RuleSettings {
    pub name: Option<String>,
    pub on: Direction,

    /// The peer that the message has come from.
    pub peer: Option<Pattern>,
    pub application: Option<Scalar>,
    pub command: Option<Scalar>,
    pub when: Vec<ConditionSettings>,

    pub remove: Vec<String>,
    pub rewrite: Vec<RewriteSettings>,
    pub set: BTreeMap<String, Scalar>,
    pub add: BTreeMap<String, Scalar>,
    pub peers: Vec<Target>,
    pub reject: Option<Scalar>,
    pub message: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Direction {
    #[default]
    Request,
    Answer,
}

/// `avp` and exactly one of the others.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ConditionSettings {
    pub avp: String,
    pub equal: Option<Scalar>,
    pub prefix: Option<String>,
    pub regex: Option<String>,
    pub present: Option<bool>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RewriteSettings {
    pub avp: String,
    pub regex: String,
    pub with: String,
}

/// A string, or a number or date written as one.
#[derive(Clone, Debug)]
pub(crate) struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        crate::text::scalar(input).map(Self)
    }
}
