//! What is in a file of certificates, CRLs or requests.

use std::path::Path;

use anyhow::ensure;
use aws_lc_rs::digest;
use jiff::Timestamp;
use serde_json::{Value, json};
use x509_parser::prelude::{
    ASN1Time, CertificateRevocationList, FromDer, GeneralName, ParsedExtension,
    SubjectPublicKeyInfo, X509Certificate, X509CertificationRequest,
};
use x509_parser::public_key::PublicKey;

use crate::secret::Secret;
use crate::x509::{CertFile, Item};

/// One object for each. Of a private key it says only that it is one.
pub(crate) fn show(path: &Path, password: Option<&Secret>) -> anyhow::Result<Vec<Value>> {
    let all: Vec<_> = CertFile::read(path, password)?.items.iter().filter_map(describe).collect();
    ensure!(!all.is_empty(), "{} holds no certificate, CRL or request", path.display());
    Ok(all)
}

fn describe(item: &Item) -> Option<Value> {
    Some(match item {
        Item::Certificate(der) => of_certificate(&X509Certificate::from_der(der).ok()?.1, der),
        Item::Crl(der) => of_crl(&CertificateRevocationList::from_der(der).ok()?.1),
        Item::Request(der) => of_request(&X509CertificationRequest::from_der(der).ok()?.1),
        Item::Key(_) => json!({ "kind": "private key" }),
    })
}

fn of_certificate(cert: &X509Certificate<'_>, der: &[u8]) -> Value {
    let constraints = cert.name_constraints().ok().flatten();
    let permitted =
        constraints.iter().flat_map(|constraints| &constraints.value.permitted_subtrees).flatten();
    json!({
        "kind": if cert.is_ca() { "authority" } else { "certificate" },
        "subject": cert.subject().to_string(),
        "names": names_in(cert.extensions().iter().map(|extension| extension.parsed_extension())),
        "may_certify": permitted.map(|subtree| name(&subtree.base)).collect::<Vec<_>>(),
        "issuer": cert.issuer().to_string(),
        "serial": hex::encode(cert.raw_serial()),
        "key": key_type(cert.public_key()),
        "valid_from": time(cert.validity().not_before),
        "expires": time(cert.validity().not_after),
        "sha256": hex::encode(digest::digest(&digest::SHA256, der)),
    })
}

fn of_crl(list: &CertificateRevocationList<'_>) -> Value {
    json!({
        "kind": "crl",
        "issuer": list.issuer().to_string(),
        "valid_from": time(list.last_update()),
        "expires": list.next_update().and_then(time),
        "revoked": list.iter_revoked_certificates().map(|entry| hex::encode(entry.raw_serial())).collect::<Vec<_>>(),
    })
}

fn of_request(request: &X509CertificationRequest<'_>) -> Value {
    let info = &request.certification_request_info;
    json!({
        "kind": "request",
        "subject": info.subject.to_string(),
        "names": names_in(request.requested_extensions().into_iter().flatten()),
        "key": key_type(&info.subject_pki),
        "sha256": hex::encode(digest::digest(&digest::SHA256, info.raw)),
    })
}

fn names_in<'a>(extensions: impl Iterator<Item = &'a ParsedExtension<'a>>) -> Vec<String> {
    let lists = extensions.filter_map(|extension| match extension {
        ParsedExtension::SubjectAlternativeName(list) => Some(&list.general_names),
        _ => None,
    });
    lists.flatten().map(name).collect()
}

fn name(name: &GeneralName<'_>) -> String {
    match name {
        GeneralName::DNSName(text) | GeneralName::RFC822Name(text) => (*text).to_owned(),
        other => other.to_string(),
    }
}

fn key_type(key: &SubjectPublicKeyInfo<'_>) -> String {
    match key.parsed() {
        Ok(PublicKey::RSA(key)) => format!("rsa-{}", key.key_size()),
        Ok(PublicKey::EC(point)) => format!("ecdsa-p{}", point.key_size()),
        _ => key.algorithm.algorithm.to_id_string(),
    }
}

fn time(time: ASN1Time) -> Option<Timestamp> {
    Timestamp::from_second(time.timestamp()).ok()
}
