//! RADIUS clients served with Diameter: RFC 4005 section 9.1.
//!
//! Their requests leave in the node's own name, so that a server's ASR and RAR find their way back.

mod clients;
mod commands;
mod following;
mod logins;
mod records;
mod restarts;
mod tokens;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, mpsc};

use slotmap::{DefaultKey, Key, KeyData, SlotMap};

use super::Path;
use super::counts::Dropped;
use super::duplicates::{Asked, FirstTry};
use super::sessions::Sessions;
use super::wire::Wire;
use crate::diameter::{AvpWriter, Avps, Flags, Header, MessageBuilder, avp, command};
use crate::dictionary::Dictionary;
use crate::fair_map::FairMap;
use crate::peer::ApplicationId;
use crate::radius::translate::write_avps;
use crate::radius::{Packet, attribute};
use crate::routing::{Application, Request, Router};
use crate::session::{Accounts, Place};
use crate::text::Printable;
use crate::throttle::Throttle;

pub(super) use clients::{Client, Clients};
pub(super) use commands::Command;

pub(super) struct NasSide {
    pub clients: Clients,
    sessions: Sessions<Visit>,
    /// The logins of the sessions whose records have a Session-Id of their own, for lack of Class.
    logins_by_record: Sessions<Arc<str>>,
    /// The usage and the realm of the latest Stops without Class, by which their repeats are known.
    stops: FairMap<Arc<str>, (u128, Arc<str>)>,
    restarts: restarts::Restarts,
    states: tokens::LongStates,
    /// By ticket. The router bounds the requests in hand.
    waiting: SlotMap<DefaultKey, Waiting>,
    commands: mpsc::Receiver<Request>,
    refusals: Throttle,
    last_server: Option<Arc<str>>,
}

/// A client's request.
pub(super) struct Arrival {
    pub asked: Asked,
    pub client: Arc<Client>,
    pub from: SocketAddr,
}

/// What is known of a client's session.
struct Visit {
    client: Arc<Client>,
    /// The client's address, and ours if it asked over UDP.
    address: IpAddr,
    asked_at: Option<IpAddr>,
    home: Home,
    /// When we first heard of it, in Unix seconds.
    since: i64,
    accounts: Accounts,
    /// The Framed-IP-Address of its Accept.
    address_given: Option<Ipv4Addr>,
    /// Whether its Accept has another User-Name than its login, which its records may then have.
    is_renamed: bool,
}

/// That are remembered for one session.
const MAX_CLASS_BYTES: usize = 1024;

/// Who has a session at the other end.
#[derive(Clone, PartialEq, Eq)]
struct Home {
    realm: Arc<str>,
    /// The realm that answered, if that is another.
    answered_as: Option<Arc<str>>,
    /// If the STR must go to the server that gave the Accept.
    server: Option<Arc<str>>,
    wants_termination: bool,
    /// The Accept's Class AVPs, for the session's later requests: RFC 6733 section 8.20.
    classes: Option<Box<[u8]>>,
}

impl Home {
    fn of_realm(realm: Arc<str>) -> Self {
        Self { realm, answered_as: None, server: None, wants_termination: true, classes: None }
    }

    /// The Origin-Realm of an answer, if it is not `realm`.
    fn other_realm(realm: &str, answer: Avps<'_>) -> Option<Arc<str>> {
        answer
            .get(avp::ORIGIN_REALM)
            .filter(|theirs| !theirs.eq_ignore_ascii_case(realm))
            .map(Arc::from)
    }

    fn classes_in(accept: Avps<'_>) -> Option<Box<[u8]>> {
        let mut classes = AvpWriter::new();
        accept.with_id(avp::CLASS.id()).for_each(|class| _ = classes.copy(class));
        Some(classes.into_bytes())
            .filter(|bytes| (1..=MAX_CLASS_BYTES).contains(&bytes.len()))
            .map(Into::into)
    }

    fn write_classes(&self, request: &mut MessageBuilder) {
        self.classes
            .iter()
            .flat_map(|classes| Avps::new(classes).iter())
            .for_each(|class| _ = request.copy(class));
    }

