//! AVPs and attributes with their names and values, which all output is made from.

use std::fmt;

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::value::Value;
use super::{AvpDefinition, DataType, Dictionary, application_of};
use crate::diameter::{Avp, AvpId, Avps, Header};
use crate::text::Printable;

/// Groups below this depth are shown as hex.
pub(super) const MAX_DEPTH: usize = 32;
const MASK: &str = "(hidden)";

/// Whether passwords and keys are printed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Hidden,
    Shown,
}

pub(crate) struct Field<'a> {
    pub name: Option<&'a str>,
    pub id: AvpId,
    /// `None` in RADIUS.
    pub(super) mandatory: Option<bool>,
    pub(super) is_protected: bool,
    pub(super) tag: Option<u8>,
    pub data: &'a [u8],
    pub content: Content<'a>,
    pub(super) label: Option<&'a str>,
    /// Whether it does not fit its type.
    pub(super) is_invalid: bool,
    /// What a payload of another protocol says.
    pub decoded: Vec<(&'static str, String)>,
}

pub(crate) enum Content<'a> {
    Members(Vec<Field<'a>>),
    Leaf(Value<'a>),
    Hidden,
}

impl Dictionary {
    pub(crate) fn fields<'a>(&'a self, message: &'a [u8], secrets: Secrets) -> Vec<Field<'a>> {
        self.fields_of(
            Avps::of_message(message),
            (application_of(&Header::of(message)), secrets),
            1,
        )
    }

    /// `view` has the application whose names apply.
    pub(super) fn fields_of<'a>(
        &'a self,
        avps: Avps<'a>,
        view @ (application, secrets): (u32, Secrets),
        depth: usize,
    ) -> Vec<Field<'a>> {
        let field = |avp: Avp<'a>| {
            let definition = self.avps.get(&avp.id());
            let mut field = Field::new(avp.id(), definition, avp.data(), secrets);
            (field.mandatory, field.is_protected) = (Some(avp.is_mandatory()), avp.is_protected());
            if let Content::Leaf(Value::Group(members)) = field.content {
                let local = self.local_names.get(&(application, avp.id()));
                field.name = local.map(String::as_str).or(field.name);
                match depth < MAX_DEPTH {
                    true => {
                        field.content = Content::Members(self.fields_of(members, view, depth + 1))
                    }
                    false => field.give_up(secrets),
                }
            }
            field
        };
        let mut fields = Vec::with_capacity(16.min(avps.as_bytes().len() / 8));
        fields.extend(avps.iter().map(field));
        fields
    }
}

impl<'a> Field<'a> {
    pub(super) fn new(
        id: AvpId,
        definition: Option<&'a AvpDefinition>,
        data: &'a [u8],
        secrets: Secrets,
    ) -> Self {
        let mut field = Self {
            name: definition.map(|known| &*known.name),
            id,
            mandatory: None,
            is_protected: false,
            tag: None,
            data,
            content: Content::Leaf(Value::Octets(data)),
            label: None,
            is_invalid: false,
            decoded: Vec::new(),
        };
        let Some(definition) = definition else { return field };
        match definition.decode(data) {
            _ if definition.secret && secrets == Secrets::Hidden => field.content = Content::Hidden,
            Ok(value) => field.set(definition, value),
            Err(_) if definition.data_type == DataType::Grouped => field.give_up(secrets),
            Err(_) => field.is_invalid = true,
        }
        field
    }

    pub(super) fn set(&mut self, definition: &'a AvpDefinition, value: Value<'a>) {
        self.is_invalid = false;
        self.label = match value {
            Value::Signed(number) => definition.value_name(number),
            Value::Unsigned(number) => definition.value_name(number.cast_signed()),
            _ => None,
        };
        self.content = Content::Leaf(match value {
            Value::Octets(data) if !definition.holds_address && reads_back_as_text(data) => {
                str::from_utf8(data).map_or(value, Value::Text)
            }
            value => value,
        });
    }

