//! Access servers that run sessions, and keep a ledger of what they are told.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use caliper::diameter::{Flags, Message, MessageBuilder, application, avp, command, result};

use crate::site::{SUBSCRIBERS, broker_address};
use crate::support::script::Script;
use crate::support::{PATIENCE, wait_for};

/// That each client has open at a time.
const SESSIONS: usize = 8;

#[derive(Default)]
pub struct Ledger {
    pub is_over: AtomicBool,
    pub requests: AtomicU64,
    pub resent: AtomicU64,
    pub deferred: AtomicU64,
    /// Those acknowledged, by Session-Id and number.
    pub records: Mutex<BTreeSet<(String, u64)>>,
    /// The session that has each address.
    holders: Mutex<BTreeMap<Vec<u8>, String>>,
}

/// So that one thread's failure ends the others.
pub struct EndOnDrop<'a>(pub &'a Ledger);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::Relaxed);
    }
}

struct Session {
    id: String,
    user: String,
    address: Vec<u8>,
}

pub struct Client<'a> {
    script: Script,
    link: Option<TcpStream>,
    rng: fastrand::Rng,
    ledger: &'a Ledger,
}

impl<'a> Client<'a> {
    pub fn new(number: u64, ledger: &'a Ledger) -> Self {
        let script = Script { identity: format!("nas{number}.visited.example") };
        let rng = fastrand::Rng::with_seed(ledger.requests.load(Ordering::Relaxed) << 8 | number);
        Self { script, link: None, rng, ledger }
    }

    pub fn run(mut self) {
        let (_end, mut open) = (EndOnDrop(self.ledger), VecDeque::new());
        while !self.ledger.is_over.load(Ordering::Relaxed) {
            open.push_back(self.begin());
            if open.len() > SESSIONS {
                self.end(open.pop_front().unwrap());
            }
        }
        open.into_iter().for_each(|session| self.end(session));
    }

    fn begin(&mut self) -> Session {
        // Or all would end up at the broker that is never killed.
        if self.rng.u8(..20) == 0 {
            self.link = None;
        }
        let id = format!("{};{}", self.script.identity, self.rng.u64(..));
        let mut session = Session {
            id,
            user: format!("user{}", self.rng.u32(..SUBSCRIBERS)),
            address: Vec::new(),
        };
        if self.rng.u8(..8) == 0 {
            let mut guess = self.script.aar(&format!("{};guess", session.id));
            guess.put(avp::USER_NAME, &session.user).put(avp::USER_PASSWORD, b"wrong");
            self.ask(guess, result::AUTHENTICATION_REJECTED);
        }
        session.address = self.log_in(&session);
        let former =
            self.ledger.holders.lock().unwrap().insert(session.address.clone(), session.id.clone());
        assert_eq!(former, None, "{:?} is also given to {}", session.address, session.id);
        self.report(&session, 2, 0);
        session
    }

    fn end(&mut self, session: Session) {
        assert_eq!(self.log_in(&session), session.address, "the renewal of {}", session.id);
        self.report(&session, 3, 1);
        self.ledger.holders.lock().unwrap().remove(&session.address);
        self.report(&session, 4, 2);
        let mut end = self.script.request(
            command::SESSION_TERMINATION,
            application::NASREQ,
            &session.id,
            "home.example",
        );
        end.put(avp::AUTH_APPLICATION_ID, application::NASREQ).put(avp::TERMINATION_CAUSE, 1);
        self.ask(end, result::SUCCESS);
    }

    fn log_in(&mut self, session: &Session) -> Vec<u8> {
        let mut login = self.script.aar(&session.id);
        session.describe(&mut login).put(avp::USER_PASSWORD, b"right");
        self.ask(login, result::SUCCESS).get(avp::FRAMED_IP_ADDRESS).unwrap().to_vec()
    }

    fn report(&mut self, session: &Session, kind: i32, number: u32) {
        let mut record = self.script.request(
            command::ACCOUNTING,
            application::BASE_ACCOUNTING,
            &session.id,
            "home.example",
        );
        session
            .describe(&mut record)
            .put(avp::ACCOUNTING_RECORD_TYPE, kind)
            .put(avp::ACCOUNTING_RECORD_NUMBER, number);
        self.ask(record, result::SUCCESS);
        self.ledger.records.lock().unwrap().insert((session.id.clone(), number.into()));
    }

    /// Sends it again after a dead link or a transient error, until it has a lasting answer.
    fn ask(&mut self, mut request: MessageBuilder, expected: u32) -> Message {
        let count = |counter: &AtomicU64| counter.fetch_add(1, Ordering::Relaxed);
        count(&self.ledger.requests);
        let answer = wait_for("a lasting answer", || {
            let mut copy = request.clone().build().unwrap().as_bytes().to_vec();
            copy[12..16].copy_from_slice(&self.rng.u32(..).to_be_bytes());
            let link = self.link.take().or_else(|| self.connect())?;
            request.add_flags(Flags::RETRANSMITTED);
            let Some(answer) = self.exchange(&link, &copy) else {
                return (count(&self.ledger.resent), None).1;
            };
            self.link = Some(link);
            if matches!(answer.result_code().unwrap(), 3000..4000 | result::OUT_OF_SPACE) {
                std::thread::sleep(Duration::from_millis(100));
                return (count(&self.ledger.deferred), None).1;
            }
            Some(answer)
        });
        assert_eq!(
            answer.result_code(),
            Some(expected),
            "{}",
            caliper::Dictionary::builtin().describe(&answer)
        );
        answer
    }

    fn connect(&mut self) -> Option<TcpStream> {
        let link = TcpStream::connect(broker_address(self.rng.usize(..2))).ok()?;
        link.set_read_timeout(Some(PATIENCE)).unwrap();
        let cer = self.script.cer(&[application::NASREQ, application::BASE_ACCOUNTING]);
        (self.exchange(&link, cer.as_bytes())?.result_code() == Some(result::SUCCESS))
            .then_some(link)
    }

    /// `None` if the link dies. Silence on a live one fails the test, and so does a second answer.
    fn exchange(&self, mut link: &TcpStream, request: &[u8]) -> Option<Message> {
        link.write_all(request).ok()?;
        loop {
            let mut read = |bytes: &mut [u8]| {
                let outcome = link.read_exact(bytes).map_err(|error| error.kind());
                assert_ne!(outcome, Err(ErrorKind::WouldBlock), "a request has no answer");
                outcome.ok()
            };
            let mut bytes = vec![0; 4];
            read(&mut bytes)?;
            bytes.resize(u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize, 0);
            read(&mut bytes[4..])?;
            let message = Message::parse(bytes).unwrap();
            if !message.header().is_request() {
                assert_eq!(message.as_bytes()[12..20], request[12..20], "an answer is not awaited");
                return Some(message);
            }
            link.write_all(
                self.script.answer(&message, result::SUCCESS).build().unwrap().as_bytes(),
            )
            .ok()?;
        }
    }
}

impl Session {
    fn describe<'a>(&self, request: &'a mut MessageBuilder) -> &'a mut MessageBuilder {
        request.put(avp::USER_NAME, &self.user).put(avp::CALLING_STATION_ID, &self.id);
        if !self.address.is_empty() {
            request.put(avp::FRAMED_IP_ADDRESS, &self.address);
        }
        request
    }
}
