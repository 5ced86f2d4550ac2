//! Reads a file of certificates, keys, CRLs or requests. Its contents tell its form, not its name.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use der::asn1::AnyRef;
use der::{Decode, Encode, Reader, SliceReader, Tag, Tagged};
use rustls::pki_types::PrivateKeyDer;
use x509_parser::prelude::{FromDer, X509CertificationRequest};
use zeroize::Zeroizing;

use super::{Cert, Crl, encrypted, pem};
use crate::secret::Secret;
use crate::text;

const MAX_FILE_SIZE: u64 = 64 << 20;
const PEM_LABELS: [&str; 13] = [
    "CERTIFICATE",
    "X509 CERTIFICATE",
    "TRUSTED CERTIFICATE",
    "X509 CRL",
    "CERTIFICATE REQUEST",
    "NEW CERTIFICATE REQUEST",
    "PKCS7",
    "CMS",
    "PKCS12",
    "PRIVATE KEY",
    "RSA PRIVATE KEY",
    "EC PRIVATE KEY",
    "ENCRYPTED PRIVATE KEY",
];

/// One thing in a file, in DER.
pub(crate) enum Item {
    Certificate(Vec<u8>),
    Crl(Vec<u8>),
    Request(Vec<u8>),
    Key(StoredKey),
}

/// A private key. It is decrypted only when it is needed.
pub(crate) struct StoredKey {
    bytes: Zeroizing<Vec<u8>>,
    encryption: Encryption,
}

enum Encryption {
    None,
    Pkcs8,
    Pem { dek_info: String },
}

/// The contents of a file in PEM, bare base64, DER, PKCS #7 or PKCS #12.
pub(crate) struct CertFile {
    path: PathBuf,
    password: Option<Secret>,
    pub items: Vec<Item>,
}

impl CertFile {
    pub fn read(path: &Path, password: Option<&Secret>) -> anyhow::Result<Self> {
        let bytes = Zeroizing::new(text::read_bytes(path, MAX_FILE_SIZE)?);
        Self::parse(path, &bytes, password)
    }

    /// `path` is only for messages.
    pub fn parse(path: &Path, bytes: &[u8], password: Option<&Secret>) -> anyhow::Result<Self> {
        let mut password = password.cloned();
        if let Some(password) = &mut password {
            password.resolve(0).with_context(|| format!("the password for {}", path.display()))?;
        }
        let mut file = Self { path: path.to_owned(), password, items: Vec::new() };
        file.add_bytes(bytes).with_context(|| path.display().to_string())?;
        Ok(file)
    }

    /// Gives at least one.
    pub fn certificates(&self) -> anyhow::Result<Vec<Cert>> {
        self.all_of("certificate", |item| match item {
            Item::Certificate(der) => Some(Cert::parse(der)),
            _ => None,
        })
    }

    /// Gives at least one.
    pub fn crls(&self) -> anyhow::Result<Vec<Crl>> {
        self.all_of("CRL", |item| match item {
            Item::Crl(der) => Some(Crl::parse(der)),
            _ => None,
        })
    }

    pub fn request(&self) -> anyhow::Result<Vec<u8>> {
        let mut all = self.all_of("certificate request", |item| match item {
            Item::Request(der) => Some(Ok(der.clone())),
            _ => None,
        })?;
        Ok(all.swap_remove(0))
    }

    pub fn has_key(&self) -> bool {
        self.items.iter().any(|item| matches!(item, Item::Key(_)))
    }

