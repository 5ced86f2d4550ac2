//! A proxy's rules: conditions on a message, and what is then done to it.

mod compile;
mod index;
mod settings;

use std::borrow::Cow;

use regex::bytes::Regex;

use crate::diameter::edit::{self, Change, Step};
use crate::diameter::name::Pattern;
use crate::diameter::{AvpId, Avps, Header, avp};
use crate::dictionary::{Dictionary, Refusal};

use compile::Fault;
use index::{Index, Watched};
use settings::Direction;
pub(crate) use settings::RuleSettings;

const DECIDE_THE_WAY: &[AvpId] = &[
    avp::SESSION_ID.id(),
    avp::USER_NAME.id(),
    avp::DESTINATION_HOST.id(),
    avp::DESTINATION_REALM.id(),
    avp::ROUTE_RECORD.id(),
    avp::DRMP.id(),
    avp::OC_SUPPORTED_FEATURES.id(),
];

/// Those of one route, in their order, each with its position in the file.
pub(crate) struct Rules {
    on_requests: Vec<(usize, Rule)>,
    on_answers: Vec<(usize, Rule)>,
    /// By the rules on requests, and by those on answers.
    watched: [Watched; 2],
    /// Whether a request may lose what its answer has to repeat.
    pub alter_what_is_echoed: bool,
    /// Whether they may change an AVP that the choice of a peer depends on.
    pub alter_the_way: bool,
}

struct Rule {
    name: String,
    is_named: bool,
    peer: Option<Pattern>,
    application: Option<u32>,
    command: Option<u32>,
    conditions: Vec<Condition>,
    edits: Vec<Edit>,
    ending: Ending,
}

struct Condition {
    path: Vec<Step>,
    test: Test,
    ignores_case: bool,
    /// False where no AVP may pass the test.
    wanted: bool,
}

enum Test {
    Equal(Vec<u8>),
    Prefix(Vec<u8>),
    Regex(Regex),
    Present,
}

enum Edit {
    Remove(Vec<Step>),
    Rewrite { path: Vec<Step>, regex: Regex, with: Vec<u8> },
    Set(Vec<Step>, Vec<u8>),
    Add(Vec<Step>, Vec<u8>),
}

enum Ending {
    /// The next rule is looked at.
    None,
    Peers,
    Reject(Refusal),
}

impl Rules {
    /// A rule without a name is called after `realm` and its position. An error has the position.
    pub fn compile(
        settings: &[RuleSettings],
        realm: &Pattern,
        dictionary: &Dictionary,
    ) -> Result<Self, (usize, Fault)> {
        let mut rules = Self {
            on_requests: Vec::new(),
            on_answers: Vec::new(),
            watched: Default::default(),
            alter_what_is_echoed: false,
            alter_the_way: false,
        };
        for (position, rule) in settings.iter().enumerate() {
            let name = rule.name.clone().unwrap_or_else(|| format!("{realm} #{}", position + 1));
            let compiled =
                Rule::compile(rule, name, dictionary).map_err(|fault| (position, fault))?;
            let watched = &mut rules.watched[usize::from(rule.on == Direction::Answer)];
            let sets =
                compiled.edits.iter().filter(|edit| matches!(edit, Edit::Set(..))).map(Edit::path);
            for path in compiled.conditions.iter().map(|condition| &condition.path[..]).chain(sets)
            {
                watched.add(path[0].id);
            }
            let list = if rule.on == Direction::Request {
                &mut rules.on_requests
            } else {
                &mut rules.on_answers
            };
            list.push((position, compiled));
        }
        let edits = || rules.on_requests.iter().flat_map(|(_, rule)| &rule.edits);
        let alter = |ids: &[AvpId]| edits().any(|edit| ids.contains(&edit.path()[0].id));
        (rules.alter_what_is_echoed, rules.alter_the_way) =
            (alter(&[avp::SESSION_ID.id(), avp::PROXY_INFO.id()]), alter(DECIDE_THE_WAY));
        Ok(rules)
    }

    /// The rules on requests that have been given a name, each with its position.
    pub fn names(&self) -> impl Iterator<Item = (usize, &str)> {
        self.on_requests
            .iter()
            .filter(|(_, rule)| rule.is_named)
            .map(|(position, rule)| (*position, &*rule.name))
    }

