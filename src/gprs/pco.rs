//! Protocol Configuration Options, TS 24.008 clause 10.5.6.3: the PAP of RFC 1334, the CHAP of
//! RFC 1994, and the IPCP of RFC 1332 and RFC 1877.

use std::net::{IpAddr, Ipv4Addr};

use super::counted;

use zeroize::Zeroizing;

use crate::ip::octets_of;

const PAP: u16 = 0xc023;
const CHAP: u16 = 0xc223;
const IPCP: u16 = 0x8021;
const DNS_V6: u16 = 0x0003;
const DNS_V4: u16 = 0x000d;

const CHALLENGE: u8 = 1;
const RESPONSE: u8 = 2;
const DIGEST_LEN: usize = 16;

const CONFIGURE_REQUEST: u8 = 1;
const ACK: u8 = 2;
const NAK: u8 = 3;
const REJECT: u8 = 4;
const IP_ADDRESS: u8 = 3;
const PRIMARY_DNS: u8 = 129;
const SECONDARY_DNS: u8 = 131;

const MAX_LEN: usize = 251;
const MAX_TEXT_LEN: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("the Protocol Configuration Options are cut short")]
    Cut,
    #[error("the PAP or CHAP packet is malformed")]
    Packet,
    #[error("the CHAP Response comes without its challenge")]
    NoChallenge,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Proof {
    Pap(Zeroizing<Vec<u8>>),
    Chap { identifier: u8, digest: [u8; DIGEST_LEN], challenge: Vec<u8> },
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Credentials {
    pub user: Vec<u8>,
    pub proof: Proof,
}

/// What a mobile has sent.
pub(crate) struct Options {
    pub credentials: Result<Option<Credentials>, Flaw>,
    /// The protocol, and the packet's identifier.
    authentication: Option<(u16, u8)>,
    /// An identifier, and the options.
    ipcp: Option<(u8, Vec<u8>)>,
    /// Its requests for name servers.
    containers: Vec<u16>,
}

/// A PPP packet: its code, identifier and data, and what follows it.
fn packet(entry: &[u8]) -> Option<(u8, u8, &[u8], &[u8])> {
    let &[code, identifier, high, low] = entry.first_chunk()?;
    let (whole, rest) = entry.split_at_checked(u16::from_be_bytes([high, low]).into())?;
    Some((code, identifier, whole.get(4..)?, rest))
}

fn pap(entry: &[u8]) -> Option<Credentials> {
    let (1, _, mut data, _) = packet(entry)? else { return None };
    Some(Credentials {
        user: counted(&mut data)?.into(),
        proof: Proof::Pap(counted(&mut data)?.to_vec().into()),
    })
}

/// `apart` is a challenge from outside the entry. docs/ggsn.md has the layouts.
fn chap(entry: &[u8], apart: Option<&[u8]>, may_be_inline: bool) -> Result<Credentials, Flaw> {
    let (_, identifier, mut name, mut trailer) = packet(entry).ok_or(Flaw::Packet)?;
    let (&digest, in_value) =
        counted(&mut name).and_then(<[u8]>::split_first_chunk).ok_or(Flaw::Packet)?;
    let found = [apart, counted(&mut trailer), Some(in_value)]
        .into_iter()
        .flatten()
        .find(|challenge| !challenge.is_empty());
    let challenge = found
        .or_else(|| may_be_inline.then(|| counted(&mut name))?)
        .filter(|challenge| !challenge.is_empty());
    Ok(Credentials {
        user: name.into(),
        proof: Proof::Chap {
            identifier,
            digest,
            challenge: challenge.ok_or(Flaw::NoChallenge)?.into(),
        },
    })
}

impl Options {
    /// `may_be_inline` allows a challenge between a Response's Value and its Name.
    pub fn parse(value: &[u8], may_be_inline: bool) -> Self {
        let mut options = Self {
            credentials: Ok(None),
            authentication: None,
            ipcp: None,
            containers: Vec::new(),
        };
        let (mut rest, mut proof, mut challenges) =
            (value.get(1..).unwrap_or_default(), None, Vec::new());
        while !rest.is_empty() {
            let id = rest.split_off(..2).and_then(|id| id.try_into().ok()).map(u16::from_be_bytes);
            let Some((id, entry)) = id.zip(counted(&mut rest)) else {
                options.credentials = Err(Flaw::Cut);
                break;
            };
            match (id, entry) {
                (CHAP, [CHALLENGE, ..]) => {
                    challenges.extend(packet(entry).and_then(|(_, identifier, mut data, _)| {
                        Some((identifier, counted(&mut data)?))
                    }))
                }
                (CHAP, [RESPONSE, identifier, ..]) if !matches!(proof, Some((CHAP, _))) => {
                    proof = Some((id, entry));
                    // No entry's id starts so.
                    if let Some(1..0x80) = rest.first() {
                        challenges
                            .extend(counted(&mut rest).map(|challenge| (*identifier, challenge)));
                    }
                }
                (PAP, _) if proof.is_none() => proof = Some((id, entry)),
                (IPCP, _) if options.ipcp.is_none() => {
                    options.ipcp = Some(match packet(entry) {
                        Some((CONFIGURE_REQUEST, identifier, data, _)) => (identifier, data.into()),
                        _ => (0, entry.into()),
                    })
                }
                (DNS_V4 | DNS_V6, _) if !options.containers.contains(&id) => {
                    options.containers.push(id)
                }
                _ => {}
            }
        }
        if let Some((protocol, entry)) = proof {
            let identifier = entry.get(1).copied().unwrap_or(0);
            let apart = challenges
                .iter()
                .find(|(theirs, _)| *theirs == identifier)
                .or(challenges.first())
                .map(|(_, challenge)| *challenge);
            options.authentication = Some((protocol, identifier));
            options.credentials = if protocol == PAP {
                pap(entry).ok_or(Flaw::Packet)
            } else {
                chap(entry, apart, may_be_inline)
            }
            .map(Some);
        }
        options
    }

    /// The answer for a context with this IPv4 address and these name servers.
    pub fn accept(&self, address: Option<Ipv4Addr>, name_servers: &[IpAddr]) -> Vec<u8> {
        let of_v4 =
            |index| name_servers.iter().filter(|server| server.is_ipv4()).nth(index).copied();
        let mut answer = self.answer(true, "AUTHENTICATION OK", |option| match option {
            IP_ADDRESS => address.map(IpAddr::from),
            PRIMARY_DNS => of_v4(0),
            SECONDARY_DNS => of_v4(1),
            _ => None,
        });
        for &id in &self.containers {
            name_servers
                .iter()
                .filter(|server| server.is_ipv4() == (id == DNS_V4))
                .take(2)
                .for_each(|server| add(&mut answer, id, &octets_of(*server)));
        }
        answer
    }

    pub fn refuse(&self, reason: &str) -> Vec<u8> {
        self.answer(false, &reason[..reason.floor_char_boundary(MAX_TEXT_LEN)], |_| None)
    }

    fn answer(
        &self,
        is_accepted: bool,
        text: &str,
        value_of: impl Fn(u8) -> Option<IpAddr>,
    ) -> Vec<u8> {
        let mut answer = vec![0x80];
        match self.authentication {
            Some((PAP, identifier)) => add_packet(
                &mut answer,
                (PAP, if is_accepted { 2 } else { 3 }, identifier),
                &[&[text.len() as u8], text.as_bytes()].concat(),
            ),
            Some((_, identifier)) => add_packet(
                &mut answer,
                (CHAP, if is_accepted { 3 } else { 4 }, identifier),
                text.as_bytes(),
            ),
            None => {}
        }
        let Some((identifier, wishes)) = &self.ipcp else { return answer };
        let (mut rest, mut verdicts) =
            (&wishes[..], [ACK, NAK, REJECT].map(|code| (code, Vec::new())));
        while let [kind, length @ 2..=255, ..] = *rest
            && let Some(option) = rest.split_off(..length.into())
        {
            match value_of(kind).filter(|_| length == 6).map(octets_of) {
                Some(ours) if ours == option[2..] => verdicts[0].1.extend(option),
                Some(ours) => verdicts[1].1.extend([&option[..2], &ours].concat()),
                None => verdicts[2].1.extend(option),
            }
        }
        for (code, options) in verdicts.iter().filter(|(_, options)| !options.is_empty()) {
            add_packet(&mut answer, (IPCP, *code, *identifier), options);
        }
        answer
    }
}

/// What does not fit is left out.
fn add(options: &mut Vec<u8>, id: u16, entry: &[u8]) {
    if options.len() + 3 + entry.len() <= MAX_LEN {
        options.extend([&id.to_be_bytes()[..], &[entry.len() as u8], entry].concat());
    }
}

fn add_packet(options: &mut Vec<u8>, (id, code, identifier): (u16, u8, u8), data: &[u8]) {
    add(
        options,
        id,
        &[&[code, identifier][..], &(data.len() as u16 + 4).to_be_bytes(), data].concat(),
    );
}

/// A mobile's, with PAP and a wish for any address.
pub(crate) fn with_password(user: &str, password: &str) -> Vec<u8> {
    let (mut options, fields) = (
        vec![0x80],
        [user, password].map(|field| [&[field.len() as u8], field.as_bytes()].concat()),
    );
    add_packet(&mut options, (PAP, 1, 1), &fields.concat());
    add_packet(&mut options, (IPCP, CONFIGURE_REQUEST, 1), &[IP_ADDRESS, 6, 0, 0, 0, 0]);
    options
}
