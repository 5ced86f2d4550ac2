//! A message's AVPs as attributes.

use super::restrictions::{is_about_diameter, restricts_further};
use super::{
    COUNTERS, MPPE_KEY_LEN, Tunnels, causes, has_no_twin, tunnels, twin_of, vendor_members,
};
use crate::diameter::kind::{Enumerated, Kind, Unsigned32, Unsigned64};
use crate::diameter::values::chap_algorithm::CHAP_WITH_MD5;
use crate::diameter::{Avp, AvpId, Avps, avp, result};
use crate::dictionary::{Dictionary, RadiusCipher, Refusal};
use crate::radius::attribute::*;
use crate::radius::codes::{LEAST_INTERIM, RADIUS_REQUEST, cause};
use crate::radius::{Code, MAX_VALUE_LEN, PacketBuilder};

const MAX_VENDOR_VALUE_LEN: usize = MAX_VALUE_LEN - 6;
const MAX_PASSWORD_LEN: usize = 128;

const AUTHORIZATION_LIFETIME: AvpId = avp::AUTHORIZATION_LIFETIME.id();
const CARRIED: AvpId = avp::RADIUS_ATTRIBUTE.id();
const CHAP_AUTH: AvpId = avp::CHAP_AUTH.id();
const EAP_PAYLOAD: AvpId = avp::EAP_PAYLOAD.id();
const EAP_REISSUED_PAYLOAD: AvpId = avp::EAP_REISSUED_PAYLOAD.id();
const FILTER_RULE: AvpId = avp::NAS_FILTER_RULE.id();
const MASTER_SESSION_KEY: AvpId = avp::EAP_MASTER_SESSION_KEY.id();
const MULTI_ROUND_TIME_OUT: AvpId = avp::MULTI_ROUND_TIME_OUT.id();
const TERMINATION_CAUSE: AvpId = avp::TERMINATION_CAUSE.id();
const TUNNEL_TAGS: AvpId = avp::RADIUS_TUNNEL_TAGS.id();
const TUNNELING: AvpId = avp::TUNNELING.id();

/// Appends the attributes for all the AVPs that `wanted` passes and that the packet's code
/// allows. It fails where something that must be obeyed has no RADIUS form: RFC 4005 sections 9.5
/// and 9.6.1.
pub(crate) fn write_attributes(
    avps: Avps<'_>,
    dictionary: &Dictionary,
    wanted: impl Fn(AvpId) -> bool,
    out: &mut PacketBuilder<'_>,
) -> Result<(), Refusal> {
    let mut translation = Translation { avps, dictionary, code: out.code(), out };
    for avp in avps.iter().filter(|avp| wanted(avp.id())) {
        if translation.allows(avp.id()) {
            translation.add(avp).map_err(|(code, problem)| {
                Refusal::new(code, format!("{} {problem}", dictionary.avp_name(avp.id())))
                    .blame(avp)
            })?;
        }
    }
    Ok(())
}

