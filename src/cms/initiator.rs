//! A request that leaves our realm: its association is found or set up, and its answer verified.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::association::Association;
use super::gate::without_root;
use super::setup::{Settled, is_outage, passed_on};
use super::tables::{Arranged, Protection, Slot};
use super::{Cms, CmsPolicy, lock, no_association};
use crate::diameter::{Flags, Message, MessageBuilder, avp, patch, result};
use crate::dictionary::{Dictionary, Origin, Refusal};
use crate::routing::Way;
use crate::text::Printable;

/// Between two set-ups for one slot, so that a failure cannot cause a storm of them.
const PAUSE: Duration = Duration::from_secs(1);
/// The same, where requests go unprotected meanwhile.
const PAUSE_WITHOUT_NEED: Duration = Duration::from_secs(60);

/// A realm, and a host in it if the request names one.
type Target<'a> = (&'a str, Option<&'a str>);

enum Outcome {
    Answer(Result<Vec<u8>, Refusal>),
    /// An unsigned error which says that the other end, or its memory of us, may be gone.
    Lost {
        error: Vec<u8>,
        is_certain: bool,
    },
}

impl Outcome {
    fn into_answer(self) -> Result<Vec<u8>, Refusal> {
        match self {
            Self::Answer(answer) => answer,
            Self::Lost { error, .. } => Ok(error),
        }
    }
}

impl Cms {
    /// Gives the plain answer.
    pub(super) async fn protect(
        self: &Arc<Self>,
        policy: &Arc<CmsPolicy>,
        request: &Message,
        way: &Way,
    ) -> Result<Vec<u8>, Refusal> {
        let target @ (realm, host) = (
            request.get(avp::DESTINATION_REALM).unwrap_or_default(),
            request.get(avp::DESTINATION_HOST),
        );
        let slot = self.tables().slot(way.sender.as_deref(), realm, host);
        let is_needed = || {
            let realm = without_root(realm);
            self.must_protect(policy, realm)
                || self.tables().is_promised(request.avps(), way.sender.as_deref(), realm)
        };
        let send_plain = async |way: &Way| {
            Ok(self.send(way, request.as_bytes().to_vec()).await?.as_bytes().to_vec())
        };
        let association = match self.arrange(policy, &slot, target, way).await.protection {
            Protection::Own(association) => association,
            Protection::Failed(refusal) if is_needed() => return Err(refusal),
            // No other agent has promised anything.
            Protection::ByProxy
                if let Some(proxy) = policy.settings.proxy.clone().filter(|_| is_needed()) =>
            {
                return send_plain(&way.only_by(proxy.into())).await;
            }
            _ => return send_plain(way).await,
        };
        let again = async |is_certain: bool| {
            let other =
                self.replace(policy, &slot, (&association, is_certain), target, way).await?;
            let mut repeat = request.as_bytes().to_vec();
            patch::add_flags(&mut repeat, Flags::RETRANSMITTED);
            Some((other, Message::from_checked(repeat)))
        };
        // Agents cannot move a protected request to another server, so we do.
        let elsewhere = async {
            tokio::time::sleep(way.failover).await;
            let (other, repeat) = again(false)
                .await
                .filter(|(other, _)| other.partner.host != association.partner.host)?;
            if let Outcome::Answer(answer) = self.exchange(policy, &other, &repeat, way).await {
                Some(answer)
            } else {
                None
            }
        };
        let outcome = tokio::select! {
            outcome = self.exchange(policy, &association, request, way) => outcome,
            Some(answer) = elsewhere, if host.is_none() => return answer,
        };
        match outcome {
            Outcome::Lost { is_certain, .. }
                if let Some((other, repeat)) = again(is_certain).await =>
            {
                self.exchange(policy, &other, &repeat, way).await.into_answer()
            }
            outcome => outcome.into_answer(),
        }
    }

    async fn exchange(
        &self,
        policy: &CmsPolicy,
        association: &Association,
        request: &Message,
        way: &Way,
    ) -> Outcome {
        let sent = async {
            if way.deadline <= Instant::now() {
                return Err(Refusal::new(result::UNABLE_TO_DELIVER, "no time is left to send it"));
            }
            let (sealed, sent) = association.seal_request(policy, request)?;
            Ok((self.send(way, sealed).await?, sent))
        };
        let (answer, mut sent) = match sent.await {
            Ok(both) => both,
            Err(refusal) => return Outcome::Answer(Err(refusal)),
        };
        if answer.avps().first(avp::CMS_SIGNED_DATA.id()).is_some() {
            let refuse = |refusal: Refusal| {
                Refusal::new(
                    result::INVALID_CMS_DATA,
                    format!("its answer is refused: {}", refusal.reason),
                )
            };
            return Outcome::Answer(sent.open_answer(policy, &answer).map_err(refuse));
        }
        match answer.get(avp::RESULT_CODE) {
            Some(
                code @ (result::UNABLE_TO_DELIVER
                | result::TOO_BUSY
                | result::NO_DSA_ESTABLISHED..=result::NO_DSA_RECIPIENT),
            ) => Outcome::Lost {
                error: bare_error(request, &answer, code),
                is_certain: code != result::TOO_BUSY,
            },
            Some(code @ 3000..6000) => Outcome::Answer(Ok(bare_error(request, &answer, code))),
            _ => Outcome::Answer(Err(no_association(
                "its answer is refused: it is no error, and is not signed",
            ))),
        }
    }

