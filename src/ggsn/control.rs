//! GTP-C: each request gets one response, which its retransmissions get again.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{oneshot, watch};

use super::activation::{Activation, Denial, Sgsn};
use super::context::{Context, End};
use super::table::{Asked, Entry, Orders};
use super::{Ggsn, attributes};
use crate::gprs::gtp::{self, Builder, Elements, Malformed, Message, cause, element, kind};
use crate::ip;

/// T3-RESPONSE and N3-REQUESTS: TS 29.060 clause 14.
const RESPONSE_TIME: Duration = Duration::from_secs(2);
const TRIES: usize = 4;
pub(super) const MAX_DATAGRAM: usize = 4096;

/// A request that is yet to be answered.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    asked: Asked,
    kind: u8,
    sequence: u16,
}

impl Pending {
    pub fn response(&self, teid: u32, cause: u8) -> Builder {
        Builder::new(self.kind + 1, teid, self.sequence).put(element::CAUSE, &[cause])
    }
}

impl Ggsn {
    pub(super) async fn serve_control(self: Arc<Self>) {
        let (mut room, hasher) = (vec![0; MAX_DATAGRAM], std::hash::RandomState::new());
        loop {
            let Ok((length, from)) = self.control.recv_from(&mut room).await else { continue };
            match Message::parse(&room[..length]) {
                _ if !self.regime().settings.is_sgsn(from.ip()) => {
                    self.drop_datagram(from, "it is not in ggsn.sgsns")
                }
                Ok(message) => self.take(message, (from, hasher.hash_one(&room[..length]))).await,
                Err(Malformed::Version(_)) if room[1] != kind::VERSION_NOT_SUPPORTED => {
                    self.send(from, &Builder::new(kind::VERSION_NOT_SUPPORTED, 0, 0).finish()).await
                }
                Err(error) => self.drop_datagram(from, error),
            }
        }
    }

    async fn take(self: &Arc<Self>, message: Message<'_>, asked @ (from, _): Asked) {
        let pending = Pending { asked, kind: message.kind, sequence: message.sequence };
        match message.kind {
            kind::ECHO => {
                return self
                    .send(
                        from,
                        &Builder::new(kind::ECHO + 1, 0, message.sequence)
                            .put(element::RECOVERY, &[self.restarts])
                            .finish(),
                    )
                    .await;
            }
            kind::DELETED => {
                return drop(self.table().deletions.remove(&(from.ip(), message.sequence)));
            }
            kind::CREATE | kind::UPDATE | kind::DELETE => {}
            other => {
                return self.drop_datagram(from, format_args!("GTP message {other} is not served"));
            }
        }
        let repeat = self.table().repeat_of(asked);
        match repeat {
            Some(Some(response)) => return self.send(from, &response).await,
            Some(None) => return,
            None => {}
        }
        let (fault, request) =
            message.elements().map_or_else(|(fault, some)| (Some(fault), some), |all| (None, all));
        request
            .octet(element::RECOVERY)
            .into_iter()
            .for_each(|counter| self.table().note_recovery(from.ip(), counter));
        let outcome = match (fault, message.kind) {
            (Some(fault), _) => Err(Denial::new(cause::INVALID_FORMAT, fault)),
            (_, kind::CREATE) => self.create(&request, pending).map(|()| None),
            (_, kind::UPDATE) => self.update(message.teid, &request, pending).map(Some),
            _ => self.delete(message.teid, from, pending).map(Some),
        };
        match outcome {
            Ok(None) => {}
            Ok(Some(response)) => self.respond(pending, response).await,
            Err(denial) => {
                let known = || {
                    Some(
                        self.table().contexts.get(&message.teid)?.orders.borrow().sgsn.control_teid,
                    )
                };
                let teid = request
                    .number(element::CONTROL_TEID)
                    .or_else(known)
                    .filter(|_| denial.0 != cause::NON_EXISTENT);
                self.deny(pending, teid.unwrap_or(0), &denial, None).await
            }
        }
    }

    fn create(self: &Arc<Self>, request: &Elements<'_>, pending: Pending) -> Result<(), Denial> {
        let regime = self.regime();
        let (activation, sgsn) =
            (Activation::read(request, &regime)?, Sgsn::read(request, None, &regime)?);
        let ((sender, orders), mut table) =
            (watch::channel(Orders { sgsn, end: None }), self.table());
        if table.is_leaving || self.places.receiver_count() >= regime.settings.contexts {
            return Err(Denial::new(
                cause::NO_RESOURCES,
                "we are stopping, or have as many contexts as ggsn.contexts allows",
            ));
        }
        let teid = table.add(Entry {
            subscriber: (activation.imsi.clone(), activation.nsapi),
            apn: activation.apn.clone(),
            orders: sender,
            active: None,
            held: Vec::new(),
        });
        let description =
            attributes::of_context(request, &activation, (regime.settings.listen, teid));
        let (context, place) = (
            Context::new(self.clone(), teid, activation, description, orders),
            self.places.subscribe(),
        );
        self.spawn(async move {
            context.run(pending).await;
            drop(place);
        });
        Ok(())
    }

