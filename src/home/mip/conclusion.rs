//! Stores what a home agent has accepted, and makes the AMA: RFC 4004 sections 4.1 and 5.2.

use super::courier::{Binding, Setback};
use super::placement::is_ours_to_give;
use super::{Flight, anchored_session, is_co_located};
use crate::diameter::values::auth_session_state::{NO_STATE_MAINTAINED, STATE_MAINTAINED};
use crate::diameter::values::re_auth_request_type::AUTHORIZE_AUTHENTICATE;
use crate::diameter::{Avps, MessageBuilder, application, avp, result};
use crate::dictionary::Refusal;
use crate::home::grant::{free_session_from_server, seconds};
use crate::home::leases::confirm_home_address;
use crate::home::outcome::{Context, Failure, Outcome};
use crate::home::sessions::{check_room, known_session};
use crate::mip::avps::Host;
use crate::routing::Request;
use crate::session::{Place, sender_name};
use crate::store::{Anchor, Session};

impl Flight {
    pub(super) fn conclude(&self, request: &Request, context: &Context<'_>) -> Outcome {
        let binding = match &self.report {
            Ok(binding) => binding,
            Err(Setback { refusal, reply, .. }) => {
                self.release_reservation(context)?;
                let failure = Failure::from(refusal.clone());
                return Err(failure.with(|out| {
                    reply.iter().for_each(|reply| _ = out.put(avp::MIP_REG_REPLY, reply))
                }));
            }
        };
        if !self.proof.deregisters {
            self.store(binding, request, context)?;
        }
        Ok(self.answer(binding, request, context))
    }

    fn release_reservation(&self, context: &Context<'_>) -> anyhow::Result<()> {
        self.address.filter(|_| self.is_leased).map_or(Ok(()), |address| {
            confirm_home_address(address, (&self.subscriber, ""), None, context).map(drop)
        })
    }

    /// The home agent's session holds the address, and each foreign agent has one of its own.
    fn store(
        &self,
        binding: &Binding,
        request: &Request,
        context: &Context<'_>,
    ) -> Result<(), Failure> {
        let (Context { tables, .. }, now) = (context, context.now.as_second());
        let Binding { candidate, session_id, agent_address, address, .. } = binding;
        if let Some(chosen) = address.filter(|_| candidate.is_ours && self.address.is_none())
            && is_ours_to_give(chosen, context)?
        {
            let reason = format!(
                "{} has chosen {chosen}, which is a pool's or a subscriber's",
                candidate.agent.identity
            );
            return Err(Refusal::new(result::MIP_REPLY_FAILURE, reason).into());
        }
        // Another registration or login may have been concluded since this one began.
        let former_anchor = tables.anchor_of(&self.subscriber)?;
        let former = anchored_session(former_anchor.as_ref(), &self.subscriber, context)?;
        if let Some(cap) = self.cap.filter(|_| former.is_none())
            && let Err(failure) = check_room(&self.subscriber, cap, context)
        {
            self.release_reservation(context)?;
            return Err(failure);
        }
        let authorized_until = now + i64::from(self.lifetime);
        let ends = authorized_until + i64::from(seconds(context.policy.settings.grace));
        match self.address.filter(|_| self.is_leased && candidate.is_ours) {
            None => self.release_reservation(context)?,
            Some(leased)
                if confirm_home_address(
                    leased,
                    (&self.subscriber, session_id),
                    Some(ends),
                    context,
                )? => {}
            Some(lost) => {
                let reason = format!("{lost} has been leased to another meanwhile");
                return Err(Refusal::new(result::RESOURCES_EXCEEDED, reason).into());
            }
        }
        let anchor = Anchor {
            session: session_id.clone(),
            agent_address: *agent_address,
            foreign_server: candidate.foreign_server.clone(),
        };
        if former_anchor.as_ref() != Some(&anchor) {
            tables.put_anchor(&self.subscriber, &anchor)?;
        }
        let agent = sender_name(&candidate.agent.realm, &candidate.agent.identity);
        if let Some(former) = &former {
            if former.id != *session_id || former.sender != agent {
                tables.withdraw_session(former, now)?;
                self.replaced.set(Some(former.clone()));
            }
            if let Some(left) = former.address.filter(|left| Some(*left) != *address) {
                confirm_home_address(left, (&self.subscriber, &former.id), None, context)?;
            }
        }

        let (message, via) = (request.message(), request.peer().map(str::to_owned));
        let session = |id: &str, client: Host, via, earlier: Option<Session>| Session {
            id: id.to_owned(),
            sender: sender_name(&client.realm, &client.identity),
            subscriber: self.subscriber.clone(),
            application: application::MOBILE_IPV4,
            origin_host: client.identity,
            origin_realm: client.realm,
            via,
            address: *address,
            started_ms: earlier
                .filter(|earlier| earlier.id == id && earlier.is_live(now))
                .map_or(context.now.as_millisecond(), |earlier| earlier.started_ms),
            authorized_until,
            placed_ms: context.now.as_millisecond(),
            timeout_at: authorized_until,
            granted_until: ends,
            ends,
            opened_by: message.header().end_to_end,
            ..Session::default()
        };
        if !is_co_located(message) {
            let (id, sender) = (message.get(avp::SESSION_ID), Host::origin_of(message.avps()));
            let earlier = known_session(request, context)?;
            tables.put_session(Session {
                is_proved: request.sender().is_proved_for_session(),
                ..session(id.unwrap_or_default(), sender.unwrap_or_default(), via, earlier)
            })?;
        }
        Ok(tables.put_session(Session {
            is_proved: is_co_located(message) && request.sender().is_proved_for_session(),
            is_indexed: self.cap.is_some(),
            place: Place { nas_address: Some((*agent_address).into()), ..Place::default() },
            ..session(session_id, candidate.agent.clone(), candidate.via.clone(), former)
        })?)
    }

    fn answer(
        &self,
        binding: &Binding,
        request: &Request,
        context: &Context<'_>,
    ) -> MessageBuilder {
        let (Binding { word, keys, .. }, message) = (binding, request.message());
        let mut answer = request.answer(result::SUCCESS);
        let copied = [
            message.avps().first(avp::USER_NAME.id()),
            word.avps().first(avp::ACCT_MULTI_SESSION_ID.id()),
            word.avps().first(avp::MIP_REG_REPLY.id()).filter(|_| !is_co_located(message)),
        ];
        copied.into_iter().flatten().for_each(|avp| _ = answer.copy(avp));
        let state = if self.proof.deregisters { NO_STATE_MAINTAINED } else { STATE_MAINTAINED };
        answer
            .put(avp::AUTHORIZATION_LIFETIME, self.lifetime)
            .put(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE)
            .put(avp::AUTH_SESSION_STATE, state)
            .put(avp::MIP_FEATURE_VECTOR, self.proof.features)
            .put(avp::MIP_HOME_AGENT_ADDRESS, binding.agent_address.into());
        binding
            .address
            .iter()
            .for_each(|address| _ = answer.put(avp::MIP_MOBILE_NODE_ADDRESS, (*address).into()));
        match is_co_located(message) {
            true => keys.write_for_home_agent(&mut answer),
            false => keys.write_for_foreign_agent(word.avps(), &mut answer),
        }
        Avps::new(&self.filter_rules).iter().for_each(|rule| _ = answer.copy(rule));
        free_session_from_server(context, &mut answer);
        answer
    }
}
