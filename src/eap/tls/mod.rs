//! The methods that run TLS: EAP-TLS, TTLS and PEAP.

mod certificate;
mod fragments;
mod link;
mod peap;
mod ttls;

use std::sync::Arc;

use crate::x509::{TlsEnd, Trust};

pub(super) use certificate::Tls;
pub(super) use peap::Peap;
pub(super) use ttls::Ttls;

pub(crate) struct TlsOffer {
    pub end: TlsEnd,
    /// The authorities of the subscribers' certificates.
    pub trust: Arc<Trust>,
}
