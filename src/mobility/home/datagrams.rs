//! Requests that come over UDP: with the keys of an earlier one, or from a co-located node.

use std::net::SocketAddr;

use super::{Asked, HomeAgent};
use crate::diameter::name::{is_identity, split_nai};
use crate::diameter::values::termination_cause::SERVICE_NOT_PROVIDED;
use crate::diameter::{Message, avp, identifiers, result};
use crate::dictionary::Dictionary;
use crate::mip::avps::{Petition, feature};
use crate::mip::{Association, DECAPSULATES, Kind, Reply, Request, Seal, Writer, code};
use crate::mobility::desk::{Desk, may_wait};
use crate::mobility::reports::Service;
use crate::mobility::{Role, canonical};

/// A reply up to its NAI: RFC 2794 section 3.
pub(super) fn start_reply(reply: &Reply<'_>, request: &Request<'_>) -> Writer {
    let mut out = reply.start();
    request.extensions.get(Kind::NAI).into_iter().for_each(|nai| _ = out.put(Kind::NAI, nai));
    out
}

/// The rest, in the order of RFC 5944 section 3.8.3.3 and RFC 4721 section 3.4.
pub(super) fn finish_reply(
    mut out: Writer,
    request: &Request<'_>,
    mobile: &Association,
    foreign: Option<&Association>,
) -> Vec<u8> {
    out.seal(Kind::MOBILE_HOME, mobile);
    request
        .extensions
        .get(Kind::CHALLENGE)
        .into_iter()
        .for_each(|challenge| _ = out.put(Kind::CHALLENGE, challenge));
    foreign.into_iter().for_each(|key| _ = out.seal(Kind::FOREIGN_HOME, key));
    out.0
}

impl HomeAgent {
    /// The error says why the datagram is dropped.
    pub fn receive(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        desk: &mut Desk,
    ) -> Result<(), String> {
        let request = Request::parse(datagram).map_err(|error| error.to_string())?;
        let extensions = request.extensions;
        extensions.check_known().map_err(|error| error.to_string())?;
        let nai = self.by_address.get(&request.home_address).cloned();
        let wants_key = extensions.get(Kind::HOME_KEY_REQUEST).is_some();
        match (nai.zip(extensions.seal(Kind::MOBILE_HOME)), extensions.seal(Kind::MOBILE_AAA)) {
            (Some((nai, seal)), for_server) if !wants_key || for_server.is_none() => {
                self.renew(from, &nai, &request, &seal, desk)
            }
            (_, Some(signed)) if request.flags & DECAPSULATES != 0 => {
                self.ask(from, datagram, &request, &signed, desk)
            }
            _ => Err("we have no key for its mobile node".to_owned()),
        }
    }

    /// RFC 5944 section 3.8.2.1.
    fn renew(
        &mut self,
        from: SocketAddr,
        nai: &str,
        request: &Request<'_>,
        seal: &Seal<'_>,
        desk: &mut Desk,
    ) -> Result<(), String> {
        let (node, clock) = (self.nodes.get(nai).ok_or("its mobile node has gone")?, desk.clock);
        let foreign_seal = request.extensions.seal(Kind::FOREIGN_HOME);
        let foreign = foreign_seal
            .and_then(|seal| self.partners.maker_of(nai, request.care_of, &seal, clock.now));
        let needs_foreign = foreign_seal.is_some()
            || request.lifetime > 0
                && self.partners.latest(nai, request.care_of, clock.now).is_some();
        let (mobile, foreign) = (node.key.clone(), foreign.cloned());
        let verdict = match () {
            () if !mobile.has_made(seal) => Err(request.reply(code::HA_MOBILE_NODE_UNPROVED)),
            () if needs_foreign && foreign.is_none() => {
                Err(request.reply(code::HA_FOREIGN_AGENT_UNPROVED))
            }
            () => self
                .check_identification(node, request, clock)
                .and(self.check_fields(nai, request, clock)),
        };
        let reply = match verdict.map(|()| self.nodes.remove(nai)) {
            Ok(node) => self.bind(node.ok_or("its mobile node has gone")?, request, desk),
            Err(denial) => denial,
        };
        desk.note_reply(Role::Home, nai, reply.code, "");
        let reply = finish_reply(start_reply(&reply, request), request, &mobile, foreign.as_ref());
        desk.send(Role::Home, from, reply);
        Ok(())
    }

