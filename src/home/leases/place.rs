//! What a request says of where its user is, and of the addresses that they have.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv6Net};

use crate::diameter::name::Pattern;
use crate::diameter::values::tgpp_pdp_type::{IPV4, IPV6};
use crate::diameter::{Avp, AvpId, Avps, avp};
use crate::home::pools::{Kind, as_prefix};
use crate::home::sessions::{kept_text, nas_of};
use crate::store::{Nas, Tenure};

/// What tells one of a subscriber's devices, or PDP contexts, from another. `Tenure::device` has
/// their values in hex, with commas between; stored leases depend on this list.
const OF_DEVICE: [AvpId; 6] = [
    avp::CALLING_STATION_ID.id(),
    avp::TGPP_IMSI.id(),
    avp::TGPP_NSAPI.id(),
    avp::CALLED_STATION_ID.id(),
    avp::NAS_PORT.id(),
    avp::NAS_PORT_ID.id(),
];
const MAX_NAMED: usize = 16;

fn in_hex(value: Option<&[u8]>) -> String {
    value.map_or(String::new(), |value| hex::encode(&value[..value.len().min(253)]))
}

/// As it would be if it began with this request.
pub(super) fn tenure_of(request: Avps<'_>, now_ms: i64) -> Tenure {
    let [realm, host, account] =
        request.firsts([avp::ORIGIN_REALM.id(), avp::ORIGIN_HOST.id(), avp::ACCT_SESSION_ID.id()]);
    let nas = nas_of(request);
    let client = format!(
        "{} {}",
        kept_text(realm),
        if nas.client.is_empty() { kept_text(host) } else { &nas.client }
    );
    Tenure {
        nas: Nas { client: client.to_ascii_lowercase(), ..nas },
        device: request.firsts(OF_DEVICE).map(in_hex).join(","),
        since_ms: now_ms,
        account: in_hex(account),
        ..Tenure::default()
    }
}

fn agree(ours: &str, theirs: &str) -> bool {
    ours == theirs || ours.is_empty() || theirs.is_empty()
}

impl Tenure {
    /// A RADIUS client's name, or a Diameter host.
    pub fn client_name(&self) -> &str {
        self.nas.client.split_once(' ').map_or("", |(_, name)| name)
    }

    /// A RADIUS client of our own realm also goes by its name in the configuration.
    pub(in crate::home) fn is_among(&self, clients: &[Pattern], realm: &str) -> bool {
        let name = self.client_name();
        let short = name.split_once(".radius.").filter(|(_, of)| of.eq_ignore_ascii_case(realm));
        Pattern::any_matches(clients, name)
            || short.is_some_and(|(short, _)| Pattern::any_matches(clients, short))
    }

    pub(super) fn is_at_same_nas(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.nas, &other.nas);
        ours.client == theirs.client
            && agree(&ours.name, &theirs.name)
            && ours.address.zip(theirs.address).is_none_or(|(ours, theirs)| ours == theirs)
    }

    pub(super) fn may_have_account_of(&self, other: &Self) -> bool {
        agree(&self.account, &other.account)
    }

    /// A later request need not repeat all that the first has said.
    pub(super) fn may_be(&self, other: &Self) -> bool {
        self.is_at_same_nas(other)
            && self
                .device
                .split(',')
                .zip(other.device.split(','))
                .all(|(ours, theirs)| agree(ours, theirs))
    }

    /// Whether it has a Calling-Station-Id or an IMSI.
    pub(super) fn names_device(&self) -> bool {
        !self.device.starts_with(",,")
    }
}

/// What lies beyond a /64 is the mobile's own affair.
fn prefix_in(value: &[u8]) -> Option<IpNet> {
    crate::radius::prefix_in(value).map(|prefix| {
        Ipv6Net::new_assert(prefix.addr(), prefix.prefix_len().min(64)).trunc().into()
    })
}

/// Not those that only ask for one: RFC 2865 section 5.8.
pub(super) fn named_in(request: Avps<'_>) -> Vec<IpNet> {
    let read = |found: Avp<'_>| match found.id() {
        id if id == avp::FRAMED_IP_ADDRESS.id() => {
            Some(Ipv4Addr::from(<[u8; 4]>::try_from(found.data()).ok()?))
                .filter(|address| address.octets()[0] < 255)
                .map(as_prefix)
        }
        id if id == avp::FRAMED_IPV6_PREFIX.id() || id == avp::DELEGATED_IPV6_PREFIX.id() => {
            prefix_in(found.data())
        }
        id if id == avp::FRAMED_IPV6_ADDRESS.id() => prefix_in(&[&[0, 128], found.data()].concat()),
        _ => None,
    };
    request
        .iter()
        .filter_map(read)
        .filter(|prefix| !prefix.addr().is_unspecified())
        .take(MAX_NAMED)
        .collect()
}

/// TS 29.061 clause 16.4.7.
pub(super) fn asks_for(request: Avps<'_>, kind: Kind) -> bool {
    let is_v4 = kind == Kind::Address;
    match (request.get(avp::TGPP_ALLOCATE_IP_TYPE), request.get(avp::TGPP_PDP_TYPE)) {
        (Some(&[wanted]), _) => wanted & if is_v4 { 1 } else { 2 } != 0,
        (_, Some(IPV4)) => is_v4,
        (_, Some(IPV6)) => !is_v4,
        _ => true,
    }
}