    /// Sends the STR for a session, which the router repeats until it is answered: RFC 6733
    /// section 8.4.
    fn terminate(
        &self,
        router: &mut Router,
        client: &Client,
        id: &str,
        cause: i32,
        describe: impl FnOnce(&mut MessageBuilder),
    ) {
        if !self.wants_termination {
            return;
        }
        let application = tokens::application_of(id);
        let mut request = client.start(command::SESSION_TERMINATION, application, id, &self.realm);
        request.put(avp::AUTH_APPLICATION_ID, application).put(avp::TERMINATION_CAUSE, cause);
        self.server.iter().for_each(|server| _ = request.put(avp::DESTINATION_HOST, server));
        self.write_classes(&mut request);
        describe(&mut request);
        client.finish(&mut request);
        router.originate_until_answered(&request.into_bytes());
    }

    fn is(&self, realm: &str) -> bool {
        [&self.realm]
            .into_iter()
            .chain(&self.answered_as)
            .any(|ours| ours.eq_ignore_ascii_case(realm))
    }
}

enum Waiting {
    Login(logins::Login),
    Record(records::Record),
}

/// Passes the servers' requests to the gateway, which the router cannot borrow.
struct AccessDevice(mpsc::Sender<Request>);

impl Application for AccessDevice {
    fn ids(&self) -> Vec<ApplicationId> {
        Vec::new()
    }

    fn handle(&mut self, request: Request) {
        let _ = self.0.send(request);
    }
}

impl NasSide {
    pub fn new(clients: Clients, max_sessions: usize) -> (Self, Box<dyn Application>) {
        let (access_device, commands) = mpsc::channel();
        let side = Self {
            clients,
            sessions: Sessions::new(max_sessions),
            logins_by_record: Sessions::new(max_sessions),
            stops: FairMap::default(),
            restarts: Default::default(),
            states: tokens::LongStates::default(),
            waiting: SlotMap::new(),
            commands,
            refusals: Throttle::default(),
            last_server: None,
        };
        (side, Box::new(AccessDevice(access_device)))
    }

    pub fn reconfigure(&mut self, mut clients: Clients, max_sessions: usize) {
        clients.succeed(&self.clients);
        self.clients = clients;
        self.sessions.set_capacity(max_sessions);
        self.logins_by_record.set_capacity(max_sessions);
    }

    pub fn session_count(&self) -> usize {
        self.sessions.len()
    }

    pub fn pending(&self) -> usize {
        self.waiting.len()
    }

    pub fn collect(&mut self, wire: &mut Wire, router: &mut Router) -> bool {
        let mut found = false;
        while let Some((ticket, answer)) = router.next_own_answer() {
            found = true;
            match self.waiting.remove(KeyData::from_ffi(ticket).into()) {
                Some(Waiting::Login(login)) => self.answer_login(wire, router, login, &answer),
                Some(Waiting::Record(record)) => self.answer_record(wire, router, record, &answer),
                None => {}
            }
        }
        while let Ok(request) = self.commands.try_recv() {
            found = true;
            self.command(wire, request, commands::Naming::Full);
        }
        found
    }

    fn send(
        &mut self,
        router: &mut Router,
        client: &Client,
        mut request: MessageBuilder,
        waiting: Waiting,
    ) {
        client.finish(&mut request);
        let ticket = self.waiting.insert(waiting).data().as_ffi();
        router.originate_with_ticket(&request.into_bytes(), ticket);
    }
}

