//! The worker's side of EAP: what conversations ask, answered from the store.

use std::borrow::Cow;
use std::sync::mpsc::Sender;

use super::sims::Sims;
use super::supply::keep_fresh;
use super::{Fetched, one_time, talker};
use crate::diameter::name::split_nai;
use crate::diameter::{MessageBuilder, avp};
use crate::eap::{Denial, Finding, Proof, Proven, Question, aka};
use crate::home::checker::Verdict;
use crate::home::credentials::{self, Credentials};
use crate::home::grant::{self, Login};
use crate::home::handover::Search;
use crate::home::leases::Returned;
use crate::home::login::{self, Claim, reject};
use crate::home::outcome::{Context, Failure};
use crate::home::sessions::known_session;
use crate::home::subscriber::local_name;
use crate::home::swx::Asking;
use crate::routing::Request;
use crate::store::{Access, Expected, Session, Store, Subscriber};

pub(in crate::home) struct Inquiry {
    pub request: Request,
    pub(super) errand: Errand,
    pub verdict: Option<Verdict>,
    pub from_dhcp: Option<Box<Returned>>,
    pub(super) fetched: Fetched,
    /// Its key and serial number.
    pub(super) conversation: (u128, u64),
    pub(super) back: Sender<talker::Job>,
}

pub(super) enum Errand {
    Ask(Question),
    /// Open the session. The packet is the EAP-Success.
    Admit([u8; 4], Box<Proven>),
    /// End the session, if this was its re-authentication.
    Dismiss(Denial),
}

pub(in crate::home) enum Report {
    Found(Finding),
    AskHss(Box<Asking>),
    AskNeighbours(Box<Search>),
    /// The question is to be asked again, with this.
    Fetched(Fetched),
    Admitted(MessageBuilder),
    Done,
    Unavailable(String),
}

impl Report {
    pub fn denial(user: &str, reason: impl Into<Denial>) -> Self {
        Self::Found(Finding::Denied(Denial { user: Some(user.to_owned()), ..reason.into() }))
    }
}

impl Inquiry {
    pub fn report(self: Box<Self>, report: Report) {
        let _ = self.back.clone().send(talker::Job::Resume(self, report));
    }

    /// For a hash that is slow to check.
    pub fn password(&self) -> &[u8] {
        match &self.errand {
            Errand::Ask(Question::Password { proof: Proof::Pap(password), .. }) => password,
            _ => &[],
        }
    }

    /// A sequence number, a one-time password or an address must stay spent after a power cut.
    fn spends(&self, has_pools: bool) -> bool {
        has_pools && matches!(self.errand, Errand::Admit(..))
            || matches!(
                self.errand,
                Errand::Ask(
                    Question::Vector(_)
                        | Question::Sim { fresh: Some(_), .. }
                        | Question::Password { proof: Proof::Otp { .. }, .. }
                )
            )
    }
}

#[derive(Default)]
pub(in crate::home) struct Desk {
    sims: Sims,
}

impl Desk {
    /// To be called before each batch. Returns what its transaction needs.
    pub fn prepare(
        &mut self,
        batch: &[Box<Inquiry>],
        has_pools: bool,
        store: &mut Store,
    ) -> anyhow::Result<Access> {
        if batch.iter().any(|inquiry| matches!(inquiry.errand, Errand::Ask(Question::Vector(_)))) {
            self.sims.prepare(store)?;
        }
        Ok(if batch.iter().any(|inquiry| inquiry.spends(has_pools)) {
            Access::Write
        } else {
            Access::WriteUnflushed
        })
    }

    /// Tells the store whom the batch is about.
    pub fn announce(&self, batch: &[Box<Inquiry>], context: &Context<'_>) -> anyhow::Result<()> {
        let name_in = |inquiry: &Inquiry| match &inquiry.errand {
            Errand::Ask(Question::Password { user, .. } | Question::OtpChallenge { user }) => {
                local_name(user.rsplit('\\').next()?, &context.policy.realm)
                    .ok()
                    .map(Cow::into_owned)
            }
            Errand::Ask(Question::Vector(order)) => self.sims.imsi_of(&order.holder),
            Errand::Ask(Question::Sim { imsi, .. }) => Some(imsi.clone()),
            Errand::Admit(_, proven) => Some(proven.name.clone()),
            _ => None,
        };
        let names: Vec<_> = batch.iter().filter_map(|inquiry| name_in(inquiry)).collect();
        let sessions =
            batch.iter().filter_map(|inquiry| inquiry.request.message().get(avp::SESSION_ID));
        let admits = batch.iter().any(|inquiry| matches!(inquiry.errand, Errand::Admit(..)));
        context.tables.expect(&Expected {
            names: names.iter().map(String::as_str).collect(),
            continued: sessions.collect(),
            touches_leases: admits && !context.policy.pools.is_empty(),
            ..Expected::default()
        })
    }

