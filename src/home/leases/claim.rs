//! What a login is given from a pool, and what becomes of the leases that its session has.

use ipnet::IpNet;

use super::{release, upstream};
use crate::diameter::values::auth_request_type::AUTHENTICATE_ONLY;
use crate::diameter::values::tgpp_pdp_type::{IPV4, IPV6};
use crate::diameter::{Avps, avp, result};
use crate::dictionary::Refusal;
use crate::home::grant::{Login, seconds};
use crate::home::outcome::{Context, Failure};
use crate::home::pools::{Kind, Pool, Stock, as_prefix, is_among, is_fixed};
use crate::home::sessions::Lineage;
use crate::store::{Lease, Subscriber};

/// The values of NAS-Port-Type that a GGSN sends: Virtual, and Wireless - Other.
const GGSN_PORT_TYPES: [i32; 2] = [5, 18];

/// A login's request for addresses.
pub(in crate::home) struct Claim<'a> {
    request: Avps<'a>,
    subscriber: &'a Subscriber,
    sender: String,
    /// `None` if no pool is for it any more, though its session has leases.
    pool: Option<&'a Pool>,
    /// The addresses that the login says it has.
    named: Vec<IpNet>,
    /// The leases that the login takes over. They may have ended.
    held: Vec<Lease>,
    /// The others that are the subscriber's, or were so last.
    others: Vec<Lease>,
    /// When the first lease ends that the login may be using, but cannot be shown to.
    doubtful_until: Option<i64>,
    /// Whether its session goes on, and has had addresses until now.
    is_renewal: bool,
    /// Whether the device is online already, so that no Start need follow.
    is_online: bool,
    is_from_ggsn: bool,
    /// Whether a GGSN names an address that is not its session's.
    names_wrong_address: bool,
}

#[derive(Default)]
pub(in crate::home) struct Allotment {
    /// The leases that the Accept names.
    pub given: Vec<Lease>,
    /// How many the session has. Besides those, it keeps any that it may still be using.
    pub count: u32,
    /// For how many seconds the session may go on, if its leases limit that.
    pub time: Option<u32>,
    /// The shorter time for which the leases are held until a record comes.
    pub offer_time: Option<u32>,
}

impl<'a> Claim<'a> {
    /// `None` if the login has nothing to do with leases.
    pub fn of(
        login: &Login<'a>,
        lineage: &Lineage,
        context: &Context<'a>,
    ) -> Result<Option<Self>, Failure> {
        let (policy, now) = (context.policy, context.now.as_second());
        let (request, Lineage { sender, named, .. }) = (login.request.message().avps(), lineage);
        let chosen = || {
            policy
                .pools
                .iter()
                .find(|pool| pool.serves(&lineage.place.called, sender, &policy.realm))
        };
        let pool = policy.pool_of(login.subscriber)?.or_else(chosen);
        let holder = lineage.former_holder();
        let (held, others): (Vec<_>, Vec<_>) = lineage
            .leases
            .iter()
            .cloned()
            .partition(|lease| holder.is_some_and(|holder| holder.has(lease)));

        let of_similar =
            || lineage.similar.iter().flat_map(|session| lineage.live_leases_of(session, now));
        let is_doubtful = |lease: &&Lease| {
            lease.ends > now && lease.sender == *sender && named.contains(&lease.prefix)
        };
        let of_device = (lineage.similar.iter())
            .filter(|session| holder.is_none() && session.place.is_same_device(&lineage.place))
            .flat_map(|session| lineage.live_leases_of(session, now));
        let doubtful_until =
            others.iter().filter(is_doubtful).chain(of_device).map(|lease| lease.ends).min();
        let is_renewal = holder.is_some_and(|holder| {
            holder.lease_count > 0 && (lineage.continued().is_some() || !named.is_empty())
        });
        let is_wanted =
            pool.is_some() && request.get(avp::AUTH_REQUEST_TYPE) != Some(AUTHENTICATE_ONLY);
        if !is_wanted
            && held.iter().all(|lease| lease.ends <= now)
            && doubtful_until.is_none()
            && !is_renewal
        {
            return Ok(None);
        }

        let is_own = |address: &IpNet| {
            held.iter().any(|lease| lease.prefix == *address)
                || login.subscriber.address.map(as_prefix) == Some(*address)
        };
        let is_contradicted =
            |lease: &Lease| named.iter().any(|other| Kind::of(*other) == Kind::of(lease.prefix));
        let is_from_ggsn = may_be_ggsn(login);
        let names_wrong_address = is_from_ggsn
            && !is_among(sender, &policy.settings.hint_clients, &policy.realm)
            && !named.iter().any(is_own)
            && held
                .iter()
                .filter(|lease| lease.ends > now)
                .chain(of_similar())
                .any(is_contradicted);
        Ok(Some(Self {
            request,
            subscriber: login.subscriber,
            sender: sender.clone(),
            pool,
            named: named.clone(),
            held,
            others,
            doubtful_until,
            is_renewal,
            is_online: holder.is_some_and(|holder| holder.accounts.is_online()),
            is_from_ggsn,
            names_wrong_address,
        }))
    }