    /// For a group that cannot be opened, and so may hold a password.
    pub(super) fn give_up(&mut self, secrets: Secrets) {
        self.is_invalid = true;
        self.content = match secrets {
            Secrets::Hidden => Content::Hidden,
            Secrets::Shown => Content::Leaf(Value::Octets(self.data)),
        };
    }

    /// Shows each to `visit`, a group before its members.
    pub fn walk(all: &mut [Self], visit: &mut impl FnMut(&mut Self)) {
        for field in all {
            visit(field);
            if let Content::Members(members) = &mut field.content {
                Self::walk(members, visit);
            }
        }
    }

    /// One line for each, indented by two spaces for each level.
    pub fn write_tree(all: &[Self], depth: usize, out: &mut impl fmt::Write) -> fmt::Result {
        for field in all {
            write!(out, "{:1$}", "", 2 * depth)?;
            match (field.name, field.mandatory) {
                (Some(name), _) => write!(out, "{}", Printable::of(name))?,
                (None, Some(_)) => write!(out, "AVP {}", field.id)?,
                (None, None) => write!(out, "Attribute {}", field.id)?,
            }
            field.tag.iter().try_for_each(|tag| write!(out, ":{tag}"))?;
            match &field.content {
                Content::Members(_) => {}
                Content::Leaf(Value::Text(text)) => write!(out, " = {}", Printable::whole(text))?,
                Content::Leaf(value) => write!(out, " = {value}")?,
                Content::Hidden => write!(out, " = {MASK}")?,
            }
            let note = field.label.or(field.is_invalid.then_some("does not fit its type"));
            note.iter().try_for_each(|note| write!(out, " ({})", Printable::of(note)))?;
            writeln!(out)?;
            for (what, text) in &field.decoded {
                writeln!(out, "{:2$}| {what}: {}", "", Printable::of(text), 2 * depth + 2)?;
            }
            if let Content::Members(members) = &field.content {
                Self::write_tree(members, depth + 1, out)?;
            }
        }
        Ok(())
    }
}

fn reads_back_as_text(data: &[u8]) -> bool {
    !data.starts_with(b"0x") && data.iter().all(|byte| (b' '..=b'~').contains(byte))
}

impl Serialize for Field<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry("name", &self.name)?;
        map.serialize_entry("code", &self.id.code)?;
        map.serialize_entry("vendor", &self.id.vendor)?;
        self.mandatory.iter().try_for_each(|is| map.serialize_entry("mandatory", is))?;
        self.tag.iter().try_for_each(|tag| map.serialize_entry("tag", tag))?;
        match &self.content {
            Content::Members(members) => map.serialize_entry("avps", members)?,
            Content::Leaf(value) => map.serialize_entry("value", value)?,
            Content::Hidden => map.serialize_entry("value", MASK)?,
        }
        self.label.iter().try_for_each(|label| map.serialize_entry("label", label))?;
        let is_hidden = matches!(self.content, Content::Hidden);
        for (mark, is_set) in
            [("invalid", self.is_invalid), ("hidden", is_hidden), ("protected", self.is_protected)]
        {
            if is_set {
                map.serialize_entry(mark, &true)?;
            }
        }
        if !self.decoded.is_empty() {
            map.serialize_entry("decoded", &Pairs(&self.decoded))?;
        }
        map.end()
    }
}

struct Pairs<'a>(&'a [(&'static str, String)]);

impl Serialize for Pairs<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(what, text)| (what, text)))
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Octets(data) => write!(f, "0x{}", data_encoding::HEXLOWER.encode_display(data)),
            Self::Group(members) => Self::Octets(members.as_bytes()).fmt(f),
            Self::Signed(number) => number.fmt(f),
            Self::Unsigned(number) => number.fmt(f),
            Self::Float(number) => write!(f, "{number:?}"),
            Self::Text(text) => text.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::Time(time) => time.fmt(f),
        }
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Signed(number) => out.serialize_i64(number),
            Self::Unsigned(number) => out.serialize_u64(number),
            Self::Float(number) if number.is_finite() => out.serialize_f64(number),
            Self::Text(text) => out.serialize_str(text),
            _ => out.collect_str(self),
        }
    }
}
