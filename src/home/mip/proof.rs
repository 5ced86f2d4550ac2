//! Whether a registration is the subscriber's: RFC 4004 section 7.6, and RFC 4721 sections 6 and 8.

use std::net::Ipv4Addr;

use super::is_co_located;
use crate::diameter::name::{split_nai, undecorate};
use crate::diameter::{AvpId, Message, avp, result};
use crate::dictionary::Refusal;
use crate::home::login::reject;
use crate::home::outcome::Failure;
use crate::mip::avps::features_of;
use crate::mip::{self, CHAP_SPI, DECAPSULATES, Key, Kind, Seal, chap_authenticator};
use crate::store::Subscriber;

/// A registration whose parts are where the AMR says.
pub(super) struct Claim<'a> {
    message: &'a Message,
    request: mip::Request<'a>,
    seal: Seal<'a>,
    challenge: Option<&'a [u8]>,
}

/// What the mobile node has signed.
pub(super) struct Proof {
    pub aaa_spi: u32,
    /// What its keys are derived from.
    pub identifier: Vec<u8>,
    pub home_address: Ipv4Addr,
    pub home_agent: Ipv4Addr,
    pub deregisters: bool,
    pub has_challenge: bool,
    /// The SPIs that it has chosen.
    pub spi_for_home: Option<u32>,
    pub spi_for_foreign: Option<u32>,
    /// The AMR's, which it has not signed, or else those that follow from the request.
    pub features: u32,
}

impl<'a> Claim<'a> {
    pub fn read(message: &'a Message) -> Result<Self, Refusal> {
        let blame = |code, id: AvpId, reason: &str| {
            let refusal = Refusal::new(code, reason);
            message.avps().first(id).into_iter().fold(refusal, Refusal::blame)
        };
        let invalid = |id, reason: &str| blame(result::INVALID_AVP_VALUE, id, reason);
        let request = mip::Request::parse(message.get(avp::MIP_REG_REQUEST).unwrap_or_default())
            .map_err(|error| {
                invalid(
                    avp::MIP_REG_REQUEST.id(),
                    &format!("the registration is malformed: {error}"),
                )
            })?;
        let seal = request.extensions.seal(Kind::MOBILE_AAA).ok_or_else(|| {
            invalid(avp::MIP_REG_REQUEST.id(), "the registration has no MN-AAA authenticator")
        })?;
        let real = [
            (avp::MIP_MN_AAA_SPI, seal.spi),
            (avp::MIP_AUTH_INPUT_DATA_LENGTH, seal.covered.len() as u32),
            (avp::MIP_AUTHENTICATOR_OFFSET, seal.covered.len() as u32),
            (avp::MIP_AUTHENTICATOR_LENGTH, seal.authenticator.len() as u32),
        ];
        let stated = |key| message.get(avp::MIP_MN_AAA_AUTH)?.get(key);
        if real.into_iter().any(|(key, real)| stated(key) != Some(real)) {
            let reason = "MIP-MN-AAA-Auth does not describe the registration's MN-AAA extension";
            return Err(invalid(avp::MIP_MN_AAA_AUTH.id(), reason));
        }
        let (signed, stated) =
            (seal.earlier.get(Kind::CHALLENGE), message.get(avp::MIP_FA_CHALLENGE));
        let contradiction = |id, reason| Err(blame(result::CONTRADICTING_AVPS, id, reason));
        if signed.zip(stated).is_some_and(|(signed, stated)| signed != stated) {
            return contradiction(
                avp::MIP_FA_CHALLENGE.id(),
                "the registration has another challenge",
            );
        }
        if is_co_located(message) && request.flags & DECAPSULATES == 0 {
            let reason = "the registration is not that of a co-located mobile node";
            return contradiction(avp::MIP_FEATURE_VECTOR.id(), reason);
        }
        let challenge = signed.or(stated);
        if seal.spi == CHAP_SPI && challenge.is_none() && !is_co_located(message) {
            return Err(Refusal::missing(
                avp::MIP_FA_CHALLENGE.id(),
                "CHAP_SPI needs MIP-FA-Challenge",
            ));
        }
        Ok(Self { message, request, seal, challenge })
    }

    /// Gives the subscriber's key too.
    pub fn verify(&self, subscriber: &Subscriber) -> Result<(Proof, Key), Failure> {
        let Self { message, request, seal, challenge } = self;
        let key =
            subscriber.mip_key.as_ref().ok_or_else(|| reject("the subscriber has no mip_key"))?;
        let user = message.get(avp::USER_NAME).unwrap_or_default();
        let identifier = match seal.earlier.get(Kind::NAI) {
            Some(nai) if str::from_utf8(nai).is_ok_and(|nai| is_same_user(nai, user)) => {
                nai.to_vec()
            }
            None if subscriber.address == Some(request.home_address) => {
                request.home_address.octets().into()
            }
            _ => return Err(reject("the NAI of the registration is not the User-Name")),
        };
        let expected = match seal.spi {
            CHAP_SPI => chap_authenticator(key, *challenge, seal.covered),
            spi if subscriber.mip_spi == Some(spi) => {
                let algorithm = subscriber.mip_algorithm.as_deref().map(str::parse).transpose();
                let algorithm: Option<mip::Algorithm> =
                    algorithm.map_err(|_| reject("the subscriber's mip_algorithm is unknown"))?;
                algorithm.unwrap_or_default().authenticator(key, seal.covered)
            }
            _ => return Err(reject("the SPI is not the subscriber's mip_spi")),
        };
        if !seal.is(&expected) {
            return Err(reject("wrong MN-AAA authenticator"));
        }
        let proof = Proof {
            aaa_spi: seal.spi,
            identifier,
            home_address: request.home_address,
            home_agent: request.home_agent,
            deregisters: request.lifetime == 0,
            has_challenge: seal
                .earlier
                .get(Kind::CHALLENGE)
                .or(challenge.filter(|_| seal.spi == CHAP_SPI))
                .is_some(),
            spi_for_home: seal.earlier.spi(Kind::HOME_KEY_REQUEST),
            spi_for_foreign: seal.earlier.spi(Kind::FOREIGN_KEY_REQUEST),
            features: message.get(avp::MIP_FEATURE_VECTOR).unwrap_or(features_of(request, seal)),
        };
        Ok((proof, key.clone()))
    }
}

/// Agents on the way take the decoration off a User-Name, but not off the NAI that is signed.
fn is_same_user(nai: &str, user: &str) -> bool {
    let ((name, realm), (their_name, their_realm)) = (split_nai(nai), split_nai(user));
    let is_same_realm =
        realm.unwrap_or_default().eq_ignore_ascii_case(their_realm.unwrap_or_default());
    name == their_name && is_same_realm
        || undecorate(nai).is_some_and(|(plainer, _)| is_same_user(&plainer, user))
}
