//! For how long a session is granted: RFC 6733 sections 8.9, 8.10 and 8.13.

use std::time::Duration;

use super::{Login, Replies};
use crate::diameter::avp;
use crate::home::outcome::Context;
use crate::store::Session;

pub(super) const UNLIMITED: u32 = u32::MAX;

/// In seconds from now.
pub(super) struct Limits {
    pub timeout: u32,
    pub lifetime: Option<u32>,
    pub grace: u32,
    /// Of its addresses, where that is within the timeout.
    pub lease: Option<u32>,
}

impl Limits {
    /// `live` is the session that the login goes on with. `usual_timeout` applies where neither
    /// the subscriber nor the configuration has one.
    pub fn new(
        login: &Login<'_>,
        live: Option<&Session>,
        replies: Replies<'_>,
        usual_timeout: u32,
        context: &Context<'_>,
    ) -> Self {
        let (message, settings) = (login.request.message(), &context.policy.settings);
        let until =
            |time: i64| u32::try_from((time - context.now.as_second()).max(1)).unwrap_or(UNLIMITED);
        let given_lifetime = replies.get(avp::AUTHORIZATION_LIFETIME);
        let mut lifetime = given_lifetime.or(settings.authorization_lifetime.map(seconds));
        let mut timeout = match replies.get(avp::SESSION_TIMEOUT) {
            Some(0) => UNLIMITED,
            Some(given) => given,
            None => settings
                .session_timeout
                .map_or(usual_timeout, seconds)
                .max(given_lifetime.unwrap_or(0)),
        };
        let to_expiry = login.subscriber.expires.map_or(UNLIMITED, until);
        timeout = timeout.min(to_expiry);
        // Only a new proof of identity extends a session.
        if let Some(session) = live.filter(|_| !login.is_proved) {
            timeout = timeout.min(until(session.timeout_at));
            let left = (session.authorized_until < session.timeout_at)
                .then(|| until(session.authorized_until));
            lifetime = lifetime.into_iter().chain(left).min();
        }
        // The client may ask for less: RFC 6733 sections 8.9 and 8.13.
        timeout = timeout
            .min(message.get(avp::SESSION_TIMEOUT).filter(|hint| *hint > 0).unwrap_or(UNLIMITED));
        lifetime = lifetime.into_iter().chain(message.get(avp::AUTHORIZATION_LIFETIME)).min();
        let lifetime = lifetime.map(|lifetime| lifetime.min(timeout));
        let grace = seconds(settings.grace).min(if to_expiry == UNLIMITED {
            UNLIMITED
        } else {
            to_expiry - lifetime.unwrap_or(0)
        });
        Self { timeout, lifetime, grace, lease: None }
    }

    /// Until the client must come again, to prove its identity or to renew its lease.
    pub fn renewal(&self) -> Option<u32> {
        self.lifetime.into_iter().chain(self.lease).min()
    }

    /// Until the session is over. A client that is to log in again has the grace period to do it in.
    pub fn total(&self) -> i64 {
        self.renewal().map_or(self.timeout.into(), |time| i64::from(time) + i64::from(self.grace))
    }
}

/// At least 1, since 0 would mean no limit.
pub(in crate::home) fn seconds(duration: Duration) -> u32 {
    u32::try_from(duration.as_secs()).unwrap_or(UNLIMITED).max(1)
}
