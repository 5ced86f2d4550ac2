//! Tagged tunnel attributes (RFC 2868) as Tunneling groups, and back.

use zeroize::Zeroizing;

use super::twin_of;
use crate::diameter::{AvpId, AvpWriter, Avps, avp};
use crate::dictionary::Dictionary;
use crate::radius::attribute::TUNNEL_PASSWORD;
use crate::radius::{Cipher, Code, PacketBuilder};

const MAX_TAG: u8 = 0x1f;

/// How an attribute holds its tag.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tagging {
    /// In the top octet.
    Integer,
    /// Before the text, where it is not left out.
    Text,
    Password,
}

/// What the grammar requires though RADIUS may lack it, as a VLAN has no endpoints. These values
/// stand in, and are left out on the way back.
const STAND_INS: [(AvpId, &[u8]); 4] = [
    (avp::TUNNEL_TYPE.id(), &[0; 4]),
    (avp::TUNNEL_MEDIUM_TYPE.id(), &[0; 4]),
    (avp::TUNNEL_CLIENT_ENDPOINT.id(), &[]),
    (avp::TUNNEL_SERVER_ENDPOINT.id(), &[]),
];

fn tagging(id: AvpId) -> Option<Tagging> {
    match (id.vendor, id.code) {
        (0, 64 | 65 | 83) => Some(Tagging::Integer),
        (0, 66 | 67 | 81 | 82 | 90 | 91) => Some(Tagging::Text),
        _ => (id == twin_of(TUNNEL_PASSWORD)).then_some(Tagging::Password),
    }
}

/// One tunnel needs no tag, and several are counted from 1.
fn usual_tags(count: usize) -> Vec<u8> {
    if count == 1 { vec![0] } else { (1..=MAX_TAG).take(count).collect() }
}

/// Gathers attributes by their tags.
#[derive(Default)]
pub(crate) struct Tunnels(Vec<Tunnel>);

struct Tunnel {
    tag: u8,
    members: Vec<(AvpId, Zeroizing<Vec<u8>>)>,
}

impl Tunnel {
    fn has(&self, wanted: AvpId) -> bool {
        self.members.iter().any(|(id, _)| *id == wanted)
    }
}

impl Tunnels {
    pub fn takes(id: AvpId) -> bool {
        tagging(id).is_some()
    }

    /// `None` if the value does not have its attribute's form.
    pub(super) fn add_attribute(
        &mut self,
        kind: u8,
        value: &[u8],
        cipher: Cipher<'_>,
        dictionary: &Dictionary,
    ) -> Option<()> {
        let id = twin_of(kind);
        let (tag, data) = match (tagging(id)?, value) {
            (Tagging::Integer, [tag @ ..=MAX_TAG, a, b, c]) => (*tag, vec![0, *a, *b, *c].into()),
            (Tagging::Integer, _) | (_, []) => return None,
            (Tagging::Text, [tag @ ..=MAX_TAG, text @ ..]) => (*tag, text.to_vec().into()),
            (Tagging::Text, text) => (0, text.to_vec().into()),
            (Tagging::Password, [tag, salted @ ..]) => {
                (if *tag <= MAX_TAG { *tag } else { 0 }, cipher.reveal_salted(salted)?)
            }
        };
        dictionary.radius_form(id).to_data(&data)?;
        self.add(tag, id, data);
        Some(())
    }

    /// A member that its tunnel has already starts another of the same tag.
    pub fn add(&mut self, tag: u8, id: AvpId, data: Zeroizing<Vec<u8>>) {
        match self.0.iter_mut().find(|tunnel| tunnel.tag == tag && !tunnel.has(id)) {
            Some(tunnel) => tunnel.members.push((id, data)),
            None => self.0.push(Tunnel { tag, members: vec![(id, data)] }),
        }
    }

    #[inline]
    pub fn write(&self, out: &mut AvpWriter) {
        if self.0.is_empty() {
            return;
        }
        for tunnel in &self.0 {
            out.group(avp::TUNNELING, |group| {
                let given = tunnel.members.iter().map(|(id, data)| (*id, &data[..]));
                let lacking = STAND_INS.into_iter().filter(|(id, _)| !tunnel.has(*id));
                given.chain(lacking).for_each(|(id, data)| _ = group.put_data(id, true, data));
            });
        }
        let tags: Vec<u8> = self.0.iter().map(|tunnel| tunnel.tag).collect();
        if tags != usual_tags(tags.len()) {
            out.put(avp::RADIUS_TUNNEL_TAGS, &tags);
        }
    }
}

/// Writes all the Tunneling AVPs of a message. `None` if RADIUS cannot hold one of them.
pub(super) fn write_all(avps: Avps<'_>, out: &mut PacketBuilder<'_>) -> Option<()> {
    let count = avps.with_id(avp::TUNNELING.id()).count();
    let given = avps.get(avp::RADIUS_TUNNEL_TAGS);
    let given = given.filter(|tags| tags.len() == count && tags.iter().all(|tag| *tag <= MAX_TAG));
    let mut tags = given.map_or_else(|| usual_tags(count), <[u8]>::to_vec).into_iter();
    for group in avps.with_id(avp::TUNNELING.id()) {
        let tag = tags.next()?;
        for member in Avps::new(group.data()).checked() {
            let member = member.ok()?;
            match tagging(member.id()) {
                Some(_) => write_member(tag, member.id(), member.data(), out)?,
                None if member.is_mandatory() => return None,
                None => {}
            }
        }
    }
    Some(())
}

/// `None` if RADIUS cannot hold it.
pub(super) fn write_member(
    tag: u8,
    id: AvpId,
    data: &[u8],
    out: &mut PacketBuilder<'_>,
) -> Option<()> {
    let kind = id.code as u8;
    match (tagging(id)?, data) {
        _ if STAND_INS.contains(&(id, data)) => out,
        (Tagging::Integer, [0, low @ ..]) if low.len() == 3 => out.put_parts(kind, &[&[tag], low]),
        (Tagging::Integer, _) => return None,
        (Tagging::Text, []) => out,
        (Tagging::Text, [first, ..]) if tag == 0 && *first > MAX_TAG => out.put(kind, data),
        (Tagging::Text, _) => out.put_parts(kind, &[&[tag], data]),
        // RFC 2868 section 4.
        (Tagging::Password, _)
            if matches!(out.code(), Code::ACCESS_REQUEST | Code::ACCOUNTING_REQUEST) =>
        {
            out
        }
        (Tagging::Password, _) => {
            let salted = out.salted(data);
            out.put_parts(kind, &[&[tag], &salted])
        }
    };
    Some(())
}