    /// One set-up serves all who wait for it. A renewal holds up nobody.
    pub(super) async fn arrange(
        self: &Arc<Self>,
        policy: &Arc<CmsPolicy>,
        slot: &Arc<Slot>,
        target: Target<'_>,
        way: &Way,
    ) -> Arranged {
        let Some(current) = slot.current() else {
            let _alone = slot.setting_up.lock().await;
            return match slot.current() {
                Some(made_meanwhile) => made_meanwhile,
                None => self.set_up(policy, slot, target, way).await,
            };
        };
        if current.renew_at <= Instant::now()
            && let Ok(alone) = slot.setting_up.clone().try_lock_owned()
        {
            let (cms, policy, slot, way) =
                (self.clone(), policy.clone(), slot.clone(), way.clone());
            let (realm, host) = (target.0.to_owned(), target.1.map(str::to_owned));
            tokio::spawn(async move {
                cms.set_up(&policy, &slot, (&realm, host.as_deref()), &way).await;
                drop(alone);
            });
        }
        current
    }

    /// Another association than `failed`, which stays if none can be had.
    async fn replace(
        &self,
        policy: &CmsPolicy,
        slot: &Slot,
        (failed, is_certain): (&Arc<Association>, bool),
        target: Target<'_>,
        way: &Way,
    ) -> Option<Arc<Association>> {
        let other = |arranged: Arranged| match arranged.protection {
            Protection::Own(other) if !Arc::ptr_eq(&other, failed) => Some(other),
            _ => None,
        };
        let _alone = slot.setting_up.lock().await;
        let current = slot.current();
        if let Some(made_meanwhile) = current.clone().and_then(other) {
            return Some(made_meanwhile);
        }
        let is_too_soon = current.is_some_and(|current| {
            Instant::now() < current.tried + PAUSE && (!is_certain || current.has_failed)
        });
        if is_too_soon { None } else { other(self.set_up(policy, slot, target, way).await) }
    }

    async fn set_up(
        &self,
        policy: &CmsPolicy,
        slot: &Slot,
        target @ (realm, named_host): Target<'_>,
        way: &Way,
    ) -> Arranged {
        let way = way.for_own();
        let settled = match policy.credentials {
            Some(_) => self.ask_for_association(policy, target, &way).await,
            None => Ok(Settled::Offer),
        };
        let outcome = match settled {
            Ok(Settled::Association(association)) => {
                let (host, suite, expires) =
                    (&association.partner.host, association.suite, association.expires);
                tracing::info!(host, realm = association.partner.realm, ?suite, "DSA set up");
                let mut tables = self.tables();
                tables.commit(realm, expires);
                tables.note_association(realm, named_host);
                Ok((Protection::Own(association), expires))
            }
            Ok(Settled::Offer) => {
                let asked = Instant::now();
                self.ask_proxy(policy, realm, &way)
                    .await
                    .map(|ttl| (Protection::ByProxy, asked + ttl))
            }
            Err(refusal) => Err(refusal),
        };
        let now = Instant::now();
        let arranged = match outcome {
            Ok((protection, until)) => {
                let renew_at = until - until.saturating_duration_since(now) / 4;
                Arranged { protection, tried: now, has_failed: false, renew_at, until }
            }
            Err(Refusal { code, reason, .. }) => {
                let (reason, is_needed) = (
                    format!("no DSA with {}: {reason}", Printable::of(realm)),
                    self.must_protect(policy, realm),
                );
                self.complain(format_args!(
                    "{reason}{}",
                    if is_needed { "" } else { "; its requests go unprotected" }
                ));
                let last_pause = slot
                    .current()
                    .filter(|last| last.has_failed)
                    .map(|last| last.renew_at - last.tried);
                let pause = match (is_needed, is_outage(code)) {
                    (true, _) => PAUSE,
                    (false, true) => {
                        last_pause.map_or(PAUSE, |last| PAUSE_WITHOUT_NEED.min(2 * last))
                    }
                    (false, false) => PAUSE_WITHOUT_NEED,
                };
                let (protection, until) = match slot.current() {
                    Some(Arranged {
                        protection: kept @ (Protection::Own(_) | Protection::ByProxy),
                        until,
                        ..
                    }) => (kept, until),
                    // Where requests need not wait, the next try is a renewal.
                    _ => (
                        Protection::Failed(Refusal::new(passed_on(code), reason)),
                        now + if is_needed { pause } else { 10 * PAUSE_WITHOUT_NEED },
                    ),
                };
                Arranged { protection, tried: now, has_failed: true, renew_at: now + pause, until }
            }
        };
        lock(&slot.state).insert(arranged).clone()
    }
}

/// An agent's error, with nothing that it could smuggle in beside the code and its reason.
fn bare_error(request: &Message, answer: &Message, code: u32) -> Vec<u8> {
    let name = |key| answer.get(key).and_then(|name: &str| name.parse().ok());
    let mut error = match name(avp::ORIGIN_HOST).zip(name(avp::ORIGIN_REALM)) {
        Some((host, realm)) => {
            Dictionary::builtin().answer(request.as_bytes(), &Origin { host, realm }, code)
        }
        None => {
            let mut error = MessageBuilder::answer(request.header());
            error.add_flags(Flags::ERROR).put(avp::RESULT_CODE, code);
            error
        }
    };
    answer
        .get(avp::ERROR_MESSAGE)
        .into_iter()
        .for_each(|text| _ = error.put(avp::ERROR_MESSAGE, text));
    error.into_bytes()
}