    pub fn usual_time(&self) -> u32 {
        self.pool.map_or(0, |pool| seconds(pool.lease))
    }

    /// Leases the addresses for at most `longest` seconds. `has_fixed` tells the kinds that the
    /// subscriber has of its own. Gives `None` if a GGSN must end the session.
    pub fn allot(
        mut self,
        longest: u32,
        has_fixed: impl Fn(Kind) -> bool,
        context: &Context<'_>,
    ) -> Result<Option<Allotment>, Failure> {
        if self.names_wrong_address {
            return Ok(None);
        }
        let mut allotment = match self.pool {
            Some(pool) => match self.lease_from(pool, longest, &has_fixed, context)? {
                Some(allotment) => allotment,
                None if self.is_from_ggsn => return Ok(None),
                None => return Err(lease_is_over()),
            },
            None => Allotment::default(),
        };
        self.keep_unrenewed(&mut allotment, longest, &has_fixed, context)?;
        if allotment.count == 0 {
            // The client would go on with an address that is free for others.
            if self.is_renewal && self.subscriber.address.is_none() {
                return Err(lease_is_over());
            }
            let now = context.now.as_second();
            allotment.time =
                self.doubtful_until.map(|ends| seconds_left(ends, now).clamp(1, longest));
        }
        Ok(Some(allotment))
    }

    /// Renews what is held, and allocates what is missing. `None` if DHCP has taken its address back.
    fn lease_from(
        &mut self,
        pool: &Pool,
        longest: u32,
        has_fixed: &impl Fn(Kind) -> bool,
        context: &Context<'_>,
    ) -> Result<Option<Allotment>, Failure> {
        let is_wanted = |kind| {
            asks_for(self.request, kind)
                || self.is_renewal && self.held.iter().any(|lease| Kind::of(lease.prefix) == kind)
        };
        let stocks: Vec<_> = pool
            .stocks
            .iter()
            .filter(|stock| is_wanted(stock.kind) && !has_fixed(stock.kind))
            .collect();
        let mut time = if stocks.is_empty() { longest } else { longest.min(seconds(pool.lease)) };
        let mut chosen = Vec::new();
        if let Some(source) = pool.dhcp.as_ref().filter(|_| is_wanted(Kind::Address)) {
            let held =
                self.held.iter().find(|lease| lease.dhcp.is_some() && lease.pool == pool.name);
            let names_address = !self.named.is_empty();
            let obtained = upstream::obtain(
                (pool, source),
                (self.subscriber, names_address),
                (held, &self.others),
                context,
            )?;
            let Some((lease, granted)) = obtained else { return Ok(None) };
            time = time.min(granted);
            chosen.push(lease);
        }
        let mut set_aside = Vec::new();
        for stock in stocks {
            if let Err(failure) =
                self.choose_from(pool, stock, &mut chosen, &mut set_aside, context)
            {
                set_aside.iter().try_for_each(|lease| release(lease, context))?;
                return Err(failure);
            }
        }
        let offer_time = match pool
            .offer_time
            .map(seconds)
            .filter(|offer| *offer < time && !self.is_renewal && !self.is_online)
        {
            Some(offer) if context.tables.sends_accounting(&self.sender)? => Some(offer),
            _ => None,
        };
        // The client starts counting when the Accept reaches it, so the lease gets a second more.
        let ends = context.now.as_second() + i64::from(offer_time.unwrap_or(time)) + 1;
        let mut given = Vec::new();
        for lease in chosen {
            // An offer must not cut short a lease that the device may be using already.
            let ends = if offer_time.is_some() { ends.max(lease.ends) } else { ends };
            given.push(self.write(Lease { ends, pool: pool.name.clone(), ..lease }, context)?);
        }
        let count = given.len() as u32;
        Ok(Some(Allotment {
            given,
            count,
            time: (count > 0).then_some(time),
            offer_time: offer_time.filter(|_| count > 0),
        }))
    }

