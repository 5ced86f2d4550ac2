//! Values on their way into a statement and out of a row, alike for both databases.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Context;
use zeroize::Zeroizing;

#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// Stored as bytes, with IPv4 in its mapped form.
    Address([u8; 16]),
}

/// Leaves out the content, which may be a password.
impl std::fmt::Debug for Value<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Value")
    }
}

pub(super) trait ToValue {
    fn to_value(&self) -> Value<'_>;
}

pub(super) trait FromValue: Sized {
    fn from_value(value: Value<'_>) -> Option<Self>;
}

macro_rules! convert {
    ($($type:ty: $variant:ident, |$ours:ident| $to:expr $(, |$stored:ident| $from:expr)?;)*) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Value<'_> {
                let $ours = self;
                Value::$variant($to)
            }
        }

        $(impl FromValue for $type {
            fn from_value(value: Value<'_>) -> Option<Self> {
                if let Value::$variant($stored) = value { $from } else { None }
            }
        })?
    )*};
}

convert! {
    i64: Integer, |number| *number, |number| Some(number);
    u32: Integer, |number| (*number).into(), |number| number.try_into().ok();
    bool: Integer, |flag| (*flag).into(), |number| Some(number != 0);
    Ipv4Addr: Integer, |address| address.to_bits().into(), |number| u32::try_from(number).ok().map(Self::from);
    &str: Text, |text| text;
    String: Text, |text| text, |text| Some(text.to_owned());
    Zeroizing<String>: Text, |text| text, |text| Some(text.to_owned().into());
    &[u8]: Bytes, |bytes| bytes;
    Vec<u8>: Bytes, |bytes| bytes, |bytes| Some(bytes.to_vec());
    Zeroizing<Vec<u8>>: Bytes, |bytes| bytes, |bytes| Some(bytes.to_vec().into());
}

impl ToValue for IpAddr {
    fn to_value(&self) -> Value<'_> {
        Value::Address(match self {
            Self::V4(address) => address.to_ipv6_mapped().octets(),
            Self::V6(address) => address.octets(),
        })
    }
}

impl FromValue for IpAddr {
    fn from_value(value: Value<'_>) -> Option<Self> {
        let Value::Bytes(bytes) = value else { return None };
        <[u8; 16]>::try_from(bytes).ok().map(|octets| Ipv6Addr::from(octets).to_canonical())
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: Value<'_>) -> Option<Self> {
        if let Value::Null = value { Some(None) } else { T::from_value(value).map(Some) }
    }
}

/// A statement's parameters.
macro_rules! values {
    ($($value:expr),* $(,)?) => {
        [$($crate::store::value::ToValue::to_value(&$value)),*]
    };
}
pub(super) use values;

/// Gives a row's columns in turn.
pub(super) struct Row<'a> {
    column: &'a dyn Fn(usize) -> Option<Value<'a>>,
    at: usize,
}

impl<'a> Row<'a> {
    pub fn new(column: &'a dyn Fn(usize) -> Option<Value<'a>>) -> Self {
        Self { column, at: 0 }
    }

    #[inline]
    pub fn next<T: FromValue>(&mut self) -> anyhow::Result<T> {
        self.at += 1;
        let value = (self.column)(self.at - 1).and_then(T::from_value);
        value.with_context(|| {
            format!("column {} of a row holds what no release has stored", self.at)
        })
    }
}

pub(super) type Visit<'a> = &'a mut dyn FnMut(&mut Row<'_>) -> anyhow::Result<()>;
