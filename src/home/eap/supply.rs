//! Where a login's vector comes from: our own card, our stock, a neighbour's stock, or the HSS.

use super::{EapSettings, Report, card_of, draw_vectors};
use crate::eap::Finding;
use crate::eap::aka::simless::Proof;
use crate::eap::aka::{Basis, Delivery, Order, Source, Stock, Vector};
use crate::home::grant::check_standing;
use crate::home::handover::Search;
use crate::home::login::reject;
use crate::home::outcome::{Context, Failure};
use crate::home::simless::Enrolled;
use crate::home::swx::Asking;
use crate::store::Subscriber;

/// What other nodes have given for an order so far.
pub(in crate::home) enum Fetched {
    NotAsked,
    /// The neighbours have nothing.
    Nothing,
    Stock(Box<Stock>),
}

pub(super) struct Supply<'a> {
    pub imsi: String,
    /// The pseudonym for next time.
    pub masked: [u8; 16],
    pub order: &'a Order,
    pub settings: &'a EapSettings,
    pub context: &'a Context<'a>,
}

impl Supply<'_> {
    pub fn serve(self, fetched: &Fetched) -> Result<Report, Failure> {
        let (context, Order { network, basis, .. }) = (self.context, self.order);
        let (subscriber, network) = (context.tables.subscriber(&self.imsi)?, network.as_deref());
        let subscriber = subscriber.as_ref();
        let origin = origin_of(subscriber, basis.is_simless());
        if let Fetched::Stock(stock) = fetched {
            return self.deliver_from((**stock).clone());
        }
        let (may_be_earlier, proof) = match basis {
            Basis::Card(resync) if let Some(card) = subscriber.and_then(card_of) => {
                let vector = draw_vectors(&card, 1, network, resync.as_ref(), context)?.remove(0);
                return Ok(self.deliver(vector, origin, None));
            }
            Basis::Card(resync) => (resync.is_none(), None),
            Basis::Kept { proof, .. } => {
                proof.iter().try_for_each(|proof| self.check_time(proof))?;
                (proof.is_some(), proof.as_ref())
            }
            Basis::Fresh { proof, exchange } => {
                if !proof.is_by(&exchange.key) {
                    return Err(reject("wrong password, or a wrong M4"));
                }
                self.check_time(proof)?;
                (false, None)
            }
        };
        if may_be_earlier && matches!(fetched, Fetched::NotAsked) {
            if let Some(stock) = usable_stock(&self.imsi, subscriber, network, proof, context)? {
                return self.deliver_from(stock);
            }
            // Only the node that has the password can tell whether a neighbour's vectors are of it.
            if !self.settings.handover.is_empty() && self.settings.hss.is_some() && origin.is_none()
            {
                return Ok(Report::AskNeighbours(Box::new(Search {
                    imsi: self.imsi,
                    network: self.order.network.clone(),
                    proof: proof.cloned(),
                    neighbours: self.settings.handover.iter().rev().cloned().collect(),
                    began: context.now.as_second(),
                })));
            }
        }
        match (basis, subscriber.and_then(Enrolled::of)) {
            (Basis::Kept { m1, .. }, Some(enrolled)) => {
                subscriber.iter().try_for_each(|known| check_standing(known, context).map(drop))?;
                match enrolled.begin(m1, context)? {}
            }
            (Basis::Fresh { exchange, .. }, Some(enrolled)) => {
                let count = self.settings.simless.unwrap_or_default().vectors;
                let vectors = enrolled.vectors(&exchange.ticket, count, network, context)?;
                let (network, key) = (self.order.network.clone(), Some(exchange.key.clone()));
                self.deliver_from(Stock { vectors, network, key, origin, expires: i64::MAX })
            }
            _ if self.settings.hss.is_some() => {
                Ok(Report::AskHss(Box::new(Asking { order: self.order.clone(), imsi: self.imsi })))
            }
            _ if subscriber.is_none() => Err(reject("no such subscriber")),
            (Basis::Card(_), _) => Err(reject("the subscriber has no k and opc")),
            _ => Err(reject("the subscriber has no password for logins without a SIM")),
        }
    }

    fn check_time(&self, proof: &Proof) -> Result<(), Failure> {
        let tolerance = self.settings.simless.unwrap_or_default().clock_tolerance;
        let is_recent = proof.time().abs_diff(self.context.now.as_second()) <= tolerance.as_secs();
        is_recent.then_some(()).ok_or_else(|| reject("the time in M4 is too far from ours"))
    }

    /// The rest take the place of the subscriber's stock, in the transaction that spends the first.
    /// Those of an exchange wait for the device's proof.
    fn deliver_from(self, mut stock: Stock) -> Result<Report, Failure> {
        let mut vectors = std::mem::take(&mut stock.vectors).into_iter();
        let vector = vectors.next().ok_or_else(|| reject("there is no vector"))?;
        let latest = self.context.now.as_second() + self.settings.vector_lifetime.as_secs() as i64;
        (stock.vectors, stock.expires) = (vectors.collect(), stock.expires.min(latest));
        if matches!(self.order.basis, Basis::Fresh { .. }) {
            return Ok(self.deliver(vector, stock.origin, Some(stock.into())));
        }
        self.context.tables.put_stock(&self.imsi, &stock)?;
        Ok(self.deliver(vector, stock.origin, None))
    }

    fn deliver(self, vector: Vector, card: Option<[u8; 16]>, fresh: Option<Box<Stock>>) -> Report {
        let Self { imsi, masked, order, context, .. } = self;
        let source =
            Source { card, is_simless: order.basis.is_simless(), at: context.now.as_second() };
        Report::Found(Finding::Vector(Delivery { imsi, vector, masked, source, fresh }.into()))
    }
}

/// The question may come again, and must not bring back vectors that have been used since.
pub(super) fn keep_fresh(imsi: &str, stock: &Stock, context: &Context<'_>) -> anyhow::Result<()> {
    let known = context.tables.stock(imsi, true, context.now.as_second())?;
    if known.is_some_and(|known| known.key == stock.key) {
        Ok(())
    } else {
        context.tables.put_stock(imsi, stock)
    }
}

fn origin_of(subscriber: Option<&Subscriber>, is_simless: bool) -> Option<[u8; 16]> {
    match is_simless {
        true => Enrolled::of(subscriber?).map(|enrolled| enrolled.tag()),
        false => card_of(subscriber?).map(|card| card.tag()),
    }
}

/// With a `proof`, the stock of the key that it names. A stock ends with the password that it
/// came from, where that is in our store.
pub(in crate::home) fn usable_stock(
    imsi: &str,
    subscriber: Option<&Subscriber>,
    network: Option<&str>,
    proof: Option<&Proof>,
    context: &Context<'_>,
) -> Result<Option<Stock>, Failure> {
    let origin = origin_of(subscriber, proof.is_some());
    let stock = context.tables.stock(imsi, proof.is_some(), context.now.as_second())?;
    let stock = stock
        .filter(|stock| stock.origin == origin && (origin.is_some() || context.policy.has_hss()));
    match proof.zip(stock.as_ref().and_then(|stock| stock.key.as_ref())) {
        Some((proof, key)) if !proof.names(key) => Ok(None),
        Some((proof, key)) if !proof.is_by(key) => Err(reject("M4 is wrong")),
        _ => Ok(stock.filter(|stock| stock.network.as_deref() == network)),
    }
}
