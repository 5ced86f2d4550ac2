//! A proxy that has the association in its client's place: sections 1.3, 4.3 and 4.4 of the draft.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::settings::ClientSetup;
use super::setup::{quote, seconds};
use super::tables::Protection;
use super::wire::{Binding, Fault, Sealed, digest_of};
use super::{Cms, CmsPolicy, no_association, own_result};
use crate::diameter::name::is_identity;
use crate::diameter::{Message, avp, command, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::routing::Way;

impl CmsPolicy {
    /// The DSAA for a client's DSAR that is not to pass.
    pub(super) fn intercept(&self, request: &Message) -> Result<Vec<u8>, Refusal> {
        let code = match self.settings.client_setup {
            ClientSetup::Pass => {
                return Err(no_association(format!("{} is not of that realm", self.origin.host)));
            }
            ClientSetup::Refuse => own_result::NO_CMS_THROUGH_PROXY,
            ClientSetup::Offer => own_result::CAN_ACT_AS_CMS_PROXY,
        };
        let (sealed, mut answer) =
            (Sealed::read(request).map_err(Fault::in_setup)?, self.start_answer(request, code));
        answer.put(avp::ERROR_MESSAGE, "this proxy lets no DSAR pass");
        let binding =
            Binding::now([0; 16], sealed.binding.sequence, Some(digest_of(&sealed.input)));
        let suite = self.terms(request.get(avp::DESTINATION_REALM).unwrap_or_default()).suite;
        Ok(self.introduce(answer, suite, None, &binding)?.0)
    }
}

impl Cms {
    /// Gives the PDSA.
    pub(super) async fn serve_proxy_request(
        self: &Arc<Self>,
        policy: &Arc<CmsPolicy>,
        request: &Message,
        way: &Way,
    ) -> Result<Vec<u8>, Refusal> {
        let outcome = async {
            policy.ours()?;
            let client = request
                .get(avp::ORIGIN_HOST)
                .ok_or_else(|| Dictionary::builtin().missing(avp::ORIGIN_HOST.id()))?;
            let realm = request.get(avp::DSAR_TARGET_REALM);
            let until = match realm {
                None => Instant::now() + policy.settings.ttl,
                Some(realm) if !is_identity(realm) => {
                    return Err(Refusal::new(
                        result::INVALID_AVP_VALUE,
                        "DSAR-Target-Realm is no realm",
                    ));
                }
                Some(realm) => {
                    let slot = self.tables().slot(way.sender.as_deref(), realm, None);
                    let arranged = self.arrange(policy, &slot, (realm, None), way).await;
                    match arranged.protection {
                        Protection::Failed(refusal) => return Err(refusal),
                        _ => arranged.until,
                    }
                }
            };
            self.tables().promise(way.sender.as_deref(), client, realm, until);
            let mut answer = policy.start_answer(request, result::SUCCESS);
            answer.put(avp::DSA_TTL, seconds(until.saturating_duration_since(Instant::now())));
            Ok(answer.into_bytes())
        };
        Ok(outcome
            .await
            .unwrap_or_else(|refusal| self.refuse_own_command(policy, request, &refusal)))
    }

    /// Gives how long the proxy's association lasts.
    pub(super) async fn ask_proxy(
        &self,
        policy: &CmsPolicy,
        realm: &str,
        way: &Way,
    ) -> Result<Duration, Refusal> {
        let proxy = policy
            .settings
            .proxy
            .as_ref()
            .ok_or_else(|| no_association("there is no cms.proxy"))?;
        let mut request = policy
            .start_request(command::PROXY_DIAMETER_SECURITY_ASSOCIATION, &policy.origin.realm);
        request.put(avp::DESTINATION_HOST, proxy).put(avp::DSAR_TARGET_REALM, realm);
        let answer = self.send(way, request.into_bytes()).await?;
        let ttl =
            answer.get(avp::DSA_TTL).filter(|_| answer.result_code() == Some(result::SUCCESS));
        ttl.map(|ttl| Duration::from_secs(ttl.into())).ok_or_else(|| no_association(quote(&answer)))
    }
}
