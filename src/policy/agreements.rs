//! One side of a roaming agreement: an entry of `roams_with`.

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;
use serde::Deserialize;
use serde::de::{Deserializer, Error};

use crate::peer::ApplicationId;
use crate::text::{self, name_or_table};

#[derive(Clone, Debug, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields)]
pub(crate) struct Terms {
    /// A member's name, or `*` for all.
    pub member: String,
    /// Empty for all.
    #[serde(default, deserialize_with = "ApplicationId::list")]
    applications: Vec<ApplicationId>,
    #[serde(default, deserialize_with = "start")]
    pub from: Option<Timestamp>,
    /// The first moment at which it no longer holds.
    #[serde(default, deserialize_with = "end")]
    pub until: Option<Timestamp>,
}

name_or_table!(
    Terms,
    "a member's name, or a table with member, applications, from and until",
    |name| {
        Ok(Terms { member: name.to_owned(), applications: Vec::new(), from: None, until: None })
    }
);

impl Terms {
    #[inline]
    pub(super) fn cover(&self, application: u32, now: Timestamp) -> bool {
        self.covers_application(application)
            && self.from.is_none_or(|from| from <= now)
            && self.until.is_none_or(|until| now < until)
    }

    #[inline]
    fn covers_application(&self, id: u32) -> bool {
        self.applications.is_empty() || self.applications.iter().any(|named| named.id == id)
    }

    /// For terms that do not [`cover`](Self::cover) a request.
    pub(super) fn shortfall(&self, application: u32, now: Timestamp) -> String {
        match (self.from, self.until) {
            _ if !self.covers_application(application) => {
                format!("does not cover application {application}")
            }
            (Some(from), _) if now < from => format!("starts at {from}"),
            (_, until) => format!("ended at {}", until.unwrap_or(now)),
        }
    }
}

fn start<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Timestamp>, D::Error> {
    moment(&text::scalar(input)?, Some).map_err(D::Error::custom)
}

/// A date counts whole.
fn end<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Timestamp>, D::Error> {
    moment(&text::scalar(input)?, |date| date.tomorrow().ok()).map_err(D::Error::custom)
}

fn moment(text: &str, day: fn(Date) -> Option<Date>) -> Result<Option<Timestamp>, String> {
    let midnight = || {
        // A time without an offset would parse as a date, and silently lose its hours.
        let date = day(Some(text).filter(|text| !text.contains(':'))?.parse().ok()?)?;
        Offset::UTC.to_timestamp(date.at(0, 0, 0, 0)).ok()
    };
    let moment = text.parse().ok().or_else(midnight);
    moment.map(Some).ok_or(format!(
        "{text:?} is not a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z"
    ))
}
