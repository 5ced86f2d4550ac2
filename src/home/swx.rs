//! Multimedia-Auth on SWx (3GPP TS 29.273), by which an AAA server gets vectors from an HSS. We
//! are either of the two.

use serde::Deserialize;

use super::eap::{EapPolicy, Report, card_of, draw_vectors};
use super::grant::check_standing;
use super::outcome::{Context, Failure, Outcome};
use crate::diameter::name::{Pattern, split_nai};
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::values::rat_type::WLAN;
use crate::diameter::{Avps, Message, MessageBuilder, application, avp, command, result};
use crate::dictionary::{Dictionary, Refusal};
use crate::eap::aka::{Delivery, Order, Resync, Source, Vector};
use crate::eap::{Denial, Finding};
use crate::peer::ApplicationId;
use crate::routing::Request;
use crate::text::Printable;

const VENDOR: u32 = 10415;
pub(crate) const SWX: ApplicationId = ApplicationId::auth(application::SWX).of_vendor(VENDOR);

const AKA: &str = "EAP-AKA";
const AKA_PRIME: &str = "EAP-AKA'";
const MAX_VECTORS: u32 = 5;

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

pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let message = request.message();
    let trusted = context.policy.settings.hss.iter().flat_map(|hss| &hss.peers);
    let is_trusted = |name: &str| trusted.clone().any(|pattern| pattern.matches(name));
    // Whoever has a vector can pose as the network and as the SIM.
    if !message.get(avp::ORIGIN_HOST).is_some_and(is_trusted)
        || !request.peer().is_none_or(is_trusted)
    {
        let reason = "its Origin-Host, or the peer that it came through, is not in home.hss.peers";
        return Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into());
    }
    let item = message.get(avp::SIP_AUTH_DATA_ITEM).unwrap_or(Avps::new(&[]));
    let scheme = item.get(avp::SIP_AUTHENTICATION_SCHEME).unwrap_or(AKA);
    let network = match (scheme, message.get(avp::ANID)) {
        (AKA, _) => None,
        (AKA_PRIME, Some(network)) if (1..=255).contains(&network.len()) => Some(network),
        (AKA_PRIME, _) => return Err(Dictionary::builtin().missing(avp::ANID.id()).into()),
        _ => {
            return Ok(experimental(
                request,
                AUTH_SCHEME_NOT_SUPPORTED,
                "the scheme is neither EAP-AKA nor EAP-AKA'",
            ));
        }
    };
    let resync = item.first(avp::SIP_AUTHORIZATION.id()).map(|token| {
        let (rand, auts) = token.data().split_at_checked(16).unwrap_or_default();
        let parts = rand.try_into().ok().zip(auts.try_into().ok());
        let invalid = || {
            Refusal::new(result::INVALID_AVP_VALUE, "SIP-Authorization is not RAND and AUTS")
                .blame(token)
        };
        parts.map(|(rand, auts)| Resync { rand, auts }).ok_or_else(invalid)
    });
    let Some(subscriber) =
        imsi_in(message).map(|imsi| context.tables.subscriber(imsi)).transpose()?.flatten()
    else {
        return Ok(experimental(request, USER_UNKNOWN, "there is no such subscriber"));
    };
    let Some(card) = card_of(&subscriber).filter(|_| check_standing(&subscriber, context).is_ok())
    else {
        return Ok(experimental(
            request,
            NO_NON_3GPP_SUBSCRIPTION,
            "the subscriber is disabled, has expired, or has no SIM keys",
        ));
    };
    let count = message.get(avp::SIP_NUMBER_AUTH_ITEMS).unwrap_or(1).clamp(1, MAX_VECTORS);
    let vectors = match draw_vectors(&card, count, network, resync.transpose()?.as_ref(), context) {
        Err(Failure::Refused(refused)) => {
            return Err(Refusal::new(
                result::AUTHENTICATION_REJECTED,
                refused.into_denial().reason,
            )
            .into());
        }
        other => other?,
    };

    let mut answer = request.answer(result::SUCCESS);
    answer.put(avp::SIP_NUMBER_AUTH_ITEMS, count);
    for (vector, number) in vectors.iter().zip(1..) {
        answer.group(avp::SIP_AUTH_DATA_ITEM, |item| {
            item.put(avp::SIP_ITEM_NUMBER, number)
                .put(avp::SIP_AUTHENTICATION_SCHEME, scheme)
                .put(avp::SIP_AUTHENTICATE, [vector.rand, vector.autn].as_flattened())
                .put(avp::SIP_AUTHORIZATION, &vector.xres)
                .put(avp::CONFIDENTIALITY_KEY, &vector.ck)
                .put(avp::INTEGRITY_KEY, &vector.ik);
        });
    }
    Ok(answer)
}

