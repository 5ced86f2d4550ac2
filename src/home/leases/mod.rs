//! What a login is given from a pool, and what a later one does to that. RADIUS has neither renewal
//! nor release, so both are read from what its requests say. docs/addresses.md has the rules.

mod mobile;
mod place;
mod release;
#[cfg(test)]
mod tests;
mod upstream;

use foldhash::HashSet;
use ipnet::IpNet;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::grant::seconds;
use super::outcome::{Context, Failure};
use super::pools::{Kind, Pool, as_address};

use crate::diameter::{AvpWriter, Avps, avp};
use crate::store::{Lease, Subscriber, Tenure};

pub(super) use mobile::{confirm_home_address, reserve_home_address};
pub(super) use release::{end_of_nas, end_of_session, note_record, release};
pub(super) use upstream::{Agent, Errand, Releases, Returned};

/// A login that comes again within this, and before any Start, is that of the same device.
const REPEAT_MS: i64 = 60_000;

/// A request for addresses, and the leases that it carries on.
pub(super) struct Claim<'a> {
    request: Avps<'a>,
    subscriber: &'a Subscriber,
    pool: &'a Pool,
    tenure: Tenure,
    /// All that are or were the subscriber's, but for `held`.
    others: Vec<Lease>,
    held: Vec<Lease>,
    is_astray: bool,
}

pub(super) enum Allotment {
    Given(Vec<Lease>, u32),
    /// The client has an address that is not its own, and must end the session.
    Astray,
}

impl<'a> Claim<'a> {
    /// `None` if no pool is for it.
    pub fn of(
        request: Avps<'a>,
        subscriber: &'a Subscriber,
        context: &Context<'a>,
    ) -> Result<Option<Self>, Failure> {
        let (policy, now) = (context.policy, context.now.as_second());
        if policy.pools.is_empty() && subscriber.pool.is_none() {
            return Ok(None);
        }
        let (mut tenure, apn) = (
            place::tenure_of(request, context.now.as_millisecond()),
            request.get(avp::CALLED_STATION_ID).unwrap_or_default(),
        );
        let chosen = || policy.pools.iter().find(|pool| pool.serves(apn, &tenure, &policy.realm));
        let Some(pool) = policy.pool_of(subscriber)?.or_else(chosen) else { return Ok(None) };
        context.tables.hold_leases()?;
        let (all, named) = (context.tables.leases_of(&subscriber.name)?, place::named_in(request));
        let session = request.get(avp::SESSION_ID).unwrap_or_default();

        let is_here = |lease: &&Lease| lease.tenure.may_be(&tenure);
        let of_session = all.iter().find(|lease| {
            lease.session == session
                && lease.ends > now
                && lease.tenure.nas.client == tenure.nas.client
        });
        let renewed = all.iter().filter(is_here).find(|lease| named.contains(&lease.prefix));
        let renewed = renewed.filter(|renewed| renewed.ends > now || of_session.is_none());
        let live_here = || {
            of_session
                .into_iter()
                .chain(all.iter().filter(is_here).filter(|lease| lease.ends > now))
        };
        let is_contradicted =
            |lease: &Lease| named.iter().any(|prefix| Kind::of(*prefix) == Kind::of(lease.prefix));
        let is_hint = tenure.is_among(&policy.settings.hint_clients, &policy.realm);
        let sessions_here: HashSet<_> = live_here().map(|lease| &lease.session).collect();
        let is_astray = !is_hint
            && renewed.is_none()
            && all.iter().any(|lease| {
                is_contradicted(lease) && lease.ends > now && sessions_here.contains(&lease.session)
            });

        let is_of_radius = request.get(avp::ORIGIN_AAA_PROTOCOL).is_some();
        let is_repeated = |lease: &&Lease| {
            let is_recent =
                !lease.tenure.is_started && tenure.since_ms - lease.tenure.since_ms < REPEAT_MS;
            lease.tenure.device == tenure.device
                && (tenure.names_device()
                    || is_of_radius && is_recent && lease.tenure.may_have_account_of(&tenure))
        };
        let continued = renewed.or(of_session);
        let holder = continued.or_else(|| live_here().find(is_repeated)).cloned();
        let is_held = |lease: &Lease| {
            holder
                .as_ref()
                .is_some_and(|holder| lease.session == holder.session && lease.ends == holder.ends)
        };
        match (&holder, continued) {
            (Some(holder), Some(_))
                if (holder.ends > now || holder.tenure.is_started)
                    && (of_session.is_some() || holder.tenure.may_have_account_of(&tenure)) =>
            {
                tenure = holder.tenure.clone()
            }
            _ => {
                let last = holder.as_ref().or(all.iter().max_by_key(|lease| lease.tenure.since_ms));
                tenure.former_account =
                    last.map_or(String::new(), |last| last.tenure.account.clone());
            }
        }
        let (held, others) = all.into_iter().partition(is_held);
        Ok(Some(Self { request, subscriber, pool, tenure, others, held, is_astray }))
    }

