//! A router with its sockets and its clock replaced by the test.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use serde::Deserialize;

use crate::diameter::{
    Flags, Header, Message, MessageBuilder, application, avp, command, framer, patch, result,
};
use crate::dictionary::{AvpTree, Dictionary, Origin};
use crate::peer::{
    ApplicationId, Dial, Limits, LinkId, Local, PeerSettings, PeerStatus, Roster, Timers,
};
use crate::policy::overload::OverloadSettings;
use crate::policy::{Consortium, Hiding, MemberSettings};
use crate::routing::{
    Application, Applications, Intake, Regime, Reply, ReplySink, RouteSettings, Router, Routes,
};
use crate::transport::{Certificate, ConnectionInfo, Protocol};
use crate::x509::{Cert, CertPath};

pub const US: &str = "relay.broker.example";
pub const NAS: &str = "nas.visited.example";
pub const A: &str = "a.home.example";
pub const B: &str = "b.home.example";
pub const C: &str = "c.home.example";

/// Access servers that dial us, and three servers that we dial.
pub const PEERS: &str = r#"
peer = [
    { identity = "*.visited.example", plain_from = ["127.0.0.1"] },
    { identity = "a.home.example", connect = "tcp://127.0.0.1:1" },
    { identity = "b.home.example", connect = "tcp://127.0.0.1:2" },
    { identity = "c.home.example", connect = "tcp://127.0.0.1:3" },
]
"#;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Setup {
    #[serde(default, deserialize_with = "ApplicationId::list")]
    applications: Vec<ApplicationId>,
    peer: Vec<PeerSettings>,
    route: Vec<RouteSettings>,
    timers: Timers,
    limits: Limits,
    member: Vec<MemberSettings>,
    overload: OverloadSettings,
    follow_redirects: Option<bool>,
}

/// `setup` is TOML, as in a configuration.
fn regime(identity: &str, setup: &str) -> Regime {
    let setup: Setup = toml::from_str(setup).unwrap();
    let mut local = peer(identity, &[application::RELAY]);
    if !setup.applications.is_empty() {
        local.applications = setup.applications;
    }
    Regime {
        routes: Routes::new(&setup.route, &setup.peer, Dictionary::builtin()).unwrap(),
        consortium: Consortium::new(&setup.member),
        hiding: Hiding::new(&setup.member, [&local.origin.host, &local.origin.realm]),
        roster: Roster {
            local,
            entries: setup.peer,
            timers: setup.timers,
            limits: setup.limits,
            membership: MemberSettings::index_of_peers(&setup.member),
        },
        overload: setup.overload,
        foreign_server: None,
        key_paths: None,
        follow_redirects: setup.follow_redirects.unwrap_or(true),
        check_m_bit: true,
        max_discovered: 3,
    }
}

pub struct Rig {
    pub router: Router,
    pub dials: Vec<Dial>,
    replies: mpsc::Receiver<Reply>,
    now: Instant,
}

pub fn connection() -> ConnectionInfo {
    ConnectionInfo {
        protocol: Protocol::Tcp,
        reorders: false,
        message_size: usize::MAX,
        local: vec![[127, 0, 0, 9].into()],
        remote: ([127, 0, 0, 1], 9).into(),
        certificate: None,
        own_expiry: None,
        verified_with: 0,
    }
}

/// Under TLS, with a certificate for these names.
pub fn certified(names: &[&str]) -> ConnectionInfo {
    let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
    let certificate = rcgen::generate_simple_self_signed(names).unwrap().cert.der().clone();
    let path = CertPath::unverified(Cert::parse(&certificate).unwrap());
    ConnectionInfo {
        certificate: Some(Certificate::new(path, connection().remote.ip(), false)),
        ..connection()
    }
}

/// A scripted peer.
pub fn peer(identity: &str, applications: &[u32]) -> Local {
    let realm = identity.split_once('.').unwrap().1;
    Local {
        origin: Origin { host: identity.parse().unwrap(), realm: realm.parse().unwrap() },
        applications: applications.iter().copied().map(ApplicationId::auth).collect(),
        addresses: Vec::new(),
        state_id: 0,
    }
}

