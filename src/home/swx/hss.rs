//! Our side as the HSS.

use serde::Deserialize;

use super::{
    AKA, AKA_PRIME, MAX_CARD_VECTORS, MAX_SIMLESS_VECTORS, SIMLESS_EXCHANGE, SIMLESS_VECTORS,
    VENDOR, imsi_in, write_vectors,
};
use crate::diameter::name::Pattern;
use crate::diameter::{Avps, MessageBuilder, avp, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::eap::aka::Resync;
use crate::eap::aka::simless::Exchange;
use crate::home::eap::{card_of, draw_vectors};
use crate::home::grant::check_standing;
use crate::home::outcome::{Context, Failure, Outcome};
use crate::home::simless::{self, Enrolled};
use crate::routing::Request;
use crate::text::Printable;

/// Values of Experimental-Result-Code.
const USER_UNKNOWN: u32 = 5001;
const AUTH_SCHEME_NOT_SUPPORTED: u32 = 5006;
const NO_NON_3GPP_SUBSCRIPTION: u32 = 5450;

/// `[home.hss]`
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HssSettings {
    /// The AAA servers that may have vectors, and any agents that they come through.
    pub peers: Vec<Pattern>,
}

pub(in crate::home) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let message = request.message();
    let trusted = context.policy.settings.hss.as_ref().map_or(&[][..], |hss| &hss.peers);
    // Whoever has a vector can pose as the network and as the SIM.
    let sender = request.sender();
    let mut names = sender.peer().into_iter().chain([sender.host()]).chain(sender.agents());
    if let Some(name) = names.find(|name| !Pattern::any_matches(trusted, name)) {
        let reason = format!("{} is not in home.hss.peers", Printable::of(name));
        return Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into());
    }
    let item = message.get(avp::SIP_AUTH_DATA_ITEM).unwrap_or(Avps::new(&[]));
    let scheme = item.get(avp::SIP_AUTHENTICATION_SCHEME).unwrap_or(AKA);
    let network = match (scheme, message.get(avp::ANID)) {
        (AKA | SIMLESS_EXCHANGE, _) | (SIMLESS_VECTORS, None) => None,
        (AKA_PRIME | SIMLESS_VECTORS, Some(network)) if (1..=255).contains(&network.len()) => {
            Some(network)
        }
        (AKA_PRIME | SIMLESS_VECTORS, _) => {
            return Err(Dictionary::builtin().missing(avp::ANID.id()).into());
        }
        _ => {
            let reason = "the scheme is neither EAP-AKA nor EAP-AKA'";
            return Ok(experimental(request, AUTH_SCHEME_NOT_SUPPORTED, reason));
        }
    };
    let named = imsi_in(message).map(|imsi| context.tables.subscriber(imsi));
    let Some(subscriber) = named.transpose()?.flatten() else {
        return Ok(experimental(request, USER_UNKNOWN, "there is no such subscriber"));
    };
    let subscriber = check_standing(&subscriber, context).is_ok().then_some(&subscriber);
    let wanted = |most| message.get(avp::SIP_NUMBER_AUTH_ITEMS).unwrap_or(1).clamp(1, most);
    let given = item.get(avp::SIP_AUTHORIZATION).unwrap_or_default();
    let vectors = match (scheme, subscriber.and_then(card_of), subscriber.and_then(Enrolled::of)) {
        (AKA | AKA_PRIME, Some(card), _) => draw_vectors(
            &card,
            wanted(MAX_CARD_VECTORS),
            network,
            resync_in(item)?.as_ref(),
            context,
        ),
        (SIMLESS_EXCHANGE, _, Some(enrolled)) => {
            enrolled.begin(given, context).map(|never| match never {})
        }
        (SIMLESS_VECTORS, _, Some(enrolled)) => {
            enrolled.vectors(given, wanted(MAX_SIMLESS_VECTORS), network, context)
        }
        _ => {
            let reason = "the subscriber is disabled, has expired, or has no keys for this scheme";
            return Ok(experimental(request, NO_NON_3GPP_SUBSCRIPTION, reason));
        }
    };
    // The AAA server may know the reason, and keeps it from the user.
    let vectors = vectors.map_err(|failure| match failure {
        Failure::Refused(refused) => {
            Refusal::new(result::AUTHENTICATION_REJECTED, refused.into_denial().reason).into()
        }
        other => other,
    })?;
    let mut answer = request.answer(result::SUCCESS);
    write_vectors(&vectors, network, &mut answer);
    Ok(answer)
}

fn resync_in(item: Avps<'_>) -> Result<Option<Resync>, Refusal> {
    let Some(token) = item.first(avp::SIP_AUTHORIZATION.id()) else { return Ok(None) };
    let (rand, auts) = token.data().split_at_checked(16).unwrap_or_default();
    let parts = rand.try_into().ok().zip(auts.try_into().ok());
    parts.map(|(rand, auts)| Some(Resync { rand, auts })).ok_or_else(|| {
        Refusal::new(result::INVALID_AVP_VALUE, "SIP-Authorization is not RAND and AUTS")
            .blame(token)
    })
}

pub(in crate::home) fn answer_exchange(request: Request, outcome: simless::Computed) {
    let Exchange { m2, m3, key, ticket } = match outcome {
        Ok(exchange) => exchange,
        Err(reason) => return request.reject(result::AUTHENTICATION_REJECTED, reason),
    };
    let mut answer = request.answer(result::SUCCESS);
    answer.group(avp::SIP_AUTH_DATA_ITEM, |item| {
        item.put(avp::SIP_AUTHENTICATION_SCHEME, SIMLESS_EXCHANGE)
            .put(avp::SIP_AUTHENTICATE, &[m2, m3].concat())
            .put(avp::SIP_AUTHORIZATION, &ticket)
            .put(avp::INTEGRITY_KEY, &key[..]);
    });
    request.reply(answer);
}

/// An answer with Experimental-Result in place of Result-Code.
fn experimental(request: &Request, code: u32, reason: &str) -> MessageBuilder {
    let usual = request.answer(result::SUCCESS);
    let mut answer = MessageBuilder::new(usual.header());
    usual
        .avps()
        .iter()
        .filter(|avp| avp.id() != avp::RESULT_CODE.id())
        .for_each(|avp| _ = answer.copy(avp));
    answer.group(avp::EXPERIMENTAL_RESULT, |result| {
        result.put(avp::VENDOR_ID, VENDOR).put(avp::EXPERIMENTAL_RESULT_CODE, code);
    });
    answer.put(avp::ERROR_MESSAGE, reason);
    answer
}
