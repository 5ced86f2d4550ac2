//! A packet's attributes as AVPs.

use zeroize::Zeroizing;

use super::{COUNTERS, MPPE_KEY_LEN, Tunnels, causes, has_no_twin, twin_of, vendor_members};
use crate::diameter::values::chap_algorithm::CHAP_WITH_MD5;
use crate::diameter::values::re_auth_request_type::AUTHORIZE_AUTHENTICATE;
use crate::diameter::{AvpId, AvpWriter, Header, MessageBuilder, avp, command};
use crate::dictionary::{Dictionary, RadiusCipher};
use crate::radius::attribute::*;
use crate::radius::codes::{RADIUS_REQUEST, cause};
use crate::radius::{Cipher, Code, Packet};

/// Appends the AVPs for all the attributes that `wanted` passes. The error names a credential or
/// key that cannot be read; any other attribute that does not fit is carried as it is.
pub(crate) fn write_avps(
    packet: Packet<'_>,
    cipher: Cipher<'_>,
    dictionary: &Dictionary,
    wanted: impl Fn(u8, &[u8]) -> bool,
    out: &mut MessageBuilder,
) -> Result<(), String> {
    let mut translation = Translation {
        packet,
        cipher,
        dictionary,
        header: out.header(),
        out,
        seen: [false; 256],
        tunnels: Tunnels::default(),
        keys: Vec::new(),
    };
    for (kind, value) in packet.attributes().filter(|(kind, value)| wanted(*kind, value)) {
        let is_repeat = std::mem::replace(&mut translation.seen[usize::from(kind)], true);
        translation.add(kind, value, is_repeat)?;
    }
    translation.tunnels.write(translation.out);
    translation.write_keys();
    Ok(())
}

/// Appends an attribute that has no Diameter form.
pub(crate) fn carry(kind: u8, value: &[u8], out: &mut AvpWriter) {
    out.put(avp::RADIUS_ATTRIBUTE, &[&[kind], value].concat());
}

/// A granted Session-Timeout, which with Termination-Action asks for a new login and not for the
/// end: RFC 4005 section 9.2.
pub(crate) fn write_time_limit(seconds: u32, is_renewed: bool, out: &mut AvpWriter) {
    match is_renewed {
        // To a NAS this means no limit, and as a lifetime it would mean at once.
        true if seconds == 0 => out
            .put(avp::SESSION_TIMEOUT, 0)
            .put(avp::RADIUS_ATTRIBUTE, &[TERMINATION_ACTION, 0, 0, 0, RADIUS_REQUEST as u8]),
        true => out
            .put(avp::AUTHORIZATION_LIFETIME, seconds)
            .put(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE),
        false => out.put(avp::SESSION_TIMEOUT, seconds),
    };
}

struct Translation<'a> {
    packet: Packet<'a>,
    cipher: Cipher<'a>,
    dictionary: &'a Dictionary,
    header: Header,
    out: &'a mut AvpWriter,
    seen: [bool; 256],
    tunnels: Tunnels,
    /// The MS-MPPE keys of a Diameter-EAP-Answer.
    keys: Vec<(AvpId, Zeroizing<Vec<u8>>)>,
}

