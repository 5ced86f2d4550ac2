//! The verified sender of a request that this node passes on. It is worked out only where a table
//! or a RADIUS pool needs it, so plain relaying never pays for it.

use super::decision::Draft;
use super::pending::Transaction;
use super::requests::Sender;
use super::router::Router;
use super::sender::VerifiedSender;
use crate::diameter::{Avps, avp};
use crate::fair_map::Owner;
use crate::peer::LinkId;

impl VerifiedSender<'_> {
    /// The owner under which a table files what this sender names, such as a Session-Id. A sender
    /// that only claims a realm never reaches the entries of one that is proved to be of it.
    pub fn table_key(&self) -> Owner {
        Owner::named((self.owner(), self.is_proved()))
    }
}

/// For a request of this node's own: the client that our gateway has named in the first
/// Route-Record. All requests without one have the same owner.
pub(super) fn radius_client_of(request: Avps<'_>) -> Owner {
    Owner::named(request.first(avp::ROUTE_RECORD.id()).map(|record| record.data()))
}

impl Router {
    /// Shows `inspect` the sender of a request that awaits its answer on `link`. `None` if the
    /// request has been given up, or its sender is no longer a peer.
    pub fn with_sender_of_pending<R>(
        &self,
        link: LinkId,
        hop_by_hop: u32,
        inspect: impl FnOnce(VerifiedSender<'_>) -> R,
    ) -> Option<R> {
        self.with_sender_of(self.pending.get(link)?.get(hop_by_hop)?, inspect)
    }

    pub(super) fn with_sender_of<R>(
        &self,
        transaction: &Transaction,
        inspect: impl FnOnce(VerifiedSender<'_>) -> R,
    ) -> Option<R> {
        let (draft, request) = self.as_received(transaction)?;
        let credentials = self.credentials_of(&draft, request);
        Some(inspect(VerifiedSender::new(&credentials, Avps::of_message(request))))
    }

    /// A transaction's sender and course, and its request without our Route-Record. The length in
    /// the header still includes that. `None` if the sender is no longer a peer.
    pub(super) fn as_received<'a>(
        &self,
        transaction: &'a Transaction,
    ) -> Option<(Draft, &'a [u8])> {
        let route_record = match transaction.sender {
            Some(peer) => &self.peers.all.get(peer)?.route_record[..],
            None => &[],
        };
        let sender =
            Sender { peer: transaction.sender, stage: transaction.stage, ..Sender::default() };
        let mut draft = Draft::new(sender, transaction.deadline);
        draft.course = transaction.course.clone();
        let request = &transaction.request;
        Some((draft, request.strip_suffix(route_record).unwrap_or(request)))
    }

    /// Whom a request counts against where nothing that it claims may matter: its member, else its
    /// link, else its RADIUS client.
    pub(super) fn owner_by_link(&self, draft: &Draft, request: Avps<'_>) -> Owner {
        match (draft.sender.peer, draft.course.source) {
            (None, _) => radius_client_of(request),
            (Some(_), Some(member)) => Owner::named(self.consortium.shared_name(member)),
            (Some(peer), None) => Owner::named(peer),
        }
    }
}
