//! One Diameter Security Association, at either of its ends.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::Serialize;
use zeroize::Zeroizing;

use super::syntax::{self, Opened, Reference, Suite, Undecrypted, Wrap};
use super::vetting::Partner;
use super::wire::{Binding, Digest, Fault, Sealed, Sealer, Sorted, digest_of, tie, untie};
use super::{CmsPolicy, lies_in, lock, no_association, unable};
use crate::diameter::{Avps, Message, avp, result};
use crate::dictionary::Refusal;

const MAX_ENVELOPES: usize = 8;
const MAX_REFERENCES: usize = 16;
/// Of a request's two envelopes and its answer's one.
const USES_OF_TRANSACTION: u32 = 3;
/// In words of 64 requests: how far one may be overtaken.
const WINDOW_WORDS: usize = 1024;

pub(super) struct Association {
    pub id: [u8; 16],
    pub partner: Partner,
    pub suite: Suite,
    pub expires: Instant,
    /// Of the requests sent, or received.
    pub requests: AtomicU64,
    reuse: Mutex<Reuse>,
    seen: Mutex<Window>,
}

#[derive(Serialize)]
pub(crate) struct AssociationStatus {
    /// "outgoing" for one that we have asked for, or "incoming".
    pub direction: &'static str,
    pub realm: String,
    pub host: String,
    pub suite: Suite,
    pub expires: Option<Timestamp>,
    pub certificate_expires: Timestamp,
    pub requests: u64,
}

/// A key is used again only once an answer has shown that the other end has it.
#[derive(Default)]
struct Reuse {
    /// The latest last.
    known: VecDeque<Reference>,
    /// Of the latest, at the initiator.
    uses_left: u32,
    is_introducing: bool,
}

/// What a request's answer is checked against and decrypted with.
pub(super) struct Sent<'a> {
    association: &'a Association,
    pub digest: Digest,
    used: Option<Reference>,
    introduced: Option<(Reference, u32)>,
}

/// A message that has been verified and decrypted.
pub(super) struct Plain {
    pub bytes: Vec<u8>,
    /// What its CMS-Digest is of, if it is an ACR.
    pub disclosed: Option<Zeroizing<Vec<u8>>>,
    /// One that its sender has too.
    pub shared: Option<Reference>,
}

impl Association {
    pub fn new(id: [u8; 16], partner: Partner, suite: Suite, expires: Instant) -> Self {
        let (requests, reuse, seen) = Default::default();
        Self { id, partner, suite, expires, requests, reuse, seen }
    }

    pub fn status(&self, direction: &'static str) -> AssociationStatus {
        let left = self.expires.saturating_duration_since(Instant::now());
        AssociationStatus {
            direction,
            realm: self.partner.realm.clone(),
            host: self.partner.host.clone(),
            suite: self.suite,
            expires: Timestamp::from_second(Timestamp::now().as_second() + left.as_secs() as i64)
                .ok(),
            certificate_expires: self.partner.signer.expires(),
            requests: self.requests.load(Ordering::Relaxed),
        }
    }