pub(super) fn imsi_in(request: &Message) -> Option<&str> {
    request
        .get(avp::USER_NAME)
        .map(|name| split_nai(name).0)
        .filter(|name| crate::eap::aka::is_imsi(name))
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

/// An order that our store cannot fill, with the rest of its [`Delivery`].
pub(super) struct Asking {
    pub order: Order,
    pub imsi: String,
    pub masked: [u8; 16],
    pub source: Source,
}

impl Asking {
    fn scheme(&self) -> &'static str {
        if self.order.network.is_some() { AKA_PRIME } else { AKA }
    }

    pub fn request(&self, EapPolicy { origin, settings, .. }: &EapPolicy) -> MessageBuilder {
        let (host, realm) = settings
            .hss
            .as_ref()
            .map_or((None, None), |hss| (hss.host.as_ref(), hss.realm.as_ref()));
        let mut request = origin.new_request(command::MULTIMEDIA_AUTH, application::SWX);
        request.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |id| {
            id.put(avp::VENDOR_ID, VENDOR).put(avp::AUTH_APPLICATION_ID, application::SWX);
        });
        request
            .put(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
            .put(avp::DESTINATION_REALM, realm.unwrap_or(&origin.realm));
        host.iter().for_each(|host| _ = request.put(avp::DESTINATION_HOST, host));
        request
            .put(avp::USER_NAME, &self.imsi)
            .put(avp::RAT_TYPE, WLAN)
            .put(avp::SIP_NUMBER_AUTH_ITEMS, 1);
        self.order.network.iter().for_each(|network| _ = request.put(avp::ANID, network));
        request.group(avp::SIP_AUTH_DATA_ITEM, |item| {
            item.put(avp::SIP_AUTHENTICATION_SCHEME, self.scheme());
            if let Some(Resync { rand, auts }) = &self.order.resync {
                item.put(avp::SIP_AUTHORIZATION, &[&rand[..], auts].concat());
            }
        });
        request
    }

    pub fn read(self, answer: &Message) -> Report {
        let deny = |reason: String| {
            Report::Found(Finding::Denied(Denial {
                user: Some(self.imsi.clone()),
                ..reason.into()
            }))
        };
        let code = answer.result_code().unwrap_or(0);
        if code != result::SUCCESS {
            let text =
                answer.get(avp::ERROR_MESSAGE).map(|text| format!(": {}", Printable::of(text)));
            let name = if answer.get(avp::RESULT_CODE).is_some() {
                Dictionary::builtin().result_name(code)
            } else {
                code.to_string()
            };
            let reason = format!("the request to the HSS got {name}{}", text.unwrap_or_default());
            return if code / 1000 == 3 { Report::Unavailable(reason) } else { deny(reason) };
        }
        match self.vector_in(answer) {
            _ if answer.get(avp::USER_NAME).is_some() && imsi_in(answer) != Some(&self.imsi) => {
                deny("the HSS answered for another user".to_owned())
            }
            None => deny(format!("the answer of the HSS has no whole {} vector", self.scheme())),
            Some(vector) => {
                let Self { imsi, masked, source, .. } = self;
                Report::Found(Finding::Vector(Delivery { imsi, vector, masked, source }.into()))
            }
        }
    }

    fn vector_in(&self, answer: &Message) -> Option<Vector> {
        let item = answer.get(avp::SIP_AUTH_DATA_ITEM)?;
        let (rand, autn) = item.get(avp::SIP_AUTHENTICATE)?.split_first_chunk()?;
        item.get(avp::SIP_AUTHENTICATION_SCHEME)
            .is_none_or(|scheme| scheme == self.scheme())
            .then_some(())?;
        Some(Vector {
            rand: *rand,
            autn: autn.try_into().ok()?,
            xres: item
                .get(avp::SIP_AUTHORIZATION)
                .filter(|xres| (4..=16).contains(&xres.len()))?
                .to_vec(),
            ck: item.get(avp::CONFIDENTIALITY_KEY)?.try_into().ok()?,
            ik: item.get(avp::INTEGRITY_KEY)?.try_into().ok()?,
        })
    }
}
