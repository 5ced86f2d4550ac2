//! What a client keeps for us in State and Class, so that any gateway can go on with its
//! session: RFC 4005 section 9.1.

use std::sync::Arc;

use aws_lc_rs::digest;

use super::Client;
use crate::diameter::name::is_identity;
use crate::diameter::{application, identifiers};
use crate::fair_map::{FairMap, Owner};
use crate::radius::{MAX_VALUE_LEN, Packet, attribute};

const PREFIX: &[u8] = b"Diameter/";
/// Starts a second Class, for a session whose records will not show its realm.
pub(super) const REALM_PREFIX: &[u8] = b"Diameter-Realm/";
/// Ends the Session-Id of an EAP session, since its accounting does not show the application.
const OF_EAP: &str = ";eap";
const TAG_PREFIX: &str = ";c";
const TAG_DIGITS: usize = 8;
const MAX_LONG_STATES: usize = 50_000;
const MAX_LONG_STATE_LEN: usize = 2048;

/// The part of a Session-Id that says which client it was made for. It is no secret. It only keeps
/// a client that has seen another's Class or State from using that as its own, at any gateway.
pub(super) fn tag_of(client: &str) -> String {
    let digest = digest::digest(&digest::SHA256, client.to_ascii_lowercase().as_bytes());
    format!("{TAG_PREFIX}{}", hex::encode(&digest.as_ref()[..TAG_DIGITS / 2]))
}

/// `None` for a Session-Id that an earlier release has made.
pub(super) fn tag_in(session_id: &str) -> Option<&str> {
    let rest = session_id.strip_suffix(OF_EAP).unwrap_or(session_id);
    let tag = rest.get(rest.len().checked_sub(TAG_PREFIX.len() + TAG_DIGITS)?..)?;
    tag.starts_with(TAG_PREFIX).then_some(tag)
}

pub(super) fn new_session_id(client: &Client, application: u32) -> Arc<str> {
    let kind = if application == application::EAP { OF_EAP } else { "" };
    [&identifiers::session_id(&client.origin.host), &client.tag, kind].concat().into()
}

pub(super) fn application_of(session_id: &str) -> u32 {
    if session_id.ends_with(OF_EAP) { application::EAP } else { application::NASREQ }
}

/// The parts of our Class, unless the Session-Id is too long for one.
pub(super) fn class(session_id: &str) -> Option<[&[u8]; 2]> {
    (PREFIX.len() + session_id.len() <= MAX_VALUE_LEN).then_some([PREFIX, session_id.as_bytes()])
}

/// The Class that we gave, and the Session-Id in it. A gateway further on may have given one
/// too, which comes before ours.
pub(super) fn session_in_class(packet: Packet<'_>) -> Option<(&[u8], &str)> {
    let read = |class| Some((class, as_session_id(<[u8]>::strip_prefix(class, PREFIX)?)?));
    packet.all(attribute::CLASS).filter_map(read).last()
}

/// The Class that follows ours and names the realm, and that realm.
pub(super) fn realm_in_class(packet: Packet<'_>) -> Option<(&[u8], &str)> {
    let (ours, _) = session_in_class(packet)?;
    let next =
        packet.all(attribute::CLASS).skip_while(|class| !std::ptr::eq(*class, ours)).nth(1)?;
    Some((
        next,
        str::from_utf8(next.strip_prefix(REALM_PREFIX)?).ok().filter(|realm| is_identity(realm))?,
    ))
}

fn as_session_id(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|id| !id.is_empty() && !id.contains('\0'))
}

/// `Diameter/host/realm/session`, and then a NUL and the server's own State if it gave one.
pub(super) struct State<'a> {
    /// `None` if any server of the realm will do.
    pub host: Option<&'a str>,
    pub realm: &'a str,
    pub session_id: &'a str,
    pub of_server: Option<&'a [u8]>,
}

/// States that no attribute can hold, by the digest that the client gets in their place.
#[derive(Default)]
pub(super) struct LongStates(FairMap<Vec<u8>, Vec<u8>>);

impl LongStates {
    /// One that is too long even to be kept stays too long, and fails its packet.
    pub fn write(&mut self, owner: Owner, state: &State<'_>) -> Vec<u8> {
        let State { host, realm, session_id, of_server } = state;
        let names = [host.unwrap_or_default(), realm, session_id].join("/");
        let mut value = [PREFIX, names.as_bytes()].concat();
        of_server.iter().for_each(|own| value.extend([0].iter().chain(*own)));
        if !(MAX_VALUE_LEN + 1..=MAX_LONG_STATE_LEN).contains(&value.len()) {
            return value;
        }
        let short =
            [PREFIX, hex::encode(digest::digest(&digest::SHA256, &value)).as_bytes()].concat();
        self.0.insert_within(MAX_LONG_STATES, owner, short.clone(), value);
        short
    }

    /// `None` for a State that is not ours, and an error for one that is ours no longer.
    pub fn read<'a>(
        &'a self,
        owner: Owner,
        value: &'a [u8],
    ) -> Option<Result<State<'a>, &'static str>> {
        let value = self.0.get(owner, value).map_or(value, Vec::as_slice).strip_prefix(PREFIX)?;
        let mut halves = value.splitn(2, |byte| *byte == 0);
        let state = (|| {
            let mut names = as_session_id(halves.next()?)?.splitn(3, '/');
            let (host, realm, session_id) = (names.next()?, names.next()?, names.next()?);
            let host = Some(host).filter(|host| !host.is_empty());
            (host.is_none_or(is_identity) && is_identity(realm) && !session_id.is_empty())
                .then_some(State { host, realm, session_id, of_server: halves.next() })
        })();
        Some(state.ok_or("its State is damaged, or is one that this gateway has forgotten"))
    }
}
