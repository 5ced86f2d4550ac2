//! DSAR and DSAA: sections 3.1, 4.1 and 4.2 of the draft.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::association::{Association, time_until};
use super::credentials::Credentials;
use super::settings::{Need, OcspDemand};
use super::syntax::{Signature, Suite};
use super::vetting::Partner;
use super::wire::{Binding, Digest, Fault, Sealed, Sealer, Sorted, digest_of};
use super::{Cms, CmsPolicy, no_association, own_result, unable};
use crate::diameter::values::ocsp_request_flags::{NO_OCSP_RESPONSE, OCSP_FRESH_RESPONSE};
use crate::diameter::{Message, MessageBuilder, avp, command, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::pki::ocsp;
use crate::random;
use crate::routing::Way;
use crate::text::Printable;

/// What has come of a DSAR.
pub(super) enum Settled {
    Association(Arc<Association>),
    /// Our proxy has refused it, and offers to set up its own.
    Offer,
}

pub(super) fn seconds(duration: Duration) -> u32 {
    u32::try_from(duration.as_secs()).unwrap_or(u32::MAX)
}

/// Whether it says nothing of the other realm but that it cannot be reached now.
pub(super) fn is_outage(code: u32) -> bool {
    matches!(code, result::UNABLE_TO_DELIVER | result::TOO_BUSY)
}

/// What the requests get for which a set-up has failed with this code.
pub(super) fn passed_on(code: u32) -> u32 {
    if code == result::NO_COMMON_TRUST || is_outage(code) {
        code
    } else {
        result::NO_DSA_ESTABLISHED
    }
}

/// An error answer, as the reason for our own.
pub(super) fn quote(answer: &Message) -> String {
    let from = Printable::of(answer.get(avp::ORIGIN_HOST).unwrap_or("an agent"));
    let text = Printable::of(answer.get(avp::ERROR_MESSAGE).unwrap_or("no reason"));
    format!("{from} answers {}: {text}", answer.result_code().unwrap_or(0))
}

impl CmsPolicy {
    pub(super) fn start_request(&self, command: u32, realm: &str) -> MessageBuilder {
        let mut request = MessageBuilder::request(command, self.settings.application);
        self.origin.write(&mut request);
        request
            .put(avp::DESTINATION_REALM, realm)
            .put(avp::AUTH_APPLICATION_ID, self.settings.application);
        request
    }

    pub(super) fn start_answer(&self, request: &Message, code: u32) -> MessageBuilder {
        let mut answer = MessageBuilder::answer(request.header());
        self.origin.write(answer.put(avp::RESULT_CODE, code));
        answer.put(avp::AUTH_APPLICATION_ID, self.settings.application);
        answer
    }

    /// Adds our authorities and certificates, and signs it.
    pub(super) fn introduce(
        &self,
        mut message: MessageBuilder,
        suite: Suite,
        host: Option<&str>,
        binding: &Binding,
    ) -> Result<(Vec<u8>, Digest), Refusal> {
        let ours = self.ours()?;
        for authority in &ours.trust.authorities {
            message.group(avp::LOCAL_CA_INFO, |info| {
                info.put(avp::CA_NAME, &authority.subject().to_string())
                    .put(avp::KEY_HASH, &authority.key_hash());
            });
        }
        let (mut chain, own) = (
            Signature::empty(),
            &ours.own[..if self.settings.send_certificates { ours.own.len() } else { 0 }],
        );
        chain.add_certificates(ours.intermediates()).map_err(unable)?;
        message.put(avp::CA_CHAIN, &chain.to_der().map_err(unable)?);
        own.iter().for_each(|(cert, _)| _ = message.put(avp::AAA_NODE_CERT, cert.der()));
        let sealer = Sealer { origin: &self.origin, signer: &ours.signer, suite };
        Sorted::new(&message.build().map_err(unable)?, None).seal(&sealer, host, &[], binding)
    }

    /// No association outlasts a certificate or an OCSP response that it rests on.
    fn ttl_with(
        &self,
        ours: &Credentials,
        partner: &Partner,
        asked: Option<u32>,
    ) -> Result<Duration, Refusal> {
        let own = ours
            .own
            .iter()
            .flat_map(|(cert, chain)| chain.iter().chain([cert]))
            .map(|cert| cert.expires());
        let limits = own.chain([partner.safe_until]).map(time_until);
        let ttl = limits.fold(
            self.settings.ttl.min(Duration::from_secs(asked.unwrap_or(0).into())),
            Duration::min,
        );
        (!ttl.is_zero()).then_some(ttl).ok_or_else(|| {
            no_association("DSA-TTL is missing or zero, or a certificate has run out")
        })
    }
}

impl Cms {
    pub(super) async fn ask_for_association(
        &self,
        policy: &CmsPolicy,
        (realm, host): (&str, Option<&str>),
        way: &Way,
    ) -> Result<Settled, Refusal> {
        let (settings, suite, began) =
            (&policy.settings, policy.terms(realm).suite, Instant::now());
        let mut request = policy.start_request(command::DIAMETER_SECURITY_ASSOCIATION, realm);
        request
            .put(avp::OCSP_REQUEST_FLAGS, settings.ocsp as i32)
            .put(avp::DSA_TTL, seconds(settings.ttl));
        let nonce = (settings.ocsp == OcspDemand::Fresh).then(random::bytes::<16>);
        nonce.iter().for_each(|nonce| _ = request.put(avp::OCSP_NONCE, nonce));
        let binding = Binding::now([0; 16], u64::from_be_bytes(random::bytes()), None);
        let (request, digest) = policy.introduce(request, suite, host, &binding)?;

        let answer = self.send(way, request).await?;
        let code = answer.result_code().unwrap_or(0);
        let is_offer = code == own_result::CAN_ACT_AS_CMS_PROXY
            && settings
                .proxy
                .as_ref()
                .zip(answer.get(avp::ORIGIN_HOST))
                .is_some_and(|(proxy, from)| from.eq_ignore_ascii_case(proxy));
        if code != result::SUCCESS && !is_offer {
            return Err(Refusal::new(passed_on(code), quote(&answer)));
        }
        let sealed = Sealed::read(&answer)?;
        let (mut partner, its_suite) = Partner::of(policy, &sealed).await?;
        let speaks_for = if is_offer { &policy.origin.realm } else { realm };
        if sealed.binding.digest != Some(digest)
            || its_suite != suite
            || !partner.realm.eq_ignore_ascii_case(speaks_for)
        {
            return Err(no_association(format!(
                "the DSAA of {} is not for this DSAR, realm and suite",
                partner.host
            )));
        }
        if is_offer {
            return Ok(Settled::Offer);
        }
        if settings.ocsp != OcspDemand::None {
            let responses: Vec<_> = answer.avps().get_all(avp::OCSP_RESPONSES).take(16).collect();
            partner.check_status(&responses, nonce.as_ref().map(|nonce| &nonce[..]))?;
        }
        let expires =
            began + policy.ttl_with(policy.ours()?, &partner, answer.get(avp::DSA_TTL))?;
        Ok(Settled::Association(
            Association::new(sealed.binding.association, partner, suite, expires).into(),
        ))
    }

    /// Gives the DSAA.
    pub(super) async fn serve_setup(
        &self,
        policy: &Arc<CmsPolicy>,
        request: &Message,
    ) -> Result<Vec<u8>, Refusal> {
        let is_ours = request
            .get(avp::DESTINATION_REALM)
            .is_some_and(|realm| policy.is_our_realm(realm.as_bytes()));
        let outcome = match is_ours {
            true => self.accept(policy, request).await,
            false => policy.intercept(request),
        };
        Ok(outcome.unwrap_or_else(|refusal| self.refuse_own_command(policy, request, &refusal)))
    }

    pub(super) fn refuse_own_command(
        &self,
        policy: &CmsPolicy,
        request: &Message,
        refusal: &Refusal,
    ) -> Vec<u8> {
        let from = Printable::of(request.get(avp::ORIGIN_HOST).unwrap_or_default());
        self.complain(format_args!(
            "{} of {from} refused with {}: {}",
            Dictionary::builtin().short_name(&request.header()),
            refusal.code,
            refusal.reason
        ));
        let mut answer = policy.start_answer(request, refusal.code);
        refusal.write(&mut answer);
        answer.into_bytes()
    }

    async fn accept(&self, policy: &Arc<CmsPolicy>, request: &Message) -> Result<Vec<u8>, Refusal> {
        let (ours, sealed) = (policy.ours()?, Sealed::read(request).map_err(Fault::in_setup)?);
        if policy.need(sealed.realm) == Need::Off {
            return Err(no_association(format!("CMS is off for {}", sealed.realm)));
        }
        let trusted = || {
            request.avps().get_all(avp::LOCAL_CA_INFO).filter_map(|info| info.get(avp::KEY_HASH))
        };
        if !ours.own.iter().all(|(_, chain)| {
            chain.iter().any(|issuer| trusted().any(|hash| hash == issuer.key_hash()))
        }) {
            return Err(Refusal::new(
                result::NO_COMMON_TRUST,
                format!("no Local-CA-Info names the authority of {}", policy.origin.host),
            ));
        }
        let (mut partner, suite) = Partner::of(policy, &sealed).await?;
        if suite < policy.terms(&partner.realm).suite {
            return Err(no_association(format!(
                "the legacy suite is not allowed for {}",
                partner.realm
            )));
        }
        partner.ask_status(policy).await?;
        let mut answer = policy.start_answer(request, result::SUCCESS);
        for response in self.own_status(policy, request).await? {
            answer.put(avp::OCSP_RESPONSES, &response);
        }
        let ttl = policy.ttl_with(ours, &partner, request.get(avp::DSA_TTL))?;
        let digest = digest_of(&sealed.input);
        let new = Association::new(random::bytes(), partner, suite, Instant::now() + ttl);
        let association = {
            let mut tables = self.tables();
            // A reload meanwhile may have revoked what it rests on.
            if Arc::ptr_eq(policy, &self.policy()) {
                tables.accept(digest, new)
            } else {
                new.into()
            }
        };
        let left = association.expires.saturating_duration_since(Instant::now());
        answer.put(avp::DSA_TTL, seconds(ttl.min(left + Duration::from_secs(1))));
        let binding = Binding::now(association.id, sealed.binding.sequence, Some(digest));
        let (answer, _) = policy.introduce(answer, suite, None, &binding)?;
        tracing::info!(
            host = association.partner.host,
            realm = association.partner.realm,
            ?suite,
            ?ttl,
            "DSA accepted"
        );
        Ok(answer)
    }

    /// The OCSP responses that the DSAR asks for, about each of our certificates.
    async fn own_status(
        &self,
        policy: &CmsPolicy,
        request: &Message,
    ) -> Result<Vec<Vec<u8>>, Refusal> {
        let nonce = match request.get(avp::OCSP_REQUEST_FLAGS).unwrap_or(NO_OCSP_RESPONSE) {
            NO_OCSP_RESPONSE => return Ok(Vec::new()),
            OCSP_FRESH_RESPONSE => {
                let nonce =
                    request.get(avp::OCSP_NONCE).filter(|nonce| (1..=128).contains(&nonce.len()));
                Some(nonce.ok_or_else(|| Dictionary::builtin().missing(avp::OCSP_NONCE.id()))?)
            }
            _ => None,
        };
        let unsupported = || {
            Refusal::new(
                own_result::OCSP_NOT_SUPPORTED,
                format!("{} has no cms.ocsp_responder", policy.origin.host),
            )
        };
        let (responder, mut responses) =
            (policy.settings.ocsp_responder.as_ref().ok_or_else(unsupported)?, Vec::new());
        for (index, (cert, chain)) in policy.ours()?.own.iter().enumerate() {
            let (now, Some(issuer)) = (Timestamp::now(), chain.first()) else { continue };
            let kept = self.tables().ocsp_responses.get(&index).cloned();
            if let Some((_, response)) =
                kept.filter(|(stale_at, _)| nonce.is_none() && now < *stale_at)
            {
                responses.push(response);
                continue;
            }
            let response = responder
                .ask(cert, issuer, nonce)
                .await
                .map_err(|error| no_association(format!("{error:#}")))?;
            // Only for half of its time, so that no association is left with a few seconds.
            if let Ok(Some(until)) = ocsp::check(&response, (cert, issuer), None, now) {
                self.tables()
                    .ocsp_responses
                    .insert(index, (now + until.duration_since(now) / 2, response.clone()));
            }
            responses.push(response);
        }
        Ok(responses)
    }
}
