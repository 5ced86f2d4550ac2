//! An AVP named by a person: `Name`, `Group.Member`, `code` or `vendor:code`.

use super::{AvpDefinition, DataType, Dictionary};
use crate::diameter::AvpId;
use crate::diameter::edit::Step;

const MAX_DEPTH: usize = 32;

#[derive(Clone)]
pub(crate) struct AvpPath {
    /// At least one.
    pub steps: Vec<Step>,
    /// `None` for one given by number, whose value is taken as octets.
    leaf: Option<AvpDefinition>,
}

impl Dictionary {
    /// A `!` after a number sets the M bit.
    pub(crate) fn path(&self, text: &str) -> Result<AvpPath, String> {
        let mut path = AvpPath { steps: Vec::new(), leaf: None };
        for name in text.trim().split('.') {
            if let Some(outer) =
                path.leaf.as_ref().filter(|outer| outer.data_type != DataType::Grouped)
            {
                return Err(format!("{} is not a group", outer.name));
            }
            if path.steps.len() == MAX_DEPTH {
                return Err(format!("groups are nested more than {MAX_DEPTH} deep"));
            }
            let numbered = numeric_id(name.trim_end_matches('!'))
                .map(|id| Step { id, mandatory: name.ends_with('!') });
            path.leaf = numbered.is_none().then(|| self.avp_named(name).cloned()).transpose()?;
            let named = path
                .leaf
                .as_ref()
                .map(|leaf| Step { id: leaf.id, mandatory: leaf.sends_mandatory() });
            path.steps.extend(numbered.or(named));
        }
        Ok(path)
    }
}

fn numeric_id(name: &str) -> Option<AvpId> {
    let (vendor, code) = name.split_once(':').unwrap_or(("0", name));
    Some(AvpId { code: code.parse().ok()?, vendor: vendor.parse().ok()? })
}

impl AvpPath {
    /// The data for a value as a person types it.
    pub fn encode(&self, text: &str) -> Result<Vec<u8>, String> {
        match (&self.leaf, text.strip_prefix("0x")) {
            (Some(leaf), _) => leaf.encode(text),
            (None, Some(digits)) => {
                hex::decode(digits).map_err(|error| format!("the hex value is wrong: {error}"))
            }
            (None, None) => Ok(text.into()),
        }
    }

    pub fn is_group(&self) -> bool {
        self.leaf_type() == DataType::Grouped
    }

    /// Whether a prefix or a regular expression can mean anything for it.
    pub fn is_text(&self) -> bool {
        use DataType::{DiameterIdentity, DiameterUri, FilterRule, OctetString, Utf8String};
        matches!(
            self.leaf_type(),
            OctetString | Utf8String | DiameterIdentity | DiameterUri | FilterRule
        )
    }

    pub fn ignores_case(&self) -> bool {
        self.leaf_type() == DataType::DiameterIdentity
    }

    fn leaf_type(&self) -> DataType {
        self.leaf.as_ref().map_or(DataType::OctetString, |leaf| leaf.data_type)
    }
}
