//! A registration that the home server has authorised, in a HAR or an AMA: RFC 4004 sections 5.3,
//! 5.4 and 8.

use std::net::Ipv4Addr;

use super::datagrams::{finish_reply, start_reply};
use super::{HomeAgent, Node};
use crate::diameter::name::split_nai;
use crate::diameter::values::termination_cause::{ADMINISTRATIVE, USER_MOVED};
use crate::diameter::{self, Avps, MessageBuilder, avp, identifiers, kind, result};
use crate::dictionary::Refusal;
use crate::mip::avps::{Delivered, Host, address_in, algorithm_in, key_lifetime};
use crate::mip::{Association, KeyReply, Kind, Replay, Reply, Request, code, is_assigned, new_spi};
use crate::mobility::desk::Desk;
use crate::mobility::reports::Service;
use crate::mobility::senders::Sender;
use crate::mobility::{Role, canonical};
use crate::routing;

pub(super) struct Outcome {
    pub code: u8,
    pub reply: Vec<u8>,
    home_address: Ipv4Addr,
    /// What the foreign agent is to address us by.
    foreign_spi: Option<u32>,
}

/// The keys and nonces of a grant.
struct Keys<'a> {
    mobile: Option<(Association, KeyReply<'a>)>,
    /// For the mobile node's key with the foreign agent.
    foreign_nonce: Option<KeyReply<'a>>,
    foreign: Option<Association>,
}

impl<'a> Keys<'a> {
    fn read(grant: Avps<'a>, request: &Request<'_>) -> Result<Self, &'static str> {
        let aaa_spi = request.extensions.seal(Kind::MOBILE_AAA).map_or(0, |seal| seal.spi);
        let lifetime = key_lifetime(grant).unwrap_or(u32::MAX);
        let nonce = |msa, spi_key: diameter::Key<kind::Unsigned32>, replay| {
            let Some(members): Option<Avps<'a>> = grant.get::<kind::Grouped>(msa) else {
                return Ok(None);
            };
            let agent_spi = members.get(spi_key).filter(|spi| *spi > 255).unwrap_or_else(new_spi);
            let (algorithm, nonce) =
                (algorithm_in(members)?, members.get(avp::MIP_NONCE).unwrap_or_default());
            let offer = KeyReply { lifetime, aaa_spi, agent_spi, algorithm, replay, nonce };
            offer.is_sound().then_some(Some(offer)).ok_or("a nonce must have 16 to 255 octets")
        };
        let mobile = Delivered::read(grant, avp::MIP_HA_TO_MN_MSA)?.map(
            |Delivered { members, algorithm, key }| {
                let replay = members.get(avp::MIP_REPLAY_MODE).and_then(Replay::numbered);
                let replay = replay.ok_or("the replay mode must be timestamps or nonces")?;
                let offer = nonce(avp::MIP_MN_TO_HA_MSA, avp::MIP_MN_HA_SPI, Some(replay))?;
                let offer = offer.ok_or("the mobile node's key comes without its nonce")?;
                let spi_out =
                    request.extensions.spi(Kind::HOME_KEY_REQUEST).unwrap_or(offer.agent_spi);
                Ok::<_, &str>((
                    Association { spi_in: offer.agent_spi, spi_out, algorithm, key },
                    offer,
                ))
            },
        );
        let foreign = Delivered::read(grant, avp::MIP_HA_TO_FA_MSA)?.map(
            |Delivered { members, algorithm, key }| {
                let spi_out = members.get(avp::MIP_HA_TO_FA_SPI).unwrap_or_default();
                Association { spi_in: new_spi(), spi_out, algorithm, key }
            },
        );
        let foreign_nonce = nonce(avp::MIP_MN_TO_FA_MSA, avp::MIP_MN_TO_FA_SPI, None)?;
        Ok(Self { mobile: mobile.transpose()?, foreign_nonce, foreign })
    }
}

