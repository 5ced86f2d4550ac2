//! What the targets in `tests/fuzz` run. Only tests and `cargo fuzz` build it.

use std::hint::black_box;
use std::path::Path;

use crate::diameter::framer::Framer;
use crate::diameter::{Header, Message, MessageBuilder, application, command, patch};
use crate::dictionary::{AvpTree, Dictionary, Secrets, Strictness, Traced};
use crate::eap::aka::{Card, Credential, Device, Memory};
use crate::eap::{self, Kind};
use crate::gprs::{gtp, pco, router};
use crate::home::import::{Import, Options};
use crate::home::subscriber::{self, Reader};
use crate::radius::translate::{write_attributes, write_avps};
use crate::radius::{Code, Packet, PacketBuilder, SharedSecret};
use crate::routing::rig::{self, Rig};
use crate::trace::{self, Entry, Seen, Sink};
use crate::{Config, cms, dhcp, home, mip, store, text};

/// Panics if the input shows a fault, and for an unknown target.
pub fn run(target: &str, bytes: &[u8]) {
    let with_text = |parse: fn(&str)| text::decode(bytes).iter().for_each(|text| parse(text));
    match target {
        "capture" if trace::capture::is_capture(bytes) => {
            drop(trace::capture::read(bytes, std::io::empty(), &mut Shown))
        }
        "capture" => {}
        "cms" => cms::fuzz(bytes),
        "configuration" => with_text(configuration),
        "diameter" => framed(bytes).iter().for_each(diameter),
        "dictionary" => dictionary(bytes),
        "eap" => conversation(bytes),
        "mobile" => mobile(bytes),
        "pasted" => with_text(pasted),
        "radius" => radius(bytes),
        "relay" => framed(bytes).into_iter().for_each(relay),
        "subscribers" => with_text(subscribers),
        _ => panic!("there is no target {target}"),
    }
}

/// Shows each message as `caliper trace` would.
struct Shown;

impl Sink for Shown {
    fn message(&mut self, seen: Seen<'_>) -> anyhow::Result<()> {
        let entry = Entry::new(&seen, Dictionary::builtin(), Secrets::Hidden);
        black_box((serde_json::to_string(&entry)?, entry.masked_bytes(), entry.result()));
        Ok(())
    }

    fn note(&mut self, _: Option<u64>, _: String) {}
}

fn show(protocol: trace::Protocol, bytes: &[u8]) {
    let end = trace::End { name: "a".into(), address: None };
    let (from, to, bytes) = (end.clone(), end, bytes.into());
    let seen =
        Seen { time: None, frame: None, from, to, link: 0, protocol, is_decrypted: false, bytes };
    Shown.message(seen).unwrap();
}

/// With the length put right, as only such a message passes the framer.
fn framed(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut framer = Framer::new(256);
    bytes
        .chunks(1 + bytes.len() % 61)
        .for_each(|piece| framer.feed(piece, |frame| _ = black_box(frame)));
    let mut bytes = bytes.get(..bytes.len() / 4 * 4).filter(|bytes| bytes.len() >= 20)?.to_vec();
    bytes[0] = 1;
    patch::length(&mut bytes);
    Some(bytes)
}

fn diameter(bytes: impl AsRef<[u8]>) {
    let (bytes, dictionary) = (bytes.as_ref(), Dictionary::builtin());
    show(trace::Protocol::Diameter, bytes);
    let strictness = Strictness { max_avps: 10_000, max_nesting: 16, check_m_bit: true };
    if let Err(refusal) = dictionary.validate(bytes, strictness) {
        let answer = dictionary.refuse(bytes, &rig::peer(rig::US, &[]).origin, &refusal);
        Message::parse(answer.into_bytes()).unwrap();
    }
    let Ok(message) = Message::parse(bytes.to_vec()) else { return };
    assert!(!dictionary.describe(&message).contains('\x1b'));
    let secret = SharedSecret::of_tls();
    for code in [Code::ACCESS_REQUEST, Code::ACCESS_ACCEPT, Code::ACCOUNTING_REQUEST] {
        let mut packet = PacketBuilder::request(code, 0, &secret);
        if write_attributes(message.avps(), dictionary, |_| true, &mut packet).is_ok() {
            packet.finish().iter().for_each(|packet| _ = Packet::parse(packet).unwrap());
        }
    }
}

/// As a request, as an answer and as a first message, at a proxy that hides its members.
fn relay(mut bytes: Vec<u8>) {
    const SETUP: &str = r#"
        [[route]]
        realm = "*"
        action = "proxy"
        peers = ["a.home.example"]
        [[member]]
        name = "visited"
        realms = ["*.example"]
        peers = ["*.visited.example"]
        roams_with = ["*"]
        hide_with_key = "a key of some length"
        [[member]]
        name = "home"
        realms = ["home.example"]
        peers = ["*.home.example"]
        roams_with = ["*"]
        hide_with_key = "another key of some length""#;
    let mut rig = Rig::relay(SETUP);
    let [nas, server] = [rig.let_in(rig::NAS), rig.reach(rig::A, &[application::RELAY])];
    rig.send(nas, &rig::aar(&[]));
    let pending = rig.one_sent(server);
    rig.router.receive(nas, &bytes);
    rig.router.accepted(rig::connection(), &bytes);
    if !Header::of(&bytes).is_request() {
        bytes[5..20].copy_from_slice(&pending.as_bytes()[5..20]);
    }
    rig.router.receive(server, &bytes);
    rig.advance(0.1);
    // This parses all that we would send.
    black_box([nas, server].map(|link| rig.sent(link)));
}

