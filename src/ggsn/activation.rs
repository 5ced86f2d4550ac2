//! What a Create or an Update PDP Context Request asks for: TS 29.060 clauses 7.3.1 and 7.3.3.

use std::net::IpAddr;
use std::sync::Arc;

use super::Regime;
use super::attributes::{self, Attributes};
use super::servers::Apn;
use crate::gprs::gtp::{self, Elements, EndUserAddress, cause, element};
use crate::gprs::pco::Options;
use crate::ip;
use crate::text::Printable;

/// A cause, and the reason in words.
pub(super) struct Denial(pub u8, pub String);

impl Denial {
    pub fn new(cause: u8, reason: impl std::fmt::Display) -> Self {
        Self(cause, format!("{reason:#}"))
    }
}

/// The far end of a context's tunnels.
#[derive(Clone)]
pub(super) struct Sgsn {
    pub control: IpAddr,
    pub user: IpAddr,
    pub control_teid: u32,
    pub data_teid: u32,
    /// Granted as it is asked for.
    pub qos: Vec<u8>,
    pub place: Attributes,
}

pub(super) struct Activation {
    pub imsi: String,
    pub nsapi: u8,
    pub apn: Arc<Apn>,
    pub apn_name: String,
    pub wanted: EndUserAddress,
    pub options: Option<Options>,
}

fn mandatory<'a, T>(
    value: Option<&'a [u8]>,
    name: &str,
    read: impl FnOnce(&'a [u8]) -> Option<T>,
) -> Result<T, Denial> {
    let value = value
        .ok_or_else(|| Denial::new(cause::MISSING_ELEMENT, format_args!("it has no {name}")))?;
    read(value)
        .ok_or_else(|| Denial::new(cause::INCORRECT_ELEMENT, format_args!("its {name} is wrong")))
}

impl Sgsn {
    /// An Update may leave out the TEID for signalling, which then stays `known`.
    pub fn read(
        request: &Elements<'_>,
        known: Option<u32>,
        regime: &Regime,
    ) -> Result<Self, Denial> {
        let number = |kind, name| mandatory(request.get(kind), name, |_| request.number(kind));
        let listed = |value| {
            ip::bare_address(value).filter(|address| {
                regime.settings.is_sgsn(*address)
                    && address.is_ipv4() == regime.settings.listen.is_ipv4()
            })
        };
        let address = |index| {
            mandatory(
                request.all(element::GSN_ADDRESS).nth(index),
                "SGSN address, or ggsn.sgsns,",
                listed,
            )
        };
        let mut sgsn = Self {
            data_teid: number(element::DATA_TEID, "TEID for data")?,
            control_teid: number(element::CONTROL_TEID, "TEID for signalling")
                .or_else(|denial| known.ok_or(denial))?,
            control: address(0)?,
            user: address(1)?,
            qos: mandatory(request.get(element::QOS), "QoS profile", |value| {
                (4..=255).contains(&value.len()).then(|| value.to_vec())
            })?,
            place: Attributes::default(),
        };
        sgsn.place = attributes::of_place(request, &sgsn);
        Ok(sgsn)
    }
}

impl Activation {
    pub fn read(request: &Elements<'_>, regime: &Regime) -> Result<Self, Denial> {
        if request.all(element::NSAPI).count() > 1 {
            return Err(Denial::new(cause::NOT_SUPPORTED, "it is for a secondary context"));
        }
        let imsi = mandatory(request.get(element::IMSI), "IMSI", gtp::digits)?;
        let nsapi =
            mandatory(request.get(element::NSAPI), "NSAPI", |value| Some(value.first()? & 0x0f))?;
        let apn_name = request
            .get(element::APN)
            .and_then(gtp::apn)
            .filter(|name| name.len() <= 100)
            .unwrap_or_default();
        let unknown = || {
            Denial::new(
                cause::UNKNOWN_APN,
                format_args!("there is no [[ggsn.apn]] \"{}\"", Printable::of(&apn_name)),
            )
        };
        let apn = regime.apn(&apn_name).ok_or_else(unknown)?.clone();
        let wanted = EndUserAddress::parse(mandatory(
            request.get(element::END_USER_ADDRESS),
            "End User Address",
            Some,
        )?);
        let wanted = wanted.ok_or_else(|| {
            Denial::new(cause::UNKNOWN_ADDRESS_OR_TYPE, "its PDP type is not IPv4, IPv6 or both")
        })?;
        let options = request.get(element::PCO).map(|value| {
            Options::parse(&value[..value.len().min(255)], apn.settings.inline_chap_challenge)
        });
        Ok(Self { imsi, nsapi, apn, apn_name, wanted, options })
    }
}
