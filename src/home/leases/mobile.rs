//! A Mobile IP home address: set aside while a home agent is asked, and then confirmed.

use std::net::Ipv4Addr;

use super::{release, upstream};
use crate::diameter::result;
use crate::dictionary::Refusal;
use crate::home::grant::seconds;
use crate::home::outcome::{Context, Failure};
use crate::home::pools::{Kind, Pool, as_address, as_prefix, is_fixed};
use crate::store::{Lease, Subscriber};

const RESERVATION_SECONDS: i64 = 60;

/// Gives it with its longest time. One that `session` holds stays as it is. A `wish` can only be
/// for the subscriber's last address.
pub(in crate::home) fn reserve_home_address(
    pool: &Pool,
    (subscriber, session): (&Subscriber, &str),
    wish: Option<Ipv4Addr>,
    context: &Context<'_>,
) -> Result<(Ipv4Addr, u32), Failure> {
    let now = context.now.as_second();
    let refuse =
        |reason: String| Failure::from(Refusal::new(result::AUTHORIZATION_REJECTED, reason));
    let not_leased = |wish| refuse(format!("{wish} is not leased to the subscriber"));
    let is_usable = |lease: &Lease| {
        let is_of_pool = if pool.dhcp.is_some() {
            lease.pool == pool.name && lease.dhcp.is_some()
        } else {
            pool.contains(lease.prefix)
        };
        (lease.ends <= now || lease.session.is_empty() || lease.session == session)
            && is_of_pool
            && as_address(lease.prefix)
                .is_some_and(|address| wish.is_none_or(|wish| wish == address))
    };
    let (usable, others): (Vec<_>, Vec<_>) =
        context.tables.leases_of(&subscriber.name)?.into_iter().partition(is_usable);
    let last = usable.into_iter().max_by_key(|lease| lease.ends);
    let stock = pool.stocks.iter().find(|stock| stock.kind == Kind::Address);
    let (lease, time) = match (&pool.dhcp, stock, last) {
        (_, _, None) if let Some(wish) = wish => {
            return Err(not_leased(wish));
        }
        (Some(source), _, last) => {
            let held = last.as_ref().filter(|last| last.ends > now || wish.is_some());
            let obtained =
                upstream::obtain((pool, source), (subscriber, true), (held, &others), context)?;
            obtained
                .ok_or_else(|| refuse("the DHCP server has taken the address back".to_owned()))?
        }
        (_, _, Some(last)) if last.ends > now || !is_fixed(last.prefix.addr(), context)? => {
            (last, seconds(pool.lease))
        }
        _ if let Some(wish) = wish => {
            return Err(not_leased(wish));
        }
        (_, Some(stock), _) => (
            pool.set_aside(pool.pick(stock, &[], context)?, &subscriber.name, 0),
            seconds(pool.lease),
        ),
        _ => return Err(refuse(format!("the pool {} has no IPv4 addresses", pool.name))),
    };
    let address = as_address(lease.prefix).unwrap_or(Ipv4Addr::UNSPECIFIED);
    if lease.ends <= now || lease.session.is_empty() {
        context.tables.put_lease(&Lease {
            dhcp: lease.dhcp,
            ..pool.set_aside(lease.prefix, &subscriber.name, now + RESERVATION_SECONDS)
        })?;
    }
    Ok((address, time))
}

/// Gives it to a session until then, or with `None` frees it if `holder` has it. Returns whether it
/// was still the subscriber's.
pub(in crate::home) fn confirm_home_address(
    address: Ipv4Addr,
    (subscriber, holder): (&str, &str),
    until: Option<i64>,
    context: &Context<'_>,
) -> anyhow::Result<bool> {
    let found = context.tables.leases_at(&[as_prefix(address).addr()])?.pop();
    let Some(lease) = found.filter(|lease| lease.subscriber == subscriber) else {
        return Ok(false);
    };
    match until {
        // The subscriber may have logged in elsewhere after the reservation had run out.
        Some(_) if lease.ends > context.now.as_second() && !lease.sender.is_empty() => {
            return Ok(false);
        }
        Some(ends) => context.tables.put_lease(&Lease {
            session: holder.to_owned(),
            ends,
            sender: String::new(),
            ..lease
        })?,
        None if lease.session == holder => release(&lease, context)?,
        None => {}
    }
    Ok(true)
}
