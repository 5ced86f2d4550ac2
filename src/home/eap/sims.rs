//! Vectors from our own store, pseudonyms, and what is kept for fast re-authentication.

use super::Report;
use super::supply::{Fetched, Supply};
use crate::eap::Finding;
use crate::eap::aka::{Card, Holder, Masker, Order, Resumption, Resync, Vector};
use crate::fair_map::{Owner, SharedFairMap};
use crate::home::login::reject;
use crate::home::outcome::{Context, Failure};

use crate::random;
use crate::store::{Store, Subscriber};

const MAX_RESUMPTIONS: usize = 100_000;
/// After the full login.
const RESUMPTION_SECONDS: i64 = 8 * 3600;
/// The low five bits are the index by which a card takes challenges out of order (3GPP TS 33.102
/// annex C.3). This moves on both the index and the number above it.
const SEQUENCE_STEP: u64 = 33;

#[derive(Default)]
pub(super) struct Sims {
    masker: Option<Masker>,
    /// In memory alone, since they are keys. A peer that meets another server logs in in full.
    /// Each counts against its subscriber.
    resumptions: SharedFairMap<String, Resumption>,
}

impl Sims {
    pub fn prepare(&mut self, store: &mut Store) -> anyhow::Result<()> {
        if self.masker.is_none() {
            let key = store.write(|tables| tables.realm_key("pseudonym", &random::bytes()))?;
            self.masker = Some(Masker::new(&key));
        }
        Ok(())
    }

    pub fn imsi_of(&self, holder: &Holder) -> Option<String> {
        match holder {
            Holder::Imsi(imsi) => Some(imsi.clone()),
            Holder::Masked(block) => self.masker.as_ref()?.unmask(*block),
        }
    }

    pub fn vector(
        &self,
        order: &Order,
        fetched: &Fetched,
        context: &Context<'_>,
    ) -> Result<Report, Failure> {
        let (Some(imsi), Some(masker), Some(settings)) =
            (self.imsi_of(&order.holder), &self.masker, &context.policy.settings.eap)
        else {
            return Ok(Report::Found(Finding::Unknown));
        };
        Supply { masked: masker.mask(&imsi), imsi, order, settings, context }.serve(fetched)
    }

    pub fn keep(&mut self, name: String, resumption: Resumption) {
        let owner = Owner::named(&resumption.imsi);
        self.resumptions.insert_within(MAX_RESUMPTIONS, owner, name, resumption);
    }

    /// It ends with the card that it came from.
    pub fn take_resumption(
        &mut self,
        name: &str,
        context: &Context<'_>,
    ) -> anyhow::Result<Finding> {
        let Some(kept) = self.resumptions.remove(name) else { return Ok(Finding::Unknown) };
        let card = context.tables.subscriber(&kept.imsi)?.as_ref().and_then(card_of);
        let holds = kept.source.card == card.as_ref().map(Card::tag)
            && (card.is_some() || context.policy.has_hss())
            && context.now.as_second() < kept.source.at + RESUMPTION_SECONDS;
        Ok(if holds { Finding::Resumption(kept.into()) } else { Finding::Unknown })
    }
}

pub(in crate::home) fn card_of(subscriber: &Subscriber) -> Option<Card> {
    Card::new(subscriber.k.as_ref()?, subscriber.opc.as_ref()?)
}

/// They must not leave before the transaction is on disk.
pub(in crate::home) fn draw_vectors(
    card: &Card,
    count: u32,
    network: Option<&str>,
    resync: Option<&Resync>,
    context: &Context<'_>,
) -> Result<Vec<Vector>, Failure> {
    let reached = resync.map_or(Some(0), |resync| card.sequence_in(resync));
    let reached = reached.ok_or_else(|| reject("AUTS is wrong: the SIM's K or OPc is not ours"))?;
    let last =
        context.tables.advance_sequence(&card.tag(), reached, SEQUENCE_STEP * u64::from(count))?;
    if last > Card::MAX_SEQUENCE {
        return Err(reject("the SIM's sequence numbers are used up"));
    }
    Ok((0..u64::from(count))
        .rev()
        .map(|before| card.vector(last - before * SEQUENCE_STEP, network))
        .collect())
}

#[test]
fn one_subscribers_logins_push_out_only_its_own_resumptions() {
    let (mut sims, flooder) = (Sims::default(), Resumption::of_imsi("001010000000002"));
    sims.keep("quiet".to_owned(), Resumption::of_imsi("001010000000001"));
    for number in 0..MAX_RESUMPTIONS {
        sims.keep(number.to_string(), flooder.clone());
    }
    assert_eq!(["quiet", "0"].map(|name| sims.resumptions.get(name).is_some()), [true, false]);
}
