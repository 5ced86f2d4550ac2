//! A node with a gateway and a home server, whose sockets and clocks are the simulation's.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path as FilePath;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use jiff::Timestamp;
use tokio::sync::oneshot;

use crate::config::{Config, Settings};
use crate::diameter::application;
use crate::dictionary::Dictionary;
use crate::gateway::{ChannelId, Destination, Gateway, Path, Services};
use crate::home::SteppedHome;
use crate::peer::ApplicationId;
use crate::radius::{Code, Packet, PacketBuilder, SharedSecret};
use crate::routing::{Application, Applications, Errand, Reply, ReplySink, Request, Router};
use crate::store::{Access, Location, Store, Tables, User};
use crate::transport::Addresses;

pub const SECRET: &str = "a-secret-for-the-simulation";
/// When every simulation begins, in Unix seconds.
pub const BEGINNING: i64 = 2_200_000_000;
/// The Error-Cause for a session that a NAS does not have: RFC 5176 section 3.5.
const SESSION_NOT_FOUND: u32 = 503;

/// Hands the home server's requests to the simulation.
struct HomeInbox(mpsc::Sender<Request>);

fn served() -> Vec<ApplicationId> {
    vec![
        ApplicationId::auth(application::NASREQ),
        ApplicationId::accounting(application::BASE_ACCOUNTING),
    ]
}

impl Application for HomeInbox {
    fn ids(&self) -> Vec<ApplicationId> {
        served()
    }

    fn handle(&mut self, request: Request) {
        self.0.send(request).unwrap();
    }
}

/// All that a restart of the node loses.
struct Process {
    router: Router,
    gateway: Gateway,
    home: SteppedHome,
    requests: mpsc::Receiver<Request>,
    replies: mpsc::Receiver<Reply>,
    own_requests: mpsc::Receiver<Errand>,
    /// Where each socket leads on which the gateway sends Disconnect-Requests.
    channels: HashMap<ChannelId, IpAddr>,
}

/// A Disconnect-Request that a client has yet to answer.
pub struct Disconnect {
    pub client: IpAddr,
    pub packet: Vec<u8>,
    channel: ChannelId,
}

pub struct Site {
    settings: Settings,
    location: Location,
    process: Process,
    epoch: Instant,
    /// In Unix milliseconds.
    now_ms: i64,
    next_port: u16,
    pub secret: SharedSecret,
    pub disconnects: Vec<Disconnect>,
}

impl Process {
    fn start(settings: &Settings, location: &Location, now: Instant) -> Self {
        static DICTIONARY: std::sync::LazyLock<Arc<Dictionary>> =
            std::sync::LazyLock::new(|| Arc::new(Dictionary::builtin().clone()));
        let (inbox, requests) = mpsc::channel();
        let (reply, replies) = mpsc::channel();
        let (originate, own_requests) = mpsc::channel();
        let sink = ReplySink {
            origin: settings.origin(),
            dictionary: DICTIONARY.clone(),
            send: Box::new(move |all| all.into_iter().for_each(|one| drop(reply.send(one)))),
            held: 0.into(),
        };
        let mut applications = Applications::new(vec![Box::new(HomeInbox(inbox))], sink);
        let (gateway, access_device) =
            Gateway::new(settings.gateway_regime(DICTIONARY.clone()), now);
        applications.add_access_device(access_device);
        let regime = settings.regime(&served(), &DICTIONARY).unwrap();
        let (policy, _) = settings.home(&DICTIONARY).unwrap().unwrap();
        let store = Store::open(location, User::Server).unwrap();
        let originate = Arc::new(move |errand, _| drop(originate.send(errand)));
        Self {
            router: Router::new(regime, applications, None, now, fastrand::Rng::with_seed(1)),
            gateway,
            home: SteppedHome::new(policy, store, settings.origin(), originate),
            requests,
            replies,
            own_requests,
            channels: HashMap::default(),
        }
    }
}

impl Site {
    pub fn new(configuration: &str, folder: &FilePath, location: &Location) -> Self {
        let file = folder.join("node.toml");
        std::fs::write(&file, configuration).unwrap();
        let mut settings = Config::load(&file).unwrap().0;
        settings.resolve_secrets().unwrap();
        let epoch = Instant::now();
        let mut site = Self {
            process: Process::start(&settings, location, epoch),
            settings,
            location: location.clone(),
            epoch,
            now_ms: 1000 * BEGINNING,
            next_port: 0,
            secret: SharedSecret::new(SECRET.as_bytes()),
            disconnects: Vec::new(),
        };
        site.set_time(site.now_ms);
        site
    }