impl HomeAgent {
    /// Gives the HAA.
    pub fn serve(&mut self, request: &routing::Request, desk: &mut Desk) -> MessageBuilder {
        let (message, nai) = (
            request.message(),
            &*canonical(request.message().get(avp::USER_NAME).unwrap_or_default()),
        );
        let multi_session_id = self.multi_session_id(nai, desk);
        let (our_realm, trusted) = (&desk.origin.realm, &self.settings.trusted_agents);
        let allowed = Sender { verified: request.sender(), our_realm, trusted }
            .check_har(nai)
            .map_err(|reason| Refusal::new(result::NO_FOREIGN_HA_SERVICE, reason));
        let outcome = allowed.and_then(|()| {
            let registration =
                Request::parse(message.get(avp::MIP_REG_REQUEST).unwrap_or_default())
                    .and_then(|registration| {
                        registration.extensions.check_known().map(|()| registration)
                    })
                    .map_err(|error| {
                        Refusal::new(
                            result::MIP_REPLY_FAILURE,
                            format!("the registration is malformed: {error}"),
                        )
                    })?;
            self.take_grant(message.avps(), nai, &registration, &multi_session_id, desk)
        });
        let Outcome { code, reply, home_address, foreign_spi } = match outcome {
            Ok(outcome) => outcome,
            Err(refusal) => {
                desk.note_reply(Role::Home, nai, code::HA_UNSPECIFIED, &refusal.reason);
                return request.refusal(&refusal);
            }
        };
        let mut answer = match code::is_accepted(code) {
            true => request.answer(result::SUCCESS),
            false => request.refusal(&Refusal::new(result::MIP_REPLY_FAILURE, code::meaning(code))),
        };
        answer.put(avp::USER_NAME, nai).put(avp::MIP_REG_REPLY, &reply);
        if code::is_accepted(code) {
            answer
                .put(avp::ACCT_MULTI_SESSION_ID, &multi_session_id)
                .put(avp::MIP_HOME_AGENT_ADDRESS, self.address().into())
                .put(avp::MIP_MOBILE_NODE_ADDRESS, home_address.into());
            foreign_spi.into_iter().for_each(|spi| _ = answer.put(avp::MIP_FA_TO_HA_SPI, spi));
        }
        answer
    }

    /// It lasts through handoffs: section 4.1.2.
    pub(super) fn multi_session_id(&self, nai: &str, desk: &Desk) -> String {
        let known = self.nodes.get(nai).and_then(|node| node.service.multi_session_id.clone());
        known.unwrap_or_else(|| identifiers::session_id(&desk.origin.host))
    }

    /// The error is for where no reply can be signed.
    pub(super) fn take_grant(
        &mut self,
        grant: Avps<'_>,
        nai: &str,
        request: &Request<'_>,
        multi_session_id: &str,
        desk: &mut Desk,
    ) -> Result<Outcome, Refusal> {
        let keys =
            Keys::read(grant, request).map_err(|reason| Refusal::new(result::BAD_KEY, reason))?;
        let clock = desk.clock;
        let mut service = Service::new(grant, nai, [request.home_address, self.address()], clock);
        service.multi_session_id = Some(multi_session_id.to_owned());
        let former = self.nodes.get(nai);
        if former.is_some_and(|former| former.service.server.realm != service.server.realm) {
            return Err(Refusal::new(
                result::MIP_REPLY_FAILURE,
                "another realm has a mobile node of that name",
            ));
        }
        let key_expires =
            key_lifetime(grant).map_or(clock.after(u32::MAX), |seconds| clock.after(seconds));
        let (key, key_expires, replay) = match (&keys.mobile, former) {
            (Some((key, offer)), _) => (key.clone(), key_expires, offer.replay.unwrap_or_default()),
            (None, Some(former)) => (former.key.clone(), former.key_expires, former.replay),
            (None, None) => {
                return Err(Refusal::new(result::BAD_KEY, "there is no key for the mobile node"));
            }
        };

        let is_forged = keys.mobile.is_none()
            && request.extensions.seal(Kind::MOBILE_HOME).is_some_and(|seal| !key.has_made(&seal));
        let is_fresh = match (former.filter(|_| keys.mobile.is_none()), replay) {
            _ if is_forged => Err(request.reply(code::HA_MOBILE_NODE_UNPROVED)),
            (Some(former), _) => self.check_identification(former, request, clock),
            (None, Replay::Timestamps) => self.check_timestamp(nai, request, clock),
            // It has no nonce of ours yet, and the foreign agent's challenge has stood in.
            (None, Replay::Nonces) => Ok(()),
        };
        let placed = is_fresh
            .and(self.check_fields(nai, request, clock))
            .and_then(|()| self.address_for(grant, &service, request, desk));
        let names = [
            (Kind::HOME_AGENT_NAI, Host::new(&desk.origin.host, &desk.origin.realm).nai()),
            (Kind::HOME_SERVER_NAI, service.server.nai()),
        ];
        let reply = match placed {
            Err(denial) => denial,
            Ok(None) => Reply { home_agent: self.address(), ..request.reply(code::ACCEPTED) },
            Ok(Some(address)) => {
                service.home_address = address;
                if let Some(foreign) = keys.foreign.clone() {
                    let expires = key_lifetime(grant)
                        .map_or(service.authorized_until, |seconds| clock.after(seconds));
                    self.partners.add(nai, request.care_of, foreign, expires);
                }
                let (service, bindings) = self.succeed(service, request, desk);
                let node = Node {
                    service,
                    bindings,
                    key: key.clone(),
                    key_expires,
                    replay,
                    identification: 0,
                };
                self.bind(node, request, desk)
            }
        };
        desk.note_reply(Role::Home, nai, reply.code, "");

        let (mut out, is_accepted) = (start_reply(&reply, request), code::is_accepted(reply.code));
        for (kind, name) in names.into_iter().filter(|_| is_accepted) {
            name.into_iter().for_each(|name| _ = out.put(kind, name.as_bytes()));
        }
        let offers = keys
            .mobile
            .iter()
            .map(|(_, offer)| offer)
            .chain(keys.foreign_nonce.iter().filter(|_| is_accepted));
        offers.for_each(|offer| offer.write(&mut out));
        Ok(Outcome {
            code: reply.code,
            reply: finish_reply(out, request, &key, keys.foreign.as_ref().filter(|_| is_accepted)),
            home_address: reply.home_address,
            foreign_spi: keys.foreign.map(|key| key.spi_in),
        })
    }

