//! Says in an operator's words why TLS failed.

use std::io;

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
        // The verifier keeps the reason for any other refusal of a certificate.
        Error::InvalidCertificate(Problem::BadSignature) => {
            "the peer has not signed the handshake with the key of its certificate".to_owned()
        }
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

fn their_complaint(alert: Alert) -> String {
    match alert {
        Alert::UnknownCA => "the peer does not trust the CA of our certificate".to_owned(),
        Alert::DecryptError => {
            "the peer cannot verify a signature of ours; it may know another key for our CA"
                .to_owned()
        }
        Alert::UnsupportedCertificate => {
            "the peer refused our certificate for its type of key or its key usage".to_owned()
        }
        Alert::CertificateExpired => {
            "the peer says that our certificate has expired or is not valid yet".to_owned()
        }
        Alert::CertificateRevoked => "the peer says that our certificate is revoked".to_owned(),
        Alert::BadCertificate | Alert::CertificateUnknown | Alert::AccessDenied => {
            format!("the peer refused our certificate, and only its log says why ({alert:?})")
        }
        Alert::ProtocolVersion | Alert::HandshakeFailure | Alert::InsufficientSecurity => {
            format!("the peer accepts no TLS version or cipher suite that we offer ({alert:?})")
        }
        other => format!("the peer ended the connection with the alert {other:?}"),
    }
}