    /// Gives at least one, decrypted.
    pub fn keys(&self) -> anyhow::Result<Vec<Zeroizing<PrivateKeyDer<'static>>>> {
        self.all_of("private key", |item| match item {
            Item::Key(key) => Some(key.open(self.password())),
            _ => None,
        })
    }

    fn password(&self) -> Option<&str> {
        self.password.as_ref().map(Secret::expose)
    }

    fn all_of<T>(
        &self,
        kind: &str,
        read: impl Fn(&Item) -> Option<anyhow::Result<T>>,
    ) -> anyhow::Result<Vec<T>> {
        let path = self.path.display();
        let found: anyhow::Result<Vec<T>> = self.items.iter().filter_map(read).collect();
        let found = found.with_context(|| path.to_string())?;
        let instead = match self.items.first() {
            _ if !found.is_empty() => return Ok(found),
            None => bail!("{path} holds no {kind} in PEM, DER, PKCS #7 or PKCS #12 form"),
            Some(Item::Certificate(_)) => "a certificate",
            Some(Item::Crl(_)) => "a CRL",
            Some(Item::Request(_)) => "a certificate request",
            Some(Item::Key(_)) => "a private key",
        };
        bail!("{path} holds {instead}, but no {kind}")
    }

    fn add_bytes(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        match bytes {
            [0x30, 0x80, ..] => bail!(
                "it is in BER with indefinite lengths; `openssl pkcs12` or `openssl pkcs7` converts it to PEM"
            ),
            [0x30, 0x81..=0x84, ..] => return self.add_der(bytes),
            [0x30, _, 0x02 | 0x30, ..] if AnyRef::from_der(bytes).is_ok() => {
                return self.add_der(bytes);
            }
            [0xfe, 0xed, 0xfe, 0xed, ..] => {
                bail!("it is a Java key store; `keytool -importkeystore` converts it to PKCS #12")
            }
            _ => {}
        }
        // The comments around PEM blocks may be in any code page.
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        let text = Zeroizing::new(text);
        for block in pem::blocks(&text, |label| PEM_LABELS.contains(&label))? {
            if let Some(dek_info) = block.dek_info {
                self.add_key(&block.der, Encryption::Pem { dek_info: dek_info.to_owned() });
                continue;
            }
            ensure!(
                block.label != "TRUSTED CERTIFICATE" || AnyRef::from_der(&block.der).is_ok(),
                "a TRUSTED CERTIFICATE has OpenSSL's trust settings, which we cannot apply; `openssl x509` removes them"
            );
            self.add_der(&block.der).with_context(|| format!("its {}", block.label))?;
        }
        match pem::base64(text.lines()) {
            Some(der) if der.first() == Some(&0x30) => self.add_der(&der),
            _ => Ok(()),
        }
    }

    /// Adds the objects that follow each other in `der`.
    fn add_der(&mut self, mut der: &[u8]) -> anyhow::Result<()> {
        while !der.trim_ascii().is_empty() {
            let length =
                SliceReader::new(der).and_then(|mut reader| reader.tlv_bytes().map(<[u8]>::len));
            let (object, rest) = length
                .ok()
                .and_then(|length| der.split_at_checked(length))
                .context("its DER is cut short or damaged")?;
            self.add_object(object)?;
            der = rest;
        }
        Ok(())
    }

    /// The tags of an object's first fields tell what it is.
    fn add_object(&mut self, der: &[u8]) -> anyhow::Result<()> {
        let fields = Vec::<AnyRef<'_>>::from_der(der).ok().context("its DER is damaged")?;
        match fields.iter().map(Tagged::tag).collect::<Vec<_>>()[..] {
            [Tag::Sequence, Tag::Sequence, Tag::BitString] => self.add_signed(der),
            [Tag::Sequence, Tag::OctetString] => self.add_key(der, Encryption::Pkcs8),
            [Tag::Integer, Tag::Sequence, ..] if fields[0].value() == [3] => {
                let archive = encrypted::open_pkcs12(der, self.password())?;
                for bag in &archive.certs {
                    self.items.push(Item::Certificate(bag.cert.as_der().to_vec()));
                }
                for bag in &archive.keys {
                    self.add_key(bag.key.as_der(), Encryption::None);
                }
            }
            [Tag::Integer, ..] => self.add_key(der, Encryption::None),
            [Tag::ObjectIdentifier, _] => {
                self.add_pkcs7(fields[1]).context("its PKCS #7 cannot be read")?
            }
            _ => {}
        }
        Ok(())
    }

    /// What is neither a CRL nor a request is kept as a certificate, whose parser says what is wrong.
    fn add_signed(&mut self, der: &[u8]) {
        let kind = if x509_parser::parse_x509_certificate(der).is_ok() {
            Item::Certificate
        } else if x509_parser::parse_x509_crl(der).is_ok() {
            Item::Crl
        } else if X509CertificationRequest::from_der(der).is_ok() {
            Item::Request
        } else {
            Item::Certificate
        };
        self.items.push(kind(der.to_vec()));
    }

    /// Adds the certificates and CRLs of a SignedData, which are its only fields with context tags.
    fn add_pkcs7(&mut self, content: AnyRef<'_>) -> der::Result<()> {
        let fields = Vec::<AnyRef<'_>>::from_der(content.value())?;
        for set in fields.iter().filter(|field| field.tag().is_context_specific()) {
            let mut reader = SliceReader::new(set.value())?;
            while !reader.is_finished() {
                self.add_signed(&AnyRef::decode(&mut reader)?.to_der()?);
            }
        }
        Ok(())
    }

    fn add_key(&mut self, bytes: &[u8], encryption: Encryption) {
        self.items.push(Item::Key(StoredKey { bytes: Zeroizing::new(bytes.to_vec()), encryption }));
    }
}

impl StoredKey {
    fn open(&self, password: Option<&str>) -> anyhow::Result<Zeroizing<PrivateKeyDer<'static>>> {
        let der = match &self.encryption {
            Encryption::None => self.bytes.clone(),
            Encryption::Pkcs8 => encrypted::decrypt_pkcs8(&self.bytes, password)?,
            Encryption::Pem { dek_info } => {
                encrypted::decrypt_pem(&self.bytes, dek_info, password)?
            }
        };
        let key = PrivateKeyDer::try_from(&der[..])
            .map_err(|_| anyhow!("its key is none of PKCS #8, PKCS #1 and SEC 1"))?;
        Ok(Zeroizing::new(key.clone_key()))
    }
}
