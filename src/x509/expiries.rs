//! When the certificates and CRLs of a configuration's section run out.

use jiff::Timestamp;

use super::{Cert, Trust};

const NOTICE_SECONDS: i64 = 14 * 86_400;

/// For "cert", "ca" and "crl": when the first of that kind runs out.
#[derive(Clone, Default)]
pub(crate) struct Expiries(pub Vec<(&'static str, Timestamp)>);

impl Expiries {
    /// `own` are the certificates that we send.
    pub fn new<'a>(own: impl IntoIterator<Item = &'a Cert>, trust: &Trust) -> Self {
        let first = [
            ("cert", own.into_iter().map(Cert::expires).min()),
            ("ca", trust.authorities.iter().map(Cert::expires).min()),
            ("crl", trust.crls.iter().filter_map(|crl| crl.next_update).min()),
        ];
        Self(first.into_iter().filter_map(|(name, time)| Some((name, time?))).collect())
    }

    /// A CRL is short-lived, so it is mentioned only once it is stale.
    pub fn warnings(&self, section: &str) -> Vec<String> {
        let now = Timestamp::now();
        let warning = |&(file, time): &(&str, Timestamp)| match time.as_second() - now.as_second() {
            ..0 if file == "crl" => Some(format!(
                "a CRL of {section}.crl was due for renewal at {time}; it is still applied"
            )),
            ..0 => Some(format!("a certificate of {section}.{file} expired at {time}")),
            left if left < NOTICE_SECONDS && file != "crl" => {
                Some(format!("a certificate of {section}.{file} expires at {time}"))
            }
            _ => None,
        };
        self.0.iter().filter_map(warning).collect()
    }
}
