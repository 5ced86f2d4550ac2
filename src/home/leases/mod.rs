//! Leases of addresses and prefixes. Each belongs to a session, and ends when that session's client
//! says that it is over. In doubt it is left to run out. docs/addresses.md has the rules.

mod claim;
mod mobile;
mod upstream;

use ipnet::IpNet;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::outcome::Context;
use super::pools::{Kind, as_address, is_fixed};
use crate::diameter::{AvpWriter, avp};
use crate::store::{Lease, Session};

pub(super) use claim::{Allotment, Claim};
pub(super) use mobile::{confirm_home_address, reserve_home_address};
pub(super) use upstream::{Agent, Errand, Releases, Returned};

/// Frees an address, and gives it back to its DHCP server if it has one.
pub(super) fn release(lease: &Lease, context: &Context<'_>) -> anyhow::Result<()> {
    let now = context.now.as_second();
    if lease.ends <= now {
        return Ok(());
    }
    context.releases.add(lease, context.policy);
    context.tables.end_lease(lease, now)
}

/// Lets a session have its leases for the whole time of its last Accept. They may have been only
/// offered, or freed by a Stop. Returns false, and changes nothing, if it cannot have them all.
pub(super) fn take_up(
    session: &Session,
    leases: &[Lease],
    context: &Context<'_>,
) -> anyhow::Result<bool> {
    let now = context.now.as_second();
    if session.lease_count == 0 {
        return Ok(true);
    }
    let mut usable = Vec::new();
    for lease in leases {
        // An address that has gone back to a DHCP server is in no pool of ours.
        let is_in_pool = || context.policy.pools.iter().any(|pool| pool.contains(lease.prefix));
        if lease.ends > now || is_in_pool() && !is_fixed(lease.prefix.addr(), context)? {
            usable.push(lease);
        }
    }
    let has_its_address = session.address.is_none_or(|address| {
        usable.iter().all(|lease| as_address(lease.prefix).is_none())
            || usable.iter().any(|lease| as_address(lease.prefix) == Some(address))
    });
    if session.leased_until <= now
        || usable.len() < session.lease_count as usize
        || !has_its_address
    {
        return Ok(false);
    }
    for lease in usable.into_iter().filter(|lease| lease.ends < session.leased_until) {
        context.tables.put_lease(&Lease { ends: session.leased_until, ..lease.clone() })?;
    }
    Ok(true)
}

/// Remembers that the session's client sends accounting, if a pool's offer time depends on that.
pub(super) fn note_accounting(session: &Session, context: &Context<'_>) -> anyhow::Result<()> {
    if session.lease_count > 0 && context.policy.pools.iter().any(|pool| pool.offer_time.is_some())
    {
        context.tables.note_accounting_from(&session.sender)?;
    }
    Ok(())
}

impl Lease {
    pub(super) fn write_avp(&self, answer: &mut AvpWriter) {
        match self.prefix {
            IpNet::V4(address) => answer.put(avp::FRAMED_IP_ADDRESS, &address.addr().octets()),
            IpNet::V6(prefix) => {
                let key = if Kind::of(self.prefix) == Kind::Prefix {
                    avp::FRAMED_IPV6_PREFIX
                } else {
                    avp::DELEGATED_IPV6_PREFIX
                };
                answer.put(key, &crate::radius::prefix_value(prefix))
            }
        };
    }

    pub fn to_json(&self) -> Value {
        let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        json!({
            "address": as_address(self.prefix).map_or(self.prefix.to_string(), |address| address.to_string()),
            "kind": Kind::of(self.prefix),
            "pool": self.pool,
            "subscriber": self.subscriber,
            "client": self.sender.split_once(' ').map(|(_, client)| client),
            "expires": Timestamp::from_second(self.ends).ok(),
            "session_id": given(&self.session),
            "dhcp_server": self.dhcp.as_ref().map(|(_, server)| server),
        })
    }
}
