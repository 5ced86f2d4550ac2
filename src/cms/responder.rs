//! A protected request for our realm: verified, decrypted, routed, and answered in kind.

use std::time::Instant;

use super::association::{Association, Plain};
use super::tables::owner_of;
use super::wire::{Digest, Fault, Sealed, digest_of};
use super::{Cms, CmsPolicy, evidence, no_association, unable};
use crate::diameter::{Message, avp, command, edit, result};
use crate::dictionary::Refusal;
use crate::routing::{Provenance, Way};

impl Cms {
    /// Gives the protected answer. A request that cannot be opened gets an unsigned error.
    pub(super) async fn serve_protected(
        &self,
        policy: &CmsPolicy,
        request: &Message,
        way: Way,
    ) -> Result<Vec<u8>, Refusal> {
        let sealed = Sealed::read(request)?;
        let association = self.tables().incoming.refresh(&sealed.binding.association).cloned();
        let association = association
            .ok_or_else(|| no_association(format!("{} has no such DSA", policy.origin.host)))?;
        if association.expires <= Instant::now() {
            return Err(Refusal::new(result::DSA_EXPIRED, "its DSA has expired"));
        }
        association.verify(policy, &sealed)?;
        let (digest, owner) = (digest_of(&sealed.input), owner_of(&association.partner.realm));
        let answer = {
            let mut tables = self.tables();
            // Not at its set-up, which the other end may have refused.
            tables.commit(&association.partner.realm, association.expires);
            tables.answer_for(owner, digest, || association.admit(sealed.binding.sequence))
        };
        let answer = answer.ok_or_else(|| Fault::Forged("it is a replay".to_owned()))?;
        let serve = async || {
            let outcome = self.serve_once(policy, &association, (&sealed, digest), way).await;
            self.tables().note_answer(owner, &digest, outcome.as_ref().map_or(0, Vec::len));
            outcome
        };
        answer.get_or_init(serve).await.clone()
    }

    async fn serve_once(
        &self,
        policy: &CmsPolicy,
        association: &Association,
        (sealed, digest): (&Sealed<'_>, Digest),
        way: Way,
    ) -> Result<Vec<u8>, Refusal> {
        let Plain { bytes, disclosed, shared } = association.open_request(policy, sealed)?;
        let is_record = sealed.message.header().command == command::ACCOUNTING;
        let evidence = is_record.then(|| {
            evidence::make(
                policy,
                association,
                sealed,
                disclosed.as_deref().map_or(&[], Vec::as_slice),
            )
        });
        let provenance =
            Provenance { confined_to: policy.clients.clone(), evidence: evidence.transpose()? };
        let answer = self
            .ask_router(move |router, reply| router.route_opened(way, provenance, &bytes, reply))
            .await?;
        let mut answer = answer.as_bytes().to_vec();
        edit::set(&mut answer, &[avp::ORIGIN_REALM.into()], policy.origin.realm.as_bytes());
        let answer = Message::parse(answer).map_err(unable)?;
        association.seal_answer(policy, &answer, (&sealed.binding, digest), shared.as_ref())
    }
}