    fn instant(&self) -> Instant {
        self.epoch + Duration::from_millis((self.now_ms - 1000 * BEGINNING).unsigned_abs())
    }

    fn date(&self) -> Timestamp {
        Timestamp::from_millisecond(self.now_ms).unwrap()
    }

    pub fn set_time(&mut self, now_ms: i64) {
        self.now_ms = now_ms;
        let (now, Process { router, gateway, .. }) = (self.instant(), &mut self.process);
        router.set_time(now);
        gateway.set_time(now);
        router.tick();
        gateway.tick(router, now_ms / 1000);
        self.settle();
    }

    pub fn restart(&mut self) {
        self.process = Process::start(&self.settings, &self.location, self.instant());
        self.set_time(self.now_ms);
    }

    pub fn sweep(&mut self) {
        self.process.home.sweep(self.date());
    }

    pub fn with_tables<T>(&mut self, work: impl FnOnce(&Tables<'_>) -> anyhow::Result<T>) -> T {
        self.process.home.store().transact(Access::WriteUnflushed, work).unwrap()
    }

    /// Sends a request that has these attributes, and gives the reply.
    pub fn ask(
        &mut self,
        client: IpAddr,
        code: Code,
        write: impl FnOnce(&mut PacketBuilder<'_>),
    ) -> Option<Vec<u8>> {
        let mut request = PacketBuilder::request(code, 0, &self.secret);
        write(&mut request);
        let request = request.finish().unwrap();
        // A port of its own makes each a new packet, as a new Identifier would.
        self.next_port += 1;
        let addresses = Addresses {
            remote: SocketAddr::new(client, self.next_port),
            local: Ipv4Addr::LOCALHOST.into(),
        };
        let services = Services { auth: true, acct: true, coa: false };
        let Process { router, gateway, .. } = &mut self.process;
        gateway.receive_datagram(router, (0, services), addresses, &request);
        self.settle()
    }

    pub fn answer_disconnect(&mut self, disconnect: &Disconnect, has_found_session: bool) {
        let code =
            if has_found_session { Code::DISCONNECT_ACK } else { Code::DISCONNECT_REQUEST.nak() };
        let mut reply =
            PacketBuilder::reply(code, Packet::from_checked(&disconnect.packet), &self.secret);
        if !has_found_session {
            reply.put_integer(crate::radius::attribute::ERROR_CAUSE, SESSION_NOT_FOUND);
        }
        let Process { router, gateway, .. } = &mut self.process;
        gateway.receive(router, disconnect.channel, &reply.finish().unwrap());
        self.settle();
    }

    /// Lets the parts work until none has anything to do. Gives the reply to a client, if any.
    fn settle(&mut self) -> Option<Vec<u8>> {
        let (date, process) = (self.date(), &mut self.process);
        loop {
            let requests: Vec<_> = process.requests.try_iter().collect();
            let has_served = !requests.is_empty();
            if has_served {
                process.home.serve(requests, date);
            }
            process.replies.try_iter().for_each(|reply| process.router.reply(reply));
            for Errand { request, via, repeat, .. } in process.own_requests.try_iter() {
                let (request, (outcome, _)) = (request.into_bytes(), oneshot::channel());
                process.router.originate_until_answered_via(&request, via, repeat, outcome);
            }
            if !process.gateway.collect(&mut process.router) && !has_served {
                break;
            }
        }
        let (orders, mut reply) = (process.gateway.orders(), None);
        for (channel, destination) in &orders.open {
            let Destination::Udp { to, .. } = destination else { panic!("no client uses TLS") };
            process.channels.insert(*channel, to.ip());
        }
        for (path, packet) in orders.packets() {
            match path {
                Path::Datagram { .. } => reply = Some(packet.to_vec()),
                Path::Channel(channel) => {
                    let client = process.channels[&channel];
                    self.disconnects.push(Disconnect { client, packet: packet.to_vec(), channel });
                }
            }
        }
        orders.clear();
        reply
    }
}
