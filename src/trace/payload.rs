//! What the EAP, Mobile IP and CMS payloads of AVPs say, short of any secret.

use crate::cms;
use crate::diameter::avp;
use crate::dictionary::Field;
use crate::mip::{self, Extensions, Kind};
use crate::x509::Cert;

type Facts = Vec<(&'static str, String)>;

pub(super) fn open(field: &mut Field<'_>) {
    let reading = match field.id {
        id if id.vendor != 0 || !(300..500).contains(&id.code) => return,
        id if [avp::EAP_PAYLOAD.id(), avp::EAP_REISSUED_PAYLOAD.id()].contains(&id) => {
            Ok(eap(field.data))
        }
        id if id == avp::MIP_REG_REQUEST.id() => registration(field.data).map_err(Into::into),
        id if id == avp::MIP_REG_REPLY.id() => registration_reply(field.data).map_err(Into::into),
        id if id == avp::AAA_NODE_CERT.id() => {
            Cert::parse(field.data).map(|cert| certificate(&cert))
        }
        id => cms::outline(id, field.data),
    };
    field.decoded = reading.unwrap_or_else(|error| vec![("error", format!("{error:#}"))]);
}

const IDENTITY: u8 = 1;
const NOTIFICATION: u8 = 2;
const NAK: u8 = 3;

fn eap_method(number: u8) -> String {
    let names = [
        (IDENTITY, "Identity"),
        (NOTIFICATION, "Notification"),
        (NAK, "Nak"),
        (4, "MD5-Challenge"),
        (5, "One-Time Password"),
        (6, "Generic Token Card"),
        (13, "TLS"),
        (18, "SIM"),
        (21, "TTLS"),
        (23, "AKA"),
        (25, "PEAP"),
        (26, "MSCHAPv2"),
        (43, "FAST"),
        (50, "AKA'"),
        (52, "pwd"),
        (55, "TEAP"),
        (254, "Expanded"),
        (255, "Experimental"),
    ];
    names
        .iter()
        .find(|(known, _)| *known == number)
        .map_or(format!("type {number}"), |(_, name)| (*name).to_owned())
}

/// How much of its start [`eap`] reads.
pub(super) fn harmless_in_eap(packet: &[u8]) -> usize {
    packet.len().min(match packet.get(4) {
        Some(&(IDENTITY | NOTIFICATION | NAK)) => usize::MAX,
        Some(13 | 18 | 21 | 23 | 25 | 50) => 6,
        _ => 5,
    })
}

/// RFC 3748 section 4.
pub(super) fn eap(packet: &[u8]) -> Facts {
    let [code, id, high, low, ..] = *packet else {
        return vec![if packet.is_empty() {
            ("eap", "Start".to_owned())
        } else {
            ("error", "it has no whole header".to_owned())
        }];
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    let name = ["Request", "Response", "Success", "Failure"].get(usize::from(code.wrapping_sub(1)));
    let mut facts = vec![
        ("eap", name.map_or(format!("code {code}"), |name| (*name).to_owned())),
        ("identifier", id.to_string()),
    ];
    let Some(whole) = packet.get(..length) else {
        facts.push(("error", format!("it has {} of its {length} octets", packet.len())));
        return facts;
    };
    let Some([kind, data @ ..]) = whole.get(4..).filter(|_| code <= 2) else { return facts };
    facts.push(("method", eap_method(*kind)));
    facts.extend(match (*kind, data) {
        (_, []) => None,
        (IDENTITY, _) => Some(("identity", String::from_utf8_lossy(data).into_owned())),
        (NOTIFICATION, _) => Some(("text", String::from_utf8_lossy(data).into_owned())),
        (NAK, _) => Some((
            "wanted",
            data.iter().take(16).copied().map(eap_method).collect::<Vec<_>>().join(", "),
        )),
        (13 | 21 | 25, [flags, records @ ..]) => Some((
            "tls",
            match flags {
                _ if flags & 0x20 != 0 => "start".to_owned(),
                _ if records.is_empty() => "acknowledgement".to_owned(),
                _ => format!(
                    "{} octets{}",
                    records.len(),
                    if flags & 0x40 != 0 { ", with more to come" } else { "" }
                ),
            },
        )),
        (18 | 23 | 50, [subtype, ..]) => Some((
            "subtype",
            match subtype {
                1 | 11 => "Challenge",
                2 => "Authentication-Reject",
                4 => "Synchronization-Failure",
                5 => "Identity",
                10 => "Start",
                12 => "Notification",
                13 => "Reauthentication",
                14 => "Client-Error",
                _ => "unknown",
            }
            .to_owned(),
        )),
        _ => None,
    });
    facts
}

fn registration(bytes: &[u8]) -> Result<Facts, mip::Malformed> {
    let request = mip::Request::parse(bytes)?;
    let first = ("care_of_address", request.care_of.to_string());
    Ok(of_mobile_ip(
        first,
        request.lifetime,
        [request.home_address, request.home_agent],
        request.extensions,
    ))
}

fn registration_reply(bytes: &[u8]) -> Result<Facts, mip::Malformed> {
    let reply = mip::Reply::parse(bytes)?;
    let first = ("code", format!("{}, {}", reply.code, mip::code::meaning(reply.code)));
    Ok(of_mobile_ip(
        first,
        reply.lifetime,
        [reply.home_address, reply.home_agent],
        reply.extensions,
    ))
}

fn of_mobile_ip(
    first: (&'static str, String),
    lifetime: u16,
    [address, agent]: [std::net::Ipv4Addr; 2],
    extensions: Extensions<'_>,
) -> Facts {
    let mut facts = vec![
        first,
        ("lifetime", lifetime.to_string()),
        ("home_address", address.to_string()),
        ("home_agent", agent.to_string()),
    ];
    facts.extend(extensions.text(Kind::NAI).map(|nai| ("nai", nai.to_owned())));
    facts.push(("extensions", extensions.names().take(32).collect::<Vec<_>>().join(", ")));
    facts
}

fn certificate(cert: &Cert) -> Facts {
    vec![
        ("names", cert.names().join(", ")),
        ("issuer", cert.issuer().to_string()),
        ("expires", cert.expires().to_string()),
    ]
}
