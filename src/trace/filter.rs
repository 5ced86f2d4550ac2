//! Which messages are shown. A request and its answer go together.

use hashlink::{LinkedHashMap, LruCache};
use serde::{Deserialize, Serialize};

use super::{End, ExchangeKey, Seen};
use crate::diameter::name::{Pattern, split_nai};
use crate::diameter::{Avps, Header, avp};
use crate::dictionary::{Dictionary, Secrets, Wanted};
use crate::radius::Code;
use crate::radius::attribute::{ACCT_SESSION_ID, CLASS, STATE, USER_NAME};

const MAX_SESSIONS: usize = 65_536;
const MAX_SEALED: usize = 2048;
const MAX_SEALED_LEN: usize = 16 << 10;
const MAX_KEY_LEN: usize = 512;
/// Of the requests that await their answers.
const MAX_HELD_BYTES: usize = 32 << 20;

/// All that are given must hold.
#[derive(Clone, Default, clap::Args, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Filters")]
pub(crate) struct Criteria {
    /// Follow this user's sessions; without a realm, in any
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Follow this Session-Id or Acct-Session-Id
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    /// To or from this identity, *.domain or address
    #[arg(long, value_name = "NAME")]
    peer: Option<String>,
    /// Such as AAR, 265 or Access-Request
    #[arg(long, value_name = "NAME")]
    command: Option<String>,
    /// Such as 4001, 5xxx, TOO_BUSY, Access-Reject or "failure"
    #[arg(long, value_name = "CODE")]
    result: Option<String>,
    /// That has this AVP or attribute, at any depth; give it again for more
    #[arg(long, value_name = "NAME[=VALUE]")]
    avp: Vec<String>,
}

enum Outcome {
    Diameter(std::ops::Range<u32>),
    Radius(Code),
    Failure,
}

enum Command {
    Diameter(u32),
    Radius(Code),
}

pub(crate) struct Filter<'a> {
    dictionary: &'a Dictionary,
    criteria: Criteria,
    pattern: Option<Pattern>,
    command: Option<Command>,
    result: Option<Outcome>,
    avps: Vec<Wanted>,
    /// The user's in Diameter, and in RADIUS.
    sessions: [LruCache<Box<[u8]>, ()>; 2],
    /// Each with whether it has the AVPs, and itself if it has not been shown.
    asked: LinkedHashMap<ExchangeKey, (bool, Option<Seen<'static>>)>,
    held: usize,
    /// Protected requests, whose user shows only once they have been decrypted.
    sealed: LruCache<ExchangeKey, Seen<'static>>,
}

fn radius_code(name: &str) -> Option<Code> {
    (0..=u8::MAX).map(Code).find(|code| code.name().eq_ignore_ascii_case(name))
}

fn cost(held: Option<&Seen<'_>>) -> usize {
    256 + held.map_or(0, |seen| seen.bytes.len())
}

impl<'a> Filter<'a> {
    pub fn new(
        criteria: &Criteria,
        dictionary: &'a Dictionary,
        secrets: Secrets,
    ) -> Result<Self, String> {
        let command = |name: &String| {
            radius_code(name).map_or_else(
                || dictionary.command_code(name).map(Command::Diameter),
                |code| Ok(Command::Radius(code)),
            )
        };
        let result = |name: &String| match (name.as_bytes(), radius_code(name)) {
            (_, Some(code)) => Ok(Outcome::Radius(code)),
            (b"failure", _) => Ok(Outcome::Failure),
            ([class @ b'1'..=b'5', b'x', b'x', b'x'], _) => {
                let first = u32::from(class - b'0') * 1000;
                Ok(Outcome::Diameter(first..first + 1000))
            }
            _ => {
                let data = dictionary
                    .path("Result-Code")?
                    .encode(name)
                    .ok()
                    .and_then(|data| data.try_into().ok());
                let code = data.map(u32::from_be_bytes).ok_or(format!("{name:?} is not a result such as 4001, 5xxx, TOO_BUSY, Access-Reject or failure"))?;
                Ok::<_, String>(Outcome::Diameter(code..code.saturating_add(1)))
            }
        };
        // A reply's code picks an exchange as a result does.
        let reply = criteria.command.as_ref().filter(|name| {
            criteria.result.is_none() && radius_code(name).is_some_and(|code| !code.is_request())
        });
        Ok(Self {
            dictionary,
            pattern: criteria.peer.as_ref().and_then(|peer| peer.parse().ok()),
            command: criteria
                .command
                .as_ref()
                .filter(|_| reply.is_none())
                .map(command)
                .transpose()?,
            result: criteria.result.as_ref().or(reply).map(result).transpose()?,
            avps: criteria
                .avp
                .iter()
                .map(|text| dictionary.wanted(text, secrets))
                .collect::<Result<_, _>>()?,
            criteria: criteria.clone(),
            sessions: [(); 2].map(|()| LruCache::new(MAX_SESSIONS)),
            asked: LinkedHashMap::new(),
            held: 0,
            sealed: LruCache::new(MAX_SEALED),
        })
    }

