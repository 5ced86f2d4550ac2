//! What a request is served with, and how that can end.

use std::cell::RefCell;

use jiff::Timestamp;

use super::Policy;
use super::checker::Chore;
use super::leases::{Errand, Releases, Returned};
use super::mip::Flight;
use super::sessions::Abort;
use crate::diameter::{AvpWriter, MessageBuilder, result};
use crate::dictionary::Refusal;
use crate::eap::{Denial, Told};
use crate::routing::Request;
use crate::store::Tables;

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub policy: &'a Policy,
    pub tables: &'a Tables<'a>,
    pub now: Timestamp,
    /// Whether any server of the realm can go on with a session.
    pub is_shared: bool,
    /// The request that is being served, if the work is for one.
    pub request: Option<&'a Request>,
    /// What DHCP has said for this request.
    pub from_dhcp: Option<&'a Returned>,
    pub releases: &'a Releases,
    /// The ASRs that are to be sent once the transaction has been committed.
    pub aborts: &'a RefCell<Vec<Abort>>,
}

pub(super) enum Failure {
    Refused(Box<Refused>),
    /// The request must wait for work that is too slow for this thread.
    Slow(Chore),
    /// The request is to be served again, once a home agent has answered.
    Away(Box<Flight>),
    /// The same, once DHCP has.
    NeedsDhcp(Box<Errand>),
    /// Undoes the whole batch.
    Store(anyhow::Error),
}

pub(super) struct Refused {
    pub refusal: Refusal,
    audience: Audience,
    /// What the answer has besides.
    pub further: AvpWriter,
}

/// Who learns the reason for a refusal.
enum Audience {
    Sender,
    /// The log alone gets this.
    Log(&'static str),
    User,
}

impl Failure {
    fn refused(refusal: Refusal, audience: Audience) -> Self {
        Self::Refused(Box::new(Refused { refusal, audience, further: AvpWriter::new() }))
    }

    pub fn keeping_back(refusal: Refusal, detail: &'static str) -> Self {
        Self::refused(refusal, Audience::Log(detail))
    }

    /// With a Reply-Message.
    pub fn telling_user(refusal: Refusal) -> Self {
        Self::refused(refusal, Audience::User)
    }

    pub fn with(mut self, write: impl FnOnce(&mut AvpWriter)) -> Self {
        if let Self::Refused(refused) = &mut self {
            write(&mut refused.further);
        }
        self
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::refused(refusal, Audience::Sender)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Store(error)
    }
}

pub(super) type Outcome = Result<MessageBuilder, Failure>;

impl Refused {
    pub fn reason_for_log(&self) -> &str {
        if let Audience::Log(detail) = self.audience { detail } else { &self.refusal.reason }
    }

    pub fn is_for_user(&self) -> bool {
        matches!(self.audience, Audience::User)
    }

    pub fn into_denial(self) -> Denial {
        let (reason, Refusal { code, reason: text, .. }) =
            (self.reason_for_log().to_owned(), self.refusal);
        let told =
            (code != result::AUTHENTICATION_REJECTED).then_some(Told { result_code: code, text });
        Denial { reason, user: None, told }
    }
}
