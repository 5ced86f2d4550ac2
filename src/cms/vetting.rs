//! The other end's certificates: where they come from, and what they must be. Sections 3.1 and 3.2
//! of the draft.

use jiff::Timestamp;

use super::credentials::{Chain, between};
use super::settings::OcspDemand;
use super::syntax::{Signature, Suite};
use super::wire::{Fault, Sealed};
use super::{CmsPolicy, lies_in, no_association};
use crate::diameter::{avp, result};
use crate::dictionary::Refusal;
use crate::pki::ocsp;
use crate::random;
use crate::x509::{Cert, Purpose};

const MAX_CERTIFICATES: usize = 8;

pub(super) struct Partner {
    /// In lower case.
    pub host: String,
    pub realm: String,
    pub signer: Cert,
    /// Between that and its authority.
    pub intermediates: Vec<Cert>,
    pub recipients: Vec<Cert>,
    /// Then its certificates must be checked again.
    pub safe_until: Timestamp,
    /// Its own certificates, each with its issuer.
    issued: Vec<(Cert, Cert)>,
}

pub(super) fn check_strict_name(host: &str, realm: &str) -> Result<(), String> {
    let is_right = host.split_once('.').is_some_and(|(name, rest)| {
        name.to_ascii_lowercase().starts_with("diameter-") && rest.eq_ignore_ascii_case(realm)
    });
    is_right
        .then_some(())
        .ok_or_else(|| format!("strict_names wants Diameter-NAME.{realm}, and {host} is not that"))
}

impl Partner {
    /// Of a DSAR or a DSAA, whose signature this verifies. Gives the suite of that too.
    pub async fn of(policy: &CmsPolicy, sealed: &Sealed<'_>) -> Result<(Self, Suite), Refusal> {
        let (host, realm) = (sealed.host.to_ascii_lowercase(), sealed.realm.to_ascii_lowercase());
        sealed.check_time(policy.settings.clock_tolerance).map_err(Fault::in_setup)?;
        if !lies_in(&host, &realm) {
            return Err(no_association(format!(
                "{host} does not lie in {realm}, and cannot speak for it"
            )));
        }
        if policy.settings.strict_names {
            check_strict_name(&host, &realm).map_err(no_association)?;
        }
        let (nodes, others) = gather(policy, sealed).await?;
        let signer =
            sealed.signature.signer_among(&nodes).or(sealed.signature.signer_among(&others));
        let signer = signer.ok_or_else(|| {
            no_association(format!("{host} has sent no certificate for its signature"))
        })?;
        let (trust, now) = (&policy.ours()?.trust, Timestamp::now());
        let validate = |cert: &Cert| {
            let path = trust.validate(cert, &others, &Purpose::Cms, now);
            path.map(|path| path.issuers().to_vec()).map_err(|problem| {
                let code = if problem.is_unknown_issuer() {
                    result::NO_COMMON_TRUST
                } else {
                    result::NO_DSA_ESTABLISHED
                };
                Refusal::new(code, format!("a certificate of {host} {problem}"))
            })
        };
        let mut chains: Vec<(Cert, Chain)> = vec![(signer.clone(), validate(signer)?)];
        if !signer.names_host(&host) || !signer.may_sign() {
            return Err(no_association(format!(
                "the certificate that has signed is not one for {host} to sign with"
            )));
        }
        let suite = sealed.verify(signer).map_err(Fault::in_setup)?;

        let is_recipient = |cert: &&Cert| {
            cert.may_receive_keys() && cert.names().iter().any(|name| lies_in(name, &realm))
        };
        let mut recipients: Vec<Cert> = Vec::new();
        for cert in [signer].into_iter().chain(&nodes).filter(is_recipient) {
            if !recipients.contains(cert) {
                chains.extend(
                    (cert != signer)
                        .then(|| validate(cert).map(|chain| (cert.clone(), chain)))
                        .transpose()?,
                );
                recipients.push(cert.clone());
            }
        }
        if !recipients.iter().any(|cert| cert.names_host(&host)) {
            return Err(no_association(format!(
                "{host} has no RSA certificate that can receive keys"
            )));
        }
        let all = chains.iter().flat_map(|(cert, chain)| chain.iter().chain([cert]));
        let partner = Self {
            signer: signer.clone(),
            intermediates: between(&chains[0].1).to_vec(),
            recipients,
            safe_until: all.map(Cert::expires).min().unwrap_or(now),
            issued: chains
                .iter()
                .filter_map(|(cert, chain)| Some((cert.clone(), chain.first()?.clone())))
                .collect(),
            host,
            realm,
        };
        Ok((partner, suite))
    }

