//! The mobile node's side of a registration: RFC 5944 section 3.6 and RFC 3957 section 3.

use std::net::{Ipv4Addr, SocketAddr};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    Algorithm, Association, CHAP_SPI, DECAPSULATES, Extensions, Key, KeyReply, Kind, Replay, Reply,
    Request, chap_authenticator, code, derive_key, new_spi, timestamp,
};

/// A key is not used for a request that may arrive after its end.
const KEY_MARGIN: SignedDuration = SignedDuration::from_secs(1);

/// The security association with the home server.
pub(crate) struct Credentials {
    pub nai: String,
    pub spi: u32,
    pub algorithm: Algorithm,
    pub key: Key,
}

pub(crate) struct Wish {
    /// A foreign agent or, for a co-located node, its home agent.
    pub agent: SocketAddr,
    pub is_co_located: bool,
    pub care_of: Ipv4Addr,
    pub lifetime: u16,
    pub flags: u8,
}

/// What lasts from one registration to the next. `caliper mip register --state` stores it.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Memory {
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    /// The NAIs of the home agent and the home server.
    names: [Option<String>; 2],
    home: Option<Derived>,
    replay: Replay,
    /// Of the home agent's last reply.
    identification: u64,
    foreign: Option<(SocketAddr, Derived)>,
    challenge: Option<(SocketAddr, String)>,
}

#[derive(Clone, Deserialize, Serialize)]
struct Derived {
    spi_in: u32,
    spi_out: u32,
    algorithm: Algorithm,
    /// The key itself is made anew, so that nothing here is secret.
    nonce: String,
    expires: Timestamp,
}

impl Memory {
    pub fn new(home_address: Ipv4Addr, home_agent: Ipv4Addr) -> Self {
        Self {
            home_address,
            home_agent,
            names: [None, None],
            home: None,
            replay: Replay::default(),
            identification: 0,
            foreign: None,
            challenge: None,
        }
    }
}

/// A reply that has been verified as far as it can be.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Verdict {
    /// The foreign agent's own, if it has added one to the home agent's.
    pub code: u8,
    pub lifetime: u16,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    /// Whether the request was for the home server to judge.
    pub asked_home_server: bool,
    /// The agents whose authenticator we have checked.
    pub verified: Vec<&'static str>,
    pub key_lifetime: Option<u32>,
}

pub(crate) struct MobileNode {
    pub credentials: Credentials,
    pub wish: Wish,
    pub memory: Memory,
    /// What the home agent's clock is ahead by, in the format of a timestamp.
    clock_offset: u64,
    last: Option<Sent>,
}

struct Sent {
    identification: u64,
    /// The offset that it was made with, so that a repeated denial corrects the clock only once.
    clock_offset: u64,
    /// The SPIs that we have asked for, if we have asked for keys.
    spis: Option<[u32; 2]>,
}

impl MobileNode {
    pub fn new(credentials: Credentials, wish: Wish, memory: Memory) -> Self {
        Self { credentials, wish, memory, clock_offset: 0, last: None }
    }

    /// The next request asks the home server for new ones.
    pub fn forget_keys(&mut self) {
        (self.memory.home, self.memory.foreign) = (None, None);
    }

    fn association(&self, derived: &Derived) -> Association {
        let (Credentials { nai, key, .. }, nonce) =
            (&self.credentials, hex::decode(&derived.nonce).unwrap_or_default());
        let Derived { spi_in, spi_out, algorithm, .. } = *derived;
        Association { spi_in, spi_out, algorithm, key: derive_key(key, &nonce, nai.as_bytes()) }
    }

    /// With the home agent, and with the foreign agent unless there is none.
    fn keys(&self) -> Option<(&Derived, Option<&Derived>)> {
        let foreign = self.memory.foreign.as_ref().filter(|(agent, _)| *agent == self.wish.agent);
        let foreign = if self.wish.is_co_located { None } else { Some(&foreign?.1) };
        Some((self.memory.home.as_ref()?, foreign))
    }

