//! Certificates that `caliper pki` would not make, and a TLS client that presents them.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, DistinguishedName,
    DnType, IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams, SerialNumber,
    date_time_ymd,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::node::Lab;

/// The life of a certificate that a test waits out. A slow machine must start its nodes within it.
pub const SHORT_LIFE: Duration = Duration::from_secs(15);

/// A certificate with its key.
pub struct Holder {
    /// In PEM form.
    pub cert: String,
    /// Its private key.
    pub key: KeyPair,
}

/// The fields of a certificate with this common name and nothing else.
pub fn named(common_name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.use_authority_key_identifier_extension = true;
    params
}

/// The fields of a certificate for a host.
pub fn for_host(host: &str) -> CertificateParams {
    let mut params = named(host);
    params.subject_alt_names = CertificateParams::new([host.to_owned()]).unwrap().subject_alt_names;
    params
}

/// The fields of an authority's certificate.
pub fn for_authority(common_name: &str) -> CertificateParams {
    let mut params = named(common_name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

/// The same fields, after an edit.
pub fn edited(
    mut params: CertificateParams,
    edit: impl FnOnce(&mut CertificateParams),
) -> CertificateParams {
    edit(&mut params);
    params
}

impl Holder {
    /// Makes a self-signed certificate.
    pub fn root(params: CertificateParams) -> Self {
        let key = KeyPair::generate().unwrap();
        Self { cert: params.self_signed(&key).unwrap().pem(), key }
    }

    /// Reads `STEM.pem` and `STEM.key`.
    pub fn read(lab: &Lab, stem: &str) -> Self {
        let read =
            |end: &str| std::fs::read_to_string(lab.dir().join(format!("{stem}.{end}"))).unwrap();
        Self { cert: read("pem"), key: KeyPair::from_pem(&read("key")).unwrap() }
    }

    /// Writes `STEM.pem`, with the certificates of `chain` after its own, and `STEM.key`.
    pub fn write(&self, lab: &Lab, stem: &str, chain: &[&Self]) {
        let certs: String = [self].iter().chain(chain).map(|holder| &*holder.cert).collect();
        lab.write(&format!("{stem}.pem"), certs);
        lab.write(&format!("{stem}.key"), self.key.serialize_pem());
    }

    /// Its certificate in DER.
    pub fn der(&self) -> CertificateDer<'static> {
        CertificateDer::from_pem_slice(self.cert.as_bytes()).unwrap()
    }

    fn issuer(&self) -> Issuer<'_, &KeyPair> {
        Issuer::from_ca_cert_pem(&self.cert, &self.key).unwrap()
    }

    /// Issues a certificate for a new key.
    pub fn issue(&self, params: CertificateParams) -> Self {
        self.issue_for(params, KeyPair::generate().unwrap())
    }

    /// Issues a certificate for this key.
    pub fn issue_for(&self, params: CertificateParams, key: KeyPair) -> Self {
        Self { cert: params.signed_by(&key, &self.issuer()).unwrap().pem(), key }
    }

    /// Signs a CRL, and gives it in PEM form.
    pub fn crl(&self, revoked: &[&Self]) -> String {
        let entry = |holder: &&Self| RevokedCertParams {
            serial_number: SerialNumber::from_slice(
                x509_parser::parse_x509_certificate(&holder.der()).unwrap().1.raw_serial(),
            ),
            revocation_time: date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2020, 1, 1),
            next_update: date_time_ymd(2999, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&self.issuer()).unwrap().pem().unwrap()
    }
}

/// A client that presents `STEM.pem` and trusts the file `ca`.
pub fn tls_client(lab: &Lab, stem: &str, ca: &str) -> Arc<ClientConfig> {
    let certs = |file: &str| {
        CertificateDer::pem_file_iter(lab.dir().join(file)).unwrap().map(Result::unwrap)
    };
    let key = PrivateKeyDer::from_pem_file(lab.dir().join(format!("{stem}.key"))).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certs(ca));
    let config =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    // Under TLS 1.2, the server has checked our certificate by the end of the handshake.
    let config = config.with_protocol_versions(&[&rustls::version::TLS12]).unwrap();
    let chain = certs(&format!("{stem}.pem")).collect();
    config.with_root_certificates(roots).with_client_auth_cert(chain, key).unwrap().into()
}
