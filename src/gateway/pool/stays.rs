//! The sessions that a pool has seen, by which its servers' Disconnect and CoA find their way.

use std::sync::Arc;

use super::forward::only_authenticates;
use super::grants::Grant;
use super::{Link, Sender};
use crate::diameter::values::accounting_record_type::{INTERIM_RECORD, START_RECORD, STOP_RECORD};
use crate::diameter::values::origin_aaa_protocol::RADIUS;
use crate::diameter::{Message, application, avp};
use crate::fair_map::Owner;
use crate::gateway::Destination;
use crate::gateway::sessions::{Marks, Session};
use crate::radius::attribute::{
    ACCT_SESSION_ID, CHARGEABLE_USER_IDENTITY, FRAMED_IP_ADDRESS, USER_NAME,
};
use crate::radius::{Code, Packet};
use crate::session::{Accounts, Candidate, Record, choose};

/// How many of a user's latest logins a record of an unknown session is held against.
const MAX_NAMESAKES: usize = 8;

/// What is known of a Diameter client's session.
pub(super) struct Stay {
    pub origin_host: Box<str>,
    pub origin_realm: Box<str>,
    /// The Operator-Name that the server has been given.
    pub operator: Box<str>,
    /// The last agent on its way here.
    pub via: Option<Box<str>>,
    pub application: u32,
    /// The one that a conversation must go on with.
    pub server: Option<Destination>,
    /// `None` for a client that is itself a gateway, and can pass a CoA on as it is.
    pub grant: Option<Grant>,
    pub is_accepted: bool,
    pub has_records: bool,
}

impl Stay {
    /// A Session-Id gives no hold on the session of another realm, even of the same member.
    pub fn is_of(&self, request: &Message) -> bool {
        request
            .get(avp::ORIGIN_REALM)
            .is_some_and(|realm| realm.eq_ignore_ascii_case(&self.origin_realm))
    }

    fn of(sender: &Sender, request: &Message) -> Self {
        let [origin_host, origin_realm] = [avp::ORIGIN_HOST, avp::ORIGIN_REALM]
            .map(|key| request.get(key).unwrap_or_default().into());
        let via = request.avps().get_all(avp::ROUTE_RECORD).last().map(Box::from);
        let application = application::NASREQ;
        Self {
            origin_host,
            origin_realm,
            operator: sender.operator.clone(),
            via,
            application,
            server: None,
            grant: None,
            is_accepted: true,
            has_records: false,
        }
    }
}

/// A session stands under its Session-Id. Each further Acct-Session-Id that it has at the same
/// time stands under that, a NUL and itself.
pub(super) fn session_id_in(key: &str) -> &str {
    key.split('\0').next().unwrap_or(key)
}

impl Link {
    /// `marks` are those of the RADIUS request.
    pub(super) fn follow_login(
        &mut self,
        sender: &Sender,
        request: &Message,
        marks: &Marks,
        (server, reply): (Option<&Destination>, Packet<'_>),
        grant: Option<Grant>,
    ) {
        let id: Arc<str> = request.get(avp::SESSION_ID).unwrap_or_default().into();
        if self
            .sessions
            .get(sender.owner, &id)
            .is_some_and(|session| !session.detail.is_of(request))
        {
            return;
        }
        if reply.code() == Code::ACCESS_REJECT {
            return drop(self.sessions.remove(sender.owner, &id));
        }
        let assigned = reply
            .attributes()
            .filter(|(kind, _)| [FRAMED_IP_ADDRESS, CHARGEABLE_USER_IDENTITY].contains(kind));
        self.sessions.note(
            sender.owner,
            &id,
            Marks::from_attributes(assigned.chain(marks.iter())),
            |earlier| {
                let has_records = earlier.as_ref().is_some_and(|earlier| earlier.has_records);
                let earlier = earlier.and_then(|earlier| earlier.grant);
                let grant = match (grant, only_authenticates(request)) {
                    (Some(grant), true) => Some(grant.only_proving(earlier)),
                    (Some(grant), false) => Some(grant.after(earlier)),
                    (None, true) => earlier,
                    (None, false) => None,
                };
                Stay {
                    application: request.header().application,
                    server: server.cloned(),
                    grant,
                    is_accepted: reply.code() != Code::ACCESS_CHALLENGE,
                    has_records,
                    ..Stay::of(sender, request)
                }
            },
        );
    }

    pub(super) fn follow_record(&mut self, sender: &Sender, request: &Message, marks: &Marks) {
        let id = request.get(avp::SESSION_ID).unwrap_or_default();
        let known = self.sessions.get(sender.owner, id);
        if known.is_some_and(|session| !session.detail.is_of(request)) {
            return;
        }
        let own = marks.get(ACCT_SESSION_ID);
        let further = format!("{id}\0{}", hex::encode(own.unwrap_or_default()));
        let is_further = self.sessions.get(sender.owner, &further).is_some()
            || known.is_some_and(|session| {
                session.detail.has_records && session.marks.get(ACCT_SESSION_ID) != own
            });
        let (is_unknown, key): (_, Arc<str>) =
            (known.is_none() && !is_further, if is_further { further.into() } else { id.into() });
        match request.get(avp::ACCOUNTING_RECORD_TYPE) {
            Some(STOP_RECORD) => drop(self.sessions.remove(sender.owner, &key)),
            Some(START_RECORD | INTERIM_RECORD) => {
                let login =
                    is_unknown.then(|| self.take_login_of(sender.owner, request, marks)).flatten();
                let marks =
                    Marks::from_attributes(marks.iter().chain(login.iter().flat_map(Marks::iter)));
                self.sessions.note(sender.owner, &key, marks, |earlier| Stay {
                    has_records: true,
                    ..earlier.unwrap_or_else(|| Stay::of(sender, request))
                });
            }
            _ => {}
        }
    }

    /// A NAS that returns no Class has its records under another Session-Id than its login.
    fn take_login_of(&mut self, owner: Owner, record: &Message, marks: &Marks) -> Option<Marks> {
        record.get(avp::ORIGIN_AAA_PROTOCOL).filter(|protocol| *protocol == RADIUS)?;
        let described = Record { place: marks.place(), ..Record::of(record.avps(), 0)? };
        let mut logins = self.sessions.related(owner, marks, MAX_NAMESAKES);
        logins.retain(|(_, Session { marks: theirs, detail })| {
            detail.is_of(record)
                && detail.is_accepted
                && !detail.has_records
                && theirs.agree_on(marks, &[USER_NAME])
        });
        let known: Vec<_> = (logins.iter())
            .map(|(_, login)| {
                (
                    login.marks.place(),
                    Accounts::expecting(login.marks.get(ACCT_SESSION_ID).unwrap_or_default()),
                )
            })
            .collect();
        // A pool does not keep the time of a login, so any may have come before the record.
        let candidates = known.iter().map(|(place, accounts)| Candidate {
            is_named: false,
            place,
            accounts,
            addresses: &[],
            has_leases: false,
            started_ms: i64::MIN / 2,
            ended_ms: None,
        });
        let login = logins[choose(&described, &candidates.collect::<Vec<_>>())?].0.clone();
        self.sessions.remove(owner, &login).map(|session| session.marks)
    }
}
