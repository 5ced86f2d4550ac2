//! Session keys from nonces: RFC 3957 sections 5 and 6.

use bytes::Buf;
use zeroize::Zeroizing;

use super::{Algorithm, Extensions, Key, Kind, Replay, Writer};

const MIN_NONCE_LEN: usize = 16;

/// `identifier` is the NAI of the request, or else its home address.
pub(crate) fn derive_key(aaa_key: &[u8], nonce: &[u8], identifier: &[u8]) -> Key {
    Zeroizing::new(Algorithm::HmacSha1.authenticator(aaa_key, &[nonce, identifier].concat()))
}

/// Those below 256 are reserved.
pub(crate) fn new_spi() -> u32 {
    fastrand::u32(256..)
}

/// What the mobile node needs in order to make one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyReply<'a> {
    /// In seconds.
    pub lifetime: u32,
    pub aaa_spi: u32,
    /// The one to send to the agent.
    pub agent_spi: u32,
    pub algorithm: Algorithm,
    /// For the home agent's key, and only for that.
    pub replay: Option<Replay>,
    pub nonce: &'a [u8],
}

impl<'a> KeyReply<'a> {
    /// `None` too for one that cannot be used.
    pub fn read(extensions: Extensions<'a>, kind: Kind) -> Option<Self> {
        let mut data = extensions.get(kind)?;
        let reply = Self {
            lifetime: data.try_get_u32().ok()?,
            aaa_spi: data.try_get_u32().ok()?,
            agent_spi: data.try_get_u32().ok()?,
            algorithm: Algorithm::numbered(data.try_get_u16().ok()?.into())?,
            replay: match kind {
                Kind::HOME_KEY_REPLY => Some(Replay::numbered(data.try_get_u16().ok()?.into())?),
                _ => None,
            },
            nonce: data,
        };
        reply.is_sound().then_some(reply)
    }

    pub fn is_sound(&self) -> bool {
        (MIN_NONCE_LEN..=255).contains(&self.nonce.len())
    }

    pub fn write(&self, out: &mut Writer) {
        let mut data = [self.lifetime, self.aaa_spi, self.agent_spi].map(u32::to_be_bytes).concat();
        data.extend(self.algorithm.number().to_be_bytes());
        data.extend(self.replay.into_iter().flat_map(|mode| (mode.number() as u16).to_be_bytes()));
        data.extend_from_slice(self.nonce);
        out.put(self.replay.map_or(Kind::FOREIGN_KEY_REPLY, |_| Kind::HOME_KEY_REPLY), &data);
    }
}
