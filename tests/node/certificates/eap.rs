//! Whom a certificate logs in with EAP-TLS.

use caliper::diameter::result;
use rcgen::{GeneralSubtree, KeyUsagePurpose, NameConstraints, OtherNameValue, SanType};

use super::*;
use crate::eap::{Client, start};

/// A home server that trusts `users/ca.pem`, and knows alice.
struct Home {
    node: Node,
    client: Client,
    logins: u32,
    lab: Lab,
}

impl Home {
    /// `more` are further keys of `home.eap.tls`.
    fn start(lab: Lab, more: &str) -> Self {
        lab.certify("certs", SERVER);
        let tls =
            format!("cert = 'certs/{SERVER}.pem', key = 'certs/{SERVER}.key', ca = 'users/ca.pem'");
        let (node, client) =
            start(&lab, SERVER, &format!("methods = ['tls']\ntls = {{ {tls}{more} }}"));
        Self { node, client, logins: 0, lab }
    }

    /// Logs in as alice with `STEM.pem`, and gives the last Result-Code.
    fn log_in(&mut self, stem: &str) -> u32 {
        self.logins += 1;
        let (session, config) =
            (self.logins.to_string(), tls_client(&self.lab, stem, "certs/ca.pem"));
        let mut tls = rustls::ClientConnection::new(config, SERVER.try_into().unwrap()).unwrap();
        let mut response = b"\x02\x07\x00\x0a\x01alice".to_vec();
        loop {
            let (code, request) = self.client.say(&session, &response);
            if code != result::MULTI_ROUND_AUTH {
                return code;
            }
            // The L flag says that four bytes of length come first.
            let mut records = &request[if request[5] & 0x80 == 0 { 6 } else { 10 }..];
            while !records.is_empty() {
                tls.read_tls(&mut records).unwrap();
            }
            response = vec![2, request[1], 0, 0, 13, 0];
            if tls.process_new_packets().is_ok() {
                while tls.write_tls(&mut response).unwrap() > 0 {}
            }
            let length = response.len() as u16;
            response[2..4].copy_from_slice(&length.to_be_bytes());
        }
    }

    #[track_caller]
    fn assert_accepts(&mut self, user: &Holder, chain: &[&Holder]) {
        user.write(&self.lab, "user", chain);
        assert_eq!(self.log_in("user"), result::SUCCESS, "{}", self.node.process.output());
    }

    #[track_caller]
    fn assert_rejects(&mut self, user: &Holder, chain: &[&Holder], reason: &str) {
        user.write(&self.lab, "user", chain);
        let count = |node: &Node| node.process.output().matches(reason).count();
        let before = count(&self.node);
        assert_eq!(self.log_in("user"), result::AUTHENTICATION_REJECTED);
        wait_until(reason, || count(&self.node) > before);
    }
}

/// With the authority `sub` below `users`, made by `caliper pki` for this realm.
fn with_subordinate(realm: &str) -> (Home, Holder) {
    let lab = Lab::default();
    lab.certify("users", "first.example");
    lab.write("sub/profile.toml", std::fs::read(lab.dir().join("users/profile.toml")).unwrap());
    lab.caliper(&format!("pki init --dir sub --parent users --realm {realm}"));
    let sub = Holder::read(&lab, "sub/ca");
    (Home::start(lab, ""), sub)
}

/// The ways of naming alice that no name constraint lists.
fn unlisted_forms() -> [CertificateParams; 4] {
    let upn = |name: &str| {
        let value = OtherNameValue::Utf8String(name.to_owned());
        let name = SanType::OtherName((vec![1, 3, 6, 1, 4, 1, 311, 20, 2, 3], value));
        edited(named("A user"), |params| params.subject_alt_names.push(name))
    };
    [named("alice@home.example"), named("alice"), upn("alice@home.example"), upn("alice")]
}

