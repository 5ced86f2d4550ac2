//! `[[member]]`: who is in the consortium, and what each may send to whom.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::agreements::Terms;
use crate::diameter::name::{Pattern, PatternMap};
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::peer::MemberId;
use crate::secret::Secret;
use crate::text::Printable;
use crate::throttle::Rate;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct MemberSettings {
    pub name: String,
    pub realms: Vec<Pattern>,
    #[serde(default)]
    pub peers: Vec<Pattern>,
    /// Its hosts that are neither peers nor named within its realms.
    #[serde(default)]
    pub hosts: Vec<Pattern>,
    #[serde(default)]
    pub roams_with: Vec<Terms>,
    /// Requests in a second, from all its peers together.
    pub rate_limit: Option<std::num::NonZeroU32>,
    pub hide_with_key: Option<Secret>,
}

/// A rule of the consortium, by the name under which its refusals are reported and counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Breach {
    Membership,
    OriginRealm,
    OriginHost,
    Agreement,
    RateLimit,
    AnswerOrigin,
}

impl Breach {
    pub fn name(self) -> &'static str {
        match self {
            Self::Membership => "membership",
            Self::OriginRealm => "origin-realm",
            Self::OriginHost => "origin-host",
            Self::Agreement => "agreement",
            Self::RateLimit => "rate-limit",
            Self::AnswerOrigin => "answer-origin",
        }
    }

    /// 5003 is what RFC 6733 section 2.9 gives an unacceptable path.
    pub fn refusal(self, reason: impl std::fmt::Display) -> Refusal {
        let code = match self {
            Self::RateLimit => result::TOO_BUSY,
            Self::AnswerOrigin => result::UNABLE_TO_DELIVER,
            _ => result::AUTHORIZATION_REJECTED,
        };
        Refusal::by_rule(code, self.name(), reason)
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct MemberCounts {
    pub name: String,
    pub requests: u64,
    pub refused: u64,
}

struct Member {
    name: Arc<str>,
    counts: MemberCounts,
    terms: HashMap<MemberId, Vec<Terms>>,
    /// Those that it offers to all.
    open_terms: Vec<Terms>,
    rate: Option<Rate>,
    hides: bool,
}

#[derive(Default)]
pub(crate) struct Consortium {
    members: Vec<Member>,
    by_realm: PatternMap<Option<MemberId>>,
    by_host: PatternMap<Option<MemberId>>,
    /// The date, for the agreements.
    now: Timestamp,
    /// Who last agreed with whom, on which application: requests come in runs, and each asks twice.
    last_agreed: Cell<Option<(MemberId, MemberId, u32)>>,
}

impl MemberSettings {
    /// Every pattern that makes a host the member's, the most telling last.
    pub fn host_patterns(&self) -> impl Iterator<Item = Pattern> {
        // A hub for every realm does not thereby own the unlisted hosts of the others.
        self.realms
            .iter()
            .filter(|realm| **realm != Pattern::any())
            .map(Pattern::below)
            .chain(self.hosts.iter().chain(&self.peers).cloned())
    }

    /// Which member each pattern belongs to, where `patterns` are a member's.
    pub fn index<P: Iterator<Item = Pattern>>(
        all: &[Self],
        patterns: impl Fn(&Self) -> P,
    ) -> PatternMap<Option<MemberId>> {
        let mut index = PatternMap::default();
        for (id, member) in all.iter().enumerate() {
            patterns(member).for_each(|pattern| *index.entry(&pattern) = Some(MemberId(id as u32)));
        }
        index
    }

    pub fn index_of_hosts(all: &[Self]) -> PatternMap<Option<MemberId>> {
        Self::index(all, |member| member.host_patterns().collect::<Vec<_>>().into_iter())
    }

    pub fn index_of_peers(all: &[Self]) -> PatternMap<Option<MemberId>> {
        Self::index(all, |member| member.peers.clone().into_iter())
    }
}

impl Consortium {
    pub fn new(settings: &[MemberSettings]) -> Self {
        let ids: HashMap<&str, MemberId> =
            settings.iter().zip(0..).map(|(member, id)| (&*member.name, MemberId(id))).collect();
        let member = |settings: &MemberSettings| {
            let (mut terms, mut open_terms) = (HashMap::<_, Vec<_>>::default(), Vec::new());
            for offered in &settings.roams_with {
                ids.get(&*offered.member)
                    .map_or(&mut open_terms, |id| terms.entry(*id).or_default())
                    .push(offered.clone());
            }
            open_terms.retain(|offered| offered.member == "*");
            let counts = MemberCounts { name: settings.name.clone(), ..MemberCounts::default() };
            Member {
                name: settings.name.as_str().into(),
                counts,
                terms,
                open_terms,
                rate: settings.rate_limit.map(Rate::new),
                hides: settings.hide_with_key.is_some(),
            }
        };
        Self {
            members: settings.iter().map(member).collect(),
            by_realm: MemberSettings::index(settings, |member| member.realms.clone().into_iter()),
            by_host: MemberSettings::index_of_hosts(settings),
            ..Self::default()
        }
    }

    /// Carries counts and spent allowances over a reload. Returns each old member's new id.
    pub fn succeed(&mut self, old: Self) -> Vec<Option<MemberId>> {
        let ids: HashMap<String, u32> = self
            .members
            .iter()
            .zip(0..)
            .map(|(member, id)| (member.counts.name.clone(), id))
            .collect();
        self.now = old.now;
        let carry_over = |old: Member| {
            let id = *ids.get(&old.counts.name)?;
            let new = &mut self.members[id as usize];
            new.counts = old.counts;
            new.rate = Rate::succeeding(new.rate, old.rate);
            Some(MemberId(id))
        };
        old.members.into_iter().map(carry_over).collect()
    }

    pub fn now(&self) -> Timestamp {
        self.now
    }

    pub fn set_date(&mut self, now: Timestamp) {
        (self.now, self.last_agreed) = (now, Cell::new(None));
    }

    /// With no member listed, none of its rules apply.
    #[inline]
    pub fn exists(&self) -> bool {
        !self.members.is_empty()
    }

    fn member(&self, id: MemberId) -> &Member {
        &self.members[id.0 as usize]
    }

    pub fn name(&self, id: MemberId) -> &str {
        &self.member(id).name
    }

    /// The same, for a request that outlives the present configuration.
    pub fn shared_name(&self, id: MemberId) -> Arc<str> {
        self.member(id).name.clone()
    }

    pub fn counts(&self) -> Vec<MemberCounts> {
        self.members.iter().map(|member| member.counts.clone()).collect()
    }

    #[inline]
    pub fn owner_of_realm(&self, realm: &[u8]) -> Option<MemberId> {
        self.by_realm.find(realm, |owner| *owner)
    }

    pub fn owner_of_host(&self, host: &[u8]) -> Option<MemberId> {
        self.by_host.find(host, |owner| *owner)
    }

    /// Counts a request, and holds it to the member's rate.
    #[inline]
    pub fn admit(&mut self, id: MemberId, priority: u8, now: Instant) -> Result<(), Refusal> {
        self.count_request(id);
        let member = &mut self.members[id.0 as usize];
        match &mut member.rate {
            Some(rate) if !rate.has_room(priority, now) => Err(Breach::RateLimit
                .refusal(format_args!("member {} is over its {rate}", member.counts.name))),
            rate => {
                rate.iter_mut().for_each(|rate| rate.spend(now));
                Ok(())
            }
        }
    }

    #[inline]
    pub fn count_request(&mut self, id: MemberId) {
        self.members[id.0 as usize].counts.requests += 1;
    }

    pub fn count_refusal(&mut self, id: MemberId) {
        self.members[id.0 as usize].counts.refused += 1;
    }

    /// `host` is `None` where it is the sending peer itself, and so known to be the member's.
    #[inline]
    pub fn check_origin(
        &self,
        id: MemberId,
        realm: Option<&[u8]>,
        host: Option<&[u8]>,
    ) -> Result<(), Refusal> {
        if realm.and_then(|realm| self.owner_of_realm(realm)) != Some(id) {
            let realm = Printable::of(realm.unwrap_or(b"(none)"));
            return Err(Breach::OriginRealm
                .refusal(format_args!("{realm} is not a realm of member {}", self.name(id))));
        }
        host.map_or(Ok(()), |host| self.check_host(id, host))
    }

    pub fn check_host(&self, id: MemberId, host: &[u8]) -> Result<(), Refusal> {
        match self.owner_of_host(host) {
            Some(owner) if owner == id => Ok(()),
            // A name that we do not know as the member's could not be hidden.
            None if !self.hides(id) => Ok(()),
            _ => Err(Breach::OriginHost.refusal(format_args!(
                "{} is not a host of member {}",
                Printable::of(host),
                self.name(id)
            ))),
        }
    }

    pub fn hides(&self, id: MemberId) -> bool {
        self.member(id).hides
    }

    /// The owner of a Destination-Realm must have an agreement with the sender.
    #[inline]
    pub fn check_destination(
        &self,
        from: Option<MemberId>,
        realm: &[u8],
        application: u32,
    ) -> Result<(), Refusal> {
        match self.owner_of_realm(realm) {
            None => Err(Breach::Agreement
                .refusal(format_args!("realm {} belongs to no member", Printable::of(realm)))),
            to if self.agree(from, to, application) => Ok(()),
            to => Err(Breach::Agreement.refusal(self.disagreement(from, to, application))),
        }
    }

    /// A member needs no agreement with itself.
    #[inline]
    pub fn agree(&self, from: Option<MemberId>, to: Option<MemberId>, application: u32) -> bool {
        let Some((from, to)) = from.zip(to) else { return false };
        self.last_agreed.get() == Some((from, to, application))
            || self.look_up_agreement(from, to, application)
    }

    fn look_up_agreement(&self, from: MemberId, to: MemberId, application: u32) -> bool {
        let offers =
            |by, to| self.terms(by, to).iter().any(|terms| terms.cover(application, self.now));
        let holds = from == to || (offers(from, to) && offers(to, from));
        self.last_agreed.set(holds.then_some((from, to, application)));
        holds
    }

    /// Terms for a named partner replace those for all.
    #[inline]
    fn terms(&self, by: MemberId, to: MemberId) -> &[Terms] {
        let by = self.member(by);
        by.terms.get(&to).unwrap_or(&by.open_terms)
    }

    #[cold]
    pub fn disagreement(
        &self,
        from: Option<MemberId>,
        to: Option<MemberId>,
        application: u32,
    ) -> String {
        let Some((from, to)) = from.zip(to) else { return "one side is in no member".to_owned() };
        let fault = |(by, to): (MemberId, MemberId)| match self.terms(by, to) {
            terms if terms.iter().any(|terms| terms.cover(application, self.now)) => None,
            [] => Some(format!("{} does not list {} in roams_with", self.name(by), self.name(to))),
            [.., last] => Some(format!(
                "the agreement of {} with {} {}",
                self.name(by),
                self.name(to),
                last.shortfall(application, self.now)
            )),
        };
        [(from, to), (to, from)].into_iter().find_map(fault).unwrap_or_default()
    }
}
