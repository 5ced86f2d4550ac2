//! The attributes that a subscriber and its profile have for an Accept.

use crate::diameter::{AvpId, AvpWriter, Avps, Key, avp, kind};
use crate::home::pools::Kind;
use crate::home::settings::Profile;
use crate::store::Subscriber;

/// The AVPs that are worked out for each login, from a reply's values among others.
const OF_TIME: [AvpId; 4] = [
    avp::SESSION_TIMEOUT.id(),
    avp::AUTHORIZATION_LIFETIME.id(),
    avp::RE_AUTH_REQUEST_TYPE.id(),
    avp::ACCT_INTERIM_INTERVAL.id(),
];

/// A subscriber's reply attributes, and those of its profile that they do not replace.
#[derive(Clone, Copy)]
pub(in crate::home) struct Replies<'a> {
    own: Avps<'a>,
    of_profile: Avps<'a>,
}

impl<'a> Replies<'a> {
    pub fn of(subscriber: &'a Subscriber, profile: &'a Profile) -> Self {
        let own = Avps::new(subscriber.reply.as_deref().map_or(&[], Vec::as_slice));
        Self { own, of_profile: Avps::new(&profile.reply) }
    }

    pub fn get(self, key: Key<kind::Unsigned32>) -> Option<u32> {
        self.own.get(key).or_else(|| self.of_profile.get(key))
    }

    pub(super) fn has(self, id: AvpId) -> bool {
        self.own.first(id).or(self.of_profile.first(id)).is_some()
    }

    /// Whether the subscriber has a fixed address or prefix of this kind.
    pub(super) fn gives(self, kind: Kind, subscriber: &Subscriber) -> bool {
        match kind {
            Kind::Address => subscriber.address.is_some(),
            Kind::Prefix => self.has(avp::FRAMED_IPV6_PREFIX.id()),
            Kind::Delegated => self.has(avp::DELEGATED_IPV6_PREFIX.id()),
        }
    }

    pub fn write(self, is_left_out: impl Fn(AvpId) -> bool, answer: &mut AvpWriter) {
        let is_replaced = |id| match id {
            _ if id == avp::RADIUS_TUNNEL_TAGS.id() => {
                self.own.first(avp::TUNNELING.id()).is_some()
            }
            _ => self.own.first(id).is_some(),
        };
        for avp in
            self.own.iter().chain(self.of_profile.iter().filter(|avp| !is_replaced(avp.id())))
        {
            if !OF_TIME.contains(&avp.id()) && !is_left_out(avp.id()) {
                answer.copy(avp);
            }
        }
    }
}
