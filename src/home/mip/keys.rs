//! A registration's session keys, and who gets which: RFC 4004 sections 8 and 9.

use zeroize::Zeroizing;

use super::Flight;
use crate::diameter::kind::{Grouped, Unsigned32};
use crate::diameter::values::mip_algorithm_type::HMAC_SHA_1;
use crate::diameter::{self, AvpWriter, Avps, avp};
use crate::mip::avps::feature;
use crate::mip::{Key, Replay, derive_key, new_spi};
use crate::random;

/// A key that the mobile node makes for itself.
struct Derived {
    nonce: [u8; 16],
    key: Key,
    /// The one that the mobile node has chosen.
    spi: u32,
}

/// Each home agent that is tried gets new ones.
pub(super) struct Keys {
    aaa_spi: u32,
    replay: Replay,
    lifetime: u32,
    mobile_home: Option<Derived>,
    mobile_foreign: Option<Derived>,
    /// With the SPI that the foreign agent has chosen.
    foreign_home: Option<(Key, u32)>,
}

impl Keys {
    pub fn new(flight: &Flight, request: Avps<'_>) -> Self {
        let Flight { proof, aaa_key, .. } = flight;
        let has_foreign_agent = proof.features & feature::CO_LOCATED == 0;
        let wants = |flag| proof.features & flag != 0;
        let derive = |spi: Option<u32>| {
            let nonce = random::bytes();
            let key = derive_key(aaa_key, &nonce, &proof.identifier);
            Derived { nonce, key, spi: spi.unwrap_or_else(new_spi) }
        };
        Self {
            aaa_spi: proof.aaa_spi,
            replay: flight.replay,
            lifetime: flight.lifetime,
            mobile_home: wants(feature::MN_HA_KEY).then(|| derive(proof.spi_for_home)),
            mobile_foreign: (has_foreign_agent && wants(feature::MN_FA_KEY))
                .then(|| derive(proof.spi_for_foreign)),
            foreign_home: (has_foreign_agent && wants(feature::FA_HA_KEY)).then(|| {
                let spi = request.get(avp::MIP_HA_TO_FA_SPI).unwrap_or_else(new_spi);
                (Zeroizing::new(random::bytes::<20>().into()), spi)
            }),
        }
    }

    /// Its own keys, and the nonces that it is to pass on to the mobile node.
    pub fn write_for_home_agent(&self, out: &mut AvpWriter) {
        let replay = self.replay.number();
        if let Some(Derived { nonce, key, spi }) = &self.mobile_home {
            out.group(avp::MIP_MN_TO_HA_MSA, |msa| {
                msa.put(avp::MIP_MN_HA_SPI, new_spi())
                    .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
                    .put(avp::MIP_REPLAY_MODE, replay)
                    .put(avp::MIP_NONCE, nonce);
            });
            out.group(avp::MIP_HA_TO_MN_MSA, |msa| {
                msa.put(avp::MIP_HA_TO_FA_SPI, *spi)
                    .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
                    .put(avp::MIP_REPLAY_MODE, replay)
                    .put(avp::MIP_SESSION_KEY, key);
            });
        }
        if let Some(Derived { nonce, .. }) = &self.mobile_foreign {
            out.group(avp::MIP_MN_TO_FA_MSA, |msa| {
                msa.put(avp::MIP_MN_AAA_SPI, self.aaa_spi)
                    .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
                    .put(avp::MIP_NONCE, nonce);
            });
        }
        if let Some((key, spi)) = &self.foreign_home {
            write_key(out, avp::MIP_HA_TO_FA_MSA, (avp::MIP_HA_TO_FA_SPI, *spi), key);
        }
        if self.mobile_home.is_some() || self.has_any_for_foreign_agent() {
            out.put(avp::MIP_MSA_LIFETIME, self.lifetime);
        }
    }

    /// `answer` is the HAA, with the SPIs that the home agent has chosen.
    pub fn write_for_foreign_agent(&self, answer: Avps<'_>, out: &mut AvpWriter) {
        let spi = |key, otherwise| (key, answer.get(key).unwrap_or(otherwise));
        if let Some(Derived { key, spi: chosen, .. }) = &self.mobile_foreign {
            write_key(out, avp::MIP_FA_TO_MN_MSA, spi(avp::MIP_FA_TO_MN_SPI, *chosen), key);
        }
        if let Some((key, chosen)) = &self.foreign_home {
            write_key(out, avp::MIP_FA_TO_HA_MSA, spi(avp::MIP_FA_TO_HA_SPI, *chosen), key);
        }
        if self.has_any_for_foreign_agent() {
            out.put(avp::MIP_MSA_LIFETIME, self.lifetime);
        }
    }

    fn has_any_for_foreign_agent(&self) -> bool {
        self.mobile_foreign.is_some() || self.foreign_home.is_some()
    }
}

fn write_key(
    out: &mut AvpWriter,
    msa: diameter::Key<Grouped>,
    (spi_key, spi): (diameter::Key<Unsigned32>, u32),
    key: &[u8],
) {
    out.group(msa, |msa| {
        msa.put(spi_key, spi)
            .put(avp::MIP_ALGORITHM_TYPE, HMAC_SHA_1)
            .put(avp::MIP_SESSION_KEY, key);
    });
}