    fn sealer<'a>(&self, policy: &'a CmsPolicy) -> Result<Sealer<'a>, Refusal> {
        Ok(Sealer { origin: &policy.origin, signer: &policy.ours()?.signer, suite: self.suite })
    }

    fn wrap<'a>(&'a self, shared: Option<&'a Reference>) -> Wrap<'a> {
        shared.map_or(Wrap::For(&self.partner.recipients), Wrap::Under)
    }

    pub fn seal_request(
        &self,
        policy: &CmsPolicy,
        plain: &Message,
    ) -> Result<(Vec<u8>, Sent<'_>), Refusal> {
        let (terms, budget) = (policy.terms(&self.partner.realm), policy.settings.key_reuse);
        let sorted = Sorted::new(plain, Some(&terms.cover));
        let (used, mut introduces) =
            lock(&self.reuse).plan(if sorted.hidden.is_empty() { 0 } else { budget });
        let (mut sent, mut envelopes) =
            (Sent { association: self, digest: [0; 32], used, introduced: None }, Vec::new());
        for part in &sorted.hidden {
            let reuses = std::mem::take(&mut introduces).then_some(budget);
            let (envelope, reference) = syntax::encrypt(
                &tie(part, &self.id),
                self.suite,
                self.wrap(sent.used.as_ref()),
                reuses,
            )
            .map_err(unable)?;
            envelopes.push(envelope);
            sent.introduced = sent.introduced.take().or(reference.zip(reuses));
        }
        let binding = Binding::now(
            self.id,
            self.requests.fetch_add(1, Ordering::Relaxed),
            sorted.disclosable,
        );
        let (sealed, digest) =
            sorted.seal(&self.sealer(policy)?, Some(&self.partner.host), &envelopes, &binding)?;
        sent.digest = digest;
        Ok((sealed, sent))
    }

    pub fn seal_answer(
        &self,
        policy: &CmsPolicy,
        plain: &Message,
        (request, digest): (&Binding, Digest),
        shared: Option<&Reference>,
    ) -> Result<Vec<u8>, Refusal> {
        let terms = policy.terms(&self.partner.realm);
        let sorted = Sorted::new(plain, Some(&terms.cover));
        let encrypt = |part: &Zeroizing<Vec<u8>>| {
            syntax::encrypt(&tie(part, &self.id), self.suite, self.wrap(shared), None)
                .map(|(envelope, _)| envelope)
        };
        let envelopes =
            sorted.hidden.iter().map(encrypt).collect::<Result<Vec<_>, _>>().map_err(unable)?;
        let binding = Binding::now(self.id, request.sequence, Some(digest));
        Ok(sorted.seal(&self.sealer(policy)?, None, &envelopes, &binding)?.0)
    }

    /// That the partner has signed it, for this association and lately.
    pub fn verify(&self, policy: &CmsPolicy, sealed: &Sealed<'_>) -> Result<(), Fault> {
        let Partner { host, realm, signer, .. } = &self.partner;
        let forged = |reason: &str| Err(Fault::Forged(reason.to_owned()));
        if sealed.verify(signer)? != self.suite {
            return forged("it is signed in another suite than its DSA has");
        }
        if sealed.binding.association != self.id
            || !sealed.host.eq_ignore_ascii_case(host)
            || !sealed.realm.eq_ignore_ascii_case(realm)
        {
            return forged("its origin is not that of its DSA");
        }
        sealed.check_author()?;
        if sealed
            .author()
            .is_some_and(|inner| lies_in(inner, &policy.origin.realm) && !lies_in(inner, realm))
        {
            return forged("it is in the name of a host of ours");
        }
        sealed.check_time(policy.settings.clock_tolerance)
    }

    /// Returns whether the request with this number is new.
    pub fn admit(&self, sequence: u64) -> bool {
        let is_new = lock(&self.seen).admit(sequence);
        self.requests.fetch_add(is_new.into(), Ordering::Relaxed);
        is_new
    }

    /// For a verified request.
    pub fn open_request(&self, policy: &CmsPolicy, sealed: &Sealed<'_>) -> Result<Plain, Refusal> {
        let recall =
            |id: &[u8]| lock(&self.reuse).known.iter().find(|known| known.id == id).cloned();
        let mut parts = self.decrypt(policy, sealed, &recall)?;
        let bytes = open(sealed, &parts)?;
        let introduced = parts.iter_mut().find_map(|part| part.introduced.take());
        introduced.iter().for_each(|reference| lock(&self.reuse).remember(reference.clone()));
        let shared = parts.iter_mut().find_map(|part| part.used.take()).or(introduced);
        let disclose = |digest| {
            parts
                .into_iter()
                .map(|part| part.plain)
                .find(|plain| digest_of(plain) == digest)
                .ok_or_else(undecryptable)
        };
        Ok(Plain { bytes, disclosed: sealed.binding.digest.map(disclose).transpose()?, shared })
    }

    fn decrypt(
        &self,
        policy: &CmsPolicy,
        sealed: &Sealed<'_>,
        recall: &dyn Fn(&[u8]) -> Option<Reference>,
    ) -> Result<Vec<Opened>, Refusal> {
        let (ours, envelopes) =
            (policy.ours()?, || Avps::new(&sealed.input).get_all(avp::CMS_ENCRYPTED_DATA));
        if envelopes().count() > MAX_ENVELOPES {
            return Err(Fault::Malformed(format!(
                "it has more than {MAX_ENVELOPES} CMS-Encrypted-Data"
            ))
            .into());
        }
        let decrypt = |envelope| {
            let mut opened = syntax::decrypt(envelope, self.suite, &ours.decrypter, recall)
                .map_err(|problem| match problem {
                    Undecrypted::Invalid(error) => {
                        Fault::Malformed(format!("CMS-Encrypted-Data: {error:#}")).into()
                    }
                    Undecrypted::NotForUs => Refusal::new(
                        result::NO_DSA_RECIPIENT,
                        format!("it is not encrypted for {}", policy.origin.host),
                    ),
                    Undecrypted::KeyUnknown => {
                        no_association("it is encrypted under a key that we do not have")
                    }
                })?;
            untie(&mut opened.plain, &self.id).then_some(opened).ok_or_else(undecryptable)
        };
        envelopes().map(decrypt).collect()
    }
}

