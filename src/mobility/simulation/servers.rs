//! The scripted home servers of both realms, which know what they have granted and been told.

use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use jiff::Timestamp;

use super::REALMS;
use super::agents::{Agent, HOME_AGENT};
use crate::diameter::values::accounting_record_type::START_RECORD;
use crate::diameter::values::mip_algorithm_type::HMAC_SHA_1;
use crate::diameter::{Message, MessageBuilder, avp, command, result};
use crate::dictionary::{Dictionary, Origin};
use crate::mip::avps::feature;
use crate::mip::{Algorithm, Association, Key, Kind, Replay, Request, derive_key};
use crate::mobility::Clock;
use crate::random;
use crate::routing::rig;

pub const AAA_SPI: u32 = 4097;
/// Of an authorisation and its keys, in seconds.
pub const LIFETIME: u32 = 30;
/// An agent counts the lifetime from when the grant arrives, which is at most this much later.
const LONGEST_DELAY: Duration = Duration::from_secs(5);

pub fn key_of(nai: &str) -> Key {
    format!("{nai:>20}").into_bytes().into()
}

pub fn origin_of(realm: &str) -> Origin {
    rig::peer(&format!("server.{realm}"), &[]).origin
}

/// Begins the answer of the server that a request is for.
pub fn answer(request: &Message, code: u32) -> MessageBuilder {
    let origin = origin_of(request.get(avp::DESTINATION_REALM).unwrap());
    Dictionary::builtin().answer(request.as_bytes(), &origin, code)
}

/// The records of one run of a session.
#[derive(Default)]
struct Run {
    session_id: String,
    has_start: bool,
    /// The Acct-Session-Time of its Stop.
    seconds: Option<u32>,
}

#[derive(Default)]
pub struct Servers {
    /// An address of the other realm, which the guests' server gives out in that realm's name.
    pub guests_server_claims: Option<Ipv4Addr>,
    /// Whether it gives the foreign agent another FA-HA key than the home agent.
    pub guests_server_mixes_up_keys: bool,
    /// By agent and NAI.
    granted_until: HashMap<(usize, String), Timestamp>,
    /// By NAI, the Session-Id of its HARs. An STR ends it.
    home_sessions: HashMap<String, String>,
    /// By agent and Acct-Session-Id.
    runs: HashMap<(usize, Vec<u8>), Run>,
    terminated: HashSet<(usize, String)>,
}

/// What the mobile node makes a key of, and that key.
fn new_key(nai: &str) -> ([u8; 16], Key) {
    let nonce = random::bytes();
    (nonce, derive_key(&key_of(nai), &nonce, nai.as_bytes()))
}

impl Servers {
    pub fn granted_until(&self, agent: usize, nai: &str) -> Option<Timestamp> {
        self.granted_until.get(&(agent, nai.to_owned())).copied()
    }

    pub fn serve(
        &mut self,
        agent: usize,
        request: &Message,
        home_agent: &mut Agent,
        clock: Clock,
    ) -> Message {
        let session_id = request.get(avp::SESSION_ID).unwrap().to_owned();
        let nai = request.get(avp::USER_NAME).unwrap();
        match request.header().command {
            command::AA_MOBILE_NODE => {
                return self.authorize(agent, request, home_agent, clock).build().unwrap();
            }
            command::ACCOUNTING => {
                let id = request.get(avp::ACCT_SESSION_ID).unwrap().to_vec();
                let run =
                    self.runs.entry((agent, id)).or_insert(Run { session_id, ..Run::default() });
                if request.get(avp::ACCOUNTING_RECORD_TYPE) == Some(START_RECORD) {
                    run.has_start = true;
                } else {
                    let seconds = request.get(avp::ACCT_SESSION_TIME).unwrap();
                    assert_eq!(*run.seconds.get_or_insert(seconds), seconds, "it has two Stops");
                }
            }
            _ => {
                if self.home_sessions.get(nai) == Some(&session_id) {
                    self.home_sessions.remove(nai);
                }
                self.terminated.insert((agent, session_id));
            }
        }
        answer(request, result::SUCCESS).build().unwrap()
    }

    fn authorize(
        &mut self,
        agent: usize,
        amr: &Message,
        home_agent: &mut Agent,
        clock: Clock,
    ) -> MessageBuilder {
        let (nai, bytes) =
            (amr.get(avp::USER_NAME).unwrap(), amr.get(avp::MIP_REG_REQUEST).unwrap());
        let registration = Request::parse(bytes).unwrap();
        let association = Association {
            spi_in: AAA_SPI,
            spi_out: 0,
            algorithm: Algorithm::HmacSha1,
            key: key_of(nai),
        };
        if !association.has_made(&registration.extensions.seal(Kind::MOBILE_AAA).unwrap()) {
            return answer(amr, result::AUTHENTICATION_REJECTED);
        }
        let until = clock.date + Duration::from_secs(LIFETIME.into()) + LONGEST_DELAY;
        for agent in [agent, HOME_AGENT] {
            self.granted_until.insert((agent, nai.to_owned()), until);
        }
        let realm = REALMS.iter().position(|realm| nai.ends_with(realm)).unwrap();
        let own_address = (realm == 0).then(|| Ipv4Addr::new(10, 1, 0, nai.as_bytes()[2]));
        if agent != HOME_AGENT {
            return self.ask_home_agent(amr, realm, own_address, home_agent);
        }
        let claimed = self.guests_server_claims.filter(|_| realm == 1);
        let origin = origin_of(REALMS[if claimed.is_some() { 0 } else { realm }]);
        let mut ama = Dictionary::builtin().answer(amr.as_bytes(), &origin, result::SUCCESS);
        write_for_home_agent(nai, own_address.or(claimed), &mut ama);
        ama
    }