    pub fn concern_answers(&self) -> bool {
        !self.on_answers.is_empty()
    }

    /// Edits `message`, which has come from `peer`, and tells `matched` the name of each rule
    /// that applies. Gives the position of the rule that names peers, if one does.
    pub fn apply(
        &self,
        message: &mut Vec<u8>,
        peer: &str,
        mut matched: impl FnMut(&str),
    ) -> Result<Option<usize>, Refusal> {
        let header = Header::of(message);
        let mut index = Index::new(&self.watched[usize::from(!header.is_request())]);
        for (position, rule) in
            if header.is_request() { &self.on_requests } else { &self.on_answers }
        {
            let holds = |condition: &Condition| {
                condition.holds(Avps::new(&message[index.around(condition.path[0].id, message)]))
            };
            if !(rule.concerns(&header, peer) && rule.conditions.iter().all(holds)) {
                continue;
            }
            matched(&rule.name);
            for edit in &rule.edits {
                if !edit.apply_in_place(message, &mut index) {
                    edit.apply(message);
                    index.forget();
                }
            }
            match &rule.ending {
                Ending::None => {}
                Ending::Peers => return Ok(Some(*position)),
                // RFC 6733 section 6.2.2: no error is turned into another.
                Ending::Reject(_)
                    if !header.is_request()
                        && Avps::of_message(message)
                            .result_code()
                            .is_none_or(|code| code >= 3000) => {}
                Ending::Reject(refusal) => return Err(refusal.clone()),
            }
        }
        Ok(None)
    }
}

impl Rule {
    #[inline]
    fn concerns(&self, header: &Header, peer: &str) -> bool {
        self.application.is_none_or(|id| id == header.application)
            && self.command.is_none_or(|code| code == header.command)
            && self.peer.as_ref().is_none_or(|pattern| pattern.matches(peer))
    }
}

impl Condition {
    #[inline]
    fn holds(&self, avps: Avps<'_>) -> bool {
        let same =
            |a: &[u8], b: &[u8]| if self.ignores_case { a.eq_ignore_ascii_case(b) } else { a == b };
        let passes = |data: &[u8]| match &self.test {
            Test::Equal(value) => same(data, value),
            Test::Prefix(prefix) => {
                data.get(..prefix.len()).is_some_and(|start| same(start, prefix))
            }
            Test::Regex(regex) => regex.is_match(data),
            Test::Present => true,
        };
        let found = match &self.path[..] {
            [leaf] => avps.with_id(leaf.id).any(|avp| passes(avp.data())),
            path => edit::any(avps, path, &passes),
        };
        found == self.wanted
    }
}

impl Edit {
    fn path(&self) -> &[Step] {
        let (Self::Remove(path)
        | Self::Rewrite { path, .. }
        | Self::Set(path, _)
        | Self::Add(path, _)) = self;
        path
    }

    /// Returns false, having done nothing, if other AVPs would have to move.
    #[inline]
    fn apply_in_place(&self, message: &mut Vec<u8>, index: &mut Index<'_>) -> bool {
        let (Self::Set(path, data) | Self::Add(path, data)) = self else { return false };
        let [step] = &path[..] else { return false };
        let around = if let Self::Set(..) = self { index.around(step.id, message) } else { 0..0 };
        let first_two = {
            let mut found = Avps::new(&message[around])
                .with_id(step.id)
                .map(|avp| (avp.range_in(message).end, avp.data().len()));
            [found.next(), found.next()]
        };
        match first_two {
            [None, _] => edit::add(message, path, data),
            [Some((end, length)), None] if length == data.len() => {
                message[end - length..end].copy_from_slice(data)
            }
            _ => return false,
        }
        true
    }

    fn apply(&self, message: &mut Vec<u8>) {
        match self {
            Self::Remove(path) => edit::remove(message, path),
            Self::Set(path, data) => edit::set(message, path, data),
            Self::Add(path, data) => edit::add(message, path, data),
            Self::Rewrite { path, regex, with } => {
                edit::change(message, path, |data| match regex.replace(data, &with[..]) {
                    Cow::Borrowed(_) => Change::Keep,
                    Cow::Owned(rewritten) => Change::Replace(rewritten),
                })
            }
        }
    }
}
