//! The peers of one route, and how they share its requests.

use serde::Deserialize;

use crate::peer::{PeerId, Peers, Target};

/// What keeps a request with one peer.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Hash)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Sticky {
    Session,
    User,
}

pub(super) struct Pool {
    pub targets: Vec<Target>,
    pub sticky: Option<Sticky>,
    members: Vec<Member>,
    /// The peer table's version when `members` was made.
    resolved_at: Option<u64>,
}

pub(super) struct Member {
    pub peer: PeerId,
    pub priority: u16,
    pub weight: i64,
    /// Its standing in the smooth weighted round robin.
    pub credit: i64,
    name_hash: u64,
}

impl Pool {
    pub fn new(targets: Vec<Target>, sticky: Option<Sticky>) -> Self {
        Self { targets, sticky, members: Vec::new(), resolved_at: None }
    }

    pub fn lists(&self, identity: &str) -> bool {
        self.targets.iter().any(|target| target.identity.matches(identity))
    }

    /// The peers that its targets name at present, by priority.
    #[inline]
    pub fn members(&mut self, peers: &Peers) -> &mut [Member] {
        if self.resolved_at != Some(peers.version) {
            self.resolve(peers);
        }
        &mut self.members
    }

    #[cold]
    fn resolve(&mut self, peers: &Peers) {
        let credits: foldhash::HashMap<_, _> =
            self.members.drain(..).map(|member| (member.peer, member.credit)).collect();
        let mut seen = foldhash::HashSet::default();
        for target in &self.targets {
            for peer in peers.matching(&target.identity).filter(|peer| seen.insert(*peer)) {
                let credit = credits.get(&peer).copied().unwrap_or(0);
                let name_hash = stable_hash(peers.all[peer].identity.as_bytes());
                self.members.push(Member {
                    peer,
                    priority: target.priority,
                    weight: target.weight.into(),
                    credit,
                    name_hash,
                });
            }
        }
        self.members.sort_by_key(|member| member.priority);
        self.resolved_at = Some(peers.version);
    }
}

impl Member {
    /// Weighted rendezvous hashing: the highest claim wins. Every broker works out the same
    /// claims, and a peer's leaving moves only the sessions that it had won.
    pub fn claim_on(&self, key: u64) -> f64 {
        let uniform = ((mix(key ^ self.name_hash) >> 11) as f64 + 0.5) / (1u64 << 53) as f64;
        self.weight as f64 / -uniform.ln()
    }
}

/// FNV-1a. Brokers of different releases must agree, which no hashing crate promises.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
    mix(bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3)
    }))
}

/// SplitMix64's finaliser.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}
