//! The I/O thread. It owns every established connection and the router, so the relay path takes
//! no lock and wakes no other thread.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slotmap::{Key, KeyData, SecondaryMap};

use super::errands::Errands;
use super::mailbox::{Established, Input, Letter};
use super::radius::Radius;
use crate::peer::LinkId;
use crate::routing::{Intake, Router};
use crate::trace::live::Feeder;
use crate::transport::{ConnectionInfo, Progress, Protocol, Stream, TlsRole};

pub(super) const MAILBOX: Token = Token(usize::MAX);
const TICK: Duration = Duration::from_millis(50);
const EXPIRY_CHECK: Duration = Duration::from_secs(1);
/// Also the most that one link is read before the others have their turn.
const READ_SIZE: usize = 128 << 10;
const LETTERS_PER_TURN: usize = 4096;
/// For the answers that a closing link is owed, and for the peer to close its end: closing a
/// socket with unread input resets it, which can destroy those answers.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 256;

pub(super) struct Reactor {
    pub poll: Poll,
    pub router: Router,
    pub radius: Radius,
    pub inbox: mpsc::Receiver<Letter>,
    pub errands: Errands,
    pub sockets: Sockets,
    pub feeder: Feeder,
}

#[derive(Default)]
pub(super) struct Sockets {
    by_link: SecondaryMap<LinkId, Socket>,
    readable: VecDeque<LinkId>,
    lingering: VecDeque<(Instant, LinkId)>,
}

struct Socket {
    stream: Stream,
    reading: Reading,
    /// The peer has closed, so a short read is not the last.
    hung_up: bool,
    /// A write has come up short, and no event has said that there is room again.
    full: bool,
    closing: Closing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Idle,
    Queued,
    Paused,
    Ended,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Closing {
    No,
    Flushing,
    AwaitingPeer,
}

impl Sockets {
    fn queue_read(&mut self, link: LinkId) {
        if let Some(socket) = self
            .by_link
            .get_mut(link)
            .filter(|socket| matches!(socket.reading, Reading::Idle | Reading::Paused))
        {
            socket.reading = Reading::Queued;
            self.readable.push_back(link);
        }
    }
}

impl Reactor {
    /// Returns when the node has drained.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(1024);
        let mut scratch = vec![0; READ_SIZE];
        let mut now = Instant::now();
        let (mut next_tick, mut next_expiry_check) = (now, now);
        while !self.router.has_stopped() {
            let idle = self.sockets.readable.is_empty() && !self.radius.has_input();
            let patience =
                if idle { next_tick.saturating_duration_since(now) } else { Duration::ZERO };
            match self.poll.poll(&mut events, Some(patience)) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => events.clear(),
                outcome => outcome?,
            }
            now = Instant::now();
            self.router.set_time(now);
            self.radius.gateway.set_time(now);

            self.feed_tracers();

