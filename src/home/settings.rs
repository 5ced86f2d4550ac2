//! `[home]`, and the policy that is made of it.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use foldhash::HashMap;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::eap::EapSettings;
use super::mip::MipSettings;
use super::outcome::Failure;
use super::pools::{Pool, PoolSettings, Usage, fixed_prefixes};
use super::reply::Reply;
use super::swx::HssSettings;
use crate::diameter::name::{Name, Pattern};
use crate::diameter::result;
use crate::dictionary::{Dictionary, Refusal};
use crate::secret::Secret;
use crate::store::{Location, PostgresUrl, Subscriber, Tables};
use crate::text::{self, duration, one_or_many};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HomeSettings {
    /// A PostgreSQL URL, which may hold a password.
    pub store: Option<Secret>,
    #[serde(deserialize_with = "duration")]
    pub session_timeout: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    pub authorization_lifetime: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    pub grace: Duration,
    #[serde(deserialize_with = "duration")]
    pub interim_interval: Option<Duration>,
    pub throttle: ThrottleSettings,
    pub default_profile: Option<String>,
    #[serde(rename = "profile")]
    pub profiles: Vec<ProfileSettings>,
    pub eap: Option<EapSettings>,
    pub hss: Option<HssSettings>,
    pub mip: Option<MipSettings>,
    #[serde(rename = "pool")]
    pub pools: Vec<PoolSettings>,
    /// Those whose requests name an address only as a wish.
    #[serde(deserialize_with = "one_or_many")]
    pub hint_clients: Vec<Pattern>,
    pub dhcp_relay: Option<crate::dhcp::Address>,
}

impl Default for HomeSettings {
    fn default() -> Self {
        Self {
            store: None,
            session_timeout: None,
            authorization_lifetime: None,
            grace: Duration::from_secs(60),
            interim_interval: None,
            throttle: ThrottleSettings::default(),
            default_profile: None,
            profiles: Vec::new(),
            eap: None,
            hss: None,
            mip: None,
            pools: Vec::new(),
            hint_clients: Vec::new(),
            dhcp_relay: None,
        }
    }
}

