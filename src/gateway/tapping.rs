//! Copies of RADIUS packets, for those who trace.

use slotmap::Key;

use super::{Destination, Gateway, Path};
use crate::peer::{Carried, Passing, Tap};
use crate::radius::Packet;

impl Gateway {
    /// Of those that are about to be sent.
    pub fn tap_orders(&self, tap: &mut Tap) {
        self.wire.orders.packets().for_each(|(path, bytes)| self.tap(tap, path, true, bytes));
    }

    #[cold]
    pub(super) fn tap(&self, tap: &mut Tap, path: Path, is_sent: bool, bytes: &[u8]) {
        let Ok(packet) = Packet::parse(bytes) else { return };
        let (local, remote, name, lane) = match path {
            Path::Datagram { socket, addresses } => {
                let name = self
                    .nas
                    .clients
                    .at(addresses.remote.ip())
                    .map(|client| client.name.to_string());
                (Some(addresses.local), Some(addresses.remote), name, socket.into())
            }
            Path::Channel(id) => {
                let Some(channel) = self.wire.channels.get(id) else { return };
                let (remote, name) = match &channel.destination {
                    Some(Destination::Udp { to, .. }) => (Some(*to), None),
                    Some(Destination::Tls { identity, .. }) => (None, Some(identity.to_string())),
                    None => (
                        channel.info.as_ref().map(|info| info.remote),
                        channel.client.as_ref().map(|client| client.name.to_string()),
                    ),
                };
                (None, remote, name, id.data().as_ffi())
            }
        };
        tap.copy(
            Passing {
                carried: Carried::Radius,
                is_sent,
                local,
                remote,
                name: name.map(Into::into),
                link: None,
                lane,
            },
            packet.as_bytes(),
        );
    }
}
