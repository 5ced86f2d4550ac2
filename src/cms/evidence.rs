//! What shows to a third party that an accounting record is as the visited realm sent it and the
//! home realm took it. It is stored, so its form is fixed: the signed part of the ACR as a Diameter
//! message, and then the plain text that its CMS-Digest is of.

use anyhow::{Context, anyhow, bail, ensure};
use jiff::Timestamp;

use super::association::Association;
use super::credentials::between;
use super::wire::{Sealed, digest_of, is_unsigned};
use super::{CmsPolicy, Suite, lies_in, unable};
use crate::diameter::{AvpId, AvpWriter, Message, avp, command};
use crate::dictionary::Refusal;
use crate::x509::{Cert, Standing, Trust};

pub(super) fn make(
    policy: &CmsPolicy,
    association: &Association,
    sealed: &Sealed<'_>,
    disclosed: &[u8],
) -> Result<Vec<u8>, Refusal> {
    let (ours, partner) = (policy.ours()?, &association.partner);
    let mut signature = sealed.signature.bare().map_err(unable)?;
    signature.countersign(&ours.signer, association.suite).map_err(unable)?;
    let certs = [&partner.signer, &ours.signer.cert]
        .into_iter()
        .chain(&partner.intermediates)
        .chain(between(&ours.own[0].1));
    signature.add_certificates(certs).map_err(unable)?;
    Ok([&sealed.signed_part(&signature.to_der().map_err(unable)?), disclosed].concat())
}

pub(crate) struct Attested {
    /// The record, less any password or key.
    pub record: Message,
    pub signer: String,
    pub countersigner: String,
    pub signed_at: Timestamp,
    pub suite: Suite,
    /// The same for two copies of it, even if each has been signed.
    pub identity: [u8; 32],
}

/// Whether agents on the way can change it, so that the evidence says nothing of it.
pub(crate) fn is_unattested(id: AvpId) -> bool {
    is_unsigned(id) || id == avp::DESTINATION_HOST.id()
}

/// The certificates are judged as of the time of signing.
pub(crate) fn verify(evidence: &[u8], trust: &Trust) -> anyhow::Result<Attested> {
    let length = evidence
        .first_chunk()
        .map(|&[_, a, b, c]: &[u8; 4]| u32::from_be_bytes([0, a, b, c]) as usize);
    let (signed, disclosed) =
        length.and_then(|length| evidence.split_at_checked(length)).context("it is cut short")?;
    let (message, reason) =
        (Message::parse(signed.to_vec())?, |fault| anyhow!(Refusal::from(fault).reason));
    let (sealed, header) = (Sealed::read(&message).map_err(reason)?, message.header());
    ensure!(
        header.is_request() && header.command == command::ACCOUNTING,
        "it is not of an accounting record"
    );
    let (certs, signed_at) = (sealed.signature.certificates(), sealed.binding.time);
    let check = |cert: &Cert, host: &str, realm: &str| {
        let standing = trust
            .standing_at(cert, &certs, signed_at)
            .map_err(|problem| anyhow!("the certificate of {host} {problem}"))?;
        ensure!(
            cert.names_host(host) && cert.may_sign() && lies_in(host, realm),
            "no certificate lets {host} sign for {realm}"
        );
        Ok(standing)
    };
    let signer =
        sealed.signature.signer_among(&certs).context("the signer's certificate is missing")?;
    let of_signer = check(signer, sealed.host, sealed.realm)?;
    sealed.check_author().map_err(reason)?;
    let suite = sealed.verify(signer).map_err(reason)?;

    let addressee = message.get(avp::DESTINATION_HOST).zip(message.get(avp::DESTINATION_REALM));
    let (host, realm) = addressee.context("it has no destination")?;
    let Some(countersigner) = sealed.signature.countersigners(&certs)?.pop() else {
        bail!("it has no countersignature")
    };
    // Each has checked the other's clock, so one good key is enough to trust the time.
    ensure!(
        [of_signer, check(countersigner, host, realm)?].contains(&Standing::Good),
        "both certificates have been revoked since, so its time proves nothing"
    );
    let digest = (!disclosed.is_empty()).then(|| digest_of(disclosed));
    ensure!(digest == sealed.binding.digest, "its disclosed part is not the one that was signed");
    let record =
        Message::parse(sealed.open(&[disclosed]).context("its disclosed part is not AVPs")?)?;
    let attested = record.avps().iter().filter(|avp| !is_unattested(avp.id()));
    let mut content = AvpWriter::new();
    attested.for_each(|avp| _ = content.copy(avp));
    Ok(Attested {
        record,
        signer: sealed.host.to_owned(),
        countersigner: host.to_owned(),
        signed_at,
        suite,
        identity: digest_of(&content.into_bytes()),
    })
}
