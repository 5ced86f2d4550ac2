//! Detached signatures, countersignatures and lists of certificates: RFC 5652 sections 5 and 11.

use anyhow::{Context, bail, ensure};
use cms_types::cert::CertificateChoices;
use cms_types::content_info::CmsVersion;
use cms_types::signed_data::{
    CertificateSet, EncapsulatedContentInfo, SignedData, SignerIdentifier, SignerInfo, SignerInfos,
};
use der::Encode;
use der::asn1::{Any, OctetString, SetOfVec};

use super::{
    Signer, Suite, algorithm, attribute, has_id, keys, oid, unwrap_content, values_of, wrap_content,
};
use crate::x509::Cert;

const MAX_CERTIFICATES: usize = 16;

/// A SignedData with no content of its own.
#[derive(Clone)]
pub(in crate::cms) struct Signature(SignedData);

impl Signature {
    /// With no signer, it is a "certs-only" message.
    pub fn empty() -> Self {
        Self(SignedData {
            version: CmsVersion::V1,
            digest_algorithms: SetOfVec::new(),
            encap_content_info: EncapsulatedContentInfo {
                econtent_type: oid::DATA,
                econtent: None,
            },
            certificates: None,
            crls: None,
            signer_infos: SignerInfos(SetOfVec::new()),
        })
    }

    pub fn over(content: &[u8], signer: &Signer, suite: Suite) -> anyhow::Result<Self> {
        let mut signature = Self::empty();
        signature.0.digest_algorithms.insert(algorithm(suite.digest_id(), None))?;
        signature.0.signer_infos.0.insert(sign(content, Covers::Data, signer, suite)?)?;
        Ok(signature)
    }

    pub fn parse(ber: &[u8]) -> anyhow::Result<Self> {
        let data: SignedData = unwrap_content(ber, oid::SIGNED_DATA)?.decode_as()?;
        let EncapsulatedContentInfo { econtent_type, econtent } = &data.encap_content_info;
        ensure!(
            *econtent_type == oid::DATA && econtent.is_none(),
            "it is not detached from plain data"
        );
        Ok(Self(data))
    }

    pub fn to_der(&self) -> der::Result<Vec<u8>> {
        wrap_content(oid::SIGNED_DATA, &self.0)
    }

