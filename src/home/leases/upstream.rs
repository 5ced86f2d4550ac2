//! Addresses that a pool has from DHCP. A request that needs one is served again after each
//! exchange: the first time says what to ask, and the next has the answer.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::sync::Arc;

use tokio::runtime::Handle;

use crate::dhcp::{Address, Binding, Client, Denied, Granted, Relay, Source};
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::home::Policy;
use crate::home::outcome::{Context, Failure};
use crate::home::pools::{Pool, as_address, as_prefix};
use crate::store::{Lease, Subscriber};

pub(in crate::home) struct Errand {
    client: Client,
    held: Option<Binding>,
    fixed: Option<Ipv4Addr>,
    /// What the servers have given for this request so far, all of which we know to be in use.
    in_use: Vec<Binding>,
}

pub(in crate::home) struct Returned {
    errand: Errand,
    outcome: Result<Granted, Denied>,
}

/// What is to be given back once the transaction has been committed.
#[derive(Default)]
pub(in crate::home) struct Releases(RefCell<Vec<(Client, Binding)>>);

impl Releases {
    pub fn add(&self, lease: &Lease, policy: &Policy) {
        let source = || policy.pools.iter().find(|pool| pool.name == lease.pool)?.dhcp.clone();
        if let Some(((identifier, _), binding)) = lease.dhcp.as_ref().zip(binding_of(lease)) {
            self.0.borrow_mut().extend(
                source().map(|source| (Client { source, identifier: identifier.clone() }, binding)),
            );
        }
    }
}

fn binding_of(lease: &Lease) -> Option<Binding> {
    Some(Binding { address: as_address(lease.prefix)?, server: lease.dhcp.as_ref()?.1 })
}

/// Gives a lease that is not yet written, with its time; or `None` if `held` has been taken back.
pub(super) fn obtain(
    (pool, source): (&Pool, &Arc<Source>),
    (subscriber, is_renewal): (&Subscriber, bool),
    (held, others): (Option<&Lease>, &[Lease]),
    context: &Context<'_>,
) -> Result<Option<(Lease, u32)>, Failure> {
    let (now, nai) =
        (context.now.as_second(), format!("{}@{}", subscriber.name, context.policy.realm));
    // A server gives one client one address, so a subscriber's further devices are numbered.
    let is_taken = |name: &String| {
        others.iter().any(|lease| {
            lease.ends > now && lease.dhcp.as_ref().is_some_and(|(theirs, _)| theirs == name)
        })
    };
    let mut names =
        (1..).map(|number| if number == 1 { nai.clone() } else { format!("{nai}#{number}") });
    let identifier = held
        .and_then(|held| Some(held.dhcp.clone()?.0))
        .or_else(|| names.find(|name| !is_taken(name)));
    let client = Client { source: source.clone(), identifier: identifier.unwrap_or_default() };
    let Some(Returned { errand, outcome }) =
        context.from_dhcp.filter(|returned| returned.errand.client == client)
    else {
        let held = held.filter(|held| held.ends > now).and_then(binding_of);
        return Err(Failure::NeedsDhcp(Box::new(Errand {
            client,
            held,
            fixed: subscriber.address,
            in_use: Vec::new(),
        })));
    };
    let ask_anew = |in_use| {
        let (client, fixed) = (client.clone(), subscriber.address);
        Err(Failure::NeedsDhcp(Errand { client, held: None, fixed, in_use }.into()))
    };
    let refuse = |code, reason: String| Err(Failure::telling_user(Refusal::new(code, reason)));
    let Granted { binding: binding @ Binding { address, server }, seconds, .. } =
        match (outcome, held.filter(|held| errand.held.is_some() && held.ends > now + 1)) {
            (Ok(granted), _) => granted,
            (Err(Denied::Nak), Some(held)) => {
                context.tables.put_lease(&Lease { ends: now, ..held.clone() })?;
                // A device that has not named the address can do with another.
                return if is_renewal { Ok(None) } else { ask_anew(Vec::new()) };
            }
            // It may be used to its end: RFC 2131 section 4.4.5.
            (Err(_), Some(held)) => {
                return Ok(Some((
                    held.clone(),
                    (held.ends - now - 1).try_into().unwrap_or(u32::MAX),
                )));
            }
            (Err(Denied::Busy), _) => {
                return Err(Refusal::new(result::TOO_BUSY, Denied::Busy.to_string()).into());
            }
            (Err(denied), _) => {
                return refuse(
                    result::RESOURCES_EXCEEDED,
                    format!("the pool {}: {denied}", pool.name),
                );
            }
        };
    let known =
        context.tables.leases_at(&[(*address).into()])?.pop().filter(|known| known.ends > now);
    let is_anothers =
        context.tables.holders_of(&[*address])?.iter().any(|(_, name)| *name != subscriber.name);
    if is_anothers
        || known.as_ref().is_some_and(|known| Some(known) != held)
        || context.policy.pools.iter().any(|pool| pool.contains(as_prefix(*address)))
    {
        // A device that is using the address cannot be given another in its place.
        if is_renewal && errand.held.is_some() {
            return Ok(None);
        }
        return ask_anew([&errand.in_use[..], &[*binding]].concat());
    }
    let lease = known.unwrap_or_else(|| pool.set_aside(as_prefix(*address), &subscriber.name, 0));
    Ok(Some((Lease { dhcp: Some((client.identifier, *server)), ..lease }, *seconds)))
}

/// Does the talking, on the async runtime.
pub(in crate::home) struct Agent {
    relay: Arc<Relay>,
    runtime: Handle,
}

impl Agent {
    pub fn start(address: Address) -> anyhow::Result<Self> {
        Ok(Self { relay: Relay::start(address)?, runtime: Handle::current() })
    }

    /// Their number is bounded by the requests in hand.
    pub fn run(&self, errand: Errand, then: impl FnOnce(Box<Returned>) + Send + 'static) {
        let relay = self.relay.clone();
        self.runtime.spawn(async move {
            let outcome = match errand.held {
                Some(binding) => relay.renew(&errand.client, binding).await,
                None => relay.allocate(&errand.client, errand.fixed, &errand.in_use).await,
            };
            then(Box::new(Returned { errand, outcome }));
        });
    }

    /// Before it returns, so that none overtakes the same client's next Discover.
    pub fn release(&self, releases: Releases) {
        for (client, binding) in releases.0.into_inner() {
            self.runtime.block_on(self.relay.release(&client, binding));
        }
    }
}
