//! Unused vectors move to the serving node that their subscriber has moved to. The old node's
//! commit removes them before they leave, so a crash can lose them but never leave two copies.

use std::time::Duration;

use super::eap::{Fetched, Report, usable_stock};
use super::grant::check_standing;
use super::outcome::{Context, Outcome};
use super::swx::{imsi_in, vectors_in, write_vectors};
use crate::diameter::name::Name;
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::{Avps, Message, MessageBuilder, application, avp, command, result};
use crate::dictionary::{Origin, Refusal};
use crate::eap::aka::Stock;
use crate::eap::aka::simless::{Key, Proof};
use crate::routing::{Errand, Request};

/// For one neighbour's answer.
const PATIENCE: Duration = Duration::from_secs(1);

/// As SIP-Authentication-Scheme: a new exchange has replaced the keys that the other node may have.
const REPLACED: &str = "Simless-Replaced";

/// The old node's side. Having nothing is no error.
pub(super) fn serve(request: &Request, context: &Context<'_>) -> Outcome {
    let message = request.message();
    let mut neighbours = context.policy.settings.eap.iter().flat_map(|eap| &eap.handover);
    let sender = request.sender();
    let is_neighbour = neighbours.any(|name| name.eq_ignore_ascii_case(sender.host()));
    if !(is_neighbour && sender.peer().is_some() && sender.is_direct())
        || message.get(avp::ROUTE_RECORD).is_some()
    {
        let reason = "it does not come straight from a node in home.eap.handover";
        return Err(Refusal::new(result::AUTHORIZATION_REJECTED, reason).into());
    }
    let invalid = || Refusal::new(result::UNABLE_TO_COMPLY, "it has no IMSI, or no whole M4");
    let imsi = imsi_in(message).ok_or_else(invalid)?;
    let item = message.get(avp::SIP_AUTH_DATA_ITEM);
    if item.is_some_and(|item| item.get(avp::SIP_AUTHENTICATION_SCHEME) == Some(REPLACED)) {
        context.tables.remove_stock(imsi, true)?;
        return Ok(request.answer(result::SUCCESS));
    }
    let proof = item.map(|item| proof_in(item).ok_or_else(invalid));
    let (subscriber, network) = (context.tables.subscriber(imsi)?, message.get(avp::ANID));
    let mut answer = request.answer(result::SUCCESS);
    if subscriber.as_ref().is_some_and(|known| check_standing(known, context).is_err()) {
        return Ok(answer);
    }
    let proof = proof.transpose()?;
    if let Some(stock) = usable_stock(imsi, subscriber.as_ref(), network, proof.as_ref(), context)?
    {
        context.tables.remove_stock(imsi, stock.key.is_some())?;
        write_vectors(&stock.vectors, network, &mut answer);
        answer.put(avp::AUTHORIZATION_LIFETIME, (stock.expires - context.now.as_second()) as u32);
        stock.key.iter().for_each(|key| _ = answer.put(avp::INTEGRITY_KEY, &key[..]));
    }
    Ok(answer)
}

fn proof_in(item: Avps<'_>) -> Option<Proof> {
    let (key_id, mac) = item.get(avp::SIP_AUTHORIZATION)?.split_first_chunk()?;
    let text = item.get(avp::SIP_AUTHENTICATE)?.to_vec();
    Some(Proof { key_id: *key_id, mac: mac.try_into().ok()?, text })
}

fn request_to(neighbour: &Name, imsi: &str, origin: &Origin) -> MessageBuilder {
    let mut request = origin.new_request(command::VECTOR_HANDOVER, application::VECTOR_HANDOVER);
    request
        .put(avp::AUTH_APPLICATION_ID, application::VECTOR_HANDOVER)
        .put(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
        .put(avp::DESTINATION_REALM, &origin.realm)
        .put(avp::DESTINATION_HOST, neighbour)
        .put(avp::USER_NAME, imsi);
    request
}

pub(super) fn news_of_exchange(neighbour: &Name, imsi: &str, origin: &Origin) -> Errand {
    let mut request = request_to(neighbour, imsi, origin);
    request.group(avp::SIP_AUTH_DATA_ITEM, |item| {
        _ = item.put(avp::SIP_AUTHENTICATION_SCHEME, REPLACED)
    });
    request.into()
}

/// The new node's side, which asks its neighbours in turn.
pub(super) struct Search {
    pub imsi: String,
    pub network: Option<String>,
    /// From a device without a SIM. The old node checks it, so a stranger can move nothing.
    pub proof: Option<Proof>,
    /// Those not yet asked, the next one last.
    pub neighbours: Vec<Name>,
    pub began: i64,
}

impl Search {
    pub fn next_errand(&mut self, origin: &Origin) -> Option<Errand> {
        let mut request = request_to(&self.neighbours.pop()?, &self.imsi, origin);
        self.network.iter().for_each(|network| _ = request.put(avp::ANID, network));
        if let Some(Proof { key_id, mac, text }) = &self.proof {
            request.group(avp::SIP_AUTH_DATA_ITEM, |item| {
                item.put(avp::SIP_AUTHENTICATE, text)
                    .put(avp::SIP_AUTHORIZATION, &[&key_id[..], mac].concat());
            });
        }
        Some(Errand { patience: Some(PATIENCE), ..request.into() })
    }

    pub fn read(self: Box<Self>, answer: Option<&Message>) -> Report {
        match answer.map(|answer| (answer.result_code(), answer)) {
            Some((Some(result::AUTHENTICATION_REJECTED), _)) => {
                Report::denial(&self.imsi, "M4 is wrong, says the node that has its key")
            }
            Some((Some(result::SUCCESS), answer)) if let Some(stock) = self.stock_in(answer) => {
                Report::Fetched(Fetched::Stock(stock.into()))
            }
            _ => Report::AskNeighbours(self),
        }
    }

    fn stock_in(&self, answer: &Message) -> Option<Stock> {
        let key = match &self.proof {
            Some(proof) => {
                let key = Key::new(answer.get(avp::INTEGRITY_KEY)?.try_into().ok()?);
                Some(proof.is_by(&key).then_some(key)?)
            }
            None => None,
        };
        (imsi_in(answer) == Some(&self.imsi)).then_some(Stock {
            vectors: vectors_in(answer, self.network.as_deref())?,
            network: self.network.clone(),
            key,
            origin: None,
            expires: self.began + i64::from(answer.get(avp::AUTHORIZATION_LIFETIME)?),
        })
    }
}
