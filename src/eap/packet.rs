//! EAP packets: RFC 3748 section 4.

const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;
const SUCCESS: u8 = 3;
const FAILURE: u8 = 4;

pub(super) const IDENTITY: u8 = 1;
pub(super) const NOTIFICATION: u8 = 2;
pub(super) const NAK: u8 = 3;

/// Code, Identifier, Length and Type.
pub(super) const HEADER_LEN: usize = 5;
/// RFC 7542 section 2.3.
const MAX_IDENTITY_LEN: usize = 253;

#[derive(Clone, Copy)]
pub(super) struct Response<'a>(&'a [u8]);

impl<'a> Response<'a> {
    /// What follows its Length is the link's padding.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, String> {
        check(bytes, RESPONSE, "Response").map(Self)
    }

    pub fn id(self) -> u8 {
        self.0[1]
    }

    pub fn kind(self) -> u8 {
        self.0[4]
    }

    pub fn data(self) -> &'a [u8] {
        &self.0[HEADER_LEN..]
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }
}

/// Gives it without the link's padding.
pub(super) fn check_request(bytes: &[u8]) -> Result<&[u8], String> {
    check(bytes, REQUEST, "Request")
}

fn check<'a>(bytes: &'a [u8], wanted: u8, name: &str) -> Result<&'a [u8], String> {
    let [code, _, high, low, ..] = *bytes else {
        return Err(format!("an EAP packet of {} bytes has no whole header", bytes.len()));
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    match bytes.get(..length) {
        _ if code != wanted => Err(format!("the EAP packet has code {code}, not {name}")),
        Some(packet) if length >= HEADER_LEN => Ok(packet),
        Some(_) => Err(format!("the EAP {name} has Length {length}, and so no Type")),
        None => Err(format!("the EAP packet has Length {length}, but {} bytes", bytes.len())),
    }
}

pub(super) fn request(id: u8, kind: u8, data: &[&[u8]]) -> Vec<u8> {
    typed(REQUEST, id, kind, data)
}

pub(super) fn response(id: u8, kind: u8, data: &[&[u8]]) -> Vec<u8> {
    typed(RESPONSE, id, kind, data)
}

fn typed(code: u8, id: u8, kind: u8, data: &[&[u8]]) -> Vec<u8> {
    let length = HEADER_LEN + data.iter().map(|part| part.len()).sum::<usize>();
    let mut packet = Vec::with_capacity(length);
    packet.extend([code, id].into_iter().chain((length as u16).to_be_bytes()).chain([kind]));
    data.iter().for_each(|part| packet.extend_from_slice(part));
    packet
}

pub(super) fn success(id: u8) -> [u8; 4] {
    [SUCCESS, id, 0, 4]
}

/// The Failure that answers any packet, however wrong.
pub(crate) fn failure_for(packet: &[u8]) -> [u8; 4] {
    [FAILURE, packet.get(1).copied().unwrap_or(0), 0, 4]
}

/// Some supplicants end a name with a NUL, which section 5.1 forbids.
pub(super) fn identity(bytes: &[u8]) -> Result<&str, String> {
    match str::from_utf8(bytes.strip_suffix(&[0]).unwrap_or(bytes)) {
        Ok(name) if name.len() <= MAX_IDENTITY_LEN => Ok(name),
        Ok(_) => Err(format!("the identity is longer than {MAX_IDENTITY_LEN} bytes")),
        Err(_) => Err("the identity is not UTF-8".to_owned()),
    }
}
