//! A scripted peer on sctp-rs, which shares no code with our transport.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::ops::Deref;
use std::os::fd::IntoRawFd;
use std::sync::LazyLock;
use std::time::Duration;

use caliper::diameter::{Message, application, command, result};
use sctp_rs::{
    BindxFlags, ConnStatus, ConnectedSocket, NotificationOrData, RcvInfo, SendData, SendInfo,
    SocketToAssociation,
};
use socket2::{Domain, Type};
use tokio::runtime::{Builder, Runtime};

use crate::support::script::Script;
use crate::support::{PATIENCE, wait_until};

/// More than a node asks for by default.
const STREAMS: u16 = 32;
/// Where sctp-rs cuts a message, without saying that there is more.
const PIECE: usize = 4096;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

/// Runs on this thread, and so in its namespace.
#[track_caller]
fn finish<T>(work: impl Future<Output = T>) -> T {
    let limited = async { tokio::time::timeout(PATIENCE, work).await };
    RUNTIME.block_on(limited).expect("gave up waiting on an SCTP socket")
}

fn socket() -> sctp_rs::Socket {
    let _runtime = RUNTIME.enter();
    let socket = sctp_rs::Socket::new_v4(SocketToAssociation::OneToOne).expect("an SCTP socket");
    socket.sctp_setup_init_params(STREAMS, STREAMS, 0, 0).unwrap();
    socket
}

/// For what sctp-rs cannot do: abort, and many connections at once.
pub fn raw_socket_on(port: u16) -> socket2::Socket {
    let sctp = Some(libc::IPPROTO_SCTP.into());
    let socket = socket2::Socket::new(Domain::IPV4, Type::STREAM, sctp).expect("an SCTP socket");
    socket.set_reuse_address(true).unwrap();
    socket.bind(&loopback(port).into()).unwrap();
    socket
}

pub fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

pub struct Listener(sctp_rs::Listener);

impl Listener {
    pub fn on(port: u16) -> Self {
        let socket = socket();
        socket.sctp_bindx(&[loopback(port)], BindxFlags::Add).unwrap();
        let _runtime = RUNTIME.enter();
        Self(socket.listen(8).unwrap())
    }

    pub fn accept(&self, identity: &str) -> Peer {
        Peer::new(finish(self.0.accept()).unwrap().0, identity)
    }

    /// Accepts, and answers the CER as a relay would.
    pub fn open(&self, identity: &str) -> Peer {
        let peer = self.accept(identity);
        peer.send(0, &peer.cea(&peer.receive(), &[application::RELAY]));
        peer
    }
}

/// A message and how it came.
pub struct Received {
    message: Message,
    pub stream: u16,
    /// The bytes as they were on the wire.
    pub payload_id: [u8; 4],
}

impl Deref for Received {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

pub struct Peer {
    socket: ConnectedSocket,
    script: Script,
    /// What it sends with.
    pub payload_id: u32,
}

impl Deref for Peer {
    type Target = Script;

    fn deref(&self) -> &Script {
        &self.script
    }
}

impl Peer {
    fn new(socket: ConnectedSocket, identity: &str) -> Self {
        socket.sctp_request_rcvinfo(true).unwrap();
        Self { socket, script: Script { identity: identity.to_owned() }, payload_id: 0 }
    }

    /// Connects, and says nothing yet.
    pub fn connect(port: u16, identity: &str) -> Self {
        Self::new(finish(socket().connect(loopback(port))).unwrap().0, identity)
    }

    /// The same from a given port, for a peer that sends ABORT when it is dropped.
    pub fn connect_to_abort(from: u16, port: u16, identity: &str) -> Self {
        let raw = raw_socket_on(from);
        raw.set_linger(Some(Duration::ZERO)).unwrap();
        raw.connect(&loopback(port).into()).unwrap();
        raw.set_nonblocking(true).unwrap();
        let _runtime = RUNTIME.enter();
        Self::new(ConnectedSocket::from_rawfd(raw.into_raw_fd()).unwrap(), identity)
    }

    /// Sends a CER, and gives the CEA and the DWR that follows it.
    pub fn exchange_capabilities(&self) -> [Received; 2] {
        let cea = self.ask(0, &self.cer(&[application::NASREQ]));
        assert_eq!(cea.result_code(), Some(result::SUCCESS));
        let dwr = self.receive();
        assert_eq!(dwr.header().command, command::DEVICE_WATCHDOG);
        [cea, dwr]
    }

    /// Exchanges capabilities and answers the DWR.
    pub fn opened(self) -> Self {
        let [_, dwr] = self.exchange_capabilities();
        self.grant(0, &dwr);
        self
    }

    pub fn status(&self) -> ConnStatus {
        self.socket.sctp_get_status(0).unwrap()
    }

    pub fn send(&self, stream: u16, message: &Message) {
        let info = SendInfo { sid: stream, ppid: self.payload_id.to_be(), ..SendInfo::default() };
        let data = SendData { payload: message.as_bytes().to_vec(), snd_info: Some(info) };
        wait_until("room to send", || match finish(self.socket.sctp_send(data.clone())) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            sent => sent.map(|()| true).unwrap(),
        });
    }

    /// Answers with success.
    pub fn grant(&self, stream: u16, request: &Message) {
        self.send(stream, &self.answer(request, result::SUCCESS).build().unwrap());
    }

    #[track_caller]
    fn piece(&self) -> (Vec<u8>, RcvInfo) {
        match finish(self.socket.sctp_recv()).unwrap() {
            NotificationOrData::Data(data) => (data.payload, data.rcv_info.expect("a message")),
            notice => panic!("{notice:?}"),
        }
    }

    /// The next SCTP message, which must be exactly one Diameter message.
    #[track_caller]
    pub fn receive(&self) -> Received {
        let (mut bytes, info) = self.piece();
        let length = u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize;
        assert_eq!(bytes.len(), length.min(PIECE), "not one Diameter message");
        while bytes.len() < length {
            let (more, next) = self.piece();
            assert_eq!((next.sid, next.ssn), (info.sid, info.ssn), "split over SCTP messages");
            bytes.extend(more);
        }
        assert_eq!(bytes.len(), length, "more than one Diameter message");
        let message = Message::parse(bytes).unwrap();
        Received { message, stream: info.sid, payload_id: info.ppid.to_ne_bytes() }
    }

    #[track_caller]
    pub fn ask(&self, stream: u16, request: &Message) -> Received {
        self.send(stream, request);
        self.receive()
    }

    /// Shows that the link is up, and that no other message was waiting on it.
    #[track_caller]
    pub fn assert_quiet(&self) {
        let dwa = self.ask(0, &self.link_request(command::DEVICE_WATCHDOG).build().unwrap());
        assert_eq!(dwa.header().command, command::DEVICE_WATCHDOG);
        assert_eq!(dwa.result_code(), Some(result::SUCCESS));
    }
}
