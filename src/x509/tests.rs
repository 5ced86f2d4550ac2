//! The reader of files, and hostile input. `tests/node/` has the validator's verdicts.

use std::sync::LazyLock;

use jiff::Timestamp;
use proptest::prelude::*;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, GeneralSubtree, IsCa, KeyPair,
    NameConstraints,
};

use super::*;

/// A leaf, and the authority with name constraints that has issued it.
static CHAIN: LazyLock<[Cert; 2]> = LazyLock::new(|| {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, "CA");
    let permitted_subtrees = vec![GeneralSubtree::DnsName("example".into())];
    params.name_constraints =
        Some(NameConstraints { permitted_subtrees, excluded_subtrees: vec![] });
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let names = ["a.example", "*.b.example", "*.example", "192.0.2.1"].map(str::to_owned);
    let leaf =
        CertificateParams::new(names).unwrap().signed_by(&KeyPair::generate().unwrap(), &authority);
    [leaf.unwrap().der(), authority.der()].map(|der| Cert::parse(der).unwrap())
});

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Cert>, String> {
    let file = CertFile::parse("file".as_ref(), bytes.as_ref(), None);
    file.and_then(|file| file.certificates()).map_err(|error| format!("{error:#}"))
}

#[test]
fn a_chain_is_read_however_it_was_joined_pasted_or_saved() {
    let [leaf, authority] = CHAIN.each_ref().map(Cert::to_pem);
    let both = format!("{leaf}{authority}");
    let utf16: Vec<_> =
        format!("\u{feff}{both}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let forms: [Vec<u8>; 11] = [
        format!("{}{authority}", leaf.trim_end()).into(),
        format!("\u{feff}{leaf}\u{feff}{authority}").into(),
        both.replace('\n', "\r\n").into(),
        both.replace('\n', "\r").into(),
        both.replace('\n', " ").into(),
        both.replace('\n', "\\n").into(),
        both.replace('\n', "  \n\t").into(),
        format!("0 s:CN=a\n{leaf}-----BEGIN DH PARAMETERS-----\n?\n-----END DH PARAMETERS-----\n{authority}").into(),
        [b"friendlyName: Zo\xeb\n", both.as_bytes()].concat(),
        utf16,
        [&CHAIN[0].der()[..], CHAIN[1].der(), b"\r\n"].concat(),
    ];
    for form in forms {
        assert_eq!(read(&form), Ok(CHAIN.to_vec()), "{}", form.escape_ascii());
    }
    assert_eq!(read(data_encoding::BASE64_MIME.encode(CHAIN[0].der())), Ok(CHAIN[..1].to_vec()));
}

#[test]
fn a_certificate_that_is_commented_out_is_not_read() {
    let [leaf, authority] = CHAIN.each_ref().map(Cert::to_pem);
    assert_eq!(read(format!("# {authority}{leaf}")), Ok(CHAIN[..1].to_vec()));
}

#[test]
fn a_damaged_or_mistaken_file_is_refused_with_its_cause() {
    let (leaf, key) = (CHAIN[0].to_pem(), KeyPair::generate().unwrap());
    let cases: [(Vec<u8>, &str); 7] = [
        (format!("\n{}\n{leaf}", &leaf[..200]).into(), "the CERTIFICATE at line 2 is cut short"),
        (leaf.replacen("MII", "M?I", 1).into(), "the CERTIFICATE at line 1 is damaged"),
        (CHAIN[0].der()[..200].into(), "its DER is cut short"),
        (key.serialize_pem().into(), "file holds a private key, but no certificate"),
        (key.serialize_der(), "file holds a private key, but no certificate"),
        ("<html>404</html>".into(), "file holds no certificate in PEM, DER"),
        (b"\xfe\xed\xfe\xed\0\0\0\x02".into(), "it is a Java key store"),
    ];
    for (bytes, cause) in cases {
        let error = read(bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_wildcard_stands_for_one_label_and_an_address_only_for_itself() {
    let names = HostNames::new(&CHAIN[0], false);
    for host in ["a.example", "A.Example.", "x.b.example", "192.0.2.1"] {
        assert_eq!(names.check(host), Ok(()));
    }
    for host in
        ["b.example", "x.y.b.example", "*.b.example", ".b.example", "c.example", "192.0.2.2", ""]
    {
        assert!(names.check(host).is_err(), "{host}");
    }
}

proptest! {
    #[test]
    fn a_changed_certificate_is_never_accepted_and_nothing_panics(at: prop::sample::Index, change in 1..=255u8) {
        let changed = CHAIN.each_ref().map(|cert| {
            let mut der = cert.der().to_vec();
            *at.get_mut(&mut der) ^= change;
            read(der).unwrap_or_default()
        });
        let validate = |leaf: &Cert, authorities: &[Cert]| {
            let purpose = Purpose::EapPeer { realm: "example".into() };
            Trust::new(authorities.to_vec(), Vec::new()).validate(leaf, &[], &purpose, Timestamp::now())
        };
        prop_assert!(validate(&CHAIN[0], &CHAIN[1..]).is_ok());
        prop_assert!(changed[0].iter().all(|leaf| validate(leaf, &CHAIN[1..]).is_err()));
        drop(validate(&CHAIN[0], &changed[1]));
    }
}