fn radius(bytes: &[u8]) {
    let mut bytes = bytes.to_vec();
    let length = (bytes.len() as u16).to_be_bytes();
    bytes.iter_mut().skip(2).zip(length).for_each(|(byte, right)| *byte = right);
    let (Ok(packet), secret) = (Packet::parse(&bytes), SharedSecret::of_tls()) else { return };
    show(trace::Protocol::Radius, &bytes);
    let _ = secret.cipher_of(packet).verify(packet);
    for command in [command::AA, command::DIAMETER_EAP, command::ACCOUNTING] {
        let mut message = MessageBuilder::request(command, 0);
        if write_avps(
            packet,
            secret.cipher_of(packet),
            Dictionary::builtin(),
            |_, _| true,
            &mut message,
        )
        .is_ok()
        {
            diameter(message.build().unwrap().as_bytes());
        }
    }
}

/// The first byte picks the method. Each packet then follows two bytes of its length.
fn conversation(bytes: &[u8]) {
    let Some((choice, mut rest)) = bytes.split_first() else { return };
    let kinds = [
        Kind::Md5,
        Kind::Gtc,
        Kind::Otp,
        Kind::Tls,
        Kind::Ttls,
        Kind::Peap,
        Kind::Aka,
        Kind::AkaPrime,
    ];
    let kind = kinds[usize::from(choice % 8)];
    let is_inside = choice & 8 != 0 && matches!(kind, Kind::Ttls | Kind::Peap);
    let mut peer =
        if is_inside { eap::rig::Peer::in_tunnel(kind) } else { eap::rig::Peer::new(kind) };
    let credential = match choice & 8 {
        0 => Credential::Card(Card::of_key(&[1; 32])),
        _ => Credential::Password([1; 32].into()),
    };
    let mut device = Device::new(("001010", "a.example"), None, credential, Memory::default());
    while let Some((length, after)) = rest.split_first_chunk() {
        let data;
        (data, rest) =
            after.split_at(after.len().min(usize::from(u16::from_be_bytes(*length) % 1024)));
        if is_inside {
            drop(peer.tunnel(data))
        } else {
            peer.respond(data)
        }
        let length = (5 + data.len() as u16).to_be_bytes();
        drop(device.respond(&[&[1, 0], &length[..], &[kind as u8], data].concat(), 0));
        assert!(device.trust.is_none());
    }
}

/// Mobile IP, GTP with its options and solicitations, and DHCP.
fn mobile(bytes: &[u8]) {
    let request = mip::Request::parse(bytes).map(|request| request.extensions);
    if let Ok(extensions) = request.or(mip::Reply::parse(bytes).map(|reply| reply.extensions)) {
        assert!(bytes.starts_with(extensions.end_to_end()));
        assert!(
            extensions.seal(mip::Kind::MOBILE_AAA).is_none_or(|seal| seal.end() <= bytes.len())
        );
        black_box((
            mip::KeyReply::read(extensions, mip::Kind::HOME_KEY_REPLY),
            extensions.names().count(),
        ));
    }
    let message = gtp::Message::parse(bytes).ok();
    let elements = message.map(|message| message.elements().unwrap_or_else(|(_, some)| some));
    for value in
        elements.iter().flat_map(|all| (0..=255).filter_map(|kind| all.get(kind))).chain([bytes])
    {
        black_box((
            gtp::apn(value),
            gtp::digits(value),
            gtp::EndUserAddress::parse(value),
            router::solicitor(value),
        ));
        for options in [false, true].map(|may_be_inline| pco::Options::parse(value, may_be_inline))
        {
            assert!(options.refuse("no").len() <= 251);
            assert!(
                options.accept(Some([10, 0, 0, 1].into()), &[[10, 0, 0, 2].into()]).len() <= 251
            );
        }
    }
    dhcp::fuzz(bytes);
}

fn dictionary(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("dictionary");
    std::fs::write(&path, bytes).unwrap();
    drop(Dictionary::with_files(&[path]));
}

fn configuration(text: &str) {
    drop(store::PostgresUrl::parse(text, Path::new("")));
    if let Ok(Config(settings)) = text.parse() {
        drop(settings.regime(&[], Dictionary::builtin()));
        drop(
            settings
                .home
                .as_ref()
                .map(|home| home::Policy::new(home, &settings.node.realm, Dictionary::builtin())),
        );
    }
}

/// A hex dump, the AVPs of `caliper send`, and a line for `--replay`.
fn pasted(text: &str) {
    let (dictionary, mut avps) = (Dictionary::builtin(), AvpTree::default());
    drop(trace::hex_dump::read(text, &mut Shown));
    text.lines().for_each(|line| drop(avps.add(line, dictionary)));
    let mut message = MessageBuilder::request(command::AA, 1);
    avps.write(&mut message);
    drop(message.build());
    drop(serde_json::from_str::<Traced>(text).map(|traced| traced.rebuild(dictionary)));
}

fn subscribers(text: &str) {
    let (settings, dictionary) = (home::HomeSettings::default(), Dictionary::builtin());
    let policy =
        home::Policy::new(&settings, &"home.example".parse().unwrap(), dictionary).ok().unwrap();
    let reader = Reader { policy: &policy, dictionary };
    drop(Import::parse(text, &reader, Options::default(), &|_| {}));
    for (field, _) in subscriber::Field::ALL {
        drop(reader.set(field, &mut store::Subscriber::default(), text));
    }
}

#[test]
fn the_seeds_and_all_past_findings_pass() {
    let cases = include_str!("../tests/fixtures/fuzz-cases.txt")
        .lines()
        .filter(|line| !line.starts_with('#'));
    for (target, digits) in cases.map(|line| line.split_once(' ').unwrap()) {
        run(target, &hex::decode(digits).unwrap());
    }
}
