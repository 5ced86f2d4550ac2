//! The two kinds of name in a certificate: distinguished names and general names.

use std::fmt;
use std::net::IpAddr;

use der::Decode;
use encoding_rs::{UTF_16BE, WINDOWS_1252};
use x509_parser::asn1_rs::{Any, FromDer, Tag, TaggedExplicit, Utf8String, oid};
use x509_parser::extensions::GeneralName as Parsed;
use x509_parser::x509::{AttributeTypeAndValue, X509Name};

use crate::text::Printable;

/// An attribute's type and value, in the form in which they are compared.
type Attribute = (Vec<u8>, Vec<u8>);

/// The name of a subject or an issuer. Two are equal if they differ only in their string types,
/// the case of ASCII letters, or spacing: RFC 5280 section 7.1.
#[derive(Clone, Debug)]
pub(crate) struct DistinguishedName {
    der: Vec<u8>,
    parts: Vec<Vec<Attribute>>,
}

impl DistinguishedName {
    pub(super) fn new(name: &X509Name<'_>) -> Self {
        let parts = name.iter().map(|part| {
            let mut attributes: Vec<_> = part.iter().map(comparable).collect();
            attributes.sort();
            attributes
        });
        Self { der: name.as_raw().to_vec(), parts: parts.collect() }
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub(super) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub(super) fn starts_with(&self, base: &Self) -> bool {
        self.parts.starts_with(&base.parts)
    }
}

impl PartialEq for DistinguishedName {
    fn eq(&self, other: &Self) -> bool {
        self.parts == other.parts
    }
}

/// Writes the form of RFC 4514.
impl fmt::Display for DistinguishedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match x509_cert::name::Name::from_der(&self.der) {
            Ok(name) => Printable::of(&name.to_string()).fmt(f),
            Err(_) => write!(f, "#{}", Printable::of(&hex::encode(&self.der))),
        }
    }
}

fn comparable(attribute: &AttributeTypeAndValue<'_>) -> Attribute {
    let value = match text_of(attribute) {
        Some(text) => {
            text.split_ascii_whitespace().collect::<Vec<_>>().join(" ").to_ascii_lowercase().into()
        }
        None => attribute.as_slice().to_vec(),
    };
    (attribute.attr_type().as_bytes().to_vec(), value)
}

/// The value of an attribute, if it is of one of the string types.
pub(super) fn text_of(attribute: &AttributeTypeAndValue<'_>) -> Option<String> {
    let value: &Any<'_> = attribute.attr_value();
    let encoding = match value.tag() {
        Tag::BmpString => UTF_16BE,
        Tag::TeletexString => WINDOWS_1252,
        _ => return attribute.as_str().ok().map(str::to_owned),
    };
    encoding.decode_without_bom_handling_and_without_replacement(value.data).map(String::from)
}

/// A name in subjectAltName, in a name constraint or in a distribution point.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum GeneralName {
    Dns(String),
    Email(String),
    /// A Windows user principal name.
    Upn(String),
    /// An address or, in a constraint, an address followed by a mask.
    Ip(Vec<u8>),
    Directory(DistinguishedName),
    Uri(String),
    /// One that is malformed or of a form that we do not read, with the number of its tag.
    Other(u32),
}

impl GeneralName {
    pub fn new(name: &Parsed<'_>) -> Self {
        match name {
            Parsed::DNSName(name) => Self::Dns((*name).to_owned()),
            Parsed::RFC822Name(name) => Self::Email((*name).to_owned()),
            Parsed::IPAddress(bytes) => Self::Ip(bytes.to_vec()),
            Parsed::DirectoryName(name) => Self::Directory(DistinguishedName::new(name)),
            Parsed::URI(uri) => Self::Uri((*uri).to_owned()),
            Parsed::OtherName(kind, value) if *kind == oid!(1.3.6.1.4.1.311.20.2.3) => {
                TaggedExplicit::<Utf8String<'_>, x509_parser::asn1_rs::Error, 0>::from_der(value)
                    .map_or(Self::Other(0), |(_, name)| Self::Upn(name.into_inner().string()))
            }
            Parsed::OtherName(..) => Self::Other(0),
            Parsed::X400Address(_) => Self::Other(3),
            Parsed::EDIPartyName(_) => Self::Other(5),
            Parsed::RegisteredID(_) => Self::Other(8),
            Parsed::Invalid(tag, _) => Self::Other(tag.0),
        }
    }

    /// The number of its tag in RFC 5280 section 4.2.1.6.
    pub fn form(&self) -> u32 {
        match self {
            Self::Upn(_) => 0,
            Self::Email(_) => 1,
            Self::Dns(_) => 2,
            Self::Directory(_) => 4,
            Self::Uri(_) => 6,
            Self::Ip(_) => 7,
            Self::Other(tag) => *tag,
        }
    }
}

impl fmt::Display for GeneralName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dns(text) | Self::Email(text) | Self::Upn(text) | Self::Uri(text) => {
                Printable::of(text).fmt(f)
            }
            Self::Ip(bytes) => {
                let (network, mask) = bytes.split_at(bytes.len() / 2);
                match (address_of(bytes), address_of(network).zip(address_of(mask))) {
                    (Some(address), _) => address.fmt(f),
                    (_, Some((network, mask))) => write!(f, "{network}/{mask}"),
                    _ => f.write_str("a malformed address"),
                }
            }
            Self::Directory(name) => name.fmt(f),
            Self::Other(tag) => write!(f, "a name of the form [{tag}] that we cannot read"),
        }
    }
}

pub(super) fn address_of(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
