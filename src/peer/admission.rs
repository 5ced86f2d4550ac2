//! Who may connect to us: Process-CER, and RFC 6733 section 5.6.1.

use super::machine::Event;
use super::transitions::Cause;
use super::{LinkId, PeerId, Peers, Remote, Security};
use crate::diameter::{Avps, Header, avp, command, framer, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::throttle::warn_throttled;
use crate::transport::{ConnectionInfo, MAX_FIRST_MESSAGE, Protocol};

/// The first two octets of a TLS handshake record.
const TLS_HANDSHAKE: &[u8] = &[22, 3];

/// What the peer is told, and what the log says.
struct Denial(Refusal, String);

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        let reason = refusal.reason.clone();
        Self(refusal, reason)
    }
}

impl Peers {
    /// Takes a new connection with its first message, or with a header that ruled that out.
    pub fn accept(&mut self, info: ConnectionInfo, first: &[u8]) -> LinkId {
        let link = self.links.add(info, self.limits.message_size, self.rng.u32(..));
        let header = Header::of(first);
        if first.first_chunk().is_some_and(|header| {
            framer::declared_length(header, MAX_FIRST_MESSAGE) == Ok(first.len())
        }) {
            self.tap(link, (super::Carried::Diameter, false), first);
        }
        if first.starts_with(TLS_HANDSHAKE) {
            self.turn_away(link, "it began a TLS handshake, and this is a clear-text port");
        } else if !header.is_request() || header.command != command::CAPABILITIES_EXCHANGE {
            self.turn_away(link, "its first message is not a CER");
        } else {
            match self.process_cer(link, first) {
                Ok((id, remote)) => {
                    if self.security(id, link) == Security::Inband {
                        self.all[id].note_claim();
                    }
                    self.raise_for(
                        id,
                        Event::RConnCer,
                        &Cause::Cer { link, message: first, remote },
                    );
                }
                Err(Denial(refusal, reason)) => self.refuse(link, first, &refusal, &reason),
            }
        }
        link
    }

    fn process_cer(&mut self, link: LinkId, cer: &[u8]) -> Result<(PeerId, Remote), Denial> {
        let dictionary = Dictionary::builtin();
        if let Some(Err(error)) =
            cer.first_chunk().map(|header| framer::declared_length(header, MAX_FIRST_MESSAGE))
        {
            return Err(dictionary.malformed(error).into());
        }
        // Much equipment sets the M bit on Product-Name; that is no reason to stay apart.
        dictionary.validate(cer, self.strictness(false))?;
        let identity = Avps::of_message(cer).get(avp::ORIGIN_HOST).unwrap_or_default();
        let info = &self.links.all[link].info;
        let entry = self.authorize(identity, info)?;
        let security = Security::of(info, self.entries[entry].settings.inband_tls);
        if security == Security::Inband && info.protocol != Protocol::Tcp {
            return Err(
                Refusal::new(result::NO_COMMON_SECURITY, "in-band TLS is for TCP only").into()
            );
        }
        let remote = self.local.negotiate(cer, security)?;

        let busy = |reason: String| Err(Refusal::new(result::TOO_BUSY, reason).into());
        match self.find(identity.as_bytes()) {
            _ if self.stopping => busy(format!("{} is shutting down", self.local.origin.host)),
            _ if security == Security::Inband
                && self.count_securing() >= self.limits.handshakes =>
            {
                busy("too many connections are in their handshake".to_owned())
            }
            _ if self.disabled.contains(&identity.to_ascii_lowercase()) => {
                busy(format!("{identity} is disabled"))
            }
            // What let it in must be what governs its link.
            Some(id) if self.all[id].entry != entry || self.all[id].leaving.is_some() => {
                busy(format!("the old link to {identity} is still closing"))
            }
            Some(id) => Ok((id, remote)),
            None if self.all.len().saturating_sub(self.named_count) >= self.limits.peers => {
                busy(format!("the limit of {} peers is reached", self.limits.peers))
            }
            None => Ok((self.add(identity, entry), remote)),
        }
    }

    /// Gives the entry under which `identity` may use this connection.
    fn authorize(&self, identity: &str, info: &ConnectionInfo) -> Result<usize, Denial> {
        if let Some(certificate) = &info.certificate {
            certificate
                .check_names(identity)
                .map_err(|reason| Refusal::new(result::UNKNOWN_PEER, reason))?;
        }
        // A stranger does not learn from the answer which names we know.
        let deny = |reason: String| {
            let told = format!("{identity} is not a known peer on this kind of connection");
            Denial(Refusal::new(result::UNKNOWN_PEER, told), reason)
        };
        if identity.eq_ignore_ascii_case(&self.local.origin.host) {
            return Err(deny(format!("{identity} is our own identity")));
        }
        let entry = self.entry_for(identity);
        let entry = entry.ok_or_else(|| deny(format!("no [[peer]] matches {identity}")))?;
        let (settings, address) = (&self.entries[entry].settings, info.remote.ip());
        if Security::of(info, settings.inband_tls) == Security::Clear
            && !settings.allows_clear_text_from(address)
        {
            let pattern = settings.identity();
            return Err(deny(format!(
                "{identity} came in clear text, and plain_from of [[peer]] {pattern} does not list {address}"
            )));
        }
        Ok(entry)
    }

    pub(super) fn refuse(&mut self, link: LinkId, cer: &[u8], refusal: &Refusal, reason: &str) {
        let cea = self.local.cea(cer, &self.links.all[link].info, Some(refusal));
        self.links.send_answer(link, cea);
        self.turn_away(link, reason);
    }

    fn turn_away(&mut self, link: LinkId, reason: &str) {
        let from = self.links.all[link].info.remote;
        warn_throttled!(self.refusals, self.now, %from, "connection refused: {reason}");
        self.refused_connections += 1;
        self.links.close(link);
    }
}
