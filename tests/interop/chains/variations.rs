//! The ways in which one certificate of a good chain is changed.

use super::Position::{Intermediate, Leaf, Root};
use super::openssl::Spec;
use super::{Case, Position, Shape};

/// The first cell of a row in docs/certificates.md, and the cases in which the verdicts differ.
type Difference = (&'static str, fn(Case) -> bool);

pub(super) struct Variation {
    pub name: &'static str,
    pub positions: &'static [Position],
    pub edit: fn(&mut Spec),
    /// What we must say if we refuse it. It is empty if we must accept it.
    pub reason: &'static str,
    pub difference: Option<Difference>,
}

const LEAF: &[Position] = &[Leaf];
const ISSUERS: &[Position] = &[Intermediate, Root];
const ISSUED: &[Position] = &[Leaf, Intermediate];
const ALL: &[Position] = &[Leaf, Intermediate, Root];

fn vary(
    name: &'static str,
    positions: &'static [Position],
    reason: &'static str,
    edit: fn(&mut Spec),
) -> Variation {
    Variation { name, positions, edit, reason, difference: None }
}

impl Variation {
    fn differs(self, row: &'static str, applies: fn(Case) -> bool) -> Self {
        Self { difference: Some((row, applies)), ..self }
    }
}

fn is_tls(case: Case) -> bool {
    case.purpose != "cms"
}

fn is_trusted_below_a_root(case: Case) -> bool {
    case.position == Intermediate && case.shape == Shape::BothTrusted
}

fn is_above_a_trusted_one(case: Case) -> bool {
    case.position == Root && case.shape == Shape::BothTrusted
}

pub(super) fn variations() -> Vec<Variation> {
    [dates_and_signatures(), extensions(), name_constraints(), revocation()]
        .into_iter()
        .flatten()
        .collect()
}

#[rustfmt::skip]
fn dates_and_signatures() -> Vec<Variation> {
    const TRUSTED_BY_ITSELF: &str = "An intermediate in `ca` that leads to no root there";
    vec![
        vary("unchanged", LEAF, "", |_| {}),
        vary("expired", ALL, "expired at 2021", |spec| spec.dates.1 = "20210101000000Z"),
        vary("not valid yet", ALL, "not valid until 2098", |spec| spec.dates.0 = "20980101000000Z"),
        vary("no expiry", ALL, "", |spec| spec.dates.1 = "99991231235959Z"),
        vary("signed with another key", ISSUED, "but not the key that we know", |spec| spec.is_forged = true)
            .differs(TRUSTED_BY_ITSELF, is_trusted_below_a_root),
        vary("SHA-1", ALL, "which we do not accept", |spec| spec.signature = "-md sha1")
            .differs(TRUSTED_BY_ITSELF, is_trusted_below_a_root),
        vary("SHA-384", ALL, "", |spec| spec.signature = "-md sha384"),
        vary("RSA-1024", ALL, "an RSA key of 1024 bits", |spec| spec.key_type = "RSA -pkeyopt rsa_keygen_bits:1024")
            .differs(TRUSTED_BY_ITSELF, is_above_a_trusted_one),
        vary("RSA-2048", ALL, "", |spec| spec.key_type = "RSA -pkeyopt rsa_keygen_bits:2048"),
        vary("P-521", ALL, "", |spec| spec.key_type = "EC -pkeyopt ec_paramgen_curve:P-521"),
        vary("Ed25519", LEAF, "", |spec| spec.key_type = "ED25519"),
        vary("brainpool", ALL, "a key that is none of", |spec| spec.key_type = "EC -pkeyopt ec_paramgen_curve:brainpoolP256r1")
            .differs("A key of another type or curve", |case| !is_above_a_trusted_one(case)),
        vary("issuer's name in other case and spacing", ISSUERS, "", |spec| {
            spec.subject_as_issuer = Some(spec.subject.to_uppercase().replace("VISITED", " VISITED "));
        }),
        vary("another issuer's name", ISSUERS, "unknown CA, CN=Nobody", |spec| spec.subject_as_issuer = Some("/CN=Nobody".into()))
            .differs(TRUSTED_BY_ITSELF, is_above_a_trusted_one),
        vary("two keys with one name", ISSUERS, "", |spec| spec.has_twin = true),
    ]
}

#[rustfmt::skip]
fn extensions() -> Vec<Variation> {
    const NOT_A_CA: &str = "is not marked as a CA's";
    vec![
        vary("version 1", ALL, NOT_A_CA, |spec| spec.extensions.clear()),
        vary("no basicConstraints", ALL, NOT_A_CA, |spec| _ = spec.extensions.remove("basicConstraints"))
            .differs("An intermediate in `ca` with keyCertSign but no basicConstraints, whose root is there too", is_trusted_below_a_root),
        vary("CA:FALSE", ISSUERS, NOT_A_CA, |spec| spec.set("basicConstraints", "CA:FALSE")),
        vary("CA:TRUE", LEAF, "is marked as a CA's", |spec| spec.set("basicConstraints", "CA:TRUE"))
            .differs("A leaf that is marked as a CA", |_| true),
        vary("pathlen 0", ISSUERS, "allows only 0 CAs", |spec| spec.set("basicConstraints", "CA:TRUE,pathlen:0")),
        vary("pathlen 1", ISSUERS, "", |spec| spec.set("basicConstraints", "CA:TRUE,pathlen:1")),
        vary("no keyUsage", ALL, "", |spec| _ = spec.extensions.remove("keyUsage")),
        vary("no keyCertSign", ISSUERS, "keyCertSign", |spec| spec.set("keyUsage", "digitalSignature,cRLSign")),
        vary("nonRepudiation alone", LEAF, "digitalSignature", |spec| spec.set("keyUsage", "nonRepudiation")),
        vary("keyEncipherment alone", LEAF, "digitalSignature", |spec| spec.set("keyUsage", "keyEncipherment"))
            .differs("A leaf with keyEncipherment or keyAgreement but no digitalSignature", |case| case.purpose == "server"),
        vary("keyAgreement alone", LEAF, "digitalSignature", |spec| spec.set("keyUsage", "keyAgreement"))
            .differs("A leaf with keyEncipherment or keyAgreement but no digitalSignature", is_tls),
        vary("no extendedKeyUsage", LEAF, "", |spec| _ = spec.extensions.remove("extendedKeyUsage")),
        vary("serverAuth alone", ALL, "clientAuth", |spec| spec.set("extendedKeyUsage", "serverAuth")),
        vary("clientAuth alone", ALL, "serverAuth", |spec| spec.set("extendedKeyUsage", "critical,clientAuth")),
        vary("anyExtendedKeyUsage", ALL, "extended key usage", |spec| spec.set("extendedKeyUsage", "anyExtendedKeyUsage"))
            .differs("anyExtendedKeyUsage alone, in EAP-TLS or on an authority in `ca`", |case| case.purpose == "eap" || is_tls(case) && case.is_trusted()),
        vary("nsCertType", LEAF, "", |spec| spec.set("nsCertType", "email"))
            .differs("Netscape's certificate type rules out TLS", is_tls),
        vary("no key identifiers", ALL, "", |spec| {
            spec.set("subjectKeyIdentifier", "none");
            spec.set("authorityKeyIdentifier", "none");
        }),
        vary("wrong key identifier", ISSUERS, "", |spec| {
            spec.set("subjectKeyIdentifier", "0102030405");
            spec.set("authorityKeyIdentifier", "none");
        }).differs("The key identifiers disagree, but the signature is right", |_| true),
        vary("unknown extension", ALL, "", |spec| spec.set("1.2.3.4", "DER:0500")),
        vary("unknown critical extension", ALL, "critical extension 1.2.3.4", |spec| spec.set("1.2.3.4", "critical,DER:0500"))
            .differs("An unknown critical extension on an authority in `ca`", Case::is_trusted),
        vary("critical policies", ALL, "", |spec| spec.set("certificatePolicies", "critical,1.2.3.4")),
        vary("policyConstraints", ISSUERS, "critical extension 2.5.29.36", |spec| spec.set("policyConstraints", "critical,requireExplicitPolicy:0"))
            .differs("Critical policyConstraints on an intermediate that the peer sends", |case| !case.is_trusted()),
        vary("malformed keyUsage", ALL, "malformed", |spec| spec.set("keyUsage", "DER:0500")),
    ]
}

#[rustfmt::skip]
fn name_constraints() -> Vec<Variation> {
    const FORBIDDEN: &str = "a name that its authority may not certify";
    fn limit(spec: &mut Spec, constraints: &'static str) {
        spec.set("nameConstraints", constraints);
    }
    vec![
        vary("DNS permitted", ISSUERS, "", |spec| limit(spec, "critical,permitted;DNS:other.example,permitted;DNS:Visited.Example")),
        vary("DNS not permitted", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;DNS:other.example")),
        vary("DNS with a part of a label", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;DNS:sited.example")),
        vary("DNS with a leading dot", ISSUERS, "", |spec| limit(spec, "permitted;DNS:.visited.example")),
        vary("DNS excluded", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;DNS:example,excluded;DNS:nas.visited.example")),
        vary("DNS not excluded", ISSUERS, "", |spec| limit(spec, "excluded;DNS:other.example")),
        vary("e-mail permitted", ISSUERS, "", |spec| limit(spec, "permitted;email:visited.example")),
        vary("e-mail of one user", ISSUERS, "", |spec| limit(spec, "permitted;email:alice@visited.example")),
        vary("e-mail of another user", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;email:bob@visited.example")),
        vary("e-mail of a parent domain", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;email:example")),
        vary("e-mail with a leading dot", ISSUERS, "", |spec| limit(spec, "permitted;email:.example")),
        vary("e-mail excluded", ISSUERS, FORBIDDEN, |spec| limit(spec, "excluded;email:visited.example")),
        vary("address permitted", ISSUERS, "", |spec| limit(spec, "permitted;IP:192.0.2.0/255.255.255.0")),
        vary("address not permitted", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;IP:192.0.3.0/255.255.255.0")),
        vary("address of the other family", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;IP:2001:db8::/ffff:ffff::")),
        vary("address excluded", ISSUERS, FORBIDDEN, |spec| limit(spec, "excluded;IP:0.0.0.0/0.0.0.0")),
        vary("directory permitted", ISSUERS, "", |spec| limit(spec, "permitted;dirName:visited")),
        vary("directory not permitted", ISSUERS, FORBIDDEN, |spec| limit(spec, "permitted;dirName:other")),
        vary("directory excluded", ISSUERS, FORBIDDEN, |spec| limit(spec, "excluded;dirName:visited")),
        vary("URI constraint alone", ISSUERS, "", |spec| limit(spec, "permitted;URI:other.example")),
        vary("URI in a confined chain", LEAF, FORBIDDEN, |spec| {
            spec.set("subjectAltName", "DNS:nas.visited.example,URI:http://visited.example/");
            spec.issuers_constraints = Some("permitted;URI:visited.example");
        }).differs("A URI under a constraint for URIs", |_| true),
        vary("wildcard over an excluded host", LEAF, FORBIDDEN, |spec| {
            spec.set("subjectAltName", "DNS:*.visited.example");
            spec.issuers_constraints = Some("excluded;DNS:nas.visited.example");
        }).differs("A wildcard that covers an excluded host", |_| true),
        vary("emailAddress in the subject", LEAF, FORBIDDEN, |spec| {
            spec.subject += "/emailAddress=alice@other.example";
            spec.issuers_constraints = Some("permitted;email:visited.example");
        }),
        vary("host in the common name", LEAF, FORBIDDEN, |spec| {
            spec.extensions.remove("subjectAltName");
            spec.issuers_constraints = Some("permitted;DNS:other.example");
        }).differs("A common name outside the constraints, where it names nobody", |case| case.purpose == "cms"),
        vary("user in the common name", LEAF, FORBIDDEN, |spec| {
            spec.extensions.remove("subjectAltName");
            spec.subject = "/CN=alice@visited.example".into();
            spec.issuers_constraints = Some("permitted;email:other.example");
        }).differs("EAP-TLS: a user outside the constraints, in a common name or a UPN", |case| case.purpose == "eap"),
        vary("user in a UPN", LEAF, FORBIDDEN, |spec| {
            spec.subject = "/CN=A user".into();
            spec.set("subjectAltName", "otherName:1.3.6.1.4.1.311.20.2.3;UTF8:alice@visited.example");
            spec.issuers_constraints = Some("permitted;email:other.example");
        }).differs("EAP-TLS: a user outside the constraints, in a common name or a UPN", |case| case.purpose == "eap"),
    ]
}

#[rustfmt::skip]
fn revocation() -> Vec<Variation> {
    const NO_CRL: &str = "whose CRL is not among those configured";
    fn crls(spec: &mut Spec) -> &mut Spec {
        spec.uses_crls = true;
        spec
    }
    const ROOT_NEEDS_NONE: &str = "A root has no usable CRL, and its intermediate is in `ca` too";
    vec![
        vary("not revoked", LEAF, "", |spec| _ = crls(spec)),
        vary("revoked", ISSUED, "is revoked", |spec| crls(spec).is_revoked = true),
        vary("no CRL", ISSUERS, NO_CRL, |spec| crls(spec).crl.is_published = false)
            .differs(ROOT_NEEDS_NONE, is_above_a_trusted_one),
        vary("no cRLSign", ISSUERS, "cRLSign", |spec| crls(spec).set("keyUsage", "keyCertSign"))
            .differs(ROOT_NEEDS_NONE, is_above_a_trusted_one),
        vary("CRL of version 1", ISSUERS, "", |spec| crls(spec).crl.extensions = ""),
        vary("stale CRL", ISSUERS, "", |spec| crls(spec).crl.options = "-crl_lastupdate 20200101000000Z -crl_nextupdate 20200201000000Z")
            .differs("A CRL outside its dates", |_| true),
        vary("future CRL", ISSUERS, "", |spec| crls(spec).crl.options = "-crl_lastupdate 20980101000000Z -crl_nextupdate 20980201000000Z")
            .differs("A CRL outside its dates", |_| true),
        vary("CRL with SHA-1", ISSUERS, "such as SHA-1", |spec| crls(spec).crl.options = "-md sha1")
            .differs("A CRL that is signed with SHA-1", |case| !is_above_a_trusted_one(case)),
        vary("rollover with two CRLs", ISSUERS, "", |spec| crls(spec).has_twin = true),
        vary("rollover with the other key's CRL", ISSUERS, NO_CRL, |spec| {
            crls(spec).has_twin = true;
            spec.crl.is_published = false;
        }).differs(ROOT_NEEDS_NONE, is_above_a_trusted_one),
        vary("CRL for authorities only", ISSUERS, NO_CRL, |spec| crls(spec).crl.extensions = "issuingDistributionPoint = critical,@authorities_only"),
        vary("CRL for some reasons only", ISSUERS, "indirect or partial", |spec| crls(spec).crl.extensions = "issuingDistributionPoint = critical,@some_reasons"),
        vary("CRL of a distribution point", ISSUERS, "", |spec| crls(spec).crl.extensions = "issuingDistributionPoint = critical,@point")
            .differs("A CRL of one distribution point, for a certificate that names none", |_| true),
        vary("CRL with an unknown critical extension", ISSUERS, "1.2.3.4", |spec| crls(spec).crl.extensions = "1.2.3.4 = critical,DER:0500"),
    ]
}