    /// A refusal is a finding like any other.
    pub fn serve(&mut self, inquiry: &Inquiry, context: &Context<'_>) -> Result<Report, Failure> {
        let mut user = None;
        match self.attend(
            inquiry,
            &mut user,
            &Context {
                request: Some(&inquiry.request),
                from_dhcp: inquiry.from_dhcp.as_deref(),
                ..*context
            },
        ) {
            Err(Failure::Refused(refused)) => {
                Ok(Report::Found(Finding::Denied(Denial { user, ..refused.into_denial() })))
            }
            other => other,
        }
    }

    /// Sets `user` once it is known whom this is about.
    fn attend(
        &mut self,
        inquiry: &Inquiry,
        user: &mut Option<String>,
        context: &Context<'_>,
    ) -> Result<Report, Failure> {
        let (request, message) = (&inquiry.request, inquiry.request.message());
        let known = known_session(request, context)?;
        let visit = Visit { request, known: known.as_ref(), context };
        let finding = match &inquiry.errand {
            Errand::Ask(Question::Password { user: name, proof }) => {
                *user = Some(name.clone());
                let claim = Claim {
                    user: without_domain(name, context)?,
                    credentials: &Credentials::from(proof),
                    verdict: inquiry.verdict.as_ref(),
                };
                // A session is spared the throttle only because one wrong password ends it.
                let subscriber = login::authenticate(message, &claim, visit.known, context);
                login::end_if_refused(&subscriber, visit.known, context)?;
                let subscriber = subscriber?;
                let nt_hash = matches!(proof, Proof::MsChap { .. })
                    .then(|| credentials::nt_hash_of(&subscriber));
                visit.check(&subscriber)?;
                Finding::Admitted { name: subscriber.name, nt_hash: nt_hash.flatten() }
            }
            Errand::Ask(Question::Certificate { names, claimed }) => {
                *user = Some(names.join(", "));
                visit.admitted(holder_of_certificate(names, claimed, context)?)?
            }
            Errand::Ask(Question::Sim { imsi, source, fresh }) => {
                *user = Some(imsi.clone());
                let finding = visit.admitted(subscriber_proved(imsi, Some(source), context)?)?;
                fresh.iter().try_for_each(|stock| keep_fresh(imsi, stock, context))?;
                finding
            }
            Errand::Ask(Question::OtpChallenge { user: name }) => {
                *user = Some(name.clone());
                Finding::OtpChallenge(one_time::challenge(name, context)?)
            }
            Errand::Ask(Question::Vector(order)) => {
                *user = self.sims.imsi_of(&order.holder);
                return self.sims.vector(order, &inquiry.fetched, context);
            }
            Errand::Ask(Question::Resumption { name }) => {
                self.sims.take_resumption(name, context)?
            }
            Errand::Admit(packet, proven) => {
                *user = Some(proven.name.clone());
                let answer = visit.admit(packet, proven);
                login::end_if_refused(&answer, visit.known, context)?;
                let resumption = proven
                    .sim
                    .as_ref()
                    .filter(|_| answer.is_ok())
                    .and_then(|sim| sim.resumption.clone());
                resumption
                    .into_iter()
                    .for_each(|(name, resumption)| self.sims.keep(name, resumption));
                return answer.map(Report::Admitted);
            }
            Errand::Dismiss(_) => {
                login::end_session(visit.known, context)?;
                return Ok(Report::Done);
            }
        };
        Ok(Report::Found(finding))
    }
}

/// One request's dealings with its session.
struct Visit<'a> {
    request: &'a Request,
    known: Option<&'a Session>,
    context: &'a Context<'a>,
}