impl Translation<'_> {
    #[inline]
    fn add(&mut self, kind: u8, value: &[u8], is_repeat: bool) -> Result<(), String> {
        let is_login = self.packet.code() == Code::ACCESS_REQUEST;
        let translated = match kind {
            MESSAGE_AUTHENTICATOR | PROXY_STATE => Some(()),
            USER_NAME | USER_PASSWORD | CHAP_PASSWORD | CHAP_CHALLENGE | STATE
                if is_repeat && is_login =>
            {
                return Err(format!("it has attribute {kind} twice"));
            }
            USER_PASSWORD if is_login => return self.password(value),
            CHAP_PASSWORD if is_login => return self.chap(value),
            // A credential has no place in any other packet, and must not be stored.
            USER_PASSWORD | CHAP_PASSWORD => Some(()),
            EAP_MESSAGE | NAS_FILTER_RULE if is_repeat => Some(()),
            EAP_MESSAGE => {
                self.eap();
                Some(())
            }
            NAS_FILTER_RULE => {
                self.filter_rules();
                Some(())
            }
            VENDOR_SPECIFIC => return self.vendor_specific(value),
            _ if Tunnels::takes(twin_of(kind)) => {
                self.tunnels.add_attribute(kind, value, self.cipher, self.dictionary)
            }
            _ if is_repeat
                && (has_no_twin(kind)
                    || !self.dictionary.may_repeat(&self.header, twin_of(kind))) =>
            {
                None
            }
            SESSION_TIMEOUT | TERMINATION_ACTION => self.time_limit(kind, value),
            // No attribute can be empty, as this AVP must be: RFC 4072 section 4.1.4.
            EAP_KEY_NAME if value == [0] => self.plain(twin_of(kind), &[]),
            ERROR_CAUSE if self.is_reissue() => Some(()),
            _ if has_no_twin(kind) => self.usage(kind),
            _ => self.plain(twin_of(kind), value),
        };
        match (translated, kind) {
            (Some(()), _) => {}
            (None, TUNNEL_PASSWORD) if self.packet.code() == Code::ACCOUNTING_REQUEST => {}
            (None, TUNNEL_PASSWORD) => return Err("its Tunnel-Password cannot be read".to_owned()),
            (None, _) => carry(kind, value, self.out),
        }
        Ok(())
    }

    #[inline]
    fn plain(&mut self, id: AvpId, value: &[u8]) -> Option<()> {
        let form = self.dictionary.radius_form(id);
        self.out.put_data(id, form.is_mandatory(), &form.to_data(value)?);
        Some(())
    }

    fn password(&mut self, hidden: &[u8]) -> Result<(), String> {
        let padded = self.cipher.reveal(hidden).filter(|padded| padded.len() <= 128);
        let padded = padded.ok_or("its User-Password is not 16 to 128 octets in whole blocks")?;
        let length = padded.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        self.out.put(avp::USER_PASSWORD, &padded[..length]);
        Ok(())
    }

    /// RFC 2865 section 5.3.
    fn chap(&mut self, value: &[u8]) -> Result<(), String> {
        let parts = value.split_at_checked(1).filter(|(_, response)| response.len() == 16);
        let (identifier, response) = parts.ok_or("its CHAP-Password is not 17 octets")?;
        self.out.group(avp::CHAP_AUTH, |group| {
            group
                .put(avp::CHAP_ALGORITHM, CHAP_WITH_MD5)
                .put(avp::CHAP_IDENT, identifier)
                .put(avp::CHAP_RESPONSE, response);
        });
        if !self.packet.has(CHAP_CHALLENGE) {
            self.out.put(avp::CHAP_CHALLENGE, &self.packet.authenticator());
        }
        Ok(())
    }

    fn is_reissue(&self) -> bool {
        self.packet.code() == Code::ACCESS_CHALLENGE
            && self.packet.integer(ERROR_CAUSE) == Some(cause::INVALID_EAP_PACKET)
    }

    fn eap(&mut self) {
        let key = if self.is_reissue() { avp::EAP_REISSUED_PAYLOAD } else { avp::EAP_PAYLOAD };
        self.out.put(key, &self.packet.joined(EAP_MESSAGE));
    }

    /// RFC 4849 section 2: the rules are joined by NUL, and then cut anywhere.
    fn filter_rules(&mut self) {
        let rules = self.packet.joined(NAS_FILTER_RULE);
        let (id, rules) = (
            avp::NAS_FILTER_RULE.id(),
            rules.split(|byte| *byte == 0).filter(|rule| !rule.is_empty()),
        );
        match rules.clone().all(|rule| self.dictionary.radius_form(id).to_data(rule).is_some()) {
            true => rules.for_each(|rule| _ = self.plain(id, rule)),
            false => self
                .packet
                .all(NAS_FILTER_RULE)
                .for_each(|part| carry(NAS_FILTER_RULE, part, self.out)),
        }
    }

    fn time_limit(&mut self, kind: u8, value: &[u8]) -> Option<()> {
        let seconds = self.packet.integer(SESSION_TIMEOUT)?;
        let action = self.packet.integer(TERMINATION_ACTION);
        match (self.packet.code(), kind) {
            (Code::ACCESS_ACCEPT, SESSION_TIMEOUT) => {
                write_time_limit(seconds, action == Some(RADIUS_REQUEST), self.out)
            }
            (Code::ACCESS_ACCEPT, _) => {}
            (Code::ACCESS_CHALLENGE, SESSION_TIMEOUT) => {
                self.out.put(avp::MULTI_ROUND_TIME_OUT, seconds);
            }
            (_, SESSION_TIMEOUT) => self.plain(twin_of(kind), value)?,
            _ => return None,
        }
        Some(())
    }

    fn usage(&mut self, kind: u8) -> Option<()> {
        if kind == ACCT_TERMINATE_CAUSE {
            let cause = causes::termination_cause(self.packet.integer(kind)?)?;
            self.out.put(avp::TERMINATION_CAUSE, cause);
            return Some(());
        }
        let (key, low, high) =
            COUNTERS.into_iter().find(|(_, low, high)| kind == *low || Some(kind) == *high)?;
        self.packet.integer(kind)?;
        let halves = (high.and_then(|high| self.packet.integer(high)), self.packet.integer(low));
        // The pair is written at its low half, unless there is none.
        if kind == low || halves.1.is_none() {
            let [high, low] = [halves.0, halves.1].map(|half| u64::from(half.unwrap_or(0)));
            self.out.put(key, high << 32 | low);
        }
        Some(())
    }

    /// RFC 4005 section 9.6.2.
    fn vendor_specific(&mut self, value: &[u8]) -> Result<(), String> {
        let Some(members) = vendor_members(value) else {
            carry(VENDOR_SPECIFIC, value, self.out);
            return Ok(());
        };
        for (id, member) in members {
            let form = self.dictionary.radius_form(id);
            let revealed = match form.cipher() {
                RadiusCipher::Plain => None,
                // It would not be stored, so it is no reason to refuse a record.
                _ if self.packet.code() == Code::ACCOUNTING_REQUEST => continue,
                RadiusCipher::Hidden => Some(self.cipher.reveal(member)),
                RadiusCipher::Salted => Some(self.cipher.reveal_salted(member)),
            };
            let unreadable = || format!("its {} cannot be read", self.dictionary.avp_name(id));
            let is_key = [avp::MS_MPPE_RECV_KEY.id(), avp::MS_MPPE_SEND_KEY.id()].contains(&id);
            match revealed.map(|clear| clear.ok_or_else(unreadable)).transpose()? {
                Some(key) if is_key && self.header.command == command::DIAMETER_EAP => {
                    self.keys.push((id, key))
                }
                Some(clear) => self.plain(id, &clear).ok_or_else(unreadable)?,
                None if self.plain(id, member).is_some() => {}
                None => {
                    let header = [id.code as u8, member.len() as u8 + 2];
                    carry(VENDOR_SPECIFIC, &[&value[..4], &header, member].concat(), self.out);
                }
            }
        }
        Ok(())
    }

    /// RFC 4072 section 6.2. Keys that could not be told apart again go under their own names too.
    fn write_keys(&mut self) {
        if self.keys.is_empty() {
            return;
        }
        self.keys.sort_by_key(|(id, _)| *id != avp::MS_MPPE_RECV_KEY.id());
        let keys: Vec<&[u8]> = self.keys.iter().map(|(_, key)| &key[..]).collect();
        self.out.put(avp::EAP_MASTER_SESSION_KEY, &Zeroizing::new(keys.concat()));
        if keys.iter().map(|key| key.len()).ne([MPPE_KEY_LEN; 2]) {
            self.keys.iter().for_each(|(id, key)| _ = self.out.put_data(*id, false, key));
        }
    }
}