    /// Each of its certificates needs one of the responses.
    pub fn check_status(
        &mut self,
        responses: &[&[u8]],
        nonce: Option<&[u8]>,
    ) -> Result<(), Refusal> {
        for (cert, issuer) in &self.issued {
            let mut verdicts = responses.iter().filter_map(|response| {
                ocsp::check(response, (cert, issuer), nonce, Timestamp::now()).transpose()
            });
            let until = verdicts
                .next()
                .unwrap_or_else(|| Err(anyhow::anyhow!("there is no OCSP response for it")));
            let until = until.map_err(|error| {
                no_association(format!("a certificate of {}: {error:#}", self.host))
            })?;
            self.safe_until = self.safe_until.min(until);
        }
        Ok(())
    }

    /// A DSAR cannot carry responses, so we ask about its sender ourselves.
    pub async fn ask_status(&mut self, policy: &CmsPolicy) -> Result<(), Refusal> {
        let (demand, mut responses) = (policy.settings.ocsp, Vec::new());
        let Some(responder) =
            policy.settings.ocsp_responder.as_ref().filter(|_| demand != OcspDemand::None)
        else {
            return Ok(());
        };
        let nonce = (demand == OcspDemand::Fresh).then(random::bytes::<16>);
        let nonce = nonce.as_ref().map(|nonce| &nonce[..]);
        for (cert, issuer) in &self.issued {
            responses.push(
                responder
                    .ask(cert, issuer, nonce)
                    .await
                    .map_err(|error| no_association(format!("{error:#}")))?,
            );
        }
        self.check_status(&responses.iter().map(Vec::as_slice).collect::<Vec<_>>(), nonce)
    }
}

/// The nodes' certificates, and any others.
async fn gather(
    policy: &CmsPolicy,
    sealed: &Sealed<'_>,
) -> Result<(Vec<Cert>, Vec<Cert>), Refusal> {
    let malformed = |name, error| Refusal::from(Fault::Malformed(format!("{name}: {error:#}")));
    let listed =
        sealed.message.avps().get_all(avp::AAA_NODE_CERT).take(MAX_CERTIFICATES).map(Cert::parse);
    let mut nodes =
        listed.collect::<Result<Vec<_>, _>>().map_err(|error| malformed("AAA-Node-Cert", error))?;
    let chain = sealed
        .message
        .get(avp::CA_CHAIN)
        .map(Signature::parse)
        .transpose()
        .map_err(|error| malformed("CA-Chain", error))?;
    let mut others: Vec<_> =
        chain.iter().chain([&sealed.signature]).flat_map(Signature::certificates).collect();
    if let Some(directory) = policy.settings.ldap.as_ref().filter(|_| nodes.is_empty()) {
        let found = directory
            .certificates_of(sealed.host)
            .await
            .map_err(|error| no_association(format!("{error:#}")))?;
        // A directory keeps old certificates beside new ones, and may have no key for them.
        let is_usable = |cert: &&Cert| {
            cert.names_host(sealed.host)
                && policy.ours().is_ok_and(|ours| {
                    ours.trust
                        .validate(
                            cert,
                            &[&found[..], &others].concat(),
                            &Purpose::Cms,
                            Timestamp::now(),
                        )
                        .is_ok()
                })
        };
        nodes = found.iter().filter(is_usable).cloned().collect();
        others.extend(found);
    }
    Ok((nodes, others))
}
