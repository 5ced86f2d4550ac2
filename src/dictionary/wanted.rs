//! A test for an AVP or an attribute, as a person types it: `Name` or `Name=value`.

use super::fields::MAX_DEPTH;
use super::{DataType, Dictionary, Secrets};
use crate::diameter::{Avp, AvpId, Avps};

pub(crate) struct Wanted {
    /// Its groups, and then itself.
    path: Vec<AvpId>,
    data: Option<Vec<u8>>,
    ignores_case: bool,
    is_only_in_radius: bool,
}

impl Dictionary {
    /// With secrets hidden, none can be guessed at either.
    pub(crate) fn wanted(&self, text: &str, secrets: Secrets) -> Result<Wanted, String> {
        let (name, value) =
            text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
        let attribute = || {
            self.attributes
                .iter()
                .find(|(path, known)| path.len() == 2 && known.name.eq_ignore_ascii_case(name))
        };
        let wanted = match (self.path(name), attribute()) {
            (Ok(path), _) => Wanted {
                path: path.steps.iter().map(|step| step.id).collect(),
                data: value.map(|value| path.encode(value)).transpose()?,
                ignores_case: path.ignores_case(),
                is_only_in_radius: false,
            },
            (Err(_), Some((_, known))) => Wanted {
                path: vec![known.id],
                data: value.map(|value| known.encode(value)).transpose()?,
                ignores_case: false,
                is_only_in_radius: true,
            },
            (Err(problem), None) => return Err(problem),
        };
        let id = wanted.path[wanted.path.len() - 1];
        let mut meanings =
            self.avps.get(&id).into_iter().chain(self.attributes.get(&[id.vendor, id.code][..]));
        let is_hidden = meanings.any(|known| known.secret || known.data_type == DataType::Grouped);
        match value.is_some() && is_hidden && secrets == Secrets::Hidden {
            true => Err(format!("the value of {name} is hidden, and so cannot be asked for")),
            false => Ok(wanted),
        }
    }
}

impl Wanted {
    fn fits(&self, data: &[u8]) -> bool {
        self.data.as_ref().is_none_or(|wanted| {
            wanted == data || self.ignores_case && wanted.eq_ignore_ascii_case(data)
        })
    }

    /// At any depth.
    pub fn is_among(&self, avps: Avps<'_>, dictionary: &Dictionary) -> bool {
        !self.is_only_in_radius && self.search(avps, dictionary, 1)
    }

    fn search(&self, avps: Avps<'_>, dictionary: &Dictionary, depth: usize) -> bool {
        let is_group = |id| {
            depth < MAX_DEPTH
                && dictionary
                    .avps
                    .get(&id)
                    .is_some_and(|known| known.data_type == DataType::Grouped)
        };
        avps.iter().any(|avp| {
            self.starts_at(avp, &self.path)
                || is_group(avp.id()) && self.search(Avps::new(avp.data()), dictionary, depth + 1)
        })
    }

    fn starts_at(&self, avp: Avp<'_>, path: &[AvpId]) -> bool {
        match path {
            [first, ..] if *first != avp.id() => false,
            [] | [_] => self.fits(avp.data()),
            [_, rest @ ..] => {
                Avps::new(avp.data()).iter().any(|member| self.starts_at(member, rest))
            }
        }
    }

    pub fn is_among_attributes<'a>(
        &self,
        attributes: impl Iterator<Item = (u8, &'a [u8])>,
        dictionary: &Dictionary,
    ) -> bool {
        let [id] = self.path[..] else { return false };
        dictionary.has_attribute(attributes, id, |value| {
            self.fits(value)
                || dictionary.radius_form(id).to_data(value).is_some_and(|data| self.fits(&data))
        })
    }
}