    /// Each is a new one, as section 3.6.3 has it for timestamps.
    pub fn request(&mut self, now: Timestamp) -> Vec<u8> {
        let Self { credentials, wish, memory, .. } = &*self;
        let keys = self.keys().filter(|(home, foreign)| {
            [*home].into_iter().chain(*foreign).all(|key| now + KEY_MARGIN < key.expires)
        });
        let identification = match (keys, memory.replay) {
            (Some(_), Replay::Nonces) => {
                memory.identification & !0 << 32 | u64::from(fastrand::u32(..))
            }
            _ => timestamp(now).wrapping_add(self.clock_offset),
        };
        let mut out = Request {
            flags: wish.flags | if wish.is_co_located { DECAPSULATES } else { 0 },
            lifetime: wish.lifetime,
            home_address: memory.home_address,
            home_agent: memory.home_agent,
            care_of: wish.care_of,
            identification,
            extensions: Extensions::default(),
        }
        .start();
        out.put(Kind::NAI, credentials.nai.as_bytes());
        let spis = keys.is_none().then(|| [new_spi(), new_spi()]);
        if let Some([home, foreign]) = spis {
            for (kind, name) in NAMES.into_iter().zip(&memory.names) {
                name.iter().for_each(|name| _ = out.put(kind, name.as_bytes()));
            }
            out.put(Kind::HOME_KEY_REQUEST, &home.to_be_bytes());
            if !wish.is_co_located {
                out.put(Kind::FOREIGN_KEY_REQUEST, &foreign.to_be_bytes());
            }
        }
        keys.iter().for_each(|(home, _)| _ = out.seal(Kind::MOBILE_HOME, &self.association(home)));
        let challenge = memory.challenge.as_ref().filter(|(agent, _)| *agent == wish.agent);
        let challenge = challenge.and_then(|(_, challenge)| hex::decode(challenge).ok());
        challenge.iter().for_each(|challenge| _ = out.put(Kind::CHALLENGE, challenge));
        let Credentials { spi, algorithm, key, .. } = credentials;
        match keys {
            Some((_, None)) => &mut out,
            Some((_, Some(foreign))) => out.seal(Kind::MOBILE_FOREIGN, &self.association(foreign)),
            None if *spi == CHAP_SPI => out.seal_with(Kind::MOBILE_AAA, CHAP_SPI, 16, |covered| {
                chap_authenticator(key, challenge.as_deref(), covered)
            }),
            None => {
                let (algorithm, key) = (*algorithm, Zeroizing::clone(key));
                out.seal(
                    Kind::MOBILE_AAA,
                    &Association { spi_in: 0, spi_out: *spi, algorithm, key },
                )
            }
        };
        self.last = Some(Sent { identification, clock_offset: self.clock_offset, spis });
        out.0
    }

    /// The error says why the datagram is to be dropped, and then nothing has changed.
    pub fn receive(&mut self, datagram: &[u8], now: Timestamp) -> Result<Verdict, String> {
        let reply = Reply::parse(datagram).map_err(|error| error.to_string())?;
        reply.extensions.check_known().map_err(|error| error.to_string())?;
        let sent = self.last.as_ref().filter(|sent| reply.answers(sent.identification));
        let Sent { identification, clock_offset, spis } =
            *sent.ok_or("it answers another request")?;
        let own_error = reply.extensions.get(Kind::FOREIGN_AGENT_ERROR).and_then(<[u8]>::first);
        let mut verdict = Verdict {
            code: own_error.copied().unwrap_or(reply.code),
            lifetime: reply.lifetime,
            home_address: reply.home_address,
            home_agent: reply.home_agent,
            asked_home_server: spis.is_some(),
            verified: Vec::new(),
            key_lifetime: None,
        };
        // A denial that comes before any key can have no authenticator.
        let is_keyless = spis.is_some() && reply.extensions.seal(Kind::MOBILE_HOME).is_none();
        if code::is_accepted(verdict.code)
            || !is_keyless && !code::is_from_foreign_agent(verdict.code)
        {
            self.verify(&reply, spis, &mut verdict, now)?;
        }
        if verdict.code == code::IDENTIFICATION_MISMATCH && !verdict.verified.is_empty() {
            let is_nonce = spis.is_none() && self.memory.replay == Replay::Nonces;
            let ahead = reply.identification.wrapping_sub(identification);
            self.clock_offset = clock_offset.wrapping_add(if is_nonce { 0 } else { ahead });
        }
        if let Some(challenge) = reply.extensions.get(Kind::CHALLENGE) {
            self.memory.challenge = Some((self.wish.agent, hex::encode(challenge)));
        }
        Ok(verdict)
    }

