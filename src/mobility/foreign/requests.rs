//! A mobile node's request: denied, relayed to its home agent, or put to its home server.

use std::net::SocketAddr;

use super::{Asked, ForeignAgent, Pending, Relayed};
use crate::diameter::name::{is_identity, split_nai};
use crate::diameter::{avp, identifiers};
use crate::mip::avps::{Petition, feature};
use crate::mip::{DECAPSULATES, Kind, Request, Writer, code, new_spi};
use crate::mobility::desk::{Desk, MAX_PENDING, may_wait};
use crate::mobility::{Role, canonical};

/// RFC 5944 section 3.7.1.
const RELAY_SECONDS: u32 = 7;
const ARRIVAL_SECONDS: u32 = 30;

impl ForeignAgent {
    pub(super) fn take_request(
        &mut self,
        mobile: SocketAddr,
        datagram: &[u8],
        desk: &mut Desk,
    ) -> Result<(), String> {
        let (nai, challenge, key) = Default::default();
        let mut pending = Pending {
            nai,
            mobile,
            datagram: datagram.to_vec(),
            challenge,
            key,
            key_expires: desk.clock.now,
        };
        let request = match Request::parse(datagram) {
            Ok(request) => request,
            Err(error) if Request::fixed_part(datagram).is_none() => return Err(error.to_string()),
            Err(error) => {
                self.deny(&pending, code::FA_BAD_REQUEST, &error.to_string(), desk);
                return Ok(());
            }
        };
        let extensions = request.extensions;
        extensions.check_known().map_err(|error| error.to_string())?;
        let seals = [Kind::MOBILE_AAA, Kind::MOBILE_FOREIGN].map(|kind| extensions.seal(kind));
        let is_signed =
            seals.iter().flatten().any(|seal| seal.earlier.get(Kind::CHALLENGE).is_some());
        if extensions.get(Kind::CHALLENGE).is_some() && !is_signed {
            return Err("no authenticator follows its challenge".to_owned());
        }
        match self.admit(&request, &mut pending, desk) {
            Err(code) => self.deny(&pending, code, "", desk),
            Ok(()) if self.is_for_home_agent(&request, &pending) => {
                self.relay(&request, pending, desk)
            }
            Ok(()) if seals[0].is_none() => {
                let detail = "it needs the home server, and has no MN-AAA authenticator";
                self.deny(&pending, code::FA_MOBILE_NODE_UNPROVED, detail, desk);
            }
            // Its keys would replace those of the first, which the mobile node is about to take.
            Ok(()) if self.asked.values().any(|asked| asked.pending.datagram == datagram) => {
                return Err("it is a copy of one that is with the home server".to_owned());
            }
            Ok(()) => self.ask(pending, true, desk),
        }
        Ok(())
    }

    /// Fills in `pending`. The error is the code to deny it with.
    fn admit(
        &mut self,
        request: &Request<'_>,
        pending: &mut Pending,
        desk: &Desk,
    ) -> Result<(), u8> {
        let (extensions, now) = (request.extensions, desk.clock.now);
        let require = |holds: bool, code: u8| if holds { Ok(()) } else { Err(code) };
        extensions.get(Kind::NAI).ok_or(code::MISSING_NAI)?;
        let nai = extensions.text(Kind::NAI).filter(|nai| split_nai(nai).1.is_none_or(is_identity));
        pending.nai = canonical(nai.ok_or(code::FA_BAD_REQUEST)?);
        let visitor = self.visitors.get(&pending.nai);

        // One that has lost its key, or whose key we have lost, can still prove itself at home.
        pending.key_expires = visitor.map_or(now, |visitor| visitor.key_expires);
        let key =
            visitor.and_then(|visitor| visitor.key.as_ref()).filter(|_| now < pending.key_expires);
        let seal = extensions.seal(Kind::MOBILE_FOREIGN);
        pending.key = key.filter(|key| seal.is_some_and(|seal| key.has_made(&seal))).cloned();
        let asks_home = extensions.seal(Kind::MOBILE_AAA);
        let is_keyless = key.is_none() && seal.is_none();
        require(
            pending.key.is_some() || asks_home.is_some() || is_keyless,
            code::FA_MOBILE_NODE_UNPROVED,
        )?;

        let proof = seal.filter(|_| pending.key.is_some()).or(asks_home);
        match proof.and_then(|seal| seal.earlier.get(Kind::CHALLENGE)) {
            None => require(pending.key.is_some(), code::MISSING_CHALLENGE)?,
            Some(challenge) => {
                let offered = visitor.map(|visitor| visitor.offered);
                pending.challenge =
                    Some(self.challenges.check(&pending.nai, challenge, offered, now)?);
            }
        }

        let (listen, settings) = (self.settings.listen.0, &self.settings);
        let care_of = self.care_of_address();
        let needs_our_address = request.flags & DECAPSULATES == 0 && request.lifetime > 0;
        require(!needs_our_address || request.care_of == care_of, code::FA_BAD_CARE_OF)?;
        require(request.lifetime <= self.max_lifetime(), code::FA_LIFETIME_TOO_LONG)?;
        let is_us = [care_of, *listen.ip()].contains(&request.home_agent)
            && settings.home_agent_port.get() == listen.port();
        require(!is_us, code::INVALID_HOME_AGENT)?;
        let has_room = visitor.is_some() || self.visitors.len() < settings.mobile_nodes.get();
        let source = pending.mobile.ip();
        let may_relay = may_wait(
            source,
            self.relayed.len(),
            self.relayed.iter().map(|(_, other)| other.pending.mobile),
        );
        let may_ask = || {
            may_wait(
                source,
                self.asked.len(),
                self.asked.values().map(|other| other.pending.mobile),
            )
        };
        let is_only_relayed = pending.key.is_some() && asks_home.is_none();
        require(has_room && may_relay && (is_only_relayed || may_ask()), code::FA_NO_RESOURCES)
    }

