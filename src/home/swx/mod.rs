//! Multimedia-Auth on SWx (3GPP TS 29.273), by which an AAA server gets vectors from an HSS. We
//! are either of the two.

mod asking;
mod hss;

use crate::diameter::name::split_nai;
use crate::diameter::{Avps, Message, MessageBuilder, application, avp};
use crate::eap::aka::Vector;
use crate::peer::ApplicationId;

pub(super) use asking::Asking;
pub(super) use hss::{HssSettings, answer_exchange, serve};

const VENDOR: u32 = 10415;
pub(crate) const SWX: ApplicationId = ApplicationId::auth(application::SWX).of_vendor(VENDOR);

/// In one answer.
pub(crate) const MAX_CARD_VECTORS: u32 = 5;
pub(crate) const MAX_SIMLESS_VECTORS: u32 = 32;

const AKA: &str = "EAP-AKA";
const AKA_PRIME: &str = "EAP-AKA'";
/// Schemes of our own: docs/simless.md.
const SIMLESS_EXCHANGE: &str = "Simless-Exchange";
const SIMLESS_VECTORS: &str = "Simless-Vectors";

pub(super) fn imsi_in(request: &Message) -> Option<&str> {
    request
        .get(avp::USER_NAME)
        .map(|name| split_nai(name).0)
        .filter(|name| crate::eap::aka::is_imsi(name))
}

fn scheme_for(network: Option<&str>) -> &'static str {
    if network.is_some() { AKA_PRIME } else { AKA }
}

pub(super) fn write_vectors(
    vectors: &[Vector],
    network: Option<&str>,
    answer: &mut MessageBuilder,
) {
    answer.put(avp::SIP_NUMBER_AUTH_ITEMS, vectors.len() as u32);
    for (vector, number) in vectors.iter().zip(1..) {
        answer.group(avp::SIP_AUTH_DATA_ITEM, |item| {
            item.put(avp::SIP_ITEM_NUMBER, number)
                .put(avp::SIP_AUTHENTICATION_SCHEME, scheme_for(network))
                .put(avp::SIP_AUTHENTICATE, [vector.rand, vector.autn].as_flattened())
                .put(avp::SIP_AUTHORIZATION, &vector.xres)
                .put(avp::CONFIDENTIALITY_KEY, &vector.ck)
                .put(avp::INTEGRITY_KEY, &vector.ik);
        });
    }
}

/// In the order of their use. `None` if there are none, or if one is not whole.
pub(super) fn vectors_in(answer: &Message, network: Option<&str>) -> Option<Vec<Vector>> {
    let items = answer.avps().get_all(avp::SIP_AUTH_DATA_ITEM);
    let mut items: Vec<_> = items.take(MAX_SIMLESS_VECTORS as usize).collect();
    items.sort_by_key(|item| item.get(avp::SIP_ITEM_NUMBER));
    items.first()?;
    items.into_iter().map(|item| vector_in(item, scheme_for(network))).collect()
}

fn vector_in(item: Avps<'_>, scheme: &str) -> Option<Vector> {
    item.get(avp::SIP_AUTHENTICATION_SCHEME).is_none_or(|named| named == scheme).then_some(())?;
    let (rand, autn) = item.get(avp::SIP_AUTHENTICATE)?.split_first_chunk()?;
    let xres = item.get(avp::SIP_AUTHORIZATION).filter(|xres| (4..=16).contains(&xres.len()))?;
    Some(Vector {
        rand: *rand,
        autn: autn.try_into().ok()?,
        xres: xres.to_vec(),
        ck: item.get(avp::CONFIDENTIALITY_KEY)?.try_into().ok()?,
        ik: item.get(avp::INTEGRITY_KEY)?.try_into().ok()?,
    })
}
