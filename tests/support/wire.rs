//! A scripted peer on a plain socket.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Deref;

use caliper::diameter::{Message, application, avp, command, result};

use super::script::Script;
use super::{PATIENCE, wait_for};

/// One end of a Diameter connection.
pub struct Wire {
    /// The socket.
    pub stream: TcpStream,
    script: Script,
}

impl Deref for Wire {
    type Target = Script;

    fn deref(&self) -> &Script {
        &self.script
    }
}

/// A port that a node can dial.
pub struct Port(TcpListener);

impl Default for Port {
    fn default() -> Self {
        Self::on("127.0.0.1:0")
    }
}

impl Port {
    /// Listens on this address.
    pub fn on(address: &str) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.0.local_addr().unwrap().port()
    }

    /// The `[[peer]]` that dials it.
    pub fn as_peer(&self, identity: &str) -> String {
        format!(
            "[[peer]]\nidentity = {identity:?}\nconnect = \"tcp://{}\"\n",
            self.0.local_addr().unwrap()
        )
    }

    /// Takes the next connection, and says nothing yet.
    pub fn accept(&self, identity: &str) -> Wire {
        Wire::new(wait_for("a connection", || self.0.accept().ok()).0, identity)
    }

    /// Takes the next connection, and answers its CER as a relay would.
    pub fn open(&self, identity: &str) -> Wire {
        let mut wire = self.accept(identity);
        let cer = wire.receive();
        wire.send(&wire.cea(&cer, &[application::RELAY]));
        wire
    }
}

impl Wire {
    fn new(stream: TcpStream, identity: &str) -> Self {
        stream.set_nodelay(true).unwrap();
        Self::over(stream, identity)
    }

    /// On any connected socket that reads and writes as TCP does.
    pub fn over(stream: TcpStream, identity: &str) -> Self {
        stream.set_nonblocking(false).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream, script: Script { identity: identity.to_owned() } }
    }

    /// Connects, and says nothing yet.
    pub fn connect(address: &str, identity: &str) -> Self {
        Self::new(TcpStream::connect(address).unwrap(), identity)
    }

    /// Connects and exchanges capabilities, which must succeed.
    #[track_caller]
    pub fn open(address: &str, identity: &str) -> Self {
        let mut wire = Self::connect(address, identity);
        let cea = wire.ask(&wire.cer(&[application::NASREQ, application::BASE_ACCOUNTING]));
        assert_eq!(cea.result_code(), Some(result::SUCCESS), "{:?}", cea.get(avp::ERROR_MESSAGE));
        wire
    }

    /// Another handle on the same connection, for a second thread.
    pub fn twin(&self) -> Self {
        Self { stream: self.stream.try_clone().unwrap(), script: self.script.clone() }
    }

    /// Sends a message.
    pub fn send(&self, message: &Message) {
        self.send_bytes(message.as_bytes());
    }

    /// Sends anything.
    pub fn send_bytes(&self, bytes: &[u8]) {
        (&self.stream).write_all(bytes).unwrap();
    }

    /// The next message, or `None` when the other end has closed.
    #[track_caller]
    pub fn try_receive(&mut self) -> Option<Message> {
        let mut bytes = vec![0; 4];
        match self.stream.read_exact(&mut bytes) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
                ) =>
            {
                return None;
            }
            outcome => outcome.expect("a message, or the end of the connection"),
        }
        bytes.resize(u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize, 0);
        self.stream.read_exact(&mut bytes[4..]).unwrap();
        Some(Message::parse(bytes).unwrap())
    }

    /// The next message.
    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.try_receive().expect("the connection was closed")
    }

    /// Sends a request and gives the next message.
    #[track_caller]
    pub fn ask(&mut self, request: &Message) -> Message {
        self.send(request);
        self.receive()
    }

    /// Takes the next request, answers it with this code, and gives it.
    #[track_caller]
    pub fn serve(&mut self, code: u32) -> Message {
        let request = self.receive();
        self.send(&self.answer(&request, code).build().unwrap());
        request
    }

    /// Shows that the link is up, and that no other message was waiting on it.
    #[track_caller]
    pub fn assert_quiet(&mut self) {
        let dwa = self.ask(&self.link_request(command::DEVICE_WATCHDOG).build().unwrap());
        assert_eq!(
            (dwa.header().command, dwa.result_code()),
            (command::DEVICE_WATCHDOG, Some(result::SUCCESS))
        );
    }

    /// Shows that the other end closes with nothing more to say.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        assert_eq!(self.try_receive(), None);
    }
}