impl Visit<'_> {
    fn login<'a>(&'a self, subscriber: &'a Subscriber, user_name: Option<&'a str>) -> Login<'a> {
        Login {
            request: self.request,
            subscriber,
            known: self.known,
            is_proved: true,
            is_of_eap: true,
            user_name,
        }
    }

    /// Some methods tell the peer of its success before their last round.
    fn check(&self, subscriber: &Subscriber) -> Result<(), Failure> {
        grant::rehearse(&self.login(subscriber, None), self.context)
    }

    fn admitted(&self, subscriber: Subscriber) -> Result<Finding, Failure> {
        self.check(&subscriber).map(|()| Finding::Admitted { name: subscriber.name, nt_hash: None })
    }

    /// RFC 4072 sections 2.7, 2.8.1 and 4.1.
    fn admit(&self, packet: &[u8], proven: &Proven) -> Result<MessageBuilder, Failure> {
        let (message, policy) = (self.request.message(), self.context.policy);
        let source = proven.sim.as_ref().map(|sim| &sim.source);
        let subscriber = subscriber_proved(&proven.name, source, self.context)?;
        // The NAS will put it in its records, which must find the way that the login has found.
        let inner = match message.get(avp::USER_NAME).map(|outer| split_nai(outer).1) {
            Some(None) => subscriber.name.clone(),
            // Nobody has proved the outer realm, so only our spelling of it may differ.
            realm => {
                let ours =
                    realm.flatten().filter(|realm| realm.eq_ignore_ascii_case(&policy.realm));
                format!("{}@{}", subscriber.name, ours.unwrap_or(&policy.realm))
            }
        };
        let reveals = policy.settings.eap.as_ref().is_some_and(|eap| eap.reveal_identity);
        let user_name = if reveals { Some(&*inner) } else { message.get(avp::USER_NAME) };

        let mut answer = grant::serve(&self.login(&subscriber, user_name), self.context)?;
        answer
            .put(avp::EAP_PAYLOAD, packet)
            .put(avp::ACCOUNTING_EAP_AUTH_METHOD, proven.method as u64);
        if let Some(keys) = &proven.keys {
            if message.get(avp::EAP_KEY_NAME).is_some_and(|name| matches!(name, [] | [0])) {
                answer.put(avp::EAP_KEY_NAME, &keys.name);
            }
            answer.put(avp::EAP_MASTER_SESSION_KEY, &keys.master);
        }
        Ok(answer)
    }
}

/// Windows sends `DOMAIN\user`.
fn without_domain<'a>(name: &'a str, context: &Context<'_>) -> anyhow::Result<&'a str> {
    let Some((_, user)) = name.rsplit_once('\\') else { return Ok(name) };
    let whole =
        local_name(name, &context.policy.realm).ok().map(|name| context.tables.subscriber(&name));
    Ok(whole.transpose()?.flatten().map_or(user, |_| name))
}

/// One whom an HSS vouches for need not be in our store.
fn subscriber_proved(
    name: &str,
    sim: Option<&aka::Source>,
    context: &Context<'_>,
) -> Result<Subscriber, Failure> {
    let of_hss = sim.is_some_and(|source| source.card.is_none()).then(|| Subscriber::named(name));
    context
        .tables
        .subscriber(name)?
        .or(of_hss)
        .ok_or_else(|| reject("the subscriber has been removed"))
}

/// The unproved identity counts only where it names a subscriber: then that must be the holder.
fn holder_of_certificate(
    names: &[String],
    claimed: &str,
    context: &Context<'_>,
) -> Result<Subscriber, Failure> {
    let local = |name| local_name(name, &context.policy.realm).ok();
    let names: Vec<_> = names.iter().filter_map(|name| local(name)).collect();
    if let Some(subscriber) =
        local(claimed).map(|name| context.tables.subscriber(&name)).transpose()?.flatten()
    {
        let holds_it = names.iter().any(|name| *name == subscriber.name);
        return holds_it.then_some(subscriber).ok_or_else(|| {
            reject("the identity is that of a subscriber whom the certificate does not name")
        });
    }
    let first = names.iter().find_map(|name| context.tables.subscriber(name).transpose());
    Ok(first.ok_or_else(|| reject("the certificate names no subscriber"))??)
}
