//! Names of hosts, realms and users. Host and realm names compare without regard to case.

use std::fmt;
use std::str::FromStr;

pub(crate) const MAX_NAME_LEN: usize = 255;

/// What we take from the wire as a DiameterIdentity. Deployed names stray from DNS syntax.
pub(crate) fn is_identity(name: &str) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic())
}

/// Labels of letters, digits, hyphens and underscores.
pub(crate) fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.len() <= MAX_NAME_LEN && name.split('.').all(is_label)
}

/// The realm that is assumed for a host: its name without the first label.
pub(crate) fn likely_realm(host: &str) -> &str {
    host.split_once('.').map_or(host, |(_, rest)| rest)
}

/// Splits a Network Access Identifier into user and realm: RFC 7542 section 2.2.
pub(crate) fn split_nai(nai: &str) -> (&str, Option<&str>) {
    nai.rsplit_once('@').map_or((nai, None), |(user, realm)| (user, Some(realm)))
}

/// Turns `next.example!user@here.example` into `user@next.example`, and gives that realm too:
/// RFC 5729 section 4.4.
pub(crate) fn undecorate(nai: &str) -> Option<(String, String)> {
    let (realm, user) = split_nai(nai).0.split_once('!').filter(|_| nai.len() <= MAX_NAME_LEN)?;
    (is_host_name(realm) && realm.contains('.'))
        .then(|| (format!("{user}@{realm}"), realm.to_owned()))
}

/// A host or realm name from a configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name(String);

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_host_name(text) {
            return Ok(Self(text.to_owned()));
        }
        Err(format!("{text:?} is not a host or realm name (ASCII labels joined by dots)"))
    }
}

impl std::ops::Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A name, `*.suffix` for every name below the suffix, or `*` for all. Kept in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Pattern(String);

impl Pattern {
    pub fn any() -> Self {
        Self("*".to_owned())
    }

    /// The names under it; a wildcard has those already.
    pub fn below(&self) -> Self {
        self.exact().map_or(self.clone(), |name| Self(format!("*.{name}")))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The one name that it matches, unless it is a wildcard.
    pub fn exact(&self) -> Option<&str> {
        (!self.0.starts_with('*')).then_some(&self.0)
    }

    pub fn any_matches(patterns: &[Self], name: &str) -> bool {
        patterns.iter().any(|pattern| pattern.matches(name))
    }

    pub fn matches(&self, name: &str) -> bool {
        let Some(suffix) = self.0.strip_prefix('*') else {
            return name.eq_ignore_ascii_case(&self.0);
        };
        name.len() > suffix.len()
            && name.as_bytes()[name.len() - suffix.len()..].eq_ignore_ascii_case(suffix.as_bytes())
    }
}

impl From<Name> for Pattern {
    fn from(name: Name) -> Self {
        Self(name.0.to_ascii_lowercase())
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "*" || is_host_name(text.strip_prefix("*.").unwrap_or(text)) {
            return Ok(Self(text.to_ascii_lowercase()));
        }
        Err(format!("{text:?} is not a name, \"*.suffix\" or \"*\""))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::text::deserialize_from_str!(Name, Pattern);

/// Most names fit in the table itself, which saves a large one a cache miss on each lookup.
type ShortKey = smallvec::SmallVec<[u8; 40]>;

/// Values filed under patterns, found by name.
pub(crate) struct PatternMap<T> {
    exact: foldhash::HashMap<ShortKey, T>,
    /// Under what follows the star: ".suffix", or nothing.
    wildcards: foldhash::HashMap<ShortKey, T>,
}

impl<T> Default for PatternMap<T> {
    fn default() -> Self {
        Self { exact: Default::default(), wildcards: Default::default() }
    }
}

impl<T: Default> PatternMap<T> {
    pub fn entry(&mut self, pattern: &Pattern) -> &mut T {
        match pattern.0.strip_prefix('*') {
            Some(suffix) => self.wildcards.entry(suffix.as_bytes().into()).or_default(),
            None => self.exact.entry(pattern.0.as_bytes().into()).or_default(),
        }
    }

    /// The first result of `choose`, trying the patterns that match from most to least specific.
    #[inline(always)]
    pub fn find<R>(&self, name: &[u8], choose: impl Fn(&T) -> Option<R>) -> Option<R> {
        // Most names arrive in lower case already.
        self.exact.get(name).and_then(&choose).or_else(|| self.search(name, choose))
    }

    #[inline(never)]
    fn search<R>(&self, name: &[u8], choose: impl Fn(&T) -> Option<R>) -> Option<R> {
        with_lower_case(name, |name| {
            let dots = (1..name.len()).filter(|&at| name[at] == b'.');
            let wildcards = dots.chain([name.len()]).map(|at| self.wildcards.get(&name[at..]));
            [self.exact.get(name)].into_iter().chain(wildcards).flatten().find_map(choose)
        })
    }
}

/// Gives nothing for what is too long to be a name.
pub(crate) fn with_lower_case<R>(name: &[u8], then: impl FnOnce(&[u8]) -> Option<R>) -> Option<R> {
    let mut buffer = [0; MAX_NAME_LEN];
    let lower = buffer.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    then(lower)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_pattern_wins() {
        let mut map = PatternMap::<&str>::default();
        for pattern in ["*", "*.example", "*.Home.example", "home.example"] {
            *map.entry(&pattern.parse().unwrap()) = pattern;
        }
        let find = |name: &str| map.find(name.as_bytes(), |found| Some(*found));
        assert_eq!(find("HOME.example"), Some("home.example"));
        assert_eq!(find("a.b.home.EXAMPLE"), Some("*.Home.example"));
        assert_eq!(find("myhome.example"), Some("*.example"));
        assert_eq!(find("example"), Some("*"));
        assert_eq!(find(&"a".repeat(256)), None);
    }

    #[test]
    fn a_wildcard_needs_a_whole_label_before_its_suffix() {
        let pattern: Pattern = "*.visited.example".parse().unwrap();
        assert!(pattern.matches("NAS.Visited.example"));
        for other in ["visited.example", ".visited.example", "nas.unvisited.example"] {
            assert!(!pattern.matches(other), "{other}");
        }
        assert!("nas*.example".parse::<Pattern>().is_err());
    }
}