impl HomeSettings {
    /// Paths in the URL are relative to `folder`.
    pub fn location(&self, state_dir: &Path, folder: &Path) -> anyhow::Result<Location> {
        let Some(mut url) = self.store.clone() else {
            return Ok(Location::Sqlite(state_dir.to_owned()));
        };
        let parsed = url.resolve(1).and_then(|()| PostgresUrl::parse(url.expose(), folder));
        Ok(Location::Postgres(Box::new(parsed.context("home.store")?)))
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ThrottleSettings {
    /// Wrong passwords in a row, after which there is one try in each `pause`. 0 for no limit.
    pub failures: u32,
    #[serde(deserialize_with = "duration")]
    pub pause: Duration,
    /// Of a device without a SIM, in a minute. 0 for no limit.
    pub exchanges: u32,
}

impl Default for ThrottleSettings {
    fn default() -> Self {
        Self { failures: 10, pause: Duration::from_secs(30), exchanges: 20 }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ProfileSettings {
    pub name: String,
    pub max_sessions: Option<NonZeroU32>,
    #[serde(default)]
    reply: BTreeMap<String, Values>,
}

#[derive(Clone, Deserialize)]
struct Values(#[serde(deserialize_with = "one_or_many")] Vec<String>);

/// One may be a Tunnel-Password.
impl std::fmt::Debug for Values {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(hidden)")
    }
}

#[derive(Default)]
pub(super) struct Profile {
    pub max_sessions: Option<u32>,
    pub reply: Zeroizing<Vec<u8>>,
}

impl Profile {
    /// How many sessions a subscriber with this profile may have at once.
    pub fn cap_of(&self, subscriber: &Subscriber) -> Option<u32> {
        subscriber.max_sessions.or(self.max_sessions)
    }
}

/// What a reload swaps.
pub(crate) struct Policy {
    pub(super) settings: HomeSettings,
    pub(super) realm: Name,
    /// Under an empty name, that of the subscribers who name none.
    profiles: HashMap<String, Profile>,
    pub(super) pools: Vec<Pool>,
}

impl Policy {
    /// The error gives the key within `[home]`, and what is wrong with it.
    pub fn new(
        settings: &HomeSettings,
        realm: &Name,
        dictionary: &Dictionary,
    ) -> Result<Self, (String, String)> {
        let mut profiles = HashMap::default();
        for (index, ProfileSettings { name, max_sessions, reply: given }) in
            settings.profiles.iter().enumerate()
        {
            let wrong = |key: &str, problem: &str| {
                (format!("profile.{index}.{key}"), format!("[[home.profile]] {name:?}: {problem}"))
            };
            if name.is_empty() || name.trim() != name || name.contains(char::is_control) {
                return Err(wrong("name", "a name is printable text with no space around it"));
            }
            let mut reply = Reply::new(dictionary);
            for (attribute, value) in given.iter().flat_map(|(attribute, values)| {
                values.0.iter().map(move |value| (attribute, value))
            }) {
                reply
                    .add(attribute, value)
                    .map_err(|problem| wrong(&format!("reply.{attribute}"), &problem))?;
            }
            let (avps, address) = reply.finish().map_err(|problem| wrong("reply", &problem))?;
            if address.is_some() || avps.iter().any(|avps| fixed_prefixes(avps).next().is_some()) {
                return Err(wrong("reply", "a fixed address or prefix belongs to one subscriber"));
            }
            let profile = || Profile {
                max_sessions: max_sessions.map(u32::from),
                reply: avps.clone().unwrap_or_default(),
            };
            if profiles.insert(name.clone(), profile()).is_some() {
                return Err(wrong("name", "it is there twice"));
            }
            profiles.extend(
                (settings.default_profile.as_ref() == Some(name))
                    .then(|| (String::new(), profile())),
            );
        }
        profiles.entry(String::new()).or_default();
        let pools = Pool::all_of(&settings.pools, settings.dhcp_relay.is_some()).map_err(
            |(index, (key, problem))| {
                (
                    format!("pool.{index}.{key}"),
                    format!("[[home.pool]] {:?}: {problem}", settings.pools[index].name),
                )
            },
        )?;
        let policy = Self { settings: settings.clone(), realm: realm.clone(), profiles, pools };
        let default = settings.default_profile.as_deref();
        default
            .map_or(Ok(()), |name| policy.check_profile(name))
            .map_err(|problem| ("default_profile".to_owned(), problem))?;
        Ok(policy)
    }

    pub(super) fn has_hss(&self) -> bool {
        self.settings.eap.as_ref().is_some_and(|eap| eap.hss.is_some())
    }

    /// `None` if it names one that there is no longer.
    pub(super) fn profile_of(&self, subscriber: &Subscriber) -> Option<&Profile> {
        self.profiles.get(subscriber.profile.as_deref().unwrap_or_default())
    }

    pub(super) fn check_profile(&self, name: &str) -> Result<(), String> {
        if self.profiles.contains_key(name) {
            return Ok(());
        }
        Err(there_is_no(
            "profile",
            name,
            self.settings.profiles.iter().map(|profile| &*profile.name),
        ))
    }

    pub(super) fn pool_of(&self, subscriber: &Subscriber) -> Result<Option<&Pool>, Failure> {
        let Some(name) = &subscriber.pool else { return Ok(None) };
        let missing = || {
            Failure::keeping_back(
                Refusal::new(result::AUTHORIZATION_REJECTED, "authorisation failed"),
                "the subscriber's pool is not in the configuration",
            )
        };
        self.pools.iter().find(|pool| pool.name == *name).map(Some).ok_or_else(missing)
    }

    /// Subscribers may be imported before there is any pool.
    pub fn check_pool(&self, name: &str) -> Result<(), String> {
        let known = || self.pools.iter().map(|pool| &*pool.name);
        match self.pools.is_empty() || known().any(|known| known == name) {
            true => Ok(()),
            false => Err(there_is_no("pool", name, known())),
        }
    }

    /// A prefix among reply attributes must not be one that a pool may give to another.
    pub(super) fn check_prefixes(&self, reply: &[u8]) -> Result<(), String> {
        fixed_prefixes(reply).try_for_each(|prefix| self.check_outside_pools(prefix))
    }

    pub fn check_outside_pools(&self, prefix: ipnet::IpNet) -> Result<(), String> {
        let pool = self.pools.iter().find(|pool| pool.overlaps(prefix));
        pool.map_or(Ok(()), |pool| {
            Err(format!("{prefix} is in the pool {:?}, which must exclude it", pool.name))
        })
    }

    pub fn pool_usage(&self, tables: &Tables<'_>, now: i64) -> anyhow::Result<Vec<Usage>> {
        Ok(self
            .pools
            .iter()
            .map(|pool| pool.usage(tables, now))
            .collect::<anyhow::Result<Vec<_>>>()?
            .concat())
    }

    pub(super) fn capped_profiles(&self) -> Vec<&str> {
        let capped = self.profiles.iter().filter(|(_, profile)| profile.max_sessions.is_some());
        let mut names: Vec<_> = capped.map(|(name, _)| &**name).collect();
        names.sort_unstable();
        names
    }
}

fn there_is_no<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let hint = text::nearest(name, known)
        .map(|nearest| format!("; the nearest is {nearest}"))
        .unwrap_or_default();
    format!("there is no [[home.{kind}]] \"{}\"{hint}", text::Printable::of(name))
}
