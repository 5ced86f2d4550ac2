//! Which requests that this node serves are duplicates, and the answers that are kept for them:
//! RFC 6733 section 3 (End-to-End Identifier).
//!
//! A duplicate gets its answer without passing the application's checks again. So a copy of a
//! request is a duplicate only if it is from the same sender.

use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use zeroize::Zeroizing;

use super::pending::cost;
use super::sender::VerifiedSender;
use crate::diameter::name::Pattern;
use crate::diameter::{Avps, Header, application, avp, command};
use crate::dictionary::Dictionary;
use crate::fair_map::{FairMap, Owner};

/// How long a sender must keep an End-to-End id unique.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(240);
const ANSWER_CACHE_BYTES: usize = 32 << 20;

/// What a request shares with its duplicates. The RFC knows one by Origin-Host and End-to-End id.
/// We take in all else that agents leave alone, so that another request under a reused id can
/// never collect a stored Accept, and we take in its sender.
///
/// A failover changes the agents on the path. They count only in the applications that judge a
/// request by them, and there all do but the home server's `trusted_with_keys`.
pub(super) fn fingerprint(
    request: &[u8],
    sender: VerifiedSender<'_>,
    trusted_with_keys: &[Pattern],
) -> u128 {
    let Header { command, application, end_to_end, .. } = Header::of(request);
    let mut content = Vec::with_capacity(request.len() + 64);
    content.extend([command, application, end_to_end].map(u32::to_be_bytes).as_flattened());
    content.push(sender.is_protected().into());
    let mut add_name = |name: &str| {
        content.extend((name.len() as u32).to_be_bytes());
        content.extend(name.bytes().map(|byte| byte.to_ascii_lowercase()));
    };
    add_name(sender.member().unwrap_or_default());
    add_name(sender.first_node().unwrap_or_default());
    match (command, application) {
        (command::AA_MOBILE_NODE, application::MOBILE_IPV4) => (sender.agents())
            .filter(|agent| !Pattern::any_matches(trusted_with_keys, agent))
            .for_each(add_name),
        (command::HOME_AGENT_MIP | command::ABORT_SESSION, application::MOBILE_IPV4)
        | (_, application::SWX | application::VECTOR_HANDOVER) => {
            sender.agents().chain(sender.peer()).for_each(add_name)
        }
        _ => {}
    }
    // No name is this long, so no AVP can pass for one.
    content.extend(u32::MAX.to_be_bytes());
    for avp in Avps::of_message(request).iter() {
        if ![avp::ROUTE_RECORD.id(), avp::PROXY_INFO.id(), avp::DESTINATION_HOST.id()]
            .contains(&avp.id())
        {
            content.extend_from_slice(avp.encoded());
        }
    }
    let hash = digest::digest(&digest::SHA256, &content);
    hash.as_ref().first_chunk().copied().map_or(0, u128::from_be_bytes) | 1 << 127
}

/// A ticket stands in for the fingerprint of a request that cannot be a duplicate.
pub(super) fn is_ticket(fingerprint: u128) -> bool {
    fingerprint >> 64 == 0
}

/// Whether an answer may serve two copies of which only one has a proved sender. The other may
/// have failed over to an agent that no route names, or it may be a stranger's. A stranger must
/// get no key, and its refusal must not become the real sender's.
pub(super) fn may_be_shared(answer: &[u8], dictionary: &Dictionary) -> bool {
    let avps = Avps::of_message(answer);
    avps.result_code().is_some_and(|code| code < 3000)
        && !avps.iter().any(|avp| dictionary.holds_secret(avp))
}

pub(super) struct Kept {
    /// It may hold a key.
    pub answer: Zeroizing<Vec<u8>>,
    /// Whether the sender of the request was proved.
    pub was_proved: bool,
    expires: Instant,
}

/// The answers of the last minutes, by sender and fingerprint.
#[derive(Default)]
pub(super) struct AnswerCache(FairMap<u128, Kept>);

impl AnswerCache {
    pub fn get(&self, owner: Owner, fingerprint: u128) -> Option<&Kept> {
        self.0.get(owner, &fingerprint)
    }

    /// The answer to a proved sender is not replaced by one to a sender that is not.
    pub fn insert(
        &mut self,
        (owner, was_proved): (Owner, bool),
        fingerprint: u128,
        answer: &[u8],
        now: Instant,
    ) {
        if was_proved || self.get(owner, fingerprint).is_none() {
            let kept = Kept {
                answer: answer.to_vec().into(),
                was_proved,
                expires: now + DUPLICATE_WINDOW,
            };
            self.0.insert(owner, fingerprint, kept, cost(answer.len()));
        }
        while self.0.cost() > ANSWER_CACHE_BYTES && self.0.evict().is_some() {}
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.expire(|kept| kept.expires <= now, drop);
    }
}
