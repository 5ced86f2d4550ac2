//! RFC 6960 section 4. The x509-ocsp crate is built on an older `der` than the CMS types.

use der::Sequence;
use der::asn1::{Any, BitString, GeneralizedTime, OctetString};
use der::oid::ObjectIdentifier;
use x509_cert::ext::Extensions;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::AlgorithmIdentifierOwned;

#[derive(Sequence)]
pub(super) struct Request {
    pub body: RequestBody,
}

#[derive(Sequence)]
pub(super) struct RequestBody {
    pub questions: Vec<Question>,
    #[asn1(context_specific = "2", tag_mode = "EXPLICIT", optional = "true")]
    pub extensions: Option<Extensions>,
}

#[derive(Sequence)]
pub(super) struct Question {
    pub about: CertId,
}

#[derive(Sequence)]
pub(super) struct CertId {
    pub hash: AlgorithmIdentifierOwned,
    pub issuer_name: OctetString,
    pub issuer_key: OctetString,
    pub serial: SerialNumber,
}

#[derive(Sequence)]
pub(super) struct Response {
    pub status: Any,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    pub content: Option<Content>,
}

#[derive(Sequence)]
pub(super) struct Content {
    pub kind: ObjectIdentifier,
    pub bytes: OctetString,
}

#[derive(Sequence)]
pub(super) struct BasicResponse {
    /// A [`ResponseData`], as it was signed.
    pub data: Any,
    pub algorithm: Any,
    pub signature: BitString,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    pub certificates: Option<Vec<Any>>,
}

/// Its version has only the default value, which DER leaves out.
#[derive(Sequence)]
pub(super) struct ResponseData {
    pub responder: Any,
    pub produced_at: GeneralizedTime,
    pub answers: Vec<Answer>,
    #[asn1(context_specific = "1", tag_mode = "EXPLICIT", optional = "true")]
    pub extensions: Option<Extensions>,
}

#[derive(Sequence)]
pub(super) struct Answer {
    pub about: CertId,
    /// Its tag says good, revoked or unknown.
    pub status: Any,
    pub this_update: GeneralizedTime,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    pub next_update: Option<GeneralizedTime>,
    #[asn1(context_specific = "1", tag_mode = "EXPLICIT", optional = "true")]
    pub extensions: Option<Extensions>,
}