    fn verify(
        &mut self,
        reply: &Reply<'_>,
        spis: Option<[u32; 2]>,
        verdict: &mut Verdict,
        now: Timestamp,
    ) -> Result<(), String> {
        let is_accepted = code::is_accepted(verdict.code);
        let seal = reply.extensions.seal(Kind::MOBILE_HOME);
        let seal = seal.ok_or("it has no authenticator of the home agent")?;
        let offered = |kind, spi_in, owner: &str| {
            let offer = KeyReply::read(seal.earlier, kind)
                .ok_or_else(|| format!("it has no usable nonce for the {owner}'s key"))?;
            let KeyReply { agent_spi: spi_out, algorithm, lifetime, nonce, .. } = offer;
            let expires = now + SignedDuration::from_secs(lifetime.into());
            let derived =
                Derived { spi_in, spi_out, algorithm, nonce: hex::encode(nonce), expires };
            Ok::<_, String>((derived, offer))
        };
        let (mut replay, has_foreign) =
            (self.memory.replay, !self.wish.is_co_located && is_accepted);
        let (home, foreign) = match (spis, self.keys()) {
            (Some([home, foreign]), _) => {
                let (home, offer) = offered(Kind::HOME_KEY_REPLY, home, "home agent")?;
                (replay, verdict.key_lifetime) =
                    (offer.replay.unwrap_or(replay), Some(offer.lifetime));
                let foreign =
                    has_foreign.then(|| offered(Kind::FOREIGN_KEY_REPLY, foreign, "foreign agent"));
                (home, foreign.transpose()?.map(|(derived, _)| derived))
            }
            (None, keys) => {
                let (home, foreign) = keys.ok_or("its keys have been given up")?;
                (home.clone(), foreign.filter(|_| has_foreign).cloned())
            }
        };
        if !self.association(&home).has_made(&seal) {
            return Err("the home agent's authenticator is wrong".to_owned());
        }
        verdict.verified.push("home agent");
        if let Some(foreign) = &foreign {
            let seal = reply.extensions.seal(Kind::MOBILE_FOREIGN);
            if !seal.is_some_and(|seal| self.association(foreign).has_made(&seal)) {
                return Err("the foreign agent's authenticator is missing or wrong".to_owned());
            }
            verdict.verified.push("foreign agent");
        }
        let memory = &mut self.memory;
        if is_accepted || spis.is_none() {
            memory.identification = reply.identification;
        }
        if is_accepted {
            (memory.home_address, memory.home_agent) = (reply.home_address, reply.home_agent);
            (memory.home, memory.replay) = (Some(home), replay);
            memory.foreign = foreign.map(|foreign| (self.wish.agent, foreign));
            for (kind, name) in NAMES.into_iter().zip(&mut memory.names) {
                *name = seal.earlier.text(kind).map(str::to_owned).or(name.take());
            }
        }
        Ok(())
    }
}

const NAMES: [Kind; 2] = [Kind::HOME_AGENT_NAI, Kind::HOME_SERVER_NAI];
