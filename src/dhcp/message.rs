//! What we send to DHCP servers, and what we read of their replies.

use std::net::Ipv4Addr;

use aws_lc_rs::digest::{SHA256, digest};
use dhcproto::Encodable;
use dhcproto::v4::relay::{RelayAgentInformation, RelayInfo};
use dhcproto::v4::{DhcpOption, Message, MessageType, Opcode, OptionCode, borrowed};

use super::{Binding, Client, Denied, Granted, LinkOption};

/// RFC 1542 section 2.1.
const LEAST_LEN: usize = 300;
/// Up to the options.
const HEADER_LEN: usize = 240;
const MAX_IDENTIFIER_LEN: usize = 254;

pub(super) struct Question {
    pub kind: MessageType,
    pub held: Option<Ipv4Addr>,
    pub wanted: Option<Ipv4Addr>,
    pub server: Option<Ipv4Addr>,
}

impl Client {
    /// A locally administered one, for servers that go by it.
    fn hardware_address(&self) -> [u8; 6] {
        let mut address = [0x02; 6];
        address[1..].copy_from_slice(&digest(&SHA256, self.identifier.as_bytes()).as_ref()[..5]);
        address
    }

    /// Of type 0: RFC 2132 section 9.14. One that is too long is its digest.
    fn identifier_option(&self) -> Vec<u8> {
        let (name, hash) =
            (self.identifier.as_bytes(), digest(&SHA256, self.identifier.as_bytes()));
        [&[0][..], if name.len() <= MAX_IDENTIFIER_LEN { name } else { hash.as_ref() }].concat()
    }
}

impl Question {
    pub fn encode(&self, client: &Client, id: u32, relay: Ipv4Addr) -> Vec<u8> {
        let none = Ipv4Addr::UNSPECIFIED;
        let mut message = Message::new_with_id(
            id,
            self.held.unwrap_or(none),
            none,
            none,
            relay,
            &client.hardware_address(),
        );
        let link = client.source.link.map(|link| match client.source.link_option {
            LinkOption::Subnet => DhcpOption::SubnetSelection(link),
            LinkOption::Relay => {
                let mut information = RelayAgentInformation::default();
                information.insert(RelayInfo::LinkSelection(link));
                DhcpOption::RelayAgentInformation(information)
            }
        });
        let options = [
            Some(DhcpOption::MessageType(self.kind)),
            Some(DhcpOption::ClientIdentifier(client.identifier_option())),
            self.wanted.map(DhcpOption::RequestedIpAddress),
            self.server.map(DhcpOption::ServerIdentifier),
            matches!(self.kind, MessageType::Discover | MessageType::Request)
                .then(|| DhcpOption::ParameterRequestList(vec![OptionCode::DomainNameServer])),
            link,
        ];
        message.set_hops(1).set_opts(options.into_iter().flatten().collect());
        let mut bytes = message.to_vec().unwrap_or_default();
        bytes.resize(bytes.len().max(LEAST_LEN), 0);
        bytes
    }
}

pub(super) struct Reply {
    pub id: u32,
    pub kind: MessageType,
    pub binding: Binding,
    hardware_address: [u8; 6],
    seconds: Option<u32>,
    name_servers: Vec<Ipv4Addr>,
    has_subnet_selection: bool,
}

impl Reply {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let message = borrowed::Message::new(bytes)
            .ok()
            .filter(|message| bytes.len() > HEADER_LEN && message.opcode() == Opcode::BootReply)?;
        let option = |code| {
            message.opts().find(|option| option.code() == code).map(|option| option.data().to_vec())
        };
        let four = |code| <[u8; 4]>::try_from(option(code)?).ok();
        let name_servers = option(OptionCode::DomainNameServer).unwrap_or_default();
        Some(Self {
            id: message.xid(),
            kind: (*option(OptionCode::MessageType)?.first()?).into(),
            binding: Binding {
                address: message.yiaddr(),
                server: four(OptionCode::ServerIdentifier)?.into(),
            },
            hardware_address: *bytes[28..].first_chunk()?,
            seconds: four(OptionCode::AddressLeaseTime)
                .map(u32::from_be_bytes)
                .filter(|seconds| *seconds > 0),
            name_servers: name_servers
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(Ipv4Addr::from)
                .take(2)
                .collect(),
            has_subnet_selection: option(OptionCode::SubnetSelection).is_some(),
        })
    }

    /// A server that does not repeat the subnet has not heeded it: RFC 3011 section 2.
    pub fn suits(&self, client: &Client) -> bool {
        let must_repeat =
            client.source.link.is_some() && client.source.link_option == LinkOption::Subnet;
        let is_usable =
            (1..224).contains(&self.binding.address.octets()[0]) && self.seconds.is_some();
        self.hardware_address == client.hardware_address()
            && (self.kind == MessageType::Nak
                || is_usable && (self.has_subnet_selection || !must_repeat))
    }

    pub fn decides_on(&self, address: Ipv4Addr) -> bool {
        self.kind == MessageType::Nak
            || self.kind == MessageType::Ack && self.binding.address == address
    }

    pub fn into_grant(self) -> Result<Granted, Denied> {
        let seconds = self.seconds.filter(|_| self.kind == MessageType::Ack).ok_or(Denied::Nak)?;
        Ok(Granted { binding: self.binding, seconds, name_servers: self.name_servers })
    }
}