    /// Gives what is now to be shown. A request that only its answer qualifies comes with that.
    pub fn pass<'s>(&mut self, seen: Seen<'s>) -> [Option<Seen<'s>>; 2] {
        let Criteria { user, session, .. } = &self.criteria;
        let is_plain = user.is_none()
            && session.is_none()
            && self.command.is_none()
            && self.result.is_none()
            && self.avps.is_empty();
        // First, since a session is learnt even from a message that is not shown.
        let is_of_subject = is_plain || self.is_of_user(&seen) && self.is_of_session(&seen);
        match () {
            () if !self.is_of_peer(&seen) => [None, None],
            () if is_plain => [None, Some(seen)],
            () if !seen.is_request() => self.pass_answer(seen, is_of_subject),
            () if is_of_subject && self.is_of_command(&seen) => {
                let (link, _, id) = seen.exchange();
                let sealed = self.sealed.remove(&(link, false, id)).filter(|_| seen.is_decrypted);
                [sealed.and_then(|sealed| self.pass_request(sealed)), self.pass_request(seen)]
            }
            () => {
                // A RADIUS identifier soon comes round again.
                self.forget(&seen.exchange());
                if seen.frame.is_none()
                    && seen.packet().is_none()
                    && seen.bytes.len() <= MAX_SEALED_LEN
                    && Avps::of_message(&seen.bytes).get(avp::CMS_ENCRYPTED_DATA).is_some()
                {
                    self.sealed.insert(seen.exchange(), seen.into_owned());
                }
                [None, None]
            }
        }
    }

    fn forget(&mut self, key: &ExchangeKey) -> Option<(bool, Option<Seen<'static>>)> {
        self.asked.remove(key).inspect(|(_, held)| self.held -= cost(held.as_ref()))
    }

    fn pass_request<'s>(&mut self, seen: Seen<'s>) -> Option<Seen<'s>> {
        let (key, has_avps) = (seen.exchange(), self.has_avps(&seen));
        let (shown, held) = if has_avps && self.result.is_none() {
            (Some(seen), None)
        } else {
            (None, Some(seen.into_owned()))
        };
        self.forget(&key);
        self.held += cost(held.as_ref());
        self.asked.insert(key, (has_avps, held));
        while self.held > MAX_HELD_BYTES
            && let Some((&oldest, _)) = self.asked.front()
        {
            self.forget(&oldest);
        }
        shown
    }

    fn pass_answer<'s>(&mut self, seen: Seen<'s>, is_of_subject: bool) -> [Option<Seen<'s>>; 2] {
        let (had_avps, request) = match self.forget(&seen.exchange()) {
            Some(asked) => asked,
            None if is_of_subject && self.is_of_command(&seen) => (false, None),
            None => return [None, None],
        };
        if (had_avps || self.has_avps(&seen)) && self.has_result(&seen) {
            [request, Some(seen)]
        } else {
            [None, None]
        }
    }

    fn is_of_peer(&self, seen: &Seen<'_>) -> bool {
        let Some(peer) = &self.criteria.peer else { return true };
        [&seen.from, &seen.to].iter().any(|End { name, address }| {
            name.eq_ignore_ascii_case(peer)
                || self.pattern.as_ref().is_some_and(|pattern| pattern.matches(name))
                || address.is_some_and(|address| {
                    peer.parse() == Ok(address) || peer.parse() == Ok(address.ip())
                })
        })
    }

    fn is_of_command(&self, seen: &Seen<'_>) -> bool {
        match (&self.command, seen.packet()) {
            (None, _) => true,
            (Some(Command::Diameter(code)), None) => Header::of(&seen.bytes).command == *code,
            (Some(Command::Radius(code)), Some(packet)) => packet.code() == *code,
            _ => false,
        }
    }

    fn has_result(&self, seen: &Seen<'_>) -> bool {
        let code = || Avps::of_message(&seen.bytes).result_code();
        match (&self.result, seen.packet()) {
            (None, _) => true,
            (Some(Outcome::Diameter(codes)), None) => {
                code().is_some_and(|code| codes.contains(&code))
            }
            (Some(Outcome::Radius(code)), Some(packet)) => packet.code() == *code,
            (Some(Outcome::Failure), None) => !matches!(code(), Some(1000..3000)),
            (Some(Outcome::Failure), Some(packet)) => packet.code().is_refusal(),
            _ => false,
        }
    }

    fn has_avps(&self, seen: &Seen<'_>) -> bool {
        self.avps.iter().all(|wanted| match seen.packet() {
            Some(packet) => wanted.is_among_attributes(packet.attributes(), self.dictionary),
            None => wanted.is_among(Avps::of_message(&seen.bytes), self.dictionary),
        })
    }

    fn is_of_session(&self, seen: &Seen<'_>) -> bool {
        let Some(id) = self.criteria.session.as_ref().map(String::as_bytes) else { return true };
        match seen.packet() {
            // A gateway puts the Session-Id into Class and State.
            Some(packet) => {
                packet.first(ACCT_SESSION_ID) == Some(id)
                    || packet
                        .all(CLASS)
                        .chain(packet.all(STATE))
                        .any(|token| token.ends_with(id) && id.contains(&b';'))
            }
            None => Avps::of_message(&seen.bytes)
                .firsts([avp::SESSION_ID.id(), avp::ACCT_SESSION_ID.id()])
                .contains(&Some(id)),
        }
    }

    fn is_of_user(&mut self, seen: &Seen<'_>) -> bool {
        let Some(user) = &self.criteria.user else { return true };
        let is_them = |name: &[u8]| is_user(name, user);
        let (is_named, session, may_follow) = match seen.packet() {
            Some(packet) => {
                let by_imsi = self.dictionary.has_attribute(
                    packet.attributes(),
                    avp::TGPP_IMSI.id(),
                    is_them,
                );
                // An Acct-Session-Id is unique only to its client.
                (
                    by_imsi || packet.all(USER_NAME).any(is_them),
                    packet.first(ACCT_SESSION_ID),
                    !packet.has(USER_NAME),
                )
            }
            None => {
                let (mut is_named, mut session) = (false, None);
                for avp in Avps::of_message(&seen.bytes).iter() {
                    match avp.id() {
                        id if id == avp::SESSION_ID.id() => session = Some(avp.data()),
                        id if id == avp::USER_NAME.id() || id == avp::TGPP_IMSI.id() => {
                            is_named |= is_them(avp.data())
                        }
                        id if id == avp::SUBSCRIPTION_ID.id() => {
                            is_named |= Avps::new(avp.data())
                                .first(avp::SUBSCRIPTION_ID_DATA.id())
                                .is_some_and(|id| is_them(id.data()))
                        }
                        _ => {}
                    }
                }
                (is_named, session, true)
            }
        };
        let sessions = &mut self.sessions[usize::from(seen.packet().is_some())];
        let Some(session) = session.filter(|session| session.len() <= MAX_KEY_LEN) else {
            return is_named;
        };
        let is_followed = !sessions.is_empty() && sessions.get(session).is_some();
        if is_named && !is_followed {
            sessions.insert(session.into(), ());
        }
        is_named || is_followed && may_follow
    }
}

/// An EAP-AKA identity is an IMSI with one digit before it.
fn is_user(name: &[u8], wanted: &str) -> bool {
    let Ok(name) = str::from_utf8(name) else { return false };
    let ((user, realm), (wanted, wanted_realm)) = (split_nai(name), split_nai(wanted));
    let user = user.rsplit('!').next().unwrap_or(user);
    let is_imsi = wanted.len() >= 14 && wanted.bytes().all(|digit| digit.is_ascii_digit());
    (user.eq_ignore_ascii_case(wanted) || is_imsi && user.get(1..) == Some(wanted))
        && wanted_realm.is_none_or(|wanted| {
            realm.is_none_or(|realm| realm.eq_ignore_ascii_case(wanted)) || name.contains('!')
        })
}
