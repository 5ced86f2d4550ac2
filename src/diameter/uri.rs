//! DiameterURI syntax: RFC 6733 section 4.3.1.

use super::name;

/// The host of a valid URI, unless that is for another protocol.
pub(crate) fn host(uri: &str) -> Option<String> {
    let uri = uri.to_ascii_lowercase();
    let is_diameter = !uri.contains(";protocol=") || uri.ends_with("=diameter");
    Some(uri.split_once("://").filter(|_| is_diameter)?.1.split([':', ';']).next()?.to_owned())
}

pub(crate) fn is_valid(uri: &str) -> bool {
    let uri = uri.to_ascii_lowercase();
    let Some(rest) = uri.strip_prefix("aaa://").or(uri.strip_prefix("aaas://")) else {
        return false;
    };
    let mut parts = rest.split(';').peekable();
    let authority = parts.next().unwrap_or_default();
    let (host, port) = authority.split_once(':').unwrap_or((authority, "3868"));
    let mut parameter = |prefix: &str| {
        parts.next_if(|part| part.starts_with(prefix)).map(|part| &part[prefix.len()..])
    };
    let transport = parameter("transport=").unwrap_or("tcp");
    let protocol = parameter("protocol=").unwrap_or("diameter");

    name::is_host_name(host)
        && port.bytes().all(|byte| byte.is_ascii_digit())
        && port.parse::<u16>().is_ok()
        && matches!(transport, "tcp" | "sctp" | "udp")
        && matches!(protocol, "diameter" | "radius" | "tacacs+")
        && (transport, protocol) != ("udp", "diameter")
        && parts.next().is_none()
}

#[test]
fn follows_the_grammar() {
    for (uri, valid) in [
        ("aaa://home.example", true),
        ("AAAS://home.example:5658;transport=sctp", true),
        ("aaa://home.example;protocol=diameter", true),
        ("aaa://home.example:1813;transport=udp;protocol=radius", true),
        ("aaa://home.example;transport=udp", false),
        ("aaa://home.example;protocol=radius;transport=udp", false),
        ("aaa://home.example:", false),
        ("aaa://home.example:+1", false),
        ("aaa://home.example:65536", false),
        ("aaa://", false),
        ("http://home.example", false),
    ] {
        assert_eq!(is_valid(uri), valid, "{uri}");
    }
}