/// A request from the access server, as `caliper send` takes it; for home.example by default.
pub fn request(command: &str, application: u32, avps: &[&str]) -> Message {
    let dictionary = Dictionary::builtin();
    let mut draft = dictionary.draft(command, Some(application)).unwrap();
    avps.iter().for_each(|avp| draft.avps.add(avp, dictionary).unwrap());
    let request = draft.complete(&peer(NAS, &[]).origin, "home.example").unwrap();
    edited(&request, |bytes| patch::hop_by_hop(bytes, !request.header().end_to_end))
}

pub fn aar(avps: &[&str]) -> Message {
    request("AAR", application::NASREQ, avps)
}

pub fn edited(message: &Message, edit: impl FnOnce(&mut [u8])) -> Message {
    let mut bytes = message.as_bytes().to_vec();
    edit(&mut bytes);
    Message::parse(bytes).unwrap()
}

pub fn is_retransmitted(request: &Message) -> bool {
    request.header().flags.contains(Flags::RETRANSMITTED)
}

/// Result-Code and Error-Message.
pub fn outcome(answer: &Message) -> (u32, &str) {
    (answer.result_code().unwrap(), answer.get(avp::ERROR_MESSAGE).unwrap_or_default())
}

impl Rig {
    pub fn new(identity: &str, setup: &str, handlers: Vec<Box<dyn Application>>) -> Self {
        let (regime, now) = (regime(identity, setup), Instant::now());
        let (sender, replies) = mpsc::channel();
        let sink = ReplySink {
            origin: regime.roster.local.origin.clone(),
            dictionary: Arc::new(Dictionary::builtin().clone()),
            send: Box::new(move |replies| {
                replies.into_iter().for_each(|reply| drop(sender.send(reply)))
            }),
            held: 0.into(),
        };
        let router = Router::new(
            regime,
            Applications::new(handlers, sink),
            None,
            now,
            fastrand::Rng::with_seed(1),
        );
        let mut rig = Self { router, dials: Vec::new(), replies, now };
        rig.advance(0.0);
        rig
    }

    /// Swaps the whole setup of a relay.
    pub fn reload(&mut self, setup: &str) {
        self.router.reconfigure(regime(US, setup));
        self.advance(0.0);
    }

    /// A relay with [`PEERS`], and `rest` for its routes and other settings.
    pub fn relay(rest: &str) -> Self {
        Self::new(US, &format!("{PEERS}{rest}"), Vec::new())
    }

    /// A relay with one route for home.example, and its links to the access server, A and B.
    pub fn with_route(peers: &str, rest: &str) -> (Self, [LinkId; 3]) {
        let mut rig =
            Self::relay(&format!("[[route]]\nrealm = 'home.example'\npeers = {peers}\n{rest}"));
        let links = [rig.let_in(NAS), rig.reach(A, &[1]), rig.reach(B, &[1])];
        (rig, links)
    }

    /// Lets time pass, a tenth of a second at a time.
    pub fn advance(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        loop {
            self.now = end.min(self.now + Duration::from_millis(100));
            self.router.set_time(self.now);
            self.router.tick();
            self.dials.extend(std::iter::from_fn(|| self.router.next_dial()));
            if self.now == end {
                return;
            }
        }
    }

    /// Lets time pass until `holds`, and returns how many seconds that took.
    #[track_caller]
    pub fn advance_until(&mut self, mut holds: impl FnMut(&mut Self) -> bool) -> f64 {
        let started = self.now;
        while !holds(self) {
            assert!(self.now - started < Duration::from_secs(3600), "it never happened");
            self.advance(0.1);
        }
        (self.now - started).as_secs_f64()
    }

    pub fn wants_to_dial(&self, identity: &str) -> bool {
        self.dials.iter().any(|dial| &*dial.identity == identity)
    }

    /// The latest dial to this peer; any before it have timed out.
    pub fn take_dial(&mut self, identity: &str) -> Dial {
        self.dials.extract_if(.., |dial| &*dial.identity == identity).last().expect("a dial")
    }