    pub fn usual_time(&self) -> u32 {
        seconds(self.pool.lease)
    }

    /// The session that has had its leases until now.
    pub fn former_session(&self) -> Option<&str> {
        self.held.first().filter(|_| !self.is_astray).map(|lease| &*lease.session)
    }

    /// Leases them for at most `longest` seconds. `is_fixed` tells the kinds that the subscriber's
    /// reply has.
    pub fn allot(
        mut self,
        longest: u32,
        is_fixed: impl Fn(Kind) -> bool,
        context: &Context<'_>,
    ) -> Result<Allotment, Failure> {
        let (pool, now) = (self.pool, context.now.as_second());
        let is_wanted = |kind| place::asks_for(self.request, kind);
        let stocks: Vec<_> = pool
            .stocks
            .iter()
            .filter(|stock| is_wanted(stock.kind) && !is_fixed(stock.kind))
            .collect();
        let (mut given, mut time) = (
            Vec::new(),
            if stocks.is_empty() { longest } else { longest.min(seconds(pool.lease)) },
        );
        if self.is_astray {
            return Ok(Allotment::Astray);
        }
        if let Some(source) = pool.dhcp.as_ref().filter(|_| is_wanted(Kind::Address)) {
            let held =
                self.held.iter().find(|lease| lease.dhcp.is_some() && lease.pool == pool.name);
            let is_renewal = !place::named_in(self.request).is_empty();
            let Some((lease, granted)) = upstream::obtain(
                (pool, source),
                (self.subscriber, is_renewal),
                (held, &self.others),
                context,
            )?
            else {
                return Ok(Allotment::Astray);
            };
            time = time.min(granted);
            given.push(lease);
        }
        let mut fresh = Vec::new();
        for stock in stocks {
            let mut kept = self.held.iter().filter(|lease| stock.contains(lease.prefix)).cloned();
            for _ in 0..stock.count {
                if let Some(lease) = kept.next()
                    && (lease.ends > now || !super::pools::is_fixed(lease.prefix.addr(), context)?)
                {
                    // One that has run out must not be picked for the next.
                    if lease.ends <= now {
                        context.tables.put_lease(&Lease { ends: now + 1, ..lease.clone() })?;
                    }
                    given.push(lease);
                    continue;
                }
                let prefix = match pool.pick(stock, &self.others, context) {
                    Ok(prefix) => prefix,
                    Err(failure) => {
                        return fresh
                            .iter()
                            .try_for_each(|lease| release(lease, context))
                            .map_err(Into::into)
                            .and(Err(failure));
                    }
                };
                self.others.retain(|lease| lease.prefix != prefix);
                fresh.push(self.write(
                    pool.set_aside(prefix, &self.subscriber.name, 0),
                    time,
                    context,
                )?);
            }
        }
        let kept = given
            .into_iter()
            .map(|lease| self.write(lease, time, context))
            .collect::<anyhow::Result<Vec<_>>>()?;
        Ok(Allotment::Given([kept, fresh].concat(), time))
    }

    /// The client's time begins a little after ours.
    fn write(&self, lease: Lease, time: u32, context: &Context<'_>) -> anyhow::Result<Lease> {
        let (session, ends) = (
            self.request.get(avp::SESSION_ID).unwrap_or_default().to_owned(),
            context.now.as_second() + i64::from(time) + 1,
        );
        let lease = Lease {
            session,
            ends,
            tenure: self.tenure.clone(),
            pool: self.pool.name.clone(),
            ..lease
        };
        context.tables.put_lease(&lease).map(|()| lease)
    }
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
            "client": given(self.tenure.client_name()),
            "expires": Timestamp::from_second(self.ends).ok(),
            "session_id": given(&self.session),
            "dhcp_server": self.dhcp.as_ref().map(|(_, server)| server),
        })
    }
}
