//! Lets the demo run where the ports of `config/` are taken.

use std::collections::HashMap;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};

use crate::config::Settings;

/// What comes before a port.
const MARKS: [&str; 2] = ["127.0.0.1:", "_port = "];

#[derive(Default)]
pub(super) struct Ports {
    chosen: HashMap<u16, u16>,
    /// Keeps each port ours until its node starts.
    held: HashMap<u16, (TcpListener, UdpSocket)>,
}

impl Ports {
    /// Gives `text` with a free port in place of each loopback port that is taken.
    pub fn make_free(&mut self, text: &str) -> anyhow::Result<String> {
        MARKS.into_iter().try_fold(text.to_owned(), |text, mark| self.rewrite(&text, mark))
    }

    fn rewrite(&mut self, text: &str, mark: &str) -> anyhow::Result<String> {
        let mut parts = text.split(mark);
        let mut rewritten = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let rest = part.trim_start_matches(|digit: char| digit.is_ascii_digit());
            let port = self.choose(part[..part.len() - rest.len()].parse()?)?;
            rewritten += &format!("{mark}{port}{rest}");
        }
        Ok(rewritten)
    }

    fn choose(&mut self, wanted: u16) -> std::io::Result<u16> {
        if let Some(port) = self.chosen.get(&wanted) {
            return Ok(*port);
        }
        let bind = |port| {
            let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, tcp.local_addr()?.port())).map(|udp| (tcp, udp))
        };
        let sockets = (0..16).fold(bind(wanted), |bound, _| bound.or_else(|_| bind(0)))?;
        let port = sockets.0.local_addr()?.port();
        self.held.insert(port, sockets);
        self.chosen.insert(wanted, port);
        Ok(port)
    }

    pub fn release(&mut self, node: &Settings) {
        let admin = node.admin.as_ref().map(|admin| admin.listen.port());
        let radius = node
            .radius
            .listeners()
            .into_iter()
            .flat_map(|(_, addresses)| addresses)
            .map(|address| address.0.port());
        let mip = node.mip.listeners().into_iter().map(|(_, address)| address.port());
        let ggsn = node.ggsn.iter().flat_map(|ggsn| {
            [ggsn.control_port, ggsn.user_port]
                .into_iter()
                .chain(ggsn.disconnect.map(|address| address.port()))
        });
        for port in node
            .node
            .listen
            .iter()
            .map(|endpoint| endpoint.port)
            .chain(admin)
            .chain(radius)
            .chain(mip)
            .chain(ggsn)
        {
            self.held.remove(&port);
        }
    }
}
