//! A scripted peer on a plain socket.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use caliper::diameter::values::auth_request_type::AUTHORIZE_AUTHENTICATE;
use caliper::diameter::{Flags, Message, MessageBuilder, application, avp, command, result};

use super::{PATIENCE, wait_for};

/// One end of a Diameter connection.
pub struct Wire {
    /// The socket.
    pub stream: TcpStream,
    /// Our Origin-Host.
    pub identity: String,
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
        stream.set_nonblocking(false).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream, identity: identity.to_owned() }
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
        Self { stream: self.stream.try_clone().unwrap(), identity: self.identity.clone() }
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

    fn put_origin(&self, mut message: MessageBuilder) -> MessageBuilder {
        let realm = self.identity.split_once('.').unwrap().1;
        message.put(avp::ORIGIN_HOST, &self.identity).put(avp::ORIGIN_REALM, realm);
        message
    }

    /// The start of a CER, DWR or DPR.
    pub fn link_request(&self, command: u32) -> MessageBuilder {
        self.put_origin(start(command, application::COMMON, Flags::REQUEST))
    }

    /// A CER with these Auth-Application-Ids.
    pub fn cer(&self, applications: &[u32]) -> Message {
        capabilities(self.link_request(command::CAPABILITIES_EXCHANGE), applications)
    }

    /// A successful CEA with these Auth-Application-Ids.
    pub fn cea(&self, cer: &Message, applications: &[u32]) -> Message {
        capabilities(self.answer(cer, result::SUCCESS), applications)
    }

    /// The start of any routed request.
    pub fn request(
        &self,
        command: u32,
        application: u32,
        session: &str,
        realm: &str,
    ) -> MessageBuilder {
        let mut request = start(command, application, Flags::REQUEST | Flags::PROXIABLE);
        request.put(avp::SESSION_ID, session);
        let mut request = self.put_origin(request);
        request.put(avp::DESTINATION_REALM, realm);
        request
    }

    /// An AA-Request for home.example with its required AVPs.
    pub fn aar(&self, session: &str) -> MessageBuilder {
        let mut aar = self.request(command::AA, application::NASREQ, session, "home.example");
        aar.put(avp::AUTH_APPLICATION_ID, application::NASREQ)
            .put(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE);
        aar
    }

    /// The start of an answer.
    pub fn answer(&self, request: &Message, code: u32) -> MessageBuilder {
        let mut answer = MessageBuilder::answer(request.header());
        if let Some(session) = request.get(avp::SESSION_ID) {
            answer.put(avp::SESSION_ID, session);
        }
        answer
            .add_flags(if code / 1000 == 3 { Flags::ERROR } else { Flags::NONE })
            .put(avp::RESULT_CODE, code);
        self.put_origin(answer)
    }
}

/// The End-to-End id is unique, and serves as the Hop-by-Hop id too.
fn start(command: u32, application: u32, flags: Flags) -> MessageBuilder {
    let mut header = MessageBuilder::request(command, application).build().unwrap().header();
    (header.flags, header.hop_by_hop) = (flags, header.end_to_end);
    MessageBuilder::new(header)
}

fn capabilities(mut message: MessageBuilder, applications: &[u32]) -> Message {
    message
        .put(avp::HOST_IP_ADDRESS, [127, 0, 0, 1].into())
        .put(avp::VENDOR_ID, 0)
        .put(avp::PRODUCT_NAME, "test");
    for &id in applications {
        message.put(avp::AUTH_APPLICATION_ID, id);
    }
    message.build().unwrap()
}
