//! A RADIUS packet's attributes by name: RFC 2865 section 5, RFC 2868 and RFC 6929.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use smallvec::{SmallVec, smallvec};

use super::fields::MAX_DEPTH;
use super::value::Value;
use super::{AvpDefinition, Content, DataType, Dictionary, Field, Secrets};
use crate::diameter::AvpId;
use crate::ip::bare_address;

const VENDOR_SPECIFIC: u8 = 26;
/// From here on a number is not that of an AVP.
pub(super) const FIRST_UNASSIGNED: u32 = 192;
const EXTENDED: RangeInclusive<u8> = 241..=246;
const FIRST_LONG_EXTENDED: u8 = 245;
const TAGGED: [u32; 9] = [64, 65, 66, 67, 81, 82, 83, 90, 91];

/// The vendor, the attribute's number, and those of its members.
pub(super) type AttributePath = SmallVec<[u32; 4]>;

/// Each with its number.
type Members<'a> = SmallVec<[(u32, &'a [u8]); 2]>;

/// The octets that come before each of a vendor's values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Framing {
    pub of_type: usize,
    pub of_length: usize,
    /// WiMAX has one for continuation.
    pub more: usize,
}

impl Framing {
    pub const USUAL: Self = Self { of_type: 1, of_length: 1, more: 0 };

    /// `None` unless they fill it.
    fn split(self, mut bytes: &[u8]) -> Option<Members<'_>> {
        let number =
            |octets: &[u8]| octets.iter().fold(0, |sum, octet| sum << 8 | u32::from(*octet));
        let mut all = SmallVec::new();
        while !bytes.is_empty() {
            let (kind, length) = bytes.get(..self.of_type + self.of_length)?.split_at(self.of_type);
            let length = if length.is_empty() { bytes.len() } else { number(length) as usize };
            all.push((
                number(kind),
                bytes.split_off(..length)?.get(self.of_type + self.of_length + self.more..)?,
            ));
        }
        Some(all).filter(|all| !all.is_empty())
    }
}

impl Dictionary {
    /// A Vendor-Specific attribute stands as its members.
    pub(crate) fn attribute_fields<'a>(
        &'a self,
        attributes: impl Iterator<Item = (u8, &'a [u8])>,
        secrets: Secrets,
    ) -> Vec<Field<'a>> {
        let mut fields = Vec::new();
        for (kind, value) in attributes {
            self.split_attribute(kind, value, |path, value| {
                fields.push(self.attribute_field(path, value, secrets))
            });
        }
        fields
    }

    /// Gives the values in one attribute, each with its path.
    pub(super) fn split_attribute<'a>(
        &self,
        kind: u8,
        value: &'a [u8],
        mut visit: impl FnMut(&[u32], &'a [u8]),
    ) {
        let of_vendor = value.split_first_chunk().filter(|_| kind == VENDOR_SPECIFIC).and_then(
            |(vendor, rest)| {
                let vendor = Some(u32::from_be_bytes(*vendor)).filter(|vendor| *vendor != 0)?;
                Some((vendor, self.framings.get(&vendor).unwrap_or(&Framing::USUAL).split(rest)?))
            },
        );
        let start = 1 + usize::from(kind >= FIRST_LONG_EXTENDED);
        match (of_vendor, value.split_at_checked(start).filter(|_| EXTENDED.contains(&kind))) {
            (Some((vendor, members)), _) => {
                members.iter().for_each(|(code, value)| visit(&[vendor, *code], value))
            }
            (_, Some(([VENDOR_SPECIFIC, ..], [a, b, c, d, code, rest @ ..]))) => visit(
                &[
                    u32::from_be_bytes([*a, *b, *c, *d]),
                    kind.into(),
                    VENDOR_SPECIFIC.into(),
                    (*code).into(),
                ],
                rest,
            ),
            (_, Some(([extended, ..], rest)))
                if self.attribute(&[0, kind.into(), (*extended).into()]).is_some() =>
            {
                visit(&[0, kind.into(), (*extended).into()], rest)
            }
            _ => visit(&[0, kind.into()], value),
        }
    }

    /// Whether `test` holds for a value that has this vendor and number.
    pub(crate) fn has_attribute<'a>(
        &self,
        attributes: impl Iterator<Item = (u8, &'a [u8])>,
        AvpId { code, vendor }: AvpId,
        test: impl Fn(&[u8]) -> bool,
    ) -> bool {
        let mut is_found = false;
        for (kind, value) in attributes {
            self.split_attribute(kind, value, |path, value| {
                is_found |= path == [vendor, code] && test(value)
            });
        }
        is_found
    }

    fn attribute(&self, path: &[u32]) -> Option<&AvpDefinition> {
        let twin = || match *path {
            [vendor, code] if vendor != 0 || code < FIRST_UNASSIGNED => {
                self.avps.get(&AvpId { code, vendor })
            }
            _ => None,
        };
        self.attributes
            .get(path)
            .or_else(|| twin().filter(|twin| twin.data_type != DataType::Grouped))
    }

    fn attribute_field<'a>(&'a self, path: &[u32], value: &'a [u8], secrets: Secrets) -> Field<'a> {
        let (id, definition) =
            (AvpId { vendor: path[0], code: path[path.len() - 1] }, self.attribute(path));
        let Some(known) = definition.filter(|known| !known.secret || secrets == Secrets::Shown)
        else {
            return Field::new(id, definition, value, secrets);
        };
        let is_tagged = known.has_tag || matches!(path, [0, code] if TAGGED.contains(code));
        let is_number = matches!(known.data_type, DataType::Enumerated | DataType::Unsigned32);
        let tag = value.first().copied().filter(|tag| is_tagged && (is_number || *tag < 0x20));
        let mut field = Field::new(id, definition, &value[usize::from(tag.is_some())..], secrets);
        field.tag = tag.filter(|tag| *tag != 0);
        match (known.data_type, value) {
            // What is secret is encrypted.
            _ if known.secret => {
                field = Field { name: field.name, ..Field::new(id, None, value, secrets) }
            }
            (_, &[_, a, b, c]) if is_tagged && is_number => {
                field.set(known, Value::Unsigned(u32::from_be_bytes([0, a, b, c]).into()))
            }
            (DataType::Time, &[a, b, c, d]) => {
                let time = Timestamp::from_second(u32::from_be_bytes([a, b, c, d]).into());
                field.set(known, Value::Time(time.unwrap_or_default()))
            }
            (DataType::Address, _) if let Some(address) = bare_address(value) => {
                field.set(known, Value::Address(address))
            }
            (DataType::Grouped, _) => {
                match Framing::USUAL.split(value).filter(|_| path.len() < MAX_DEPTH) {
                    None => field.give_up(secrets),
                    Some(members) => {
                        let member = |(code, value): &(u32, &'a [u8])| {
                            let mut path: AttributePath = path.into();
                            path.push(*code);
                            self.attribute_field(&path, value, secrets)
                        };
                        (field.content, field.is_invalid) =
                            (Content::Members(members.iter().map(member).collect()), false);
                    }
                }
            }
            _ => {}
        }
        field
    }

    pub(super) fn add_attribute(&mut self, definition: AvpDefinition) {
        self.attributes.insert(smallvec![definition.id.vendor, definition.id.code], definition);
    }
}
