//! Overload control: priority (RFC 7944), and DOIC with the loss algorithm (RFC 7683).

mod reacting;
mod reporting;

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;

use crate::diameter::edit;
use crate::diameter::values::oc_report_type::{HOST_REPORT, REALM_REPORT};
use crate::diameter::{AvpWriter, Avps, avp, patch};
use crate::text::duration;

pub(crate) use reacting::Reports;
pub(crate) use reporting::Reporter;

pub(crate) const LOWEST_PRIORITY: u8 = 15;
const LOSS_ALGORITHM: u64 = 1;

/// `[overload]`
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct OverloadSettings {
    /// Of a request without DRMP.
    pub default_priority: u8,
    /// What our reports are about. With none, we send none.
    pub report: Option<Scope>,
    /// Requests in a second that our own applications can serve.
    pub capacity: Option<NonZeroU32>,
    /// They count as overloaded when they take longer than this.
    #[serde(deserialize_with = "duration")]
    pub delay: Duration,
}

impl Default for OverloadSettings {
    fn default() -> Self {
        Self {
            default_priority: 10,
            report: None,
            capacity: None,
            delay: Duration::from_millis(500),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Hash)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Scope {
    Host,
    Realm,
}

impl Scope {
    fn report_type(self) -> i32 {
        if self == Self::Host { HOST_REPORT } else { REALM_REPORT }
    }
}

/// Whether the sender of these supports DOIC.
pub(crate) fn is_announced(avps: Avps<'_>) -> bool {
    avps.first(avp::OC_SUPPORTED_FEATURES.id()).is_some()
}

/// Adds OC-Supported-Features, and whatever `more` writes.
fn announce_with(message: &mut Vec<u8>, more: impl FnOnce(&mut AvpWriter)) {
    let mut out = AvpWriter::from_bytes(std::mem::take(message));
    more(out.group(avp::OC_SUPPORTED_FEATURES, |features| {
        _ = features.put(avp::OC_FEATURE_VECTOR, LOSS_ALGORITHM)
    }));
    *message = out.into_bytes();
    patch::length(message);
}

/// For a request whose sender lacks DOIC: section 5.1.3.
pub(crate) fn announce(request: &mut Vec<u8>) {
    announce_with(request, |_| {});
}

/// For the answer to such a request: section 5.1.2.
pub(crate) fn withdraw(answer: &mut Vec<u8>) {
    [avp::OC_SUPPORTED_FEATURES, avp::OC_OLR]
        .into_iter()
        .for_each(|key| edit::remove(answer, &[key.into()]));
}