    /// Adds to `chosen` as many of `stock` as a session gets. Those that were free go into
    /// `set_aside` too.
    fn choose_from(
        &mut self,
        pool: &Pool,
        stock: &Stock,
        chosen: &mut Vec<Lease>,
        set_aside: &mut Vec<Lease>,
        context: &Context<'_>,
    ) -> Result<(), Failure> {
        let now = context.now.as_second();
        // An address that has run out is wished for again, if nobody has had it since.
        let wished = self
            .others
            .iter()
            .filter(|lease| lease.ends <= now && self.named.contains(&lease.prefix));
        let mut kept: Vec<_> = self
            .held
            .iter()
            .chain(wished)
            .filter(|lease| stock.contains(lease.prefix))
            .cloned()
            .collect();
        kept.sort_by_key(|lease| {
            (lease.ends <= now, lease.ends <= now && !self.named.contains(&lease.prefix))
        });
        let mut kept = kept.into_iter();
        for _ in 0..stock.count {
            let prefix = match kept.next() {
                Some(lease) if lease.ends > now => {
                    chosen.push(lease);
                    continue;
                }
                Some(lease) if !is_fixed(lease.prefix.addr(), context)? => lease.prefix,
                _ => pool.pick(stock, &self.others, context)?,
            };
            self.others.retain(|lease| lease.prefix != prefix);
            let lease = pool.set_aside(prefix, &self.subscriber.name, now + 1);
            // Its row keeps it from being picked again, and from being skipped if a later pick fails.
            if stock.count > 1 || pool.stocks.len() > 1 {
                context.tables.put_lease(&lease)?;
                set_aside.push(lease.clone());
            }
            chosen.push(lease);
        }
        Ok(())
    }

    /// Deals with the held leases that could not be renewed, because the pools or the subscriber
    /// have changed. The client may go on using them, so the session ends no later than they do.
    fn keep_unrenewed(
        &self,
        allotment: &mut Allotment,
        longest: u32,
        has_fixed: &impl Fn(Kind) -> bool,
        context: &Context<'_>,
    ) -> anyhow::Result<()> {
        let (now, renewed) = (context.now.as_second(), allotment.given.len());
        for lease in self.held.iter().filter(|lease| seconds_left(lease.ends, now) > 0) {
            let (kind, given) = (Kind::of(lease.prefix), &allotment.given[..renewed]);
            // DHCP has settled what becomes of its own address.
            if given.iter().any(|new| {
                new.prefix == lease.prefix
                    || new.dhcp.is_some() && lease.dhcp.is_some() && new.pool == lease.pool
            }) {
                continue;
            }
            let is_replacement = |address: &IpNet| {
                Kind::of(*address) == kind
                    && (given.iter().any(|new| new.prefix == *address)
                        || self.subscriber.address.map(as_prefix) == Some(*address))
            };
            if self.named.iter().any(is_replacement) && !self.named.contains(&lease.prefix) {
                release(lease, context)?;
                continue;
            }
            let is_replaced =
                has_fixed(kind) || given.iter().any(|new| Kind::of(new.prefix) == kind);
            let lease = self.write(lease.clone(), context)?;
            allotment.time =
                Some(allotment.time.unwrap_or(longest).min(seconds_left(lease.ends, now)));
            allotment.count += 1;
            allotment.given.extend((!is_replaced).then_some(lease));
        }
        Ok(())
    }

    /// Gives a lease to the login's session.
    fn write(&self, lease: Lease, context: &Context<'_>) -> anyhow::Result<Lease> {
        let session = self.request.get(avp::SESSION_ID).unwrap_or_default().to_owned();
        let lease = Lease { session, sender: self.sender.clone(), ..lease };
        context.tables.put_lease(&lease).map(|()| lease)
    }
}

/// The time that a client may be given of a lease that `ends` then.
fn seconds_left(ends: i64, now: i64) -> u32 {
    (ends - now - 1).clamp(0, u32::MAX.into()) as u32
}

fn lease_is_over() -> Failure {
    let reason = "the lease of the session's address is over, and cannot be renewed";
    Failure::telling_user(Refusal::new(result::AUTHORIZATION_REJECTED, reason))
}

/// Whether the login may be a GGSN's, which ends its session on an Accept for the address 0.0.0.0.
/// Other equipment would put its user online.
fn may_be_ggsn(login: &Login<'_>) -> bool {
    let request = login.request.message().avps();
    let is_of_eap = login.is_of_eap || login.known.is_some_and(|known| known.is_of_eap);
    !is_of_eap
        && (request.get(avp::NAS_PORT_TYPE).is_none_or(|kind| GGSN_PORT_TYPES.contains(&kind))
            || request.first(avp::TGPP_NSAPI.id()).is_some())
}

/// Whether a login wants an address or prefix of this kind: TS 29.061 clause 16.4.7.
fn asks_for(request: Avps<'_>, kind: Kind) -> bool {
    let is_v4 = kind == Kind::Address;
    match (request.get(avp::TGPP_ALLOCATE_IP_TYPE), request.get(avp::TGPP_PDP_TYPE)) {
        _ if request.get(avp::AUTH_REQUEST_TYPE) == Some(AUTHENTICATE_ONLY) => false,
        (Some(&[wanted]), _) => wanted & if is_v4 { 1 } else { 2 } != 0,
        (_, Some(IPV4)) => is_v4,
        (_, Some(IPV6)) => !is_v4,
        _ => true,
    }
}
