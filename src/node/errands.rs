//! What the I/O thread must not wait for. Each errand runs on the async runtime, and reports
//! back through the mailbox.

use std::io;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::watch;

use super::Loaded;
use super::mailbox::{Input, Mailbox};
use crate::discovery::Query;
use crate::peer::{Dial, LinkId};
use crate::transport::{Connection, Listener, Stack, Stream, TlsRole};

#[derive(Clone)]
pub(super) struct Errands {
    pub runtime: Handle,
    pub mailbox: Arc<Mailbox>,
    pub in_force: watch::Receiver<Arc<Loaded>>,
}

impl Errands {
    fn spawn(&self, errand: impl Future<Output = Input> + Send + 'static) {
        let mailbox = self.mailbox.clone();
        self.runtime.spawn(async move { mailbox.post(errand.await).await });
    }

    pub fn stack_and_patience(&self) -> (Stack, std::time::Duration) {
        let in_force = self.in_force.borrow();
        (in_force.stack.clone(), in_force.handshakes().time)
    }

    pub fn dial(&self, dial: Dial) {
        let (stack, patience) = self.stack_and_patience();
        self.spawn(async move {
            let connection =
                Connection::dial(&dial.endpoint, &dial.identity, &dial.from, &stack, patience)
                    .await;
            Input::Dialled(Box::new((dial, connection.map(Connection::into_stream))))
        });
    }

    pub fn secure(&self, link: LinkId, stream: Stream, role: TlsRole) {
        let (stack, patience) = self.stack_and_patience();
        self.spawn(async move {
            let connection =
                tokio::time::timeout(patience, Connection::secure(stream, role, &stack)).await;
            let connection = connection.unwrap_or_else(|_| {
                Err(io::Error::other(format!("no handshake within {patience:?}")))
            });
            Input::Secured(link, Box::new(connection.map(Connection::into_stream)))
        });
    }

    pub fn look_up(&self, query: Query) {
        let Some(finder) = self.in_force.borrow().finder.clone() else { return };
        self.spawn(async move {
            let outcome = finder.find(&query).await;
            Input::Call(Box::new(move |router| router.looked_up(&query, outcome)))
        });
    }

    /// Runs until it is dropped.
    pub async fn listen(self, listener: Listener, as_input: fn(Connection, Vec<u8>) -> Input) {
        let arrived = move |connection, first| {
            let mailbox = self.mailbox.clone();
            async move { mailbox.post(as_input(connection, first)).await }
        };
        listener.run(|| self.in_force.borrow().handshakes(), arrived).await;
    }
}
