//! The home network's word, on its way to the mobile node: RFC 5944 section 3.7.3, and RFC 4004
//! section 5.2.

use std::net::{IpAddr, SocketAddr};

use super::{Asked, ForeignAgent, Pending, Relayed, Visitor};
use crate::diameter::values::termination_cause::{BAD_ANSWER, LOGOUT, USER_MOVED};
use crate::diameter::{Avps, Message, avp, result};
use crate::dictionary::Dictionary;
use crate::mip::avps::{Delivered, key_lifetime};
use crate::mip::{Association, KeyReply, Kind, Reply, Request, Writer, code, is_assigned};
use crate::mobility::Role;
use crate::mobility::desk::Desk;
use crate::mobility::reports::Service;

/// The keys of an AMA.
struct Keys {
    mobile: Option<Association>,
    home_agent: Option<Association>,
}

impl ForeignAgent {
    pub(super) fn take_reply(
        &mut self,
        from: SocketAddr,
        reply: &Reply<'_>,
        desk: &mut Desk,
    ) -> Result<(), String> {
        reply.extensions.check_known().map_err(|error| error.to_string())?;
        let IpAddr::V4(sender) = from.ip() else { return Ok(()) };
        let relayed =
            self.relayed.remove(&(sender, reply.home_address, reply.identification as u32));
        let Relayed { pending, home_agent, spi } = relayed.ok_or("it answers no request")?;
        let is_proved = match reply.extensions.seal(Kind::FOREIGN_HOME) {
            Some(seal) => {
                self.partners.maker_of(&pending.nai, home_agent, &seal, desk.clock.now).is_some()
            }
            None => spi.is_none(),
        };
        if let Some(spi) = spi.filter(|_| reply.code == code::HA_FOREIGN_AGENT_UNPROVED) {
            self.partners.forget(&pending.nai, home_agent, spi);
        }
        if !is_proved {
            self.deny(&pending, code::FA_HOME_AGENT_UNPROVED, "", desk);
            return Ok(());
        }
        let Ok(request) = Request::parse(&pending.datagram) else { return Ok(()) };
        let objection = objection(&request, reply);
        let offered = self.pass_on(reply, objection, &pending, pending.key.as_ref(), desk);
        if objection.is_none() && code::is_accepted(reply.code) {
            match request.lifetime.min(reply.lifetime) {
                0 => self.deregister(&request, &pending.nai, desk),
                lifetime => {
                    let Some(visitor) = self.visitors.remove(&pending.nai) else { return Ok(()) };
                    self.seat(
                        Visitor { offered, care_of: request.care_of, ..visitor },
                        lifetime,
                        desk,
                    );
                }
            }
        }
        Ok(())
    }

    pub fn answered(&mut self, ticket: u64, answer: &Message, desk: &mut Desk) {
        let Some(asked) = self.asked.remove(&ticket) else { return };
        let result_code = answer.result_code().unwrap_or(0);
        // Another server of the realm may share its store, or the realm may have been redirected.
        if asked.is_pinned
            && matches!(result_code, result::UNABLE_TO_DELIVER | result::REALM_NOT_SERVED)
        {
            return self.ask(asked.pending, false, desk);
        }
        let Ok(request) = Request::parse(&asked.pending.datagram) else { return };
        let reply = answer.get(avp::MIP_REG_REPLY).and_then(|bytes| Reply::parse(bytes).ok());
        match reply.filter(|reply| reply.answers(request.identification)) {
            Some(denial) if !code::is_accepted(denial.code) => {
                self.pass_on(&denial, None, &asked.pending, asked.pending.key.as_ref(), desk);
            }
            reply if result_code == result::SUCCESS => {
                self.granted(ticket, &asked, &request, (answer.avps(), reply), desk)
            }
            _ => {
                let name = Dictionary::builtin().result_name(result_code);
                let detail =
                    format!("{name}: {}", answer.get(avp::ERROR_MESSAGE).unwrap_or("no reason"));
                self.deny(&asked.pending, denial_for(result_code), &detail, desk);
            }
        }
    }