impl Arrival {
    fn packet(&self) -> Packet<'_> {
        self.asked.packet()
    }

    /// Where the name can be an AVP.
    fn name_user(&self, request: &mut MessageBuilder) {
        let user = self.packet().text(attribute::USER_NAME).filter(|name| !name.contains('\0'));
        user.into_iter().for_each(|user| _ = request.put(avp::USER_NAME, user));
    }

    /// When a record's event was, by our clock.
    fn event_time(&self, date: i64) -> i64 {
        date - i64::from(self.packet().integer(attribute::ACCT_DELAY_TIME).unwrap_or(0))
    }

    /// Appends the attributes that `wanted` passes. A request must name its NAS (RFC 2865 section
    /// 4.1), so one that does not is given the names in `nas`, or else its source address.
    fn write_avps(
        &self,
        dictionary: &Dictionary,
        wanted: impl Fn(u8, &[u8]) -> bool,
        nas: Option<&Place>,
        out: &mut MessageBuilder,
    ) -> Result<(), String> {
        let packet = self.packet();
        write_avps(packet, self.client.secret.cipher_of(packet), dictionary, wanted, out)?;
        if packet.attributes().any(|(kind, _)| attribute::OF_NAS.contains(&kind)) {
            return Ok(());
        }
        match nas.map_or(Some(self.from.ip()), |nas| nas.nas_address) {
            Some(IpAddr::V4(address)) => _ = out.put(avp::NAS_IP_ADDRESS, &address.octets()),
            Some(IpAddr::V6(address)) => _ = out.put(avp::NAS_IPV6_ADDRESS, &address.octets()),
            None => {}
        }
        if let Some(nas) = nas.filter(|nas| !nas.nas_name.is_empty()) {
            out.put(avp::NAS_IDENTIFIER, &nas.nas_name);
        }
        Ok(())
    }

    fn visit(&self, home: Home, earlier: Option<Visit>, date: i64) -> Visit {
        let asked_at = match self.asked.path {
            Path::Datagram { addresses, .. } => Some(addresses.local),
            Path::Channel(_) => None,
        };
        let (client, address) = (self.client.clone(), self.from.ip());
        match earlier {
            Some(earlier) => Visit { client, address, asked_at, home, ..earlier },
            None => Visit {
                client,
                address,
                asked_at,
                home,
                since: date,
                accounts: Accounts::default(),
                address_given: None,
                is_renamed: false,
            },
        }
    }

    fn reply(&self, wire: &mut Wire, reply: Vec<u8>) {
        self.client.counts.count_packet(Packet::from_checked(&reply).code());
        wire.reply(&self.asked, reply);
    }

    /// With no reply, the client tries again or elsewhere.
    fn leave_unanswered(
        &self,
        wire: &mut Wire,
        kind: Dropped,
        first_try: Option<FirstTry>,
        reason: &str,
    ) {
        let (code, user) = (
            self.packet().code(),
            Printable::of(self.packet().first(attribute::USER_NAME).unwrap_or_default()),
        );
        wire.drop_packet(
            self.from,
            kind,
            Some(&self.client),
            format_args!("{code} of \"{user}\": {reason}"),
        );
        wire.duplicates_of(&self.asked).failed(&self.asked, first_try);
    }
}

/// An answer's Result-Code, or 0 if the answer is not one that can be believed.
fn result_of(answer: &[u8], session_id: &str) -> u32 {
    let (header, avps) = (Header::of(answer), Avps::of_message(answer));
    let mut codes = avps.with_id(avp::RESULT_CODE.id());
    match (avps.get(avp::RESULT_CODE).filter(|_| codes.nth(1).is_none()), avps.result_code()) {
        (_, Some(code @ 3000..)) => code,
        _ if header.flags.contains(Flags::ERROR)
            || avps.get(avp::SESSION_ID) != Some(session_id) =>
        {
            0
        }
        (code, _) => code.unwrap_or(0),
    }
}

/// For the log.
fn describe_failure(answer: Avps<'_>, code: u32) -> String {
    let host = Printable::of(answer.get(avp::ORIGIN_HOST).unwrap_or("a server"));
    match (code, answer.first(avp::ERROR_MESSAGE.id())) {
        (0, _) => format!("the answer of {host} has no single Result-Code, or another Session-Id"),
        (_, Some(text)) => format!(
            "{host} answered {}: {}",
            Dictionary::builtin().result_name(code),
            Printable::of(text.data())
        ),
        (_, None) => format!("{host} answered {}", Dictionary::builtin().result_name(code)),
    }
}
