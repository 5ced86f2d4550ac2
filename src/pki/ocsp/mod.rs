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
use x509_cert::ext::Extension;
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::transport::http_exchange;
use crate::x509::{Cert, Purpose, Signed, Trust, sha1};
use syntax::{
    Answer, BasicResponse, CertId, Question, Request, RequestBody, Response, ResponseData,
};

const SHA1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.26");
const NONCE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.1.2");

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
        issuer_name: OctetString::new(sha1(cert.issuer().der()))?,
        issuer_key: OctetString::new(sha1(issuer.bare_key()))?,
        serial: cert.issuer_and_serial()?.serial_number,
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
    let (basic, data) = parse(response)?;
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
    good_until(answer, now).map(Some)
}

/// Checks the response that we staple for our own certificate. Without the certificate of its
/// issuer, the signature cannot be checked.
pub(crate) fn check_own(
    response: &[u8],
    cert: &Cert,
    issuer: Option<&Cert>,
    now: Timestamp,
) -> anyhow::Result<()> {
    let ((basic, data), serial) = (parse(response)?, cert.issuer_and_serial()?.serial_number);
    let answer = data.answers.iter().find(|answer| answer.about.serial == serial);
    let answer = answer.context("its OCSP response is about another certificate")?;
    // Supplicants accept SHA-1 here, which we cannot check.
    ensure!(
        !signed_part(&basic)?.has_accepted_algorithm()
            || issuer.is_none_or(|issuer| is_signed_for(issuer, &basic, now)),
        "its OCSP response is not signed for its authority"
    );
    good_until(answer, now).map(drop)
}

fn parse(response: &[u8]) -> anyhow::Result<(BasicResponse, ResponseData)> {
    const UNREADABLE: &str = "its OCSP response cannot be read";
    let Response { status, content } = Response::from_der(response).context(UNREADABLE)?;
    let content = content.filter(|_| status.value() == [0]);
    let content =
        content.with_context(|| format!("its OCSP responder gives status {:?}", status.value()))?;
    let basic = BasicResponse::from_der(content.bytes.as_bytes()).context(UNREADABLE)?;
    let data = basic.data.decode_as().context(UNREADABLE)?;
    Ok((basic, data))
}

/// Fails unless the answer says that the certificate is good now.
fn good_until(answer: &Answer, now: Timestamp) -> anyhow::Result<Timestamp> {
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
    Ok(until)
}

/// By the authority itself, or by a responder that it has certified for this: section 4.2.2.2.
fn is_signed_for(issuer: &Cert, response: &BasicResponse, now: Timestamp) -> bool {
    let trust = Trust::new(vec![issuer.clone()], Vec::new());
    let is_delegate = |cert: &Cert| trust.validate(cert, &[], &Purpose::OcspSigning, now).is_ok();
    let others = response.certificates.iter().flatten().take(4);
    let delegates =
        others.filter_map(|cert| Cert::parse(&cert.to_der().ok()?).ok()).filter(is_delegate);
    let Ok(signed) = signed_part(response) else { return false };
    [issuer.clone()].into_iter().chain(delegates).any(|signer| signed.is_by(signer.public_key()))
}

fn signed_part(response: &BasicResponse) -> der::Result<Signed> {
    Ok(Signed {
        content: response.data.to_der()?,
        algorithm: response.algorithm.value().to_vec(),
        signature: response.signature.raw_bytes().to_vec(),
    })
}
