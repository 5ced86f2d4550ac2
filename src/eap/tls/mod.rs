//! The methods that run TLS: EAP-TLS, TTLS and PEAP.

mod certificate;
mod fragments;
mod link;
mod peap;
mod ttls;

use std::sync::Arc;

use rustls::ServerConfig;

pub(super) use certificate::Tls;
pub(super) use peap::Peap;
pub(super) use ttls::Ttls;

pub(crate) struct TlsOffer {
    /// Asks for no certificate.
    pub tunnel: Arc<ServerConfig>,
    pub mutual: Option<Arc<ServerConfig>>,
}
