//! One PDP context, from its activation to its Stop.

use std::net::Ipv6Addr;
use std::sync::Arc;

use ipnet::Ipv6Net;
use jiff::Timestamp;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::Ggsn;
use super::activation::{Activation, Denial, Sgsn};
use super::attributes::{self, Attributes, standard};
use super::control::Pending;
use super::grant::{Grant, Term};
use super::table::{Active, ContextStatus, Orders};
use crate::dhcp::{Binding, Client};
use crate::diameter::avp;
use crate::gprs::gtp::{Builder, EndUserAddress, cause, element};
use crate::gprs::pco::Credentials;
use crate::radius::attribute::{ACCT_SESSION_TIME, ACCT_TERMINATE_CAUSE, USER_NAME};
use crate::radius::codes::status::{INTERIM_UPDATE, START, STOP};
use crate::random;
use crate::text::Printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Deleted,
    Replaced,
    SgsnRestarted,
    TimedOut,
    Idle,
    NotRenewed,
    Disconnected,
    /// Its login was accepted, and yet it could not be activated.
    Unusable,
    Shutdown,
}

impl End {
    /// RFC 2866 section 5.10.
    fn terminate_cause(self) -> u32 {
        match self {
            Self::Deleted => 1,
            Self::Replaced | Self::SgsnRestarted => 2,
            Self::Idle => 4,
            Self::TimedOut => 5,
            Self::Disconnected => 6,
            Self::Shutdown => 7,
            Self::NotRenewed | Self::Unusable => 15,
        }
    }

    fn is_ours(self) -> bool {
        matches!(
            self,
            Self::TimedOut | Self::Idle | Self::NotRenewed | Self::Disconnected | Self::Shutdown
        )
    }
}

pub(super) struct Context {
    pub ggsn: Arc<Ggsn>,
    pub teid: u32,
    pub activation: Activation,
    pub description: Attributes,
    orders: watch::Receiver<Orders>,
    /// Set once a server has accepted them.
    pub credentials: Option<Credentials>,
    pub grant: Grant,
    pub lease: Option<(Client, Binding, Option<Term>)>,
    /// Of the solicit-first order.
    pub early_prefix: Option<Ipv6Net>,
    started: Instant,
}

/// Never, for `None`.
async fn at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

impl Context {
    pub fn new(
        ggsn: Arc<Ggsn>,
        teid: u32,
        activation: Activation,
        description: Attributes,
        orders: watch::Receiver<Orders>,
    ) -> Self {
        let (credentials, grant, lease, early_prefix) = Default::default();
        Self {
            ggsn,
            teid,
            activation,
            description,
            orders,
            credentials,
            grant,
            lease,
            early_prefix,
            started: Instant::now(),
        }
    }

    pub fn sgsn(&self) -> Sgsn {
        self.orders.borrow().sgsn.clone()
    }

    pub async fn run(mut self, pending: Pending) {
        let ggsn = self.ggsn.clone();
        let mut orders = self.orders.clone();
        // A login that went on would take the lease of the context that has replaced us.
        let logged_in = tokio::select! {
            outcome = Box::pin(self.log_in()) => outcome,
            _ = ending(&mut orders) => Err(has_ended()),
        };
        let activated = match logged_in {
            Ok(()) => Box::pin(self.activate(pending)).await,
            Err(denial) => Err(denial),
        };
        let (end, start) = match activated {
            Err(denial) => {
                let options = self.activation.options.as_ref().map(|options| {
                    options.refuse(if denial.0 == cause::NO_RESOURCES {
                        "try again later"
                    } else {
                        &denial.1
                    })
                });
                let denial = Denial(
                    denial.0,
                    format!("IMSI {}: {}", self.activation.imsi, Printable::of(&denial.1)),
                );
                ggsn.deny(pending, self.sgsn().control_teid, &denial, options.as_deref()).await;
                (orders.borrow().end.unwrap_or(End::Unusable), None)
            }
            Ok(start) => {
                let mut start = Some(start);
                (self.live(&mut start).await, start)
            }
        };
        ggsn.table().end(self.teid, end);
        Box::pin(self.conclude(end, start)).await;
    }

    /// Gives the sending of its Start.
    async fn activate(&mut self, pending: Pending) -> Result<Report, Denial> {
        let (Activation { imsi, nsapi, apn, apn_name, wanted, options }, grant) =
            (&self.activation, &self.grant);
        let given_id = wanted.v6.map(|wish| wish.to_bits() as u64).filter(|id| *id != 0);
        let interface_id = grant
            .interface_id
            .or(given_id)
            .unwrap_or_else(|| u64::from_be_bytes(random::bytes()) | 0x100);
        let chosen = grant
            .prefixes
            .iter()
            .find(|prefix| wanted.v6.is_some_and(|wish| prefix.contains(&wish)))
            .or(grant.prefixes.first());
        let given = EndUserAddress {
            v4: grant.address,
            v6: chosen.map(|prefix| {
                Ipv6Addr::from_bits(prefix.addr().to_bits() | u128::from(interface_id))
            }),
        };
        let cause = if (given.v4.is_some(), given.v6.is_some())
            == (wanted.v4.is_some(), wanted.v6.is_some())
        {
            cause::ACCEPTED
        } else {
            cause::OTHER_PDP_TYPE
        };
        let name_servers = [&grant.name_servers[..], &apn.settings.dns].concat();
        let (options, sgsn) = (
            options.as_ref().map(|options| options.accept(grant.address, &name_servers)),
            self.sgsn(),
        );
        let status = ContextStatus {
            imsi: imsi.clone(),
            nsapi: *nsapi,
            apn: apn_name.clone(),
            user: String::from_utf8_lossy(self.user()).into_owned(),
            sgsn: sgsn.control,
            address: grant.address,
            prefix: chosen.map(ToString::to_string),
            started: Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default(),
        };
        {
            let mut table = self.ggsn.table();
            let entry = table.contexts.get_mut(&self.teid).ok_or_else(has_ended)?;
            entry.active = Some(Active {
                status,
                prefixes: grant.prefixes.clone(),
                marks: self.marks(),
                last_traffic: Instant::now().into_std(),
            });
            *table.activations.entry(cause).or_default() += 1;
        }
        self.started = Instant::now();
        let start = self.report(START, |_| {});
        let response = pending.response(sgsn.control_teid, cause).put(element::REORDERING, &[0xfe]);
        let addressed = |response: Builder| {
            response
                .put(element::END_USER_ADDRESS, &given.encode())
                .put_some(element::PCO, options.as_deref())
        };
        self.ggsn
            .respond(pending, self.ggsn.with_tunnels(response, self.teid, addressed, &sgsn))
            .await;
        Ok(start)
    }

