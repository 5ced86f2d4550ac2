//! Certificates from an LDAP directory: RFC 4523.

use std::time::Duration;

use anyhow::Context;
use ldap3::{LdapConnAsync, Scope, SearchEntry, SearchOptions, ldap_escape};
use serde::Deserialize;

use crate::x509::Cert;

const PATIENCE: Duration = Duration::from_secs(2);
const MAX_CERTIFICATES: usize = 8;
const ATTRIBUTES: [&str; 2] = ["userCertificate;binary", "cACertificate;binary"];

/// It is read anonymously and in the clear, since each certificate is validated anyway.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Directory {
    pub url: String,
    pub base: String,
}

impl Directory {
    /// Those of the entries whose `cn` is `host`.
    pub async fn certificates_of(&self, host: &str) -> anyhow::Result<Vec<Cert>> {
        // The library panics on an entry that it cannot read, which a task of its own contains.
        let mut search = tokio::task::JoinSet::new();
        search.spawn(self.clone().search(format!("(cn={})", ldap_escape(host))));
        let found = async {
            tokio::time::timeout(PATIENCE, search.join_next()).await?.context("no result")??
        };
        found.await.with_context(|| format!("the directory {} cannot be searched", self.url))
    }

    async fn search(self, filter: String) -> anyhow::Result<Vec<Cert>> {
        let (connection, mut ldap) = LdapConnAsync::new(&self.url).await?;
        let search = async {
            let ldap =
                ldap.with_search_options(SearchOptions::new().sizelimit(MAX_CERTIFICATES as i32));
            ldap.search(&self.base, Scope::Subtree, &filter, ATTRIBUTES).await?.success()
        };
        let (entries, _) = tokio::select! {
            found = search => found?,
            ended = connection.drive() => return ended.map(|()| Vec::new()).map_err(Into::into),
        };
        let values = entries
            .into_iter()
            .flat_map(|entry| SearchEntry::construct(entry).bin_attrs.into_values());
        Ok(values
            .flatten()
            .filter_map(|der| Cert::parse(&der).ok())
            .take(MAX_CERTIFICATES)
            .collect())
    }
}