            let mut has_mail = false;
            for event in &events {
                match event.token() {
                    MAILBOX => has_mail = true,
                    token if self.radius.note(token) => {}
                    Token(token) => self.note(KeyData::from_ffi(token as u64).into(), event, now),
                }
            }
            for _ in 0..self.sockets.readable.len() {
                if let Some(link) = self.sockets.readable.pop_front() {
                    self.read(link, &mut scratch, now);
                    self.hand_over_copies();
                }
            }
            self.radius.read(&mut self.router, now);
            // After the reads, so that a peer's old connection ends before its new one is judged.
            if has_mail {
                self.open_mail();
            }
            if now >= next_tick {
                next_tick = now + TICK;
                self.tick(now);
                if now >= next_expiry_check {
                    next_expiry_check = now + EXPIRY_CHECK;
                    self.router.end_expired_links(jiff::Timestamp::now());
                }
            }
            self.flush_all(now);
        }
        Ok(())
    }

    fn feed_tracers(&mut self) {
        self.router
            .turn_tap(self.feeder.is_wanted())
            .into_iter()
            .for_each(|tap| self.feeder.feed(tap));
    }

    /// It stamps them too, so it must come before they are written.
    #[inline]
    fn hand_over_copies(&mut self) {
        if self.router.tap().is_some_and(|tap| !tap.copies.is_empty()) {
            self.feed_tracers();
        }
    }

    /// The gateway and the router may each make more work for the other.
    fn flush_all(&mut self, now: Instant) {
        self.radius.gateway.collect(&mut self.router);
        loop {
            self.hand_over_copies();
            while let Some(link) = self.router.next_to_flush() {
                self.flush(link, now);
            }
            if !self.radius.gateway.collect(&mut self.router) {
                self.router.flush_applications();
                self.router.tap().into_iter().for_each(|tap| self.radius.gateway.tap_orders(tap));
                self.hand_over_copies();
                return self.radius.carry_out_orders(&self.errands, now);
            }
        }
    }

    fn note(&mut self, link: LinkId, event: &mio::event::Event, now: Instant) {
        let Some(socket) = self.sockets.by_link.get_mut(link) else { return };
        socket.hung_up |= event.is_read_closed() || event.is_error();
        let (readable, writable) =
            (event.is_readable() || socket.hung_up, event.is_writable() || event.is_error());
        if writable && std::mem::take(&mut socket.full) {
            self.flush(link, now);
        }
        if readable {
            self.sockets.queue_read(link);
        }
    }

    fn read(&mut self, link: LinkId, scratch: &mut [u8], now: Instant) {
        let Some(socket) = self.sockets.by_link.get_mut(link) else { return };
        if matches!(self.router.intake(link), Intake::Pause | Intake::Secure(_)) {
            socket.reading = Reading::Paused;
            return;
        }
        socket.reading = Reading::Idle;
        match socket.stream.read(scratch, |bytes| self.router.receive(link, bytes)) {
            Ok(Progress::More) => self.sockets.queue_read(link),
            Ok(Progress::Short) if socket.hung_up => self.sockets.queue_read(link),
            Ok(Progress::Short | Progress::Empty) => {}
            Ok(Progress::Ended) => {
                socket.reading = Reading::Ended;
                self.router.ended(link, "the peer closed the connection");
                self.flush(link, now);
            }
            Err(error) => self.close(link, &error.to_string()),
        }
    }

    fn flush(&mut self, link: LinkId, now: Instant) {
        let Some(socket) = self.sockets.by_link.get_mut(link) else {
            return self.radius.gateway.flush_pool(&mut self.router, link);
        };
        if let Err(error) = write(&mut self.router, link, socket) {
            return self.close(link, &error.to_string());
        }
        match self.router.intake(link) {
            Intake::Pause => return,
            Intake::Secure(_) if socket.full => return,
            Intake::Secure(role) => return self.hand_over(link, role),
            Intake::Read => {}
            closing => {
                if socket.closing == Closing::No {
                    socket.closing = Closing::Flushing;
                    self.sockets.lingering.push_back((now + LINGER, link));
                }
                if socket.closing == Closing::Flushing && closing == Intake::Finish && !socket.full
                {
                    socket.closing = Closing::AwaitingPeer;
                    socket.stream.finish();
                }
            }
        }
        match (socket.reading, socket.closing) {
            (Reading::Ended, Closing::AwaitingPeer) => self.close(link, "closed"),
            (Reading::Paused, _) => self.sockets.queue_read(link),
            _ => {}
        }
        self.end_lingering(now);
    }

    fn hand_over(&mut self, link: LinkId, role: TlsRole) {
        let Some(Socket { stream, .. }) = self.sockets.by_link.remove(link) else { return };
        match self.poll.registry().deregister(&mut SourceFd(&stream.descriptor())) {
            Ok(()) => self.errands.secure(link, stream, role),
            Err(error) => self.router.closed(link, &error.to_string()),
        }
    }

    fn close(&mut self, link: LinkId, reason: &str) {
        self.sockets.by_link.remove(link);
        self.router.closed(link, reason);
    }

    fn end_lingering(&mut self, now: Instant) {
        let Sockets { lingering, by_link, .. } = &mut self.sockets;
        if lingering.len() > MAX_LINGERING {
            lingering.retain(|(_, link)| by_link.contains_key(*link));
        }
        while let Some(&(deadline, link)) = self.sockets.lingering.front()
            && (deadline <= now || self.sockets.lingering.len() > MAX_LINGERING)
        {
            self.sockets.lingering.pop_front();
            self.close(link, "closed");
        }
    }

    fn tick(&mut self, now: Instant) {
        let date = jiff::Timestamp::now();
        self.router.set_date(date);
        self.radius.gateway.tick(&mut self.router, date.as_second());
        self.router.tick();
        self.end_lingering(now);
        while let Some(dial) = self.router.next_dial() {
            match dial.endpoint.protocol {
                Protocol::Radius => self.radius.gateway.link_pool(&mut self.router, &dial),
                _ => self.errands.dial(dial),
            }
        }
        while let Some(query) = self.router.next_lookup() {
            self.errands.look_up(query);
        }
    }

    fn open_mail(&mut self) {
        self.errands.mailbox.rearm();
        for _ in 0..LETTERS_PER_TURN {
            let Ok((input, _place)) = self.inbox.try_recv() else { return };
            match input {
                Input::Replies(replies) => {
                    replies.into_iter().for_each(|reply| self.router.reply(reply))
                }
                Input::Call(work) => work(&mut self.router),
                Input::Gateway(work) => work(&mut self.radius.gateway, &mut self.router),
                Input::RadiusAccepted(connection) if self.is_revoked(&connection.info) => {}
                Input::RadiusAccepted(connection) => {
                    self.radius.adopt(&mut self.router, *connection, &self.errands)
                }
                Input::Secured(link, outcome) => {
                    let (stream, info) = self.vet(*outcome);
                    if let (true, Some(stream)) = (self.router.secured(link, info), stream) {
                        self.adopt(link, stream);
                    }
                }
                Input::Dialled(outcome) => {
                    let (stream, info) = self.vet(outcome.1);
                    if let Some((link, stream)) = self.router.dialled(&outcome.0, info).zip(stream)
                    {
                        self.adopt(link, stream);
                    }
                }
                Input::Accepted(connection, first) => match self.vet(Ok(*connection)) {
                    (Some(stream), Ok(info)) => {
                        let link = self.router.accepted(info, &first);
                        self.adopt(link, stream);
                    }
                    (_, info) => {
                        tracing::warn!("connection dropped: {}", info.err().unwrap_or_default())
                    }
                },
            }
        }
        self.errands.mailbox.wake();
    }

    fn is_revoked(&self, info: &ConnectionInfo) -> bool {
        let credentials = self.errands.in_force.borrow().stack.credentials.clone();
        credentials.is_some_and(|ours| ours.has_revoked_since(info))
    }

    /// Parts a new connection into what we keep and what the router is told.
    fn vet(&self, outcome: Established) -> (Option<Stream>, Result<ConnectionInfo, String>) {
        match outcome {
            Ok((_, info)) if self.is_revoked(&info) => {
                (None, Err(format!("the certificate from {} has just been revoked", info.remote)))
            }
            Ok((stream, info)) => (Some(stream), Ok(info)),
            Err(error) => (None, Err(error.to_string())),
        }
    }

    fn adopt(&mut self, link: LinkId, stream: Stream) {
        let token = Token(link.data().as_ffi() as usize);
        let interest = Interest::READABLE | Interest::WRITABLE;
        if let Err(error) =
            self.poll.registry().register(&mut SourceFd(&stream.descriptor()), token, interest)
        {
            return self.router.closed(link, &error.to_string());
        }
        let socket = Socket {
            stream,
            reading: Reading::Idle,
            hung_up: false,
            full: false,
            closing: Closing::No,
        };
        self.sockets.by_link.insert(link, socket);
        // TLS may hold messages that came with the handshake, and those raise no event.
        self.sockets.queue_read(link);
    }
}

/// Writes until nothing is left or the socket is full.
fn write(router: &mut Router, link: LinkId, socket: &mut Socket) -> io::Result<()> {
    while !socket.full && socket.closing != Closing::AwaitingPeer {
        match router.unsent(link) {
            [] => {
                socket.full = !socket.stream.flush()?;
                break;
            }
            unsent => match socket.stream.write(unsent)? {
                0 => socket.full = true,
                written => router.written(link, written),
            },
        }
    }
    Ok(())
}