    /// Whether its authorisation and its keys still hold: RFC 4004 section 3.1.
    fn is_for_home_agent(&self, request: &Request<'_>, pending: &Pending) -> bool {
        let has = |kind| request.extensions.get(kind).is_some();
        self.visitors.get(&pending.nai).is_some_and(|visitor| {
            (visitor.service.home_agent, visitor.service.home_address)
                == (request.home_agent, request.home_address)
                && visitor.key.is_some() == pending.key.is_some()
                && has(Kind::MOBILE_HOME)
                && !has(Kind::HOME_KEY_REQUEST)
                && !has(Kind::FOREIGN_KEY_REQUEST)
        })
    }

    /// Only for our own care-of address is there an FA-HA authenticator: RFC 5944 section 3.5.4.
    fn vouches_for(&self, request: &Request<'_>) -> bool {
        request.lifetime > 0 && request.care_of == self.care_of_address()
    }

    /// RFC 5944 section 3.7.2.2.
    fn relay(&mut self, request: &Request<'_>, pending: Pending, desk: &mut Desk) {
        let Request { home_agent, home_address, identification, .. } = *request;
        let mut out = Writer(request.extensions.end_to_end().to_vec());
        let key = self
            .partners
            .latest(&pending.nai, home_agent, desk.clock.now)
            .filter(|_| self.vouches_for(request));
        key.into_iter().for_each(|key| _ = out.seal(Kind::FOREIGN_HOME, key));
        desk.send(Role::Foreign, (home_agent, self.settings.home_agent_port.get()).into(), out.0);
        self.relayed.insert(
            (home_agent, home_address, identification as u32),
            Relayed { pending, home_agent, spi: key.map(|key| key.spi_in) },
            desk.clock.after(RELAY_SECONDS),
        );
    }

    pub(super) fn ask(&mut self, pending: Pending, is_pinned: bool, desk: &mut Desk) {
        let nai = &pending.nai;
        let Ok(request) = Request::parse(&pending.datagram) else { return };
        let Some(signed) = request.extensions.seal(Kind::MOBILE_AAA) else { return };
        let known = self.visitors.get(nai).map(|visitor| &visitor.service.session_id);
        let session_id = known.or(self.arriving.get(nai)).cloned().unwrap_or_else(|| {
            let (id, deadline) =
                (identifiers::session_id(&desk.origin.host), desk.clock.after(ARRIVAL_SECONDS));
            self.arriving.insert_within(MAX_PENDING, nai.clone(), id.clone(), deadline);
            id
        });
        let features = if self.vouches_for(&request) { feature::FA_HA_KEY } else { 0 };
        let petition = Petition {
            session_id: &session_id,
            nai,
            request: &request,
            signed: &signed,
            features,
            is_pinned,
        };
        let (mut message, spi) = (petition.write(&desk.origin), new_spi());
        if features != 0 {
            message.put(avp::MIP_HA_TO_FA_SPI, spi);
        }
        let is_pinned = message.avps().get(avp::DESTINATION_HOST).is_some();
        self.asked.insert(
            desk.ask(Role::Foreign, message),
            Asked { pending, session_id, spi, is_pinned },
        );
    }
}