/// One answer for a wrong key, wrong padding and wrong content.
fn undecryptable() -> Refusal {
    Refusal::new(result::INVALID_AVP_VALUE, "CMS-Encrypted-Data cannot be decrypted")
}

fn open(sealed: &Sealed<'_>, parts: &[Opened]) -> Result<Vec<u8>, Refusal> {
    sealed
        .open(&parts.iter().map(|part| &part.plain[..]).collect::<Vec<_>>())
        .ok_or_else(undecryptable)
}

impl Sent<'_> {
    pub fn open_answer(
        &mut self,
        policy: &CmsPolicy,
        answer: &Message,
    ) -> Result<Vec<u8>, Refusal> {
        let (association, sealed) = (self.association, Sealed::read(answer)?);
        association.verify(policy, &sealed)?;
        if sealed.binding.digest != Some(self.digest) {
            return Err(Fault::Forged("it answers another request".to_owned()).into());
        }
        let ours = self.used.iter().chain(self.introduced.iter().map(|(reference, _)| reference));
        let parts = association
            .decrypt(policy, &sealed, &|id| ours.clone().find(|known| known.id == id).cloned())?;
        if let Some((reference, budget)) = &self.introduced {
            let mut reuse = lock(&association.reuse);
            reuse.remember(reference.clone());
            reuse.uses_left = budget.saturating_sub(1);
        }
        open(&sealed, &parts)
    }
}

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        if self.introduced.is_some() {
            lock(&self.association.reuse).is_introducing = false;
        }
    }
}

impl Reuse {
    /// The key to wrap under, and whether to introduce its successor: early, so that no request
    /// needs RSA meanwhile.
    fn plan(&mut self, budget: u32) -> (Option<Reference>, bool) {
        let left = self.uses_left.checked_sub(USES_OF_TRANSACTION).filter(|_| budget > 0);
        self.uses_left = left.unwrap_or(self.uses_left);
        let introduces = budget > 0 && self.uses_left <= budget / 2 && !self.is_introducing;
        self.is_introducing |= introduces;
        (left.and(self.known.back().cloned()), introduces)
    }

    fn remember(&mut self, reference: Reference) {
        self.known.push_back(reference);
        self.known.drain(..self.known.len().saturating_sub(MAX_REFERENCES));
    }
}

/// The sequence numbers that have been seen, as bits. Those before it count as seen.
#[derive(Default)]
struct Window {
    first_word: u64,
    words: VecDeque<u64>,
}

impl Window {
    fn admit(&mut self, sequence: u64) -> bool {
        let (word, bit) = (sequence / 64, 1 << (sequence % 64));
        let first_word = self.first_word.max((word + 1).saturating_sub(WINDOW_WORDS as u64));
        self.words.drain(..(first_word - self.first_word).min(self.words.len() as u64) as usize);
        self.first_word = first_word;
        let Some(at) = word.checked_sub(first_word).map(|at| at as usize) else { return false };
        self.words.resize(self.words.len().max(at + 1), 0);
        let is_new = self.words[at] & bit == 0;
        self.words[at] |= bit;
        is_new
    }
}

/// The whole seconds until then.
pub(super) fn time_until(moment: Timestamp) -> Duration {
    Duration::from_secs(moment.duration_since(Timestamp::now()).as_secs().max(0).unsigned_abs())
}

#[test]
fn a_number_passes_once_and_only_within_the_window() {
    let mut window = Window::default();
    let numbers =
        [5, 0, 5, 70, 64, 0, 65_600, 65, 130, 130, u64::MAX, 65_601, u64::MAX - 1, u64::MAX];
    let passed = numbers.map(|number| u8::from(window.admit(number)));
    assert_eq!(passed, [1, 1, 0, 1, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0]);
}