type Outcome = Result<(), (u32, &'static str)>;

const INVALID: (u32, &str) = (result::INVALID_AVP_VALUE, "has a value that RADIUS cannot hold");
const TOO_LONG: (u32, &str) = (result::INVALID_AVP_LENGTH, "is too long for RADIUS");
const UNSUPPORTED: (u32, &str) = (result::AVP_UNSUPPORTED, "has the M bit and no RADIUS form");

struct Translation<'a, 'secret> {
    avps: Avps<'a>,
    dictionary: &'a Dictionary,
    code: Code,
    out: &'a mut PacketBuilder<'secret>,
}

impl Translation<'_, '_> {
    /// RFC 2865 section 5.44. Keys go with nothing but an Accept.
    #[inline]
    fn allows(&self, id: AvpId) -> bool {
        let is_open = || {
            matches!(id, EAP_PAYLOAD | EAP_REISSUED_PAYLOAD)
                || !self.dictionary.radius_form(id).is_secret()
        };
        match self.code {
            Code::ACCESS_REJECT => [
                twin_of(REPLY_MESSAGE),
                twin_of(PASSWORD_RETRY),
                EAP_PAYLOAD,
                avp::MS_CHAP_ERROR.id(),
            ]
            .contains(&id),
            Code::ACCESS_CHALLENGE => is_open() && ![twin_of(USER_NAME), TUNNELING].contains(&id),
            Code::ACCOUNTING_REQUEST => {
                !self.dictionary.radius_form(id).is_secret()
                    && ![avp::STATE.id(), twin_of(REPLY_MESSAGE)].contains(&id)
            }
            _ => true,
        }
    }

    #[inline]
    fn add(&mut self, avp: Avp<'_>) -> Outcome {
        let (id, data) = (avp.id(), avp.data());
        let is_first = || self.avps.first(id).is_some_and(|first| std::ptr::eq(first.data(), data));
        match id {
            CARRIED => return self.carried(data),
            TUNNEL_TAGS => {}
            AvpId { vendor: 0, code: code @ ..=255 } if has_no_twin(code as u8) => {
                return self.leave_out(avp);
            }
            AvpId { vendor: 0, code: code @ ..=255 } => return self.standard(code as u8, data),
            AvpId { code: code @ ..=255, vendor } => {
                // A vendor's filter or rate limit seldom has the M bit.
                let is_needed = avp.is_mandatory()
                    || self.grants() && self.dictionary.radius_form(id).is_known();
                return match self.vendor_specific(vendor, code as u8, data) {
                    Err(TOO_LONG) if !is_needed => Ok(()),
                    outcome => outcome,
                };
            }
            CHAP_AUTH => self.chap(Avps::new(data)).ok_or(INVALID)?,
            EAP_PAYLOAD => _ = self.out.put_spread(EAP_MESSAGE, data),
            EAP_REISSUED_PAYLOAD => {
                self.out
                    .put_spread(EAP_MESSAGE, data)
                    .put_integer(ERROR_CAUSE, cause::INVALID_EAP_PACKET);
            }
            MASTER_SESSION_KEY => return self.master_session_key(data),
            TUNNELING if is_first() => tunnels::write_all(self.avps, self.out).ok_or(INVALID)?,
            FILTER_RULE if is_first() => {
                let rules: Vec<_> = self.avps.with_id(id).map(|rule| rule.data()).collect();
                self.out.put_spread(NAS_FILTER_RULE, &rules.join(&0));
            }
            MULTI_ROUND_TIME_OUT if self.code == Code::ACCESS_CHALLENGE => {
                self.out.put_integer(SESSION_TIMEOUT, Unsigned32::decode(data).or(Err(INVALID))?);
            }
            AUTHORIZATION_LIFETIME if self.grants() => {
                Unsigned32::decode(data).or(Err(INVALID))?;
                if let Some(seconds) = self.renewal_time().filter(|_| is_first()) {
                    self.out
                        .put_integer(SESSION_TIMEOUT, seconds)
                        .put_integer(TERMINATION_ACTION, RADIUS_REQUEST);
                }
            }
            TERMINATION_CAUSE => {
                let cause = Enumerated::decode(data).ok().and_then(causes::acct_terminate_cause);
                cause
                    .into_iter()
                    .for_each(|cause| _ = self.out.put_integer(ACCT_TERMINATE_CAUSE, cause));
            }
            _ => return self.other(avp),
        }
        Ok(())
    }

    fn grants(&self) -> bool {
        matches!(self.code, Code::ACCESS_ACCEPT | Code::COA_REQUEST)
    }

    /// When the user must log in again, unless the session ends before: RFC 4005 section 9.1.
    /// To a NAS, 0 may mean no limit.
    fn renewal_time(&self) -> Option<u32> {
        let lifetime = self.avps.get(avp::AUTHORIZATION_LIFETIME).filter(|_| self.grants())?;
        let timeout = self.avps.get(avp::SESSION_TIMEOUT).filter(|timeout| *timeout > 0);
        timeout.is_none_or(|timeout| lifetime <= timeout).then_some(lifetime.max(1))
    }

    #[inline]
    fn standard(&mut self, kind: u8, data: &[u8]) -> Outcome {
        let id = twin_of(kind);
        let value = self.dictionary.radius_form(id).to_value(data).ok_or(INVALID)?;
        match kind {
            USER_PASSWORD if self.code != Code::ACCESS_REQUEST => {}
            USER_PASSWORD if data.len() > MAX_PASSWORD_LEN => return Err(TOO_LONG),
            USER_PASSWORD => {
                let hidden = self.out.hidden(data);
                self.out.put(kind, &hidden);
            }
            EAP_KEY_NAME if data.is_empty() && self.code == Code::ACCESS_REQUEST => {
                _ = self.out.put(kind, &[0])
            }
            ACCT_INTERIM_INTERVAL
                if let Ok(seconds @ ..LEAST_INTERIM) = data.try_into().map(u32::from_be_bytes) =>
            {
                if seconds > 0 {
                    self.out.put_integer(kind, LEAST_INTERIM);
                }
            }
            _ if data.is_empty() => {}
            _ if Tunnels::takes(id) => {
                tunnels::write_member(0, id, data, self.out).ok_or(INVALID)?
            }
            SESSION_TIMEOUT if self.renewal_time().is_some() => {}
            SESSION_TIMEOUT
                if self.code == Code::ACCESS_CHALLENGE
                    && self.avps.first(MULTI_ROUND_TIME_OUT).is_some() => {}
            REPLY_MESSAGE | CONNECT_INFO => {
                let mut rest = str::from_utf8(data).or(Err(INVALID))?;
                while !rest.is_empty() {
                    let (piece, after) = rest.split_at(rest.floor_char_boundary(MAX_VALUE_LEN));
                    self.out.put(kind, piece.as_bytes());
                    rest = after;
                }
            }
            _ if value.len() > MAX_VALUE_LEN => return Err(TOO_LONG),
            _ => _ = self.out.put(kind, &value),
        }
        Ok(())
    }

    fn vendor_specific(&mut self, vendor: u32, kind: u8, data: &[u8]) -> Outcome {
        let form = self.dictionary.radius_form(AvpId { code: kind.into(), vendor });
        let value = form.to_value(data).ok_or(INVALID)?;
        let value = match form.cipher() {
            RadiusCipher::Plain => value,
            RadiusCipher::Hidden => self.out.hidden(&value).into(),
            RadiusCipher::Salted => self.out.salted(&value).into(),
        };
        match value.len() {
            0 => {}
            1..=MAX_VENDOR_VALUE_LEN => _ = self.out.put_vendor(vendor, kind, &value),
            _ => return Err(TOO_LONG),
        }
        Ok(())
    }

    fn chap(&mut self, members: Avps<'_>) -> Option<()> {
        let (identifier, response) =
            (members.get(avp::CHAP_IDENT)?, members.get(avp::CHAP_RESPONSE)?);
        // Without the challenge, a server would take our Request Authenticator for it.
        self.avps.get(avp::CHAP_CHALLENGE).filter(|challenge| !challenge.is_empty())?;
        let form = (members.get(avp::CHAP_ALGORITHM)?, identifier.len(), response.len());
        (form == (CHAP_WITH_MD5, 1, 16))
            .then(|| _ = self.out.put_parts(CHAP_PASSWORD, &[identifier, response]))
    }

    /// RFC 4072 section 6.1.
    fn master_session_key(&mut self, key: &[u8]) -> Outcome {
        let halves = [avp::MS_MPPE_RECV_KEY.id(), avp::MS_MPPE_SEND_KEY.id()];
        if halves.iter().any(|half| self.avps.first(*half).is_some()) {
            return Ok(());
        }
        (halves.into_iter().zip(key.chunks(MPPE_KEY_LEN)))
            .try_for_each(|(id, half)| self.vendor_specific(id.vendor, id.code as u8, half))
    }

    /// Only what could not have been an AVP is restored, so that this is no way around an
    /// agent's rules. A record also gets back the attributes that it had twice.
    fn carried(&mut self, data: &[u8]) -> Outcome {
        let Some((&kind, value)) = data.split_first() else { return Ok(()) };
        let fits = |id, value| self.dictionary.radius_form(id).to_data(value).is_some();
        let is_restored = match kind {
            USER_PASSWORD
            | CHAP_PASSWORD
            | CHAP_CHALLENGE
            | STATE
            | PROXY_STATE
            | EAP_MESSAGE
            | MESSAGE_AUTHENTICATOR
            | TUNNEL_PASSWORD
            | OPERATOR_NAME
            | ACCT_STATUS_TYPE => false,
            USER_NAME => self.avps.first(twin_of(kind)).is_none() && !fits(twin_of(kind), value),
            _ if self.code == Code::ACCOUNTING_REQUEST => true,
            VENDOR_SPECIFIC => vendor_members(value)
                .is_none_or(|mut members| !members.any(|(id, value)| fits(id, value))),
            NAS_FILTER_RULE => {
                self.avps.first(FILTER_RULE).is_none()
                    && self
                        .avps
                        .get_all(avp::RADIUS_ATTRIBUTE)
                        .any(|other| other.first() == Some(&kind) && !other.is_ascii())
            }
            TERMINATION_ACTION => self.renewal_time().is_none(),
            _ => has_no_twin(kind) || !fits(twin_of(kind), value),
        };
        if is_restored {
            self.out.put(kind, value);
        } else if self.grants() && restricts_further(kind, value, self.avps) {
            return Err((result::INVALID_AVP_VALUE, "holds a restriction that cannot be restored"));
        }
        Ok(())
    }

    /// Translates a counter. No other AVP that is left has an attribute.
    #[inline]
    fn other(&mut self, avp: Avp<'_>) -> Outcome {
        let id = avp.id();
        if let Some((_, low, high)) = COUNTERS.iter().find(|(key, ..)| key.id() == id) {
            let count = Unsigned64::decode(avp.data()).or(Err(INVALID))?;
            self.out.put_integer(*low, count as u32);
            if let Some(high) = high.filter(|_| count >> 32 > 0) {
                self.out.put_integer(high, (count >> 32) as u32);
            }
            return Ok(());
        }
        self.leave_out(avp)
    }

    /// Fails unless the packet may go without this AVP.
    #[inline]
    fn leave_out(&self, avp: Avp<'_>) -> Outcome {
        // A record is worth more than the AVP that it must go without.
        let may_go = !avp.is_mandatory() || self.code == Code::ACCOUNTING_REQUEST;
        if may_go || is_about_diameter(avp, self.dictionary) { Ok(()) } else { Err(UNSUPPORTED) }
    }
}
