//! How other threads reach the I/O thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::gateway::Gateway;
use crate::peer::{Dial, LinkId};
use crate::routing::{Reply, Router};
use crate::transport::{Connection, ConnectionInfo, Stream};

const CAPACITY: usize = 4096;

pub(super) type Established = std::io::Result<(Stream, ConnectionInfo)>;

pub(super) enum Input {
    Accepted(Box<(Stream, ConnectionInfo)>, Vec<u8>),
    Dialled(Box<(Dial, Established)>),
    Secured(LinkId, Box<Established>),
    Replies(Vec<Reply>),
    Call(Box<dyn FnOnce(&mut Router) + Send>),
    RadiusAccepted(Box<Connection>),
    Gateway(Box<GatewayCall>),
}

type GatewayCall = dyn FnOnce(&mut Gateway, &mut Router) + Send;

impl Input {
    pub fn gateway(work: impl FnOnce(&mut Gateway, &mut Router) + Send + 'static) -> Self {
        Self::Gateway(Box::new(work))
    }
}

/// An input, with its place in the queue.
pub(super) type Letter = (Input, Option<OwnedSemaphorePermit>);

pub(super) struct Mailbox {
    letters: mpsc::Sender<Letter>,
    room: Arc<Semaphore>,
    waker: mio::Waker,
    /// Saves a system call for each letter that follows the first.
    awake: AtomicBool,
}

impl Mailbox {
    pub fn new(waker: mio::Waker) -> (Arc<Self>, mpsc::Receiver<Letter>) {
        let (letters, inbox) = mpsc::channel();
        let room = Arc::new(Semaphore::new(CAPACITY));
        (Arc::new(Self { letters, room, waker, awake: AtomicBool::new(false) }), inbox)
    }

    /// Waits for room.
    pub async fn post(&self, input: Input) {
        self.send((input, self.room.clone().acquire_owned().await.ok()));
    }

    /// For inputs whose number is bounded elsewhere, as replies are by the requests in hand.
    pub fn post_now(&self, input: Input) {
        self.send((input, None));
    }

    /// After the I/O thread has ended, the input is dropped, which tells whoever waits on it.
    fn send(&self, letter: Letter) {
        if self.letters.send(letter).is_ok() {
            self.wake();
        }
    }

    pub fn wake(&self) {
        if !self.awake.swap(true, Ordering::AcqRel) {
            let _ = self.waker.wake();
        }
    }

    /// To be called before the inbox is emptied.
    pub fn rearm(&self) {
        self.awake.swap(false, Ordering::AcqRel);
    }

    /// Runs `work` on the I/O thread. `None` once the node has stopped.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Gateway, &mut Router) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, outcome) = oneshot::channel();
        self.post(Input::gateway(move |gateway, router| drop(reply.send(work(gateway, router)))))
            .await;
        outcome.await.ok()
    }
}
