//! Asks an OCSP responder, and checks what it says: RFC 6960.

mod syntax;

use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use der::asn1::{Any, GeneralizedTime, OctetString};
use der::oid::ObjectIdentifier;
use der::{Decode, Encode, Tagged};
use hyper::{Uri, header};
use jiff::{SignedDuration, Timestamp};
use webpki::{EndEntityCert, KeyUsage, RawPublicKeyEntity};
use x509_cert::ext::Extension;
use x509_cert::spki::AlgorithmIdentifierOwned;

use super::Cert;
use super::cert::sha1;
use super::trust::unix_time;
use crate::transport::http_exchange;
use syntax::{BasicResponse, CertId, Question, Request, RequestBody, Response, ResponseData};

const SHA1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.26");
const NONCE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.1.2");
static OCSP_SIGNING: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.9");

const PATIENCE: Duration = Duration::from_secs(2);
const MAX_RESPONSE_SIZE: usize = 64 << 10;
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(5);
/// For a response that names no next update.
const DEFAULT_VALIDITY: SignedDuration = SignedDuration::from_hours(1);

/// An `http://` URL. Responses are signed, so they need no TLS.
#[derive(Clone, Debug)]
pub(crate) struct Responder(Uri);

impl FromStr for Responder {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let uri = text
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.scheme_str() == Some("http") && uri.host().is_some());
        uri.map(Self).ok_or_else(|| format!("{text:?} is not an http:// URL"))
    }
}

crate::text::deserialize_from_str!(Responder);

impl Responder {
    /// Gives the response, unchecked.
    pub async fn ask(
        &self,
        cert: &Cert,
        issuer: &Cert,
        nonce: Option<&[u8]>,
    ) -> anyhow::Result<Vec<u8>> {
        let extension = |nonce: &[u8]| {
            let extn_value = OctetString::new(OctetString::new(nonce)?.to_der()?)?;
            der::Result::Ok(vec![Extension { extn_id: NONCE, critical: false, extn_value }])
        };
        let questions = vec![Question { about: id_of(cert, issuer)? }];
        let body = RequestBody { questions, extensions: nonce.map(extension).transpose()? };
        let (uri, host) = (&self.0, self.0.host().unwrap_or_default());
        let request = hyper::Request::post(uri.path_and_query().map_or("/", |path| path.as_str()))
            .header(header::HOST, uri.authority().map_or(host, |authority| authority.as_str()))
            .header(header::CONTENT_TYPE, "application/ocsp-request")
            .body(Bytes::from(Request { body }.to_der()?))?;
        let address = (host.trim_matches(['[', ']']), uri.port_u16().unwrap_or(80));
        let (status, response) = http_exchange(address, request, MAX_RESPONSE_SIZE, PATIENCE)
            .await
            .with_context(|| format!("the OCSP responder {uri} does not answer"))?;
        ensure!(status.is_success(), "the OCSP responder {uri} answers {status}");
        Ok(response.into())
    }
}

fn id_of(cert: &Cert, issuer: &Cert) -> der::Result<CertId> {
    Ok(CertId {
        hash: AlgorithmIdentifierOwned { oid: SHA1, parameters: Some(Any::null()) },
        issuer_name: OctetString::new(sha1(&cert.fields().issuer().to_der()?))?,
        issuer_key: OctetString::new(sha1(issuer.bare_key()))?,
        serial: cert.fields().serial_number().clone(),
    })
}

/// Until when `response` shows that `cert` is good; `None` if it is about other certificates.
/// The responder may lengthen the nonce.
pub(crate) fn check(
    response: &[u8],
    (cert, issuer): (&Cert, &Cert),
    nonce: Option<&[u8]>,
    now: Timestamp,
) -> anyhow::Result<Option<Timestamp>> {
    const UNREADABLE: &str = "its OCSP response cannot be read";
    let Response { status, content } = Response::from_der(response).context(UNREADABLE)?;
    let content = content.filter(|_| status.value() == [0]);
    let content =
        content.with_context(|| format!("its OCSP responder gives status {:?}", status.value()))?;
    let basic = BasicResponse::from_der(content.bytes.as_bytes()).context(UNREADABLE)?;
    let data: ResponseData = basic.data.decode_as().context(UNREADABLE)?;
    let wanted = id_of(cert, issuer)?;
    let is_wanted = |id: &CertId| {
        (&id.serial, &id.issuer_key, &id.issuer_name)
            == (&wanted.serial, &wanted.issuer_key, &wanted.issuer_name)
    };
    let Some(answer) = data.answers.iter().find(|answer| is_wanted(&answer.about)) else {
        return Ok(None);
    };
    ensure!(
        is_signed_for(issuer, &basic, now),
        "its OCSP response is not signed for its authority"
    );
    let returned = data.extensions.iter().flatten().find(|extension| extension.extn_id == NONCE);
    let returned =
        returned.and_then(|extension| OctetString::from_der(extension.extn_value.as_bytes()).ok());
    ensure!(
        nonce.is_none_or(
            |nonce| returned.is_some_and(|returned| returned.as_bytes().starts_with(nonce))
        ),
        "its OCSP response is not fresh: it lacks our nonce"
    );
    match answer.status.tag().number().0 {
        0 => {}
        1 => bail!("it has been revoked, by OCSP"),
        _ => bail!("its OCSP responder does not know it"),
    }
    let time = |time: GeneralizedTime| Timestamp::UNIX_EPOCH.checked_add(time.to_unix_duration());
    let made = time(answer.this_update)?;
    let until = answer.next_update.map_or(made.checked_add(DEFAULT_VALIDITY), time)?;
    ensure!(
        made <= now + CLOCK_TOLERANCE && now < until,
        "its OCSP response holds from {made} to {until}"
    );
    Ok(Some(until))
}

/// By the authority itself, or by a responder that it has certified for this: section 4.2.2.2.
fn is_signed_for(issuer: &Cert, response: &BasicResponse, now: Timestamp) -> bool {
    let is_delegate = |cert: &Cert| {
        let (anchor, leaf) =
            (webpki::anchor_from_trusted_cert(issuer.der()), EndEntityCert::try_from(cert.der()));
        anchor.ok().zip(leaf.ok()).is_some_and(|(anchor, leaf)| {
            let usage = KeyUsage::required(OCSP_SIGNING.as_bytes());
            leaf.verify_for_usage(
                webpki::ALL_VERIFICATION_ALGS,
                &[anchor],
                &[],
                unix_time(now),
                usage,
                None,
                None,
            )
            .is_ok()
        })
    };
    let others = response.certificates.iter().flatten().take(4);
    let delegates =
        others.filter_map(|cert| Cert::parse(&cert.to_der().ok()?).ok()).filter(is_delegate);
    let Ok(signed) = response.data.to_der() else { return false };
    [issuer.clone()].into_iter().chain(delegates).any(|signer| {
        let public_key = signer.public_key().into();
        let named = webpki::ALL_VERIFICATION_ALGS
            .iter()
            .filter(|known| *known.signature_alg_id() == *response.algorithm.value());
        RawPublicKeyEntity::try_from(&public_key).is_ok_and(|key| {
            named.clone().any(|algorithm| {
                key.verify_signature(*algorithm, &signed, response.signature.raw_bytes()).is_ok()
            })
        })
    })
}
