//! Our side as the AAA server.

use super::{SIMLESS_EXCHANGE, SIMLESS_VECTORS, VENDOR, imsi_in, scheme_for, vectors_in};
use crate::diameter::values::auth_session_state::NO_STATE_MAINTAINED;
use crate::diameter::values::rat_type::WLAN;
use crate::diameter::{Message, MessageBuilder, application, avp, command, result};
use crate::dictionary::Dictionary;
use crate::eap::Finding;
use crate::eap::aka::simless::{Exchange, Key};
use crate::eap::aka::{Basis, Order, Resync, Stock};
use crate::home::eap::{EapPolicy, Fetched, Report};

use crate::text::Printable;

/// An order that our store cannot fill.
pub(in crate::home) struct Asking {
    pub order: Order,
    pub imsi: String,
}

impl Asking {
    pub fn request(&self, EapPolicy { origin, settings, .. }: &EapPolicy) -> MessageBuilder {
        let (hss, network) = (settings.hss.as_ref(), self.order.network.as_deref());
        let (scheme, count, given) = match &self.order.basis {
            Basis::Card(resync) => (
                scheme_for(network),
                hss.map(|hss| hss.vectors),
                resync.map(|Resync { rand, auts }| [&rand[..], &auts].concat()),
            ),
            Basis::Kept { m1, .. } => (SIMLESS_EXCHANGE, None, Some(m1.clone())),
            Basis::Fresh { exchange, .. } => (
                SIMLESS_VECTORS,
                settings.simless.map(|simless| simless.vectors),
                Some(exchange.ticket.clone()),
            ),
        };
        let mut request = origin.new_request(command::MULTIMEDIA_AUTH, application::SWX);
        request.group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |id| {
            id.put(avp::VENDOR_ID, VENDOR).put(avp::AUTH_APPLICATION_ID, application::SWX);
        });
        request.put(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED).put(
            avp::DESTINATION_REALM,
            hss.and_then(|hss| hss.realm.as_ref()).unwrap_or(&origin.realm),
        );
        hss.iter()
            .flat_map(|hss| &hss.host)
            .for_each(|host| _ = request.put(avp::DESTINATION_HOST, host));
        request
            .put(avp::USER_NAME, &self.imsi)
            .put(avp::RAT_TYPE, WLAN)
            .put(avp::SIP_NUMBER_AUTH_ITEMS, count.unwrap_or(1));
        network.into_iter().for_each(|network| _ = request.put(avp::ANID, network));
        request.group(avp::SIP_AUTH_DATA_ITEM, |item| {
            item.put(avp::SIP_AUTHENTICATION_SCHEME, scheme);
            given.iter().for_each(|given| _ = item.put(avp::SIP_AUTHORIZATION, given));
        });
        request
    }

    pub fn read(self, answer: &Message) -> Report {
        let Self { imsi, order: Order { network, basis, .. } } = self;
        let deny = |reason: String| Report::denial(&imsi, reason);
        let code = answer.result_code().unwrap_or(0);
        if code != result::SUCCESS {
            let text =
                answer.get(avp::ERROR_MESSAGE).map(|text| format!(": {}", Printable::of(text)));
            let name = match answer.get(avp::RESULT_CODE) {
                Some(_) => Dictionary::builtin().result_name(code),
                None => code.to_string(),
            };
            let reason = format!("the request to the HSS got {name}{}", text.unwrap_or_default());
            return if code / 1000 == 3 { Report::Unavailable(reason) } else { deny(reason) };
        }
        let key = match basis {
            _ if answer.get(avp::USER_NAME).is_some() && imsi_in(answer) != Some(&imsi) => {
                return deny("the HSS answered for another user".to_owned());
            }
            Basis::Card(_) => None,
            Basis::Fresh { exchange, .. } => Some(exchange.key),
            Basis::Kept { m1, .. } => {
                return match exchange_in(answer, m1.len()) {
                    Some(exchange) => Report::Found(Finding::Exchange(exchange.into())),
                    None => deny("the answer of the HSS has no whole exchange".to_owned()),
                };
            }
        };
        match vectors_in(answer, network.as_deref()) {
            None => deny(format!(
                "the answer of the HSS has no whole {} vector",
                scheme_for(network.as_deref())
            )),
            Some(vectors) => Report::Fetched(Fetched::Stock(Box::new(Stock {
                vectors,
                network,
                key,
                origin: None,
                expires: i64::MAX,
            }))),
        }
    }
}

fn exchange_in(answer: &Message, length: usize) -> Option<Exchange> {
    let item = answer.get(avp::SIP_AUTH_DATA_ITEM)?;
    let both = item.get(avp::SIP_AUTHENTICATE).filter(|both| both.len() == 2 * length)?;
    Some(Exchange {
        m2: both[..length].to_vec(),
        m3: both[length..].to_vec(),
        key: Key::new(item.get(avp::INTEGRITY_KEY)?.try_into().ok()?),
        ticket: item.get(avp::SIP_AUTHORIZATION).filter(|ticket| ticket.len() <= 1024)?.to_vec(),
    })
}