    /// `report` is the record that is being sent. Until it has gone, no other is made.
    async fn live(&mut self, report: &mut Option<Report>) -> End {
        let (mut orders, mut reported) = (self.orders.clone(), Instant::now());
        loop {
            let terms = [self.grant.term, self.lease.as_ref().and_then(|(.., term)| *term)];
            let ends = terms.iter().flatten().map(|term| term.ends).min();
            let due = terms.iter().flatten().map(Term::due).min();
            let interim =
                self.grant.interim.map(|interval| reported + interval).filter(|_| report.is_none());
            let wants_interim = tokio::select! {
                biased;
                changed = orders.changed() => match orders.borrow_and_update().end.or(changed.err().map(|_| End::Shutdown)) {
                    Some(end) => return end,
                    None => report.is_none(),
                },
                Some(()) = futures_util::future::OptionFuture::from(report.as_mut()) => (*report = None, false).1,
                () = at(ends) => return End::TimedOut,
                () = at(self.idle_deadline()) => match self.idle_deadline() {
                    Some(deadline) if deadline <= Instant::now() => return End::Idle,
                    _ => false,
                },
                () = at(due) => {
                    let mut watcher = orders.clone();
                    tokio::select! {
                        is_renewed = Box::pin(self.renew()) => if is_renewed { false } else { return End::NotRenewed },
                        end = ending(&mut watcher) => return end,
                        () = at(ends) => return End::TimedOut,
                    }
                }
                () = at(interim) => true,
            };
            if wants_interim {
                (*report, reported) = (Some(self.report(INTERIM_UPDATE, |_| {})), Instant::now());
            }
        }
    }

    /// When its Idle-Timeout runs out, unless the mobile sends a packet before.
    fn idle_deadline(&self) -> Option<Instant> {
        let timeout = self.grant.idle_timeout?;
        let last = self.ggsn.table().contexts.get(&self.teid)?.active.as_ref()?.last_traffic;
        Some(Instant::from_std(last) + timeout)
    }

    async fn conclude(&self, end: End, unsent: Option<Report>) {
        let (ggsn, sgsn) = (&self.ggsn, self.sgsn());
        if let Some((prefix, early)) = self.early_prefix.zip(ggsn.table().early.as_mut()) {
            early.free(prefix);
        }
        // Even with no Start, so that the server takes back what it has given.
        let stop = self.credentials.as_ref().map(|_| {
            self.report(STOP, |stop| {
                _ = stop
                    .put_number(standard(ACCT_TERMINATE_CAUSE), end.terminate_cause())
                    .put(avp::TGPP_SESSION_STOP_INDICATOR.id(), [0xff])
            })
        });
        let withdrawal = async {
            // A context that has taken our place has the same client identifier, and so our address.
            if let Some(((client, binding, _), relay)) =
                self.lease.as_ref().zip(ggsn.dhcp.as_ref()).filter(|_| end != End::Replaced)
            {
                relay.release(client, *binding).await;
            }
            if end.is_ours() {
                tracing::info!(imsi = self.activation.imsi, why = ?end, "deleting a PDP context");
                ggsn.withdraw(&sgsn, self.activation.nsapi).await;
            }
        };
        let reports = async {
            for report in unsent.into_iter().chain(stop) {
                report.await;
            }
        };
        tokio::join!(withdrawal, reports);
    }

    fn user(&self) -> &[u8] {
        self.grant
            .user
            .as_deref()
            .or(self.credentials.as_ref().map(|given| &given.user[..]))
            .unwrap_or_default()
    }

    fn marks(&self) -> Attributes {
        let mut marks = self.grant.addresses();
        marks.put(standard(USER_NAME), self.user()).append(&self.description);
        marks
    }

    fn report(&self, status: u32, more: impl FnOnce(&mut Attributes)) -> Report {
        let mut record = attributes::of_event(status);
        record.append(&self.marks()).append(&self.sgsn().place).append(&self.grant.classes);
        if status != START {
            record.put_number(standard(ACCT_SESSION_TIME), self.started.elapsed().as_secs() as u32);
        }
        more(&mut record);
        Box::pin(self.ggsn.report(self.activation.apn.clone(), record))
    }
}

type Report = std::pin::Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

fn has_ended() -> Denial {
    Denial::new(cause::NO_RESOURCES, "it has ended meanwhile")
}

async fn ending(orders: &mut watch::Receiver<Orders>) -> End {
    orders
        .wait_for(|orders| orders.end.is_some())
        .await
        .ok()
        .and_then(|orders| orders.end)
        .unwrap_or(End::Shutdown)
}