    fn ask_home_agent(
        &mut self,
        amr: &Message,
        realm: usize,
        address: Option<Ipv4Addr>,
        home_agent: &mut Agent,
    ) -> MessageBuilder {
        let (nai, features) =
            (amr.get(avp::USER_NAME).unwrap(), amr.get(avp::MIP_FEATURE_VECTOR).unwrap());
        let new_id = || hex::encode(random::bytes::<8>());
        let session_id = self.home_sessions.entry(nai.to_owned()).or_insert_with(new_id);
        let ((nonce, mobile_key), agents_key) = (new_key(nai), random::bytes::<20>());
        let mut har = home_agent.request(realm, command::HOME_AGENT_MIP, session_id);
        har.put(avp::AUTH_SESSION_STATE, 0)
            .put(avp::USER_NAME, nai)
            .put(avp::MIP_FEATURE_VECTOR, features)
            .put(avp::MIP_REG_REQUEST, amr.get(avp::MIP_REG_REQUEST).unwrap());
        write_for_home_agent(nai, address, &mut har);
        har.group(avp::MIP_MN_TO_FA_MSA, |msa| {
            msa.put(avp::MIP_MN_AAA_SPI, AAA_SPI)
                .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
                .put(avp::MIP_NONCE, &nonce);
        });
        let is_mixed_up = realm == 1 && self.guests_server_mixes_up_keys;
        let wants_agents_key = features & feature::FA_HA_KEY != 0;
        if wants_agents_key && !is_mixed_up {
            har.group(avp::MIP_HA_TO_FA_MSA, |msa| {
                msa.put(avp::MIP_HA_TO_FA_SPI, amr.get(avp::MIP_HA_TO_FA_SPI).unwrap())
                    .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
                    .put(avp::MIP_SESSION_KEY, &agents_key);
            });
        }

        let haa = home_agent.ask(realm, har);
        let mut ama = answer(amr, haa.result_code().unwrap());
        for copied in [avp::MIP_REG_REPLY.id(), avp::ACCT_MULTI_SESSION_ID.id()] {
            if let Some(avp) = haa.avps().first(copied) {
                ama.copy(avp);
            }
        }
        ama.put(avp::AUTHORIZATION_LIFETIME, LIFETIME).put(avp::MIP_MSA_LIFETIME, LIFETIME);
        let registration = Request::parse(amr.get(avp::MIP_REG_REQUEST).unwrap()).unwrap();
        let mobile_spi = registration.extensions.spi(Kind::FOREIGN_KEY_REQUEST);
        let agents_spi = haa.get(avp::MIP_FA_TO_HA_SPI).or(is_mixed_up.then_some(999));
        for (msa, spi_key, spi, key) in [
            (avp::MIP_FA_TO_MN_MSA, avp::MIP_FA_TO_MN_SPI, mobile_spi, &mobile_key[..]),
            (avp::MIP_FA_TO_HA_MSA, avp::MIP_FA_TO_HA_SPI, agents_spi, &agents_key[..]),
        ] {
            let Some(spi) = spi else { continue };
            ama.group(msa, |msa| {
                msa.put(spi_key, spi)
                    .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
                    .put(avp::MIP_SESSION_KEY, key);
            });
        }
        ama
    }

    /// Once all has ended: each session that had a binding has its records and its STR.
    pub fn check_reports(&self, bound: &HashSet<(usize, String)>) {
        let mut reported = HashSet::new();
        for ((agent, _), Run { session_id, has_start, seconds }) in &self.runs {
            assert!(*has_start && seconds.is_some(), "{session_id} lacks its Start or its Stop");
            reported.insert((*agent, session_id.clone()));
        }
        assert_eq!(bound.difference(&reported).next(), None, "a session has no records");
        assert_eq!(reported.difference(&self.terminated).next(), None, "a session has no STR");
    }
}

/// The lifetimes, the address and the MN-HA key, for a HAR or for a co-located node's AMA.
fn write_for_home_agent(nai: &str, address: Option<Ipv4Addr>, grant: &mut MessageBuilder) {
    let ((nonce, key), replay) = (new_key(nai), Replay::Timestamps.number());
    grant.put(avp::AUTHORIZATION_LIFETIME, LIFETIME).put(avp::MIP_MSA_LIFETIME, LIFETIME);
    if let Some(address) = address {
        grant.put(avp::MIP_MOBILE_NODE_ADDRESS, address.into());
    }
    grant.group(avp::MIP_MN_TO_HA_MSA, |msa| {
        msa.put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
            .put(avp::MIP_REPLAY_MODE, replay)
            .put(avp::MIP_NONCE, &nonce);
    });
    grant.group(avp::MIP_HA_TO_MN_MSA, |msa| {
        msa.put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
            .put(avp::MIP_REPLAY_MODE, replay)
            .put(avp::MIP_SESSION_KEY, &key);
    });
}