    /// Takes the former entry out of the tables, and gives the service to go on with and its bindings.
    fn succeed(
        &mut self,
        mut service: Service,
        request: &Request<'_>,
        desk: &mut Desk,
    ) -> (Service, super::Bindings) {
        let Some(former) = self.nodes.remove(&service.nai) else {
            desk.reports.begin(&mut service, None, USER_MOVED, desk.clock);
            return (service, Default::default());
        };
        self.by_address.remove(&former.service.home_address);
        if request.lifetime == 0 {
            return (former.service, former.bindings);
        }
        desk.reports.begin(&mut service, Some(former.service), USER_MOVED, desk.clock);
        (service, former.bindings)
    }

    /// `None` for a deregistration that finds nothing.
    fn address_for(
        &mut self,
        grant: Avps<'_>,
        Service { nai, server, .. }: &Service,
        request: &Request<'_>,
        desk: &mut Desk,
    ) -> Result<Option<Ipv4Addr>, Reply<'static>> {
        let present = self.nodes.get(nai).map(|node| node.service.home_address);
        if request.lifetime == 0 {
            return Ok(present);
        }
        if present.is_none() && self.nodes.len() >= self.settings.mobile_nodes.get() {
            return Err(request.reply(code::HA_NO_RESOURCES));
        }
        let (given, wish) = (
            address_in(grant, avp::MIP_MOBILE_NODE_ADDRESS),
            Some(request.home_address).filter(is_assigned),
        );
        // Our own realm's server has the last word on its addresses. An AMA can claim any
        // Origin-Realm, but only our realm's is asked about our own mobile nodes.
        let is_ours = |realm: &str| realm.eq_ignore_ascii_case(&desk.origin.realm);
        let is_decreed =
            given.is_some() && is_ours(&server.realm) && split_nai(nai).1.is_none_or(is_ours);
        let Some(address) = given.or(wish).or(present) else {
            return self.free_address().map(Some).ok_or(request.reply(code::HA_NO_RESOURCES));
        };
        let holder = self.by_address.get(&address).filter(|holder| *holder != nai).cloned();
        match holder {
            _ if wish.is_some_and(|wish| wish != address) => {
                Err(request.reply(code::HA_PROHIBITED))
            }
            None if is_decreed || present == Some(address) || self.gives_out(address) => {
                Ok(Some(address))
            }
            Some(holder) if is_decreed => {
                self.end(&holder, ADMINISTRATIVE, desk);
                Ok(Some(address))
            }
            _ => Err(request.reply(code::HA_PROHIBITED)),
        }
    }
}
