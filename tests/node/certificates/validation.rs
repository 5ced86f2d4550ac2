//! The validator's verdicts and reasons. The interop tests compare many more with OpenSSL's.

use rcgen::{
    BasicConstraints, CustomExtension, ExtendedKeyUsagePurpose, GeneralSubtree, IsCa,
    NameConstraints,
};

use super::*;

/// What `caliper pki verify` says of the first of `chain`: "valid", or its reason.
fn verdict(lab: &Lab, chain: &[&Holder], trusted: &[&Holder], options: &str) -> String {
    chain[0].write(lab, "leaf", &chain[1..]);
    trusted[0].write(lab, "ca", &trusted[1..]);
    let outcome = lab.try_caliper(&format!("pki verify leaf.pem --ca ca.pem --json {options}"));
    let reason = outcome.json()[0]["reason"].as_str().map(str::to_owned);
    assert_eq!(outcome.status, i32::from(reason.is_some()));
    reason.unwrap_or("valid".to_owned())
}

#[test]
fn each_refusal_names_its_cause_and_the_certificate_that_has_it() {
    type Edit = fn(&mut CertificateParams);
    let expired: Edit = |params| params.not_after = date_time_ymd(2002, 1, 1);
    let for_servers: Edit =
        |params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let critical: Edit = |params| {
        params.custom_extensions.push(CustomExtension::from_oid_content(&[1, 2, 3], vec![5, 0]));
        params.custom_extensions[0].set_criticality(true);
    };
    let malformed: Edit = |params| {
        params
            .custom_extensions
            .push(CustomExtension::from_oid_content(&[2, 5, 29, 30], vec![0x30, 4, 0xa0, 2, 5, 0]));
    };
    let excluding: Edit = |params| {
        let excluded_subtrees = vec![GeneralSubtree::DnsName("visited.example".into())];
        params.name_constraints =
            Some(NameConstraints { permitted_subtrees: Vec::new(), excluded_subtrees });
    };
    let cases: [(usize, Edit, &str); 12] = [
        (0, |_| {}, "valid"),
        (0, expired, "the certificate expired at 2002-01-01"),
        (1, expired, "CN=Sub, whose certificate expired at 2002-01-01"),
        (2, expired, "CN=Root, whose certificate expired at 2002-01-01"),
        (0, for_servers, "the certificate lacks the extended key usage clientAuth"),
        (1, for_servers, "CN=Sub, whose certificate lacks the extended key usage clientAuth"),
        (0, critical, "has the critical extension 1.2.3"),
        (
            1,
            malformed,
            "CN=Sub, whose certificate has a malformed or repeated extension, 2.5.29.30",
        ),
        (
            2,
            excluding,
            "may not certify: nas.visited.example; the name constraints of CN=Root rule it out",
        ),
        (
            0,
            |params| params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
            "the certificate is marked as a CA's",
        ),
        (
            1,
            |params| params.is_ca = IsCa::ExplicitNoCa,
            "CN=Sub, whose certificate is not marked as a CA's",
        ),
        (
            2,
            |params| params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)),
            "CN=Root, whose certificate allows only 0 CAs below it",
        ),
    ];
    let lab = Lab::default();
    for (position, edit, expected) in cases {
        let mut all = [for_host(NAS), for_authority("Sub"), for_authority("Root")];
        edit(&mut all[position]);
        let [leaf, sub, root] = all;
        let root = Holder::root(root);
        let sub = root.issue(sub);
        let leaf = sub.issue(leaf);
        let said = verdict(&lab, &[&leaf, &sub], &[&root], "");
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn an_unknown_authority_is_told_from_a_known_name_with_another_key() {
    let (lab, ours) = (Lab::default(), Holder::root(for_authority("Ours")));
    for (name, expected) in [
        ("Other", "the certificate comes from an unknown CA, CN=Other"),
        (
            "Ours",
            "the certificate comes from an unknown CA, which has the name CN=Ours but not the key that we know",
        ),
    ] {
        let other = Holder::root(for_authority(name));
        assert_eq!(verdict(&lab, &[&other.issue(for_host(NAS)), &other], &[&ours], ""), expected);
    }
}

#[test]
fn an_intermediate_that_we_list_beside_its_root_is_still_subject_to_the_roots_crl() {
    let (lab, root) = (Lab::default(), Holder::root(for_authority("Root")));
    let sub = root.issue(for_authority("Sub"));
    let leaf = sub.issue(for_host(NAS));
    lab.write("sub.crl", sub.crl(&[]));
    lab.write("root.crl", root.crl(&[&sub]));
    assert_eq!(verdict(&lab, &[&leaf], &[&sub, &root], "--crl sub.crl"), "valid");
    let said = verdict(&lab, &[&leaf], &[&sub, &root], "--crl sub.crl --crl root.crl");
    assert!(said.contains("CN=Sub, whose certificate is revoked"), "{said}");
}

#[test]
fn a_self_signed_certificate_in_ca_lets_in_its_holder_and_nobody_else() {
    let (lab, holder) = (Lab::default(), Holder::root(for_host(NAS)));
    assert_eq!(verdict(&lab, &[&holder], &[&holder], ""), "valid");
    let said = verdict(&lab, &[&holder.issue(for_host(SERVER))], &[&holder], "");
    assert!(said.contains("is not marked as a CA's"), "{said}");
}

#[test]
fn a_heap_of_authorities_that_certify_each_other_costs_bounded_work() {
    let (lab, ours) = (Lab::default(), Holder::root(for_authority("Ours")));
    let roots: Vec<_> = (0..10).map(|_| Holder::root(for_authority("Loop"))).collect();
    let copy = |key: &KeyPair| KeyPair::from_pem(&key.serialize_pem()).unwrap();
    let crossed = roots.iter().flat_map(|issuer| {
        roots.iter().map(|subject| issuer.issue_for(for_authority("Loop"), copy(&subject.key)))
    });
    let all: Vec<_> = [roots[0].issue(for_host(NAS))].into_iter().chain(crossed).collect();
    let said = verdict(&lab, &all.iter().collect::<Vec<_>>(), &[&ours], "");
    assert!(said.contains("would take too long to check"), "{said}");
}
