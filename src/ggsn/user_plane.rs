//! GTP-U, of which we serve only Echo and Router Solicitations.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::Ggsn;
use super::control::MAX_DATAGRAM;
use crate::gprs::gtp::{self, Builder, Message, element, kind};
use crate::gprs::router;
use crate::ip;

/// The fewest digits of a country, a network and a subscriber.
const LEAST_IMSI_LEN: usize = 6;

impl Ggsn {
    pub(super) async fn serve_user_plane(self: Arc<Self>) {
        let mut room = vec![0; MAX_DATAGRAM];
        loop {
            let Ok((length, from)) = self.user.recv_from(&mut room).await else { continue };
            let message = Message::parse(&room[..length])
                .ok()
                .filter(|_| self.regime().settings.is_sgsn(from.ip()));
            match message.and_then(|message| self.reply_to(message, from)) {
                Some((to, reply)) => drop(self.user.send_to(&reply, to).await),
                None => self.table().dropped += 1,
            }
        }
    }

    fn reply_to(&self, message: Message<'_>, from: SocketAddr) -> Option<(SocketAddr, Vec<u8>)> {
        let (settings, mut table) = (&self.regime().settings, self.table());
        let at_port = |address| SocketAddr::new(address, settings.user_port);
        match (message.kind, table.contexts.get_mut(&message.teid)) {
            (kind::ECHO, _) => Some((
                from,
                Builder::new(kind::ECHO + 1, 0, message.sequence)
                    .put(element::RECOVERY, &[0])
                    .finish(),
            )),
            (kind::USER_DATA, Some(entry)) => {
                let active = entry.active.as_mut()?;
                active.last_traffic = Instant::now();
                let (sgsn, prefixes) = (&entry.orders.borrow().sgsn, &active.prefixes);
                let mobile = router::solicitor(message.body).filter(|_| !prefixes.is_empty())?;
                Some((
                    at_port(sgsn.user),
                    gtp::user_data(
                        sgsn.data_teid,
                        &router::advertisement(mobile, prefixes, u32::MAX),
                    ),
                ))
            }
            (kind::USER_DATA, None) if message.teid == 0 => {
                let (mobile, early) = (router::solicitor(message.body)?, table.early.as_mut()?);
                let imsi = gtp::digits(&mobile.octets()[8..])
                    .filter(|imsi| (LEAST_IMSI_LEN..=15).contains(&imsi.len()))?;
                let prefixes = Some(early.reserve(from.ip(), &imsi))
                    .filter(|prefixes| !prefixes.is_empty())?;
                Some((
                    from,
                    gtp::user_data(
                        0,
                        &router::advertisement(
                            mobile,
                            &prefixes,
                            early.settings.hold.as_secs().clamp(1, 86_400) as u32,
                        ),
                    ),
                ))
            }
            // TS 29.281 clause 7.3.1.
            (kind::USER_DATA, None) => {
                let indication = Builder::new(kind::ERROR_INDICATION, 0, 0)
                    .put(element::DATA_TEID, &message.teid.to_be_bytes());
                Some((
                    at_port(from.ip()),
                    indication.put(element::GSN_ADDRESS, &ip::octets_of(settings.listen)).finish(),
                ))
            }
            _ => None,
        }
    }
}
