//! Says in an operator's words why TLS failed.

use std::io;

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription as Alert, CertificateError as Problem, Error, PeerIncompatible};

use crate::text::Printable;

/// Leaves errors that are not TLS's as they are.
pub(crate) fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(cause) => {
            io::Error::new(error.kind(), format!("TLS: {}", Printable::of(&words(cause))))
        }
        None => error,
    }
}

pub(crate) fn words(error: &Error) -> String {
    match error {
        Error::InvalidCertificate(problem) => their_certificate(problem),
        Error::AlertReceived(alert) => their_complaint(*alert),
        Error::NoCertificatesPresented => "the peer sent no certificate".to_owned(),
        Error::InvalidMessage(_) => format!("the peer does not seem to speak TLS ({error})"),
        Error::PeerIncompatible(PeerIncompatible::NoCipherSuitesInCommon) => {
            "the peer offers no cipher suite with both ECDHE and AES-GCM or ChaCha20".to_owned()
        }
        Error::PeerIncompatible(why) => {
            format!("the peer offers no TLS version or algorithm that we accept ({why:?})")
        }
        other => other.to_string(),
    }
}

fn their_certificate(problem: &Problem) -> String {
    let what = match problem {
        Problem::NotValidForNameContext { expected, presented } => {
            // They come as `DnsName("name")`.
            let names: Vec<_> =
                presented.iter().filter_map(|name| name.split('"').nth(1)).collect();
            return wrong_name(&names.join(", "), &expected.to_str());
        }
        Problem::UnknownIssuer | Problem::BadSignature => "comes from an unknown CA".to_owned(),
        Problem::ExpiredContext { not_after, .. } => format!("expired at {}", date(*not_after)),
        Problem::NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}; check both clocks", date(*not_before))
        }
        Problem::Revoked => "is revoked".to_owned(),
        Problem::UnknownRevocationStatus => {
            "comes from a CA whose CRL is not among those configured".to_owned()
        }
        Problem::InvalidPurpose | Problem::InvalidPurposeContext { .. } => {
            "lacks the extended key usage for its end: serverAuth or clientAuth".to_owned()
        }
        Problem::UnsupportedSignatureAlgorithmContext { .. } => {
            "is signed with an algorithm that we do not accept, such as SHA-1".to_owned()
        }
        Problem::Other(other)
            if other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity) =>
        {
            "is marked as a CA's; a node needs one that a CA has issued to it".to_owned()
        }
        other => format!("cannot be accepted: {other}"),
    };
    format!("the peer's certificate {what}")
}

fn their_complaint(alert: Alert) -> String {
    match alert {
        Alert::UnknownCA | Alert::DecryptError => {
            "the peer does not trust the CA of our certificate".to_owned()
        }
        Alert::CertificateExpired => {
            "the peer says that our certificate has expired or is not valid yet".to_owned()
        }
        Alert::CertificateRevoked => "the peer says that our certificate is revoked".to_owned(),
        Alert::BadCertificate
        | Alert::CertificateUnknown
        | Alert::UnsupportedCertificate
        | Alert::AccessDenied => {
            format!("the peer refused our certificate, perhaps for its name ({alert:?})")
        }
        Alert::ProtocolVersion | Alert::HandshakeFailure | Alert::InsufficientSecurity => {
            format!("the peer accepts no TLS version or cipher suite that we offer ({alert:?})")
        }
        other => format!("the peer ended the connection with the alert {other:?}"),
    }
}

pub(crate) fn wrong_name(names: &str, wanted: &str) -> String {
    match (names, Printable::of(wanted)) {
        ("", wanted) => {
            format!("the certificate has no DNS name in subjectAltName, so not {wanted}")
        }
        (names, wanted) => format!("the certificate is for {}, not {wanted}", Printable::of(names)),
    }
}

fn date(time: UnixTime) -> jiff::Timestamp {
    jiff::Timestamp::from_second(time.as_secs() as i64).unwrap_or_default()
}