    /// RFC 4004 section 3.3. A replay must not reach the home server, which would move the session.
    fn ask(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        request: &Request<'_>,
        signed: &Seal<'_>,
        desk: &mut Desk,
    ) -> Result<(), String> {
        let nai =
            signed.earlier.text(Kind::NAI).filter(|nai| split_nai(nai).1.is_none_or(is_identity));
        let nai = &*canonical(nai.ok_or("it has no NAI to ask its home server about")?);
        if self.asked.values().any(|asked| asked.datagram == datagram) {
            return Err("it is a copy of one that is with the home server".to_owned());
        }
        let checked = self
            .check_timestamp(nai, request, desk.clock)
            .and(self.check_fields(nai, request, desk.clock));
        let waiting = self.asked.values().map(|asked| asked.from);
        let room = if may_wait(from.ip(), self.asked.len(), waiting) {
            Ok(())
        } else {
            Err(request.reply(code::HA_NO_RESOURCES))
        };
        if let Err(denial) = checked.and(room) {
            deny_without_key(from, &denial, request, "", desk);
            return Ok(());
        }
        // A retransmission shares the session, whose end would otherwise free the other's address.
        let earlier = self.asked.values().find(|asked| asked.nai == nai);
        let known = self.nodes.get(nai).map(|node| &node.service.session_id);
        let session_id = known
            .or(earlier.map(|earlier| &earlier.session_id))
            .cloned()
            .unwrap_or_else(|| identifiers::session_id(&desk.origin.host));
        let multi_session_id = earlier.map_or_else(
            || self.multi_session_id(nai, desk),
            |earlier| earlier.multi_session_id.clone(),
        );
        let features = feature::CO_LOCATED;
        let petition =
            Petition { session_id: &session_id, nai, request, signed, features, is_pinned: false };
        let mut message = petition.write(&desk.origin);
        message.put(avp::ACCT_MULTI_SESSION_ID, &multi_session_id);
        let (datagram, nai) = (datagram.to_vec(), nai.to_owned());
        self.asked.insert(
            desk.ask(Role::Home, message),
            Asked { from, datagram, nai, session_id, multi_session_id },
        );
        Ok(())
    }

    pub fn answered(&mut self, ticket: u64, answer: &Message, desk: &mut Desk) {
        let Some(Asked { from, datagram, nai, session_id, multi_session_id }) =
            self.asked.remove(&ticket)
        else {
            return;
        };
        let Ok(request) = Request::parse(&datagram) else { return };
        let (nai, result_code) = (&*nai, answer.result_code());
        if result_code != Some(result::SUCCESS) {
            let code = match result_code {
                Some(result::AUTHENTICATION_REJECTED) => code::HA_BAD_AAA_AUTH,
                Some(result::RESOURCES_EXCEEDED | result::TOO_BUSY) => code::HA_NO_RESOURCES,
                Some(5000..) => code::HA_PROHIBITED,
                _ => code::HA_UNSPECIFIED,
            };
            let name = Dictionary::builtin().result_name(result_code.unwrap_or(0));
            let detail =
                format!("{name}: {}", answer.get(avp::ERROR_MESSAGE).unwrap_or("no reason"));
            return deny_without_key(from, &request.reply(code), &request, &detail, desk);
        }
        let outcome = self.take_grant(answer.avps(), nai, &request, &multi_session_id, desk);
        let unused =
            Service::new(answer.avps(), nai, [request.home_address, self.address()], desk.clock);
        if !outcome.as_ref().is_ok_and(|outcome| code::is_accepted(outcome.code))
            && self.nodes.get(nai).is_none_or(|node| node.service.session_id != session_id)
            && self.asked.values().all(|other| other.session_id != session_id)
        {
            desk.reports.terminate(&unused, SERVICE_NOT_PROVIDED, desk.clock);
        }
        match outcome {
            Ok(outcome) => desk.send(Role::Home, from, outcome.reply),
            Err(refusal) => deny_without_key(
                from,
                &request.reply(code::HA_UNSPECIFIED),
                &request,
                &refusal.reason,
                desk,
            ),
        }
    }
}

/// The mobile node cannot verify it, but its user learns why nothing happens.
fn deny_without_key(
    to: SocketAddr,
    denial: &Reply<'_>,
    request: &Request<'_>,
    detail: &str,
    desk: &mut Desk,
) {
    desk.note_reply(
        Role::Home,
        request.extensions.text(Kind::NAI).unwrap_or_default(),
        denial.code,
        detail,
    );
    desk.send(Role::Home, to, start_reply(denial, request).0);
}
