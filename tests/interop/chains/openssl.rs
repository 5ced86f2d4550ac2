//! Makes certificates and CRLs with the `openssl` command.

use std::collections::{BTreeMap, HashMap};
use std::process::Command;

use super::Position;
use crate::support::node::Lab;

/// What a certificate is to be like.
#[derive(Clone, Debug)]
pub struct Spec {
    pub subject: String,
    /// The subject as it is written in the certificates that this one issues, if that differs.
    pub subject_as_issuer: Option<String>,
    /// Tells the key from the others of its type.
    key_name: String,
    /// The options of `openssl genpkey`.
    pub key_type: &'static str,
    pub serial: u32,
    pub dates: (&'static str, &'static str),
    /// The options of `openssl ca` that choose the signature's algorithm.
    pub signature: &'static str,
    /// Whether the signature is made with a key that is not its issuer's.
    pub is_forged: bool,
    /// Without any, the certificate is of version 1.
    pub extensions: BTreeMap<&'static str, &'static str>,
    /// The name constraints of its issuer.
    pub issuers_constraints: Option<&'static str>,
    /// Whether the verifier also has an authority with this name and another key.
    pub has_twin: bool,
    pub is_revoked: bool,
    pub uses_crls: bool,
    /// The CRL that it signs.
    pub crl: CrlSpec,
}

#[derive(Clone, Debug)]
pub struct CrlSpec {
    pub is_published: bool,
    /// Further options of `openssl ca -gencrl`.
    pub options: &'static str,
    /// Without any, the CRL is of version 1.
    pub extensions: &'static str,
}

const SECTIONS: &str = "
[visited]
O = Visited
[other]
O = Other
[point]
fullname = URI:http://ca.example/1.crl
[authorities_only]
onlyCA = TRUE
[some_reasons]
onlysomereasons = keyCompromise
";

impl Spec {
    pub(super) fn usual(position: Position) -> Self {
        let (name, own): (_, &[_]) = match position {
            Position::Leaf => (
                "nas.visited.example",
                &[
                    ("basicConstraints", "CA:FALSE"),
                    ("keyUsage", "critical,digitalSignature"),
                    ("extendedKeyUsage", "serverAuth,clientAuth"),
                    (
                        "subjectAltName",
                        "DNS:nas.visited.example,email:alice@visited.example,IP:192.0.2.1",
                    ),
                ],
            ),
            Position::Intermediate | Position::Root => (
                if position == Position::Root { "Root" } else { "Sub" },
                &[
                    ("basicConstraints", "critical,CA:TRUE"),
                    ("keyUsage", "critical,keyCertSign,cRLSign"),
                ],
            ),
        };
        let ids = [("subjectKeyIdentifier", "hash"), ("authorityKeyIdentifier", "keyid")];
        Self {
            subject: format!("/O=Visited/CN={name}"),
            subject_as_issuer: None,
            key_name: name.to_owned(),
            key_type: "EC -pkeyopt ec_paramgen_curve:P-256",
            serial: 0x1000 + position as u32,
            dates: ("20200101000000Z", "20990101000000Z"),
            signature: "-md sha256",
            is_forged: false,
            extensions: own.iter().copied().chain(ids).collect(),
            issuers_constraints: None,
            has_twin: false,
            is_revoked: false,
            uses_crls: false,
            crl: CrlSpec {
                is_published: true,
                options: "",
                extensions: "authorityKeyIdentifier = keyid",
            },
        }
    }

    pub fn set(&mut self, extension: &'static str, value: &'static str) {
        self.extensions.insert(extension, value);
    }

    pub fn twin(&self) -> Option<Self> {
        self.has_twin.then(|| self.with_another_key())
    }

    fn with_another_key(&self) -> Self {
        Self {
            key_name: format!("other {}", self.key_name),
            serial: self.serial + 0x100,
            ..self.clone()
        }
    }
}

/// Runs the command in a lab, and makes each thing only once.
pub struct Openssl<'a> {
    pub lab: &'a Lab,
    /// The name of each file that has been made, by what it was made from.
    made: HashMap<String, String>,
}

