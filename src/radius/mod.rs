//! RADIUS packets (RFC 2865, 2866, 3579 and 5176), and their attributes as Diameter AVPs.

mod builder;
pub(crate) mod codes;
mod packet;
mod prefix;
mod shared_secret;
#[cfg(test)]
mod tests;
pub(crate) mod translate;

pub(crate) use builder::PacketBuilder;
pub(crate) use codes::{Code, attribute};
pub(crate) use packet::{
    Authenticator, HEADER_LEN, MAX_PACKET_LEN, MAX_VALUE_LEN, Packet, type_length_values,
};
pub(crate) use prefix::{prefix_in, prefix_value};
pub(crate) use shared_secret::{Cipher, Proof, SharedSecret};