    /// Completes our dial, and gives the link and our CER.
    pub fn connect(&mut self, identity: &str) -> (LinkId, Message) {
        let dial = self.take_dial(identity);
        let link = self.router.dialled(&dial, Ok(connection())).unwrap();
        (link, self.one_sent(link))
    }

    /// Opens a link that we dial.
    pub fn reach(&mut self, identity: &str, applications: &[u32]) -> LinkId {
        let (link, cer) = self.connect(identity);
        self.send_built(
            link,
            peer(identity, applications).cea(cer.as_bytes(), &connection(), None),
        );
        link
    }

    /// A peer dials us and sends its CER.
    pub fn knock(&mut self, identity: &str, applications: &[u32]) -> LinkId {
        self.router
            .accepted(connection(), &peer(identity, applications).cer(&connection()).into_bytes())
    }

    /// Opens a link that the peer dials.
    pub fn let_in(&mut self, identity: &str) -> LinkId {
        let link = self.knock(identity, &[application::NASREQ]);
        assert_eq!(outcome(&self.one_sent(link)), (result::SUCCESS, ""));
        link
    }

    pub fn send(&mut self, link: LinkId, message: &Message) {
        self.router.receive(link, message.as_bytes());
    }

    pub fn send_built(&mut self, link: LinkId, message: MessageBuilder) {
        self.router.receive(link, &message.into_bytes());
    }

    /// Answers as a server called `identity` would.
    pub fn answer(&mut self, link: LinkId, identity: &str, request: &Message, code: u32) {
        self.answer_with(link, identity, request, code, &[]);
    }

    /// The same, with these AVPs too.
    pub fn answer_with(
        &mut self,
        link: LinkId,
        identity: &str,
        request: &Message,
        code: u32,
        avps: &[&str],
    ) {
        let (dictionary, mut more) = (Dictionary::builtin(), AvpTree::default());
        avps.iter().for_each(|avp| more.add(avp, dictionary).unwrap());
        let mut answer = dictionary.answer(request.as_bytes(), &peer(identity, &[]).origin, code);
        more.write(&mut answer);
        self.send_built(link, answer);
    }

    /// Answers the one request that this link has been sent, and gives it.
    #[track_caller]
    pub fn serve(&mut self, link: LinkId, identity: &str, code: u32, avps: &[&str]) -> Message {
        let request = self.one_sent(link);
        self.answer_with(link, identity, &request, code, avps);
        request
    }

    /// Answers DWRs for as long as they come, and returns how many did.
    pub fn answer_watchdogs(&mut self, link: LinkId, identity: &str) -> usize {
        let mut count = 0;
        while let [dwr] = &self.sent(link)[..] {
            assert_eq!(dwr.header().command, command::DEVICE_WATCHDOG);
            self.answer(link, identity, dwr, result::SUCCESS);
            count += 1;
        }
        count
    }

    /// Reads all that the router has for this link.
    pub fn sent(&mut self, link: LinkId) -> Vec<Message> {
        self.replies.try_iter().for_each(|reply| self.router.reply(reply));
        let mut messages = Vec::new();
        while let Some(header) = self.router.unsent(link).first_chunk() {
            let length = framer::declared_length(header, usize::MAX).unwrap();
            messages.push(Message::parse(self.router.unsent(link)[..length].to_vec()).unwrap());
            self.router.written(link, length);
        }
        messages
    }

    #[track_caller]
    pub fn one_sent(&mut self, link: LinkId) -> Message {
        let [message] = self.sent(link).try_into().unwrap();
        message
    }

    /// Sends a request that the router must answer by itself, and gives the answer.
    #[track_caller]
    pub fn ask(&mut self, link: LinkId, request: &Message) -> Message {
        self.send(link, request);
        let answer = self.one_sent(link);
        let ids = |header: Header| (header.command, header.hop_by_hop, header.end_to_end);
        assert_eq!(ids(answer.header()), ids(request.header()));
        answer
    }

    pub fn is_closing(&self, link: LinkId) -> bool {
        matches!(self.router.intake(link), Intake::Owing | Intake::Finish)
    }

    pub fn status(&self, identity: &str) -> PeerStatus {
        self.router.snapshot().peers.into_iter().find(|peer| peer.identity == identity).unwrap()
    }
}
