//! What is in a file of certificates, CRLs or requests.

use std::path::Path;

use anyhow::{Context, ensure};
use aws_lc_rs::digest;
use jiff::Timestamp;
use serde_json::{Value, json};
use x509_parser::pem::Pem;
use x509_parser::prelude::{
    ASN1Time, CertificateRevocationList, FromDer, GeneralName, ParsedExtension,
    SubjectPublicKeyInfo, X509Certificate, X509CertificationRequest,
};
use x509_parser::public_key::PublicKey;

use crate::text;

const MAX_FILE_SIZE: u64 = 64 << 20;

/// One object for each. Of a private key it says only that it is one.
pub(crate) fn show(path: &Path) -> anyhow::Result<Vec<Value>> {
    let bytes = zeroize::Zeroizing::new(text::read_bytes(path, MAX_FILE_SIZE)?);
    let unreadable = || format!("{} holds no certificate, CRL or request", path.display());
    let blocks: Vec<_> = Pem::iter_from_buffer(&bytes).map_while(Result::ok).collect();
    if blocks.is_empty() {
        return describe(&bytes).map(|only| vec![only]).with_context(unreadable);
    }
    let key =
        |block: &Pem| block.label.contains("PRIVATE KEY").then(|| json!({ "kind": "private key" }));
    let all: Vec<_> = blocks
        .iter()
        .filter_map(|block| key(block).or_else(|| describe(&block.contents)))
        .collect();
    ensure!(!all.is_empty(), unreadable());
    Ok(all)
}

fn describe(der: &[u8]) -> Option<Value> {
    let crl = || CertificateRevocationList::from_der(der).ok().map(|(_, list)| of_crl(&list));
    let request =
        || X509CertificationRequest::from_der(der).ok().map(|(_, request)| of_request(&request));
    X509Certificate::from_der(der)
        .ok()
        .map(|(_, cert)| of_certificate(&cert, der))
        .or_else(crl)
        .or_else(request)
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