    fn granted(
        &mut self,
        ticket: u64,
        Asked { pending, session_id, spi, .. }: &Asked,
        request: &Request<'_>,
        (answer, reply): (Avps<'_>, Option<Reply<'_>>),
        desk: &mut Desk,
    ) {
        let addresses = reply.map_or([request.home_address, request.home_agent], |reply| {
            [reply.home_address, reply.home_agent]
        });
        let mut service = Service::new(answer, &pending.nai, addresses, desk.clock);
        service.session_id.clone_from(session_id);
        let is_seated = |agent: &Self| {
            agent
                .visitors
                .get(&pending.nai)
                .is_some_and(|visitor| visitor.service.session_id == *session_id)
        };
        let checked = reply.ok_or((code::FA_BAD_REPLY, "the AMA has no reply to this request"));
        let (reply, keys) =
            match checked.and_then(|reply| Ok((reply, keys_in(answer, &reply, *spi)?))) {
                Ok(checked) => checked,
                Err((code, detail)) => {
                    if !is_seated(self) {
                        desk.reports.terminate(&service, BAD_ANSWER, desk.clock);
                    }
                    return self.deny(pending, code, detail, desk);
                }
            };
        let key_expires = match keys.mobile {
            Some(_) => desk.clock.after(key_lifetime(answer).unwrap_or(u32::MAX)),
            None => pending.key_expires,
        };
        let key = keys.mobile.or(pending.key.clone());
        let lacks_key =
            key.is_none() && request.extensions.get(Kind::FOREIGN_KEY_REQUEST).is_some();
        let objection = objection(request, &reply).or(lacks_key.then_some(code::MISSING_MN_FA));
        let offered = self.pass_on(&reply, objection, pending, key.as_ref(), desk);
        let lifetime = request.lifetime.min(reply.lifetime);
        if objection.is_some() || lifetime == 0 {
            if !is_seated(self) {
                desk.reports.terminate(
                    &service,
                    objection.map_or(LOGOUT, |_| BAD_ANSWER),
                    desk.clock,
                );
            }
            return objection.map_or_else(|| self.deregister(request, &pending.nai, desk), drop);
        }
        if let Some(key) = keys.home_agent {
            let expires = key_lifetime(answer)
                .map_or(service.authorized_until, |seconds| desk.clock.after(seconds));
            self.partners.add(&pending.nai, reply.home_agent, key, expires);
        }
        // The answer to a retransmission has overtaken this one.
        if self.visitors.get(&pending.nai).is_some_and(|visitor| visitor.ticket > ticket) {
            return;
        }
        self.arriving.remove(&pending.nai);
        let former = self.visitors.remove(&pending.nai).map(|visitor| visitor.service);
        desk.reports.begin(&mut service, former, USER_MOVED, desk.clock);
        let (care_of, until) = (request.care_of, desk.clock.now);
        self.seat(
            Visitor { service, care_of, until, key, key_expires, ticket, offered },
            lifetime,
            desk,
        );
    }

    fn seat(&mut self, visitor: Visitor, lifetime: u16, desk: &Desk) {
        let until = desk.clock.after(lifetime).min(visitor.service.authorized_until);
        self.visitors.insert(visitor.service.nai.clone(), Visitor { until, ..visitor }, until);
    }

    /// It may be about its binding at another foreign agent.
    fn deregister(&mut self, request: &Request<'_>, nai: &str, desk: &mut Desk) {
        let is_here =
            |visitor: &Visitor| [visitor.care_of, request.home_address].contains(&request.care_of);
        if self.visitors.get(nai).is_some_and(is_here) {
            self.end(nai, LOGOUT, desk);
        }
    }