#[test]
fn another_realms_authority_cannot_name_our_subscriber_in_any_form() {
    let (mut home, sub) = with_subordinate("visited.example");
    let email = SanType::Rfc822Name("alice@home.example".try_into().unwrap());
    let listed =
        [edited(named("A user"), |params| params.subject_alt_names.push(email)), for_host("alice")];
    for params in unlisted_forms().into_iter().chain(listed) {
        home.assert_rejects(
            &sub.issue(params),
            &[&sub],
            "has a name that its authority may not certify: alice",
        );
    }
    // A name that it may certify does not carry the other along.
    let [_, _, mut both, _] = unlisted_forms();
    both.subject_alt_names.push(SanType::Rfc822Name("bob@visited.example".try_into().unwrap()));
    home.assert_rejects(&sub.issue(both), &[&sub], "whom the certificate does not name");

    let refused = home.lab.try_caliper("pki issue alice@home.example --dir sub");
    assert!(refused.stderr.contains("may certify only names in visited.example"), "{refused:?}");
    assert!(!home.lab.dir().join("sub/alice@home.example.key").exists());
}

#[test]
fn a_constraint_on_dns_names_alone_also_confines_user_names() {
    let (mut home, _) = with_subordinate("visited.example");
    let root = Holder::read(&home.lab, "users/ca");
    let confined_to = |domain: &str| {
        let permitted_subtrees = vec![GeneralSubtree::DnsName(domain.to_owned())];
        let constraints = NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() };
        root.issue(edited(for_authority(domain), |params| {
            params.name_constraints = Some(constraints)
        }))
    };
    let (theirs, ours) = (confined_to("visited.example"), confined_to("home.example"));
    home.assert_rejects(
        &theirs.issue(named("alice")),
        &[&theirs],
        "may not certify: alice@home.example",
    );
    home.assert_accepts(&ours.issue(named("alice")), &[&ours]);
}

#[test]
fn our_own_realms_authority_names_our_subscriber_in_every_form() {
    let (mut home, sub) = with_subordinate("home.example");
    home.lab.caliper("pki issue alice@home.example --dir sub");
    assert_eq!(home.log_in("sub/alice@home.example"), result::SUCCESS);
    for params in unlisted_forms() {
        home.assert_accepts(&sub.issue(params), &[&sub]);
    }
}

#[test]
fn an_issuer_needs_key_cert_sign_and_a_leaf_digital_signature() {
    let with_usage = |params, usage| edited(params, |params| params.key_usages = vec![usage]);
    let (lab, root) = (Lab::default(), Holder::root(for_authority("Root")));
    let unfit_root = Holder::root(with_usage(for_authority("Unfit"), KeyUsagePurpose::CrlSign));
    root.write(&lab, "users/ca", &[&unfit_root]);
    let mut home = Home::start(lab, "");
    let unfit = root.issue(with_usage(for_authority("Sub"), KeyUsagePurpose::DigitalSignature));
    home.assert_rejects(
        &unfit.issue(named("alice")),
        &[&unfit],
        "CN=Sub, whose certificate lacks the key usage keyCertSign",
    );
    home.assert_rejects(
        &unfit_root.issue(named("alice")),
        &[],
        "CN=Unfit, whose certificate lacks the key usage keyCertSign",
    );
    let [unfit, fit] = [KeyUsagePurpose::KeyAgreement, KeyUsagePurpose::DigitalSignature]
        .map(|usage| root.issue(with_usage(named("alice"), usage)));
    home.assert_rejects(&unfit, &[], "the peer's certificate lacks the key usage digitalSignature");
    home.assert_accepts(&fit, &[]);
}

#[test]
fn in_a_rollover_each_key_has_its_own_users_and_its_own_crl() {
    let lab = Lab::default();
    let keys = [(); 2].map(|()| Holder::root(for_authority("One name")));
    let revoked = keys.each_ref().map(|key| key.issue(named("alice")));
    keys[0].write(&lab, "users/ca", &[&keys[1]]);
    lab.write("old.crl", keys[0].crl(&[&revoked[0]]));
    lab.write("new.crl", keys[1].crl(&[&revoked[1]]));
    let mut home = Home::start(lab, ", crl = ['old.crl', 'new.crl']");
    for (key, revoked) in keys.iter().zip(&revoked) {
        home.assert_accepts(&key.issue(named("alice")), &[]);
        home.assert_rejects(revoked, &[], "the peer's certificate is revoked");
    }
}