impl<'a> Openssl<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        Self { lab, made: HashMap::new() }
    }

    /// Runs a line of the shell that begins with `openssl`. Gives its errors if it fails.
    pub fn try_run(&self, arguments: &str) -> Result<(), String> {
        let mut command = Command::new("sh");
        let output = command
            .args(["-c", &format!("exec openssl {arguments}")])
            .current_dir(self.lab.dir())
            .output()
            .unwrap();
        assert_ne!(output.status.code(), Some(127), "openssl is not installed");
        if output.status.success() {
            Ok(())
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into())
        }
    }

    pub fn run(&self, arguments: &str) {
        self.try_run(arguments).unwrap_or_else(|error| panic!("openssl {arguments}\n{error}"));
    }

    /// Gives the name of the file that these arguments make. `openssl ca` reads the other two.
    fn make(&mut self, arguments: &str, extensions: &str, index: &str) -> String {
        let (recipe, name) =
            ([arguments, extensions, index].join("\0"), format!("made-{}", self.made.len()));
        if !self.made.contains_key(&recipe) {
            let settings = "[ca]\ndefault_ca = it\n[it]\ndatabase = index\nserial = serial\nnew_certs_dir = .\npolicy = policy\n[policy]\nCN = optional";
            self.lab
                .write("ca.cnf", format!("{settings}\n{SECTIONS}\n[extensions]\n{extensions}\n"));
            self.lab.write("index", index);
            self.run(&format!("{arguments} -out {name}"));
        }
        self.made.entry(recipe).or_insert(name).clone()
    }

    fn key(&mut self, spec: &Spec) -> String {
        self.make(
            &format!("genpkey -algorithm {}", spec.key_type),
            &format!("# {}", spec.key_name),
            "",
        )
    }

    /// The options of `openssl ca` with which this authority signs.
    fn signing_as(&mut self, issuer: &Spec) -> String {
        let (key, subject) =
            (self.key(issuer), issuer.subject_as_issuer.as_ref().unwrap_or(&issuer.subject));
        let cert = self.make(&format!("req -x509 -key {key} -subj '{subject}'"), "", "");
        format!("ca -batch -config ca.cnf -cert {cert} -keyfile {key}")
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.lab.dir().join(file)).unwrap()
    }

    /// In PEM form.
    pub fn certificate(&mut self, spec: &Spec, issuer: &Spec) -> String {
        let key = self.key(spec);
        let request = self.make(&format!("req -new -key {key} -subj '{}'", spec.subject), "", "");
        let is_root = spec.key_name == issuer.key_name;
        let issuer = Spec {
            subject_as_issuer: issuer.subject_as_issuer.clone().filter(|_| !is_root),
            ..issuer.clone()
        };
        let signer =
            self.signing_as(&if spec.is_forged { issuer.with_another_key() } else { issuer });
        let extensions: String =
            spec.extensions.iter().map(|(name, value)| format!("{name} = {value}\n")).collect();
        let section = if extensions.is_empty() { "" } else { "-extensions extensions" };
        let (start, end) = spec.dates;
        self.lab.write("serial", format!("{:04X}\n", spec.serial));
        let arguments = format!(
            "{signer} -in {request} -notext -preserveDN -startdate {start} -enddate {end} {} {section}",
            spec.signature
        );
        let file = self.make(&arguments, &extensions, "");
        self.read(&file)
    }

    /// The CRL of `issuer` in PEM form, which lists `issued` if that is revoked.
    pub fn crl(&mut self, issuer: &Spec, issued: &Spec) -> String {
        let serial = if issued.is_revoked { issued.serial } else { 0x7777 };
        let index = format!("R\t20990101000000Z\t200101000000Z\t{serial:04X}\tunknown\t/CN=any\n");
        let CrlSpec { options, extensions, .. } = issuer.crl;
        let section = if extensions.is_empty() { "" } else { "-crlexts extensions" };
        let arguments = format!(
            "{} -gencrl -md sha256 -crldays 30 {options} {section}",
            self.signing_as(issuer)
        );
        let file = self.make(&arguments, extensions, &index);
        self.read(&file)
    }

    /// The CRL of an authority that has no part in any chain.
    pub fn unrelated_crl(&mut self) -> String {
        let stranger = Spec { subject: "/CN=Unrelated".to_owned(), ..Spec::usual(Position::Root) };
        self.crl(&stranger, &stranger)
    }
}