    /// The home agent has signed its code, so ours goes beside it: RFC 4721 section 3.3.
    fn pass_on(
        &mut self,
        reply: &Reply<'_>,
        objection: Option<u8>,
        pending: &Pending,
        key: Option<&Association>,
        desk: &mut Desk,
    ) -> u64 {
        if let Some(serial) =
            pending.challenge.filter(|_| reply.code != code::HA_MOBILE_NODE_UNPROVED)
        {
            self.challenges.spend(&pending.nai, serial, desk.clock.now);
        }
        let mut out = Writer(reply.extensions.end_to_end().to_vec());
        objection.into_iter().for_each(|code| _ = out.put(Kind::FOREIGN_AGENT_ERROR, &[code]));
        desk.note_reply(Role::Foreign, &pending.nai, objection.unwrap_or(reply.code), "");
        self.send(out, pending, key, desk)
    }
}

/// To an acceptance: RFC 2794 section 3, and RFC 4721 section 3.3.
fn objection(request: &Request<'_>, reply: &Reply<'_>) -> Option<u8> {
    let (sent, returned) =
        (request.extensions.get(Kind::CHALLENGE), reply.extensions.get(Kind::CHALLENGE));
    let faults = [
        (code::HA_WRONG_CHALLENGE, returned.is_some() && returned != sent),
        (code::MISSING_NAI, reply.extensions.get(Kind::NAI) != request.extensions.get(Kind::NAI)),
        (code::MISSING_HOME_AGENT, !is_assigned(&reply.home_agent)),
        (code::MISSING_HOME_ADDRESS, !is_assigned(&reply.home_address) && request.lifetime > 0),
    ];
    let found = faults.into_iter().find(|(_, is_there)| *is_there && code::is_accepted(reply.code));
    found.map(|(code, _)| code)
}

/// The SPI that the mobile node will use has no AVP in the AMR, so we take the one that it is told.
fn keys_in(answer: Avps<'_>, reply: &Reply<'_>, our_spi: u32) -> Result<Keys, (u8, &'static str)> {
    let read = |msa, spi_key, spi_in: Option<u32>| {
        let delivered =
            Delivered::read(answer, msa).map_err(|detail| (code::FA_BAD_REPLY, detail))?;
        Ok(delivered.and_then(|Delivered { members, algorithm, key }| {
            Some(Association { spi_in: spi_in?, spi_out: members.get(spi_key)?, algorithm, key })
        }))
    };
    let told = KeyReply::read(reply.extensions, Kind::FOREIGN_KEY_REPLY).map(|told| told.agent_spi);
    let keys = Keys {
        mobile: read(avp::MIP_FA_TO_MN_MSA, avp::MIP_FA_TO_MN_SPI, told)?,
        home_agent: read(avp::MIP_FA_TO_HA_MSA, avp::MIP_FA_TO_HA_SPI, Some(our_spi))?,
    };
    match keys.home_agent.as_ref().zip(reply.extensions.seal(Kind::FOREIGN_HOME)) {
        Some((key, seal)) if !key.has_made(&seal) => Err((code::FA_HOME_AGENT_UNPROVED, "")),
        _ => Ok(keys),
    }
}

fn denial_for(result_code: u32) -> u8 {
    match result_code {
        result::AUTHENTICATION_REJECTED => code::FA_BAD_AAA_AUTH,
        result::HA_NOT_AVAILABLE => code::FA_HOME_AGENT_UNREACHABLE,
        result::RESOURCES_EXCEEDED | result::TOO_BUSY => code::FA_NO_RESOURCES,
        result::AUTHORIZATION_REJECTED
        | result::NO_FOREIGN_HA_SERVICE
        | result::END_TO_END_MIP_KEY_ENCRYPTION => code::FA_PROHIBITED,
        result::INVALID_AVP_VALUE | result::MISSING_AVP | result::CONTRADICTING_AVPS => {
            code::FA_BAD_REQUEST
        }
        _ => code::FA_UNSPECIFIED,
    }
}
