//! What the dictionary knows of an AVP's life as a RADIUS attribute.

use std::borrow::Cow;

use super::schema::RadiusCipher;
use super::{AvpDefinition, DataType, Dictionary, Standing};
use crate::diameter::kind::{self, Kind};
use crate::diameter::{AvpId, Header};

/// RADIUS counts seconds from 1970, and Diameter from 1900.
const EPOCH_SHIFT: u32 = 2_208_988_800;

/// An AVP that no dictionary defines is plain octets without the M bit.
#[derive(Clone, Copy)]
pub(crate) struct RadiusForm<'a>(Option<&'a AvpDefinition>);

impl Dictionary {
    #[inline]
    pub(crate) fn radius_form(&self, id: AvpId) -> RadiusForm<'_> {
        RadiusForm(self.avps.get(&id))
    }

    /// Whether the grammar of this message lets the AVP occur more than once.
    pub(crate) fn may_repeat(&self, header: &Header, id: AvpId) -> bool {
        let Some(command) = self.command(header) else { return true };
        let grammar = if header.is_request() { &command.request } else { &command.answer };
        grammar.rules.iter().all(|rule| rule.avp != id || rule.max > 1)
    }
}

impl RadiusForm<'_> {
    pub fn is_known(self) -> bool {
        self.0.is_some()
    }

    /// Whether the base protocol or NASREQ defines it. No user's file can change that.
    pub fn is_core(self) -> bool {
        self.0.is_some_and(|known| known.standing == Standing::Core)
    }

    /// Whether the attribute's AVP gets the M bit. Wireshark's and FreeRADIUS's dictionaries never
    /// cause that, since the receiver need not have them.
    pub fn is_mandatory(self) -> bool {
        self.0.is_some_and(|known| known.standing != Standing::Foreign && known.sends_mandatory())
    }

    pub fn is_secret(self) -> bool {
        self.0.is_some_and(|known| known.secret)
    }

    pub fn cipher(self) -> RadiusCipher {
        self.0.map_or(RadiusCipher::Plain, |known| known.radius)
    }

    /// The AVP's data, unless the value does not fit its type.
    #[inline]
    pub fn to_data(self, value: &[u8]) -> Option<Cow<'_, [u8]>> {
        let Some(known) = self.0 else { return Some(value.into()) };
        match (known.data_type, value.len()) {
            (DataType::Time, _) => {
                let seconds = kind::Unsigned32::decode(value).ok()?.wrapping_add(EPOCH_SHIFT);
                Some(seconds.to_be_bytes().to_vec().into())
            }
            (DataType::Address, 4) => Some([&[0, 1], value].concat().into()),
            (DataType::Address, 16) => Some([&[0, 2], value].concat().into()),
            (DataType::Address | DataType::Grouped, _) => None,
            _ => known.accepts(value).is_ok().then_some(value.into()),
        }
    }

    /// The attribute's value, unless the data does not fit its type.
    #[inline]
    pub fn to_value(self, data: &[u8]) -> Option<Cow<'_, [u8]>> {
        let Some(known) = self.0 else { return Some(data.into()) };
        match known.data_type {
            DataType::Time => {
                let seconds = kind::Unsigned32::decode(data).ok()?.wrapping_sub(EPOCH_SHIFT);
                Some(seconds.to_be_bytes().to_vec().into())
            }
            DataType::Address => kind::Address::decode(data).ok().map(|_| data[2..].into()),
            DataType::Grouped => None,
            _ => known.decode(data).is_ok().then_some(data.into()),
        }
    }
}
