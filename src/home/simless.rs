//! The part of the HSS in AKA without a SIM. It keeps nothing of an exchange: the short-term key
//! comes back to it in a sealed ticket, so any server of the store can make the vectors.

use std::convert::Infallible;

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::checker::Chore;
use super::guesses;
use super::login::reject;
use super::outcome::{Context, Failure};
use super::password_hash::Hash;
use crate::eap::aka::simless::{self, Exchange, Key};
use crate::eap::aka::{Card, Vector};
use crate::random;
use crate::store::Subscriber;

/// As long as the longest wait for a device's response.
const TICKET_SECONDS: i64 = 600;
const MINUTE_MS: i64 = 60_000;

/// A subscriber whose password is stored as h.
pub(super) struct Enrolled<'a> {
    subscriber: &'a Subscriber,
    h: Key,
}

/// An exchange whose powers are yet to be computed, on a thread that may take its time.
pub(super) struct Pending {
    pub imsi: String,
    h: Key,
    m1: Vec<u8>,
    seal: LessSafeKey,
    expires: i64,
}

pub(super) type Computed = Result<Exchange, &'static str>;

impl<'a> Enrolled<'a> {
    pub fn of(subscriber: &'a Subscriber) -> Option<Self> {
        match Hash::parse(subscriber.password_hash.as_ref()?) {
            Ok(Hash::Simless(h)) => Some(Self { subscriber, h }),
            _ => None,
        }
    }

    pub fn tag(&self) -> [u8; 16] {
        simless::tag_of(&self.h)
    }

    /// Ends in [`Failure::Slow`] at best. The exchange counts as a wrong password until its
    /// ticket comes back, since one who guesses has no need to finish it.
    pub fn begin(self, m1: &[u8], context: &Context<'_>) -> Result<Infallible, Failure> {
        let (imsi, now_ms) = (&self.subscriber.name, context.now.as_millisecond());
        if guesses::is_paused(self.subscriber, context) {
            return Err(reject("too many exchanges in a row have failed"));
        }
        if let Some(cost) = MINUTE_MS.checked_div(context.policy.settings.throttle.exchanges.into())
        {
            let paid = context.tables.exchanges_paid_ms(imsi)?.unwrap_or(0);
            // A clock that was set back must not keep the subscriber out.
            let paid = paid.clamp(now_ms, now_ms + MINUTE_MS);
            let has_room = paid + cost <= now_ms + MINUTE_MS;
            context.tables.set_exchanges_paid_ms(imsi, paid + cost * i64::from(has_room))?;
            has_room.then_some(()).ok_or_else(|| reject("too many exchanges in a minute"))?;
        }
        guesses::count(self.subscriber, None, context)?;
        Err(Failure::Slow(Chore::Exchange(Box::new(Pending {
            imsi: imsi.clone(),
            h: self.h,
            m1: m1.to_vec(),
            seal: seal(context)?,
            expires: context.now.as_second() + TICKET_SECONDS,
        }))))
    }

    /// For an AAA server that has checked M4.
    pub fn vectors(
        &self,
        ticket: &[u8],
        count: u32,
        network: Option<&str>,
        context: &Context<'_>,
    ) -> Result<Vec<Vector>, Failure> {
        let card = self.open(ticket, &seal(context)?, context.now.as_second());
        let card = card
            .ok_or_else(|| reject("the exchange is too old, or the password has changed since"))?;
        guesses::forget(self.subscriber, context)?;
        Ok((1..=count).map(|sequence| card.vector(sequence.into(), network)).collect())
    }

    fn open(&self, ticket: &[u8], seal: &LessSafeKey, now: i64) -> Option<Card> {
        let (nonce, sealed) = ticket.split_first_chunk()?;
        let (nonce, mut sealed) =
            (Nonce::assume_unique_for_key(*nonce), Zeroizing::new(sealed.to_vec()));
        let plain =
            seal.open_in_place(nonce, owner(&self.subscriber.name, &self.h), &mut sealed).ok()?;
        let (expires, key) = plain.split_first_chunk()?;
        key.try_into().ok().filter(|_| now < i64::from_be_bytes(*expires)).map(Card::of_key)
    }
}

impl Pending {
    pub fn compute(&self) -> Computed {
        let (shared, [m2, m3]) = simless::answer(&self.imsi, &self.h, &self.m1)?;
        let nonce = random::bytes::<NONCE_LEN>();
        let mut sealed =
            Zeroizing::new([&self.expires.to_be_bytes()[..], &*shared.with_hss].concat());
        let tag = (self.seal)
            .seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                owner(&self.imsi, &self.h),
                &mut sealed,
            )
            .map_err(|_| "the ticket cannot be sealed")?;
        Ok(Exchange {
            m2,
            m3,
            key: shared.with_server,
            ticket: [&nonce, &sealed[..], tag.as_ref()].concat(),
        })
    }
}

fn owner(imsi: &str, h: &Key) -> Aad<Vec<u8>> {
    Aad::from([&simless::tag_of(h), imsi.as_bytes()].concat())
}

fn seal(context: &Context<'_>) -> anyhow::Result<LessSafeKey> {
    let key = context.tables.realm_key("ticket", &random::bytes())?;
    Ok(LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &*key)?))
}
