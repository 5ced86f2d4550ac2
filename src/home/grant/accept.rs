//! The one place in which the answer to a successful NASREQ or EAP login is built. Whatever the
//! login asked for, the answer has every restriction of its subscriber and its profile.

use super::limits::{Limits, UNLIMITED, seconds};
use super::{Login, Replies};
use crate::diameter::values::auth_request_type::AUTHENTICATE_ONLY;
use crate::diameter::values::auth_session_state::{NO_STATE_MAINTAINED, STATE_MAINTAINED};
use crate::diameter::values::{re_auth_request_type, session_binding};
use crate::diameter::{MessageBuilder, avp, result};
use crate::home::outcome::Context;
use crate::home::pools::as_address;
use crate::store::Lease;

pub(super) enum Service {
    /// With the leases that the answer names.
    Granted(Vec<Lease>),
    /// A GGSN is renewing an address that is not its own. The address 0.0.0.0 has it end the session.
    Dismissed,
}

pub(super) struct Accept<'a> {
    pub login: &'a Login<'a>,
    pub replies: Replies<'a>,
    pub limits: Limits,
    pub service: Service,
    /// Whether the client is to send an STR.
    pub is_stateful: bool,
}

impl Accept<'_> {
    pub fn write(self, context: &Context<'_>) -> MessageBuilder {
        let (Login { request, user_name, .. }, replies) = (self.login, self.replies);
        let mut answer = request.answer(result::SUCCESS);
        let state = if self.is_stateful { STATE_MAINTAINED } else { NO_STATE_MAINTAINED };
        answer.put(avp::AUTH_SESSION_STATE, state);
        free_session_from_server(context, &mut answer);
        if let Some(user) = user_name.filter(|_| !replies.has(avp::USER_NAME.id())) {
            answer.put(avp::USER_NAME, user);
        }
        self.write_times(context, &mut answer);
        let has_address = self.write_addresses(&mut answer);
        // An answer with EAP has no Reply-Message: RFC 4072 section 2.8.3.
        let has_eap = request.message().get(avp::EAP_PAYLOAD).is_some();
        let is_left_out = |id| {
            id == avp::FRAMED_IP_ADDRESS.id() && has_address
                || id == avp::MIP_FILTER_RULE.id()
                || id == avp::REPLY_MESSAGE.id() && has_eap
        };
        replies.write(is_left_out, &mut answer);
        answer
    }

    fn write_times(&self, context: &Context<'_>, answer: &mut MessageBuilder) {
        let (limits, replies) = (&self.limits, self.replies);
        let has_own_limit = replies.has(avp::SESSION_TIMEOUT.id())
            || replies.has(avp::AUTHORIZATION_LIFETIME.id())
            || self.login.subscriber.expires.is_some();
        if matches!(self.service, Service::Dismissed) && !has_own_limit {
            return;
        }
        if let Some(timeout) =
            limits.lease.or((limits.timeout != UNLIMITED).then_some(limits.timeout))
        {
            answer.put(avp::SESSION_TIMEOUT, timeout);
        }
        // A gateway makes Termination-Action of it.
        if let Some(lifetime) = limits.renewal() {
            let grace =
                limits.lease.map_or(limits.grace, |lease| limits.grace.min(lease - lifetime));
            answer
                .put(avp::AUTHORIZATION_LIFETIME, lifetime)
                .put(avp::AUTH_GRACE_PERIOD, grace)
                .put(avp::RE_AUTH_REQUEST_TYPE, re_auth_request_type::AUTHORIZE_AUTHENTICATE);
        }
        let usual_interval = context.policy.settings.interim_interval.map(seconds);
        if let Some(interval) = replies.get(avp::ACCT_INTERIM_INTERVAL).or(usual_interval) {
            answer.put(avp::ACCT_INTERIM_INTERVAL, interval);
        }
    }

    /// Returns whether it has written an IPv4 address.
    fn write_addresses(&self, answer: &mut MessageBuilder) -> bool {
        let Service::Granted(leases) = &self.service else {
            answer.put(avp::FRAMED_IP_ADDRESS, &[0; 4]);
            return true;
        };
        leases.iter().for_each(|lease| lease.write_avp(answer));
        if leases.iter().any(|lease| as_address(lease.prefix).is_some()) {
            return true;
        }
        let Login { request, subscriber, .. } = self.login;
        let wants_address =
            request.message().get(avp::AUTH_REQUEST_TYPE) != Some(AUTHENTICATE_ONLY);
        if let Some(address) = subscriber.address.filter(|_| wants_address) {
            answer.put(avp::FRAMED_IP_ADDRESS, &address.octets());
        }
        subscriber.address.is_some()
    }
}

/// Lets any server of a realm that shares its store take the session's later requests.
pub(in crate::home) fn free_session_from_server(
    context: &Context<'_>,
    answer: &mut MessageBuilder,
) {
    if context.is_shared {
        answer.put(
            avp::SESSION_BINDING,
            session_binding::RE_AUTH | session_binding::STR | session_binding::ACCOUNTING,
        );
    }
}