    pub fn add_certificates<'a>(
        &mut self,
        certs: impl IntoIterator<Item = &'a Cert>,
    ) -> der::Result<()> {
        for cert in certs {
            let cert = CertificateChoices::Certificate(der::Decode::from_der(cert.der())?);
            let set =
                &mut self.0.certificates.get_or_insert_with(|| CertificateSet(SetOfVec::new())).0;
            if !set.iter().any(|known| *known == cert) {
                set.insert(cert)?;
            }
        }
        Ok(())
    }

    pub fn certificates(&self) -> Vec<Cert> {
        let all = self.0.certificates.iter().flat_map(|set| set.0.iter()).take(MAX_CERTIFICATES);
        all.filter_map(|cert| Cert::parse(&cert.to_der().ok()?).ok()).collect()
    }

    fn only_signer(&self) -> anyhow::Result<&SignerInfo> {
        let [only] = self.0.signer_infos.0.as_slice() else {
            bail!("it must have exactly one signer")
        };
        Ok(only)
    }

    pub fn signer_among<'a>(&self, certs: &'a [Cert]) -> Option<&'a Cert> {
        certs.iter().find(|cert| self.only_signer().is_ok_and(|info| is_by(info, cert)))
    }

    pub fn verify(&self, content: &[u8], signer: &Cert) -> anyhow::Result<Suite> {
        verify(self.only_signer()?, content, Covers::Data, signer)
    }

    /// Without all that an agent can add to it unnoticed.
    pub fn bare(&self) -> anyhow::Result<Self> {
        let (mut bare, signer) = (Self::empty(), self.only_signer()?.clone());
        let digest_alg = algorithm(signer.digest_alg.oid, None);
        bare.0.digest_algorithms.insert(digest_alg.clone())?;
        // RFC 5652 sections 5.1 and 5.3.
        let version = match signer.sid {
            SignerIdentifier::IssuerAndSerialNumber(_) => CmsVersion::V1,
            _ => CmsVersion::V3,
        };
        let signature_algorithm = keys::bare_algorithm(&signer.signature_algorithm)?;
        bare.0.version = version;
        bare.0.signer_infos.0.insert(SignerInfo {
            version,
            digest_alg,
            signature_algorithm,
            unsigned_attrs: None,
            ..signer
        })?;
        Ok(bare)
    }

    /// It signs the latest signature, and so all before that.
    pub fn countersign(&mut self, signer: &Signer, suite: Suite) -> anyhow::Result<()> {
        let mut line = self.line()?;
        let latest = line.last().context("there is no signature")?;
        let mut inner = sign(latest.signature.as_bytes(), Covers::Signature, signer, suite)?;
        while let Some(mut outer) = line.pop() {
            let others = outer
                .unsigned_attrs
                .take()
                .into_iter()
                .flat_map(SetOfVec::into_vec)
                .filter(|other| other.oid != oid::COUNTERSIGNATURE);
            let all: Vec<_> = others.chain([attribute(oid::COUNTERSIGNATURE, &inner)?]).collect();
            inner = SignerInfo { unsigned_attrs: Some(all.try_into()?), ..outer };
        }
        self.0.signer_infos = SignerInfos(SetOfVec::try_from([inner])?);
        Ok(())
    }

    /// Verifies each countersignature, and gives their makers in order.
    pub fn countersigners<'a>(&self, certs: &'a [Cert]) -> anyhow::Result<Vec<&'a Cert>> {
        let check = |[earlier, info]: &[SignerInfo; 2]| {
            let cert = certs
                .iter()
                .find(|cert| is_by(info, cert))
                .context("a countersigner's certificate is missing")?;
            verify(info, earlier.signature.as_bytes(), Covers::Signature, cert)
                .context("a countersignature")?;
            Ok(cert)
        };
        self.line()?.array_windows().map(check).collect()
    }

    /// The signature, its countersignature, that one's, and so on. BER's depth bounds it.
    fn line(&self) -> anyhow::Result<Vec<SignerInfo>> {
        let mut line = vec![self.only_signer()?.clone()];
        loop {
            match values_of(
                line.last().and_then(|last| last.unsigned_attrs.as_ref()),
                oid::COUNTERSIGNATURE,
            )[..]
            {
                [] => return Ok(line),
                [next] => line.push(next.decode_as()?),
                _ => bail!("its countersignatures are not in sequence"),
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Covers {
    Data,
    Signature,
}

fn is_by(info: &SignerInfo, cert: &Cert) -> bool {
    match &info.sid {
        SignerIdentifier::IssuerAndSerialNumber(id) => has_id(cert, id),
        SignerIdentifier::SubjectKeyIdentifier(id) => cert.key_id().as_ref() == Some(id),
    }
}

fn sign(
    content: &[u8],
    covers: Covers,
    signer: &Signer,
    suite: Suite,
) -> anyhow::Result<SignerInfo> {
    let mut attributes = SetOfVec::new();
    attributes.insert(attribute(
        oid::MESSAGE_DIGEST,
        &OctetString::new(suite.digest(content).as_ref())?,
    )?)?;
    if covers == Covers::Data {
        attributes.insert(attribute(oid::CONTENT_TYPE, &oid::DATA)?)?;
    }
    let (signature_algorithm, signature) = signer.sign(suite, &attributes.to_der()?)?;
    Ok(SignerInfo {
        version: CmsVersion::V1,
        sid: SignerIdentifier::IssuerAndSerialNumber(signer.cert.issuer_and_serial()?),
        digest_alg: algorithm(suite.digest_id(), None),
        signed_attrs: Some(attributes),
        signature_algorithm,
        signature: OctetString::new(signature)?,
        unsigned_attrs: None,
    })
}

fn verify(
    info: &SignerInfo,
    content: &[u8],
    covers: Covers,
    signer: &Cert,
) -> anyhow::Result<Suite> {
    ensure!(is_by(info, signer), "it is by another signer");
    let suite = [Suite::Modern, Suite::Legacy]
        .into_iter()
        .find(|suite| suite.digest_id() == info.digest_alg.oid);
    let suite = suite
        .with_context(|| format!("its digest, {}, is in neither suite", info.digest_alg.oid))?;
    let attributes = info.signed_attrs.as_ref().context("it has no signed attributes")?;
    let digest = Any::encode_from(&OctetString::new(suite.digest(content).as_ref())?)?;
    ensure!(
        values_of(Some(attributes), oid::MESSAGE_DIGEST) == [&digest],
        "what it signs has been changed"
    );
    let content_type =
        (covers == Covers::Data).then(|| Any::encode_from(&oid::DATA)).transpose()?;
    ensure!(
        values_of(Some(attributes), oid::CONTENT_TYPE) == Vec::from_iter(&content_type),
        "it signs another type of content"
    );
    keys::verify(
        (suite, &info.signature_algorithm),
        signer,
        &attributes.to_der()?,
        info.signature.as_bytes(),
    )?;
    Ok(suite)
}