    fn update(
        &self,
        teid: u32,
        request: &Elements<'_>,
        pending: Pending,
    ) -> Result<Builder, Denial> {
        let (regime, table) = (self.regime(), self.table());
        // With no TEID it names the subscriber.
        let named = || {
            table.teid_of(&(
                gtp::digits(request.get(element::IMSI)?)?,
                request.octet(element::NSAPI)? & 0x0f,
            ))
        };
        let teid = if teid == 0 { named().unwrap_or(0) } else { teid };
        let entry = table
            .contexts
            .get(&teid)
            .filter(|entry| entry.active.is_some())
            .ok_or_else(no_such_context)?;
        let known = entry.orders.borrow().sgsn.control_teid;
        let sgsn = Sgsn::read(request, Some(known), &regime)?;
        let response = self.with_tunnels(
            pending.response(sgsn.control_teid, cause::ACCEPTED),
            teid,
            |response| response,
            &sgsn,
        );
        entry.orders.send_modify(|orders| orders.sgsn = sgsn);
        Ok(response)
    }

    fn delete(&self, teid: u32, from: SocketAddr, pending: Pending) -> Result<Builder, Denial> {
        let mut table = self.table();
        let sgsn = table.contexts.get(&teid).map(|entry| entry.orders.borrow().sgsn.clone());
        let sgsn = sgsn.filter(|sgsn| sgsn.control == from.ip()).ok_or_else(no_such_context)?;
        table.end(teid, End::Deleted);
        Ok(pending.response(sgsn.control_teid, cause::ACCEPTED))
    }

    /// Adds what a Create and an Update Response share, with `between` in its place among that.
    pub(super) fn with_tunnels(
        &self,
        response: Builder,
        teid: u32,
        between: impl FnOnce(Builder) -> Builder,
        sgsn: &Sgsn,
    ) -> Builder {
        let (own, ids) = (
            ip::octets_of(self.own_address()),
            [element::DATA_TEID, element::CONTROL_TEID, element::CHARGING_ID],
        );
        let response = ids
            .into_iter()
            .fold(response.put(element::RECOVERY, &[self.restarts]), |response, id| {
                response.put(id, &teid.to_be_bytes())
            });
        between(response)
            .put(element::GSN_ADDRESS, &own)
            .put(element::GSN_ADDRESS, &own)
            .put(element::QOS, &sgsn.qos)
    }

    pub(super) async fn deny(
        &self,
        pending: Pending,
        teid: u32,
        Denial(cause, reason): &Denial,
        options: Option<&[u8]>,
    ) {
        let mut response = pending.response(teid, *cause);
        if pending.kind == kind::CREATE {
            *self.table().activations.entry(*cause).or_default() += 1;
            response = response.put(element::RECOVERY, &[self.restarts]);
        }
        self.complain(format_args!(
            "a request of {} is refused with cause {cause}: {reason}",
            pending.asked.0.ip()
        ));
        self.respond(pending, response.put_some(element::PCO, options)).await;
    }

    pub(super) async fn respond(&self, pending: Pending, response: Builder) {
        let response = response.finish();
        self.table().keep_response(pending.asked, &response);
        self.send(pending.asked.0, &response).await;
    }

    async fn send(&self, to: SocketAddr, message: &[u8]) {
        if let Err(error) = self.control.send_to(message, to).await {
            self.complain(format_args!("a GTP message could not be sent to {to}: {error}"));
        }
    }

    /// Tells the SGSN that a context is gone.
    pub(super) async fn withdraw(&self, sgsn: &Sgsn, nsapi: u8) {
        let (waiter, mut answered) = oneshot::channel();
        let key @ (_, sequence) = {
            let mut table = self.table();
            table.last_sequence = table.last_sequence.wrapping_add(1);
            let key = (sgsn.control, table.last_sequence);
            table.deletions.insert(key, waiter);
            key
        };
        let request = Builder::new(kind::DELETE, sgsn.control_teid, sequence)
            .put(element::TEARDOWN, &[0xff])
            .put(element::NSAPI, &[nsapi])
            .finish();
        for _ in 0..TRIES {
            self.send((sgsn.control, self.regime().settings.control_port).into(), &request).await;
            if tokio::time::timeout(RESPONSE_TIME, &mut answered).await.is_ok() {
                return;
            }
        }
        self.table().deletions.remove(&key);
        self.complain(format_args!(
            "the SGSN {} does not answer a Delete PDP Context Request",
            sgsn.control
        ));
    }
}

fn no_such_context() -> Denial {
    Denial::new(cause::NON_EXISTENT, "there is no such context")
}
