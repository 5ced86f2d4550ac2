//! Reply attributes, from their names to the AVPs that are stored. No message here repeats a value.

use std::net::{Ipv4Addr, Ipv6Addr};

use zeroize::Zeroizing;

use crate::diameter::edit::Step;
use crate::diameter::{AvpId, Avps, Flags, Header, MessageBuilder, application, avp, command};
use crate::dictionary::Dictionary;
use crate::radius::translate::{Tunnels, write_attributes, write_time_limit};
use crate::radius::{Code, PacketBuilder, SharedSecret};
use crate::text::Printable;

/// Leaves room in a RADIUS packet for what the server and a gateway add.
const MAX_LENGTH: usize = 3000;

const ANSWER: Header = Header {
    flags: Flags::NONE,
    command: command::AA,
    application: application::NASREQ,
    hop_by_hop: 0,
    end_to_end: 0,
};

/// What only a request has, or only the server can give.
const RESERVED: [AvpId; 7] = [
    avp::USER_PASSWORD.id(),
    avp::CHAP_CHALLENGE.id(),
    avp::STATE.id(),
    avp::PROXY_STATE.id(),
    avp::RADIUS_ATTRIBUTE.id(),
    avp::RADIUS_TUNNEL_TAGS.id(),
    avp::EAP_KEY_NAME.id(),
];
/// The AVPs beyond RADIUS's numbers that a reply may have.
const OF_DIAMETER: [AvpId; 4] = [
    avp::AUTHORIZATION_LIFETIME.id(),
    avp::MIP_FILTER_RULE.id(),
    avp::NAS_FILTER_RULE.id(),
    avp::QOS_FILTER_RULE.id(),
];

/// Names that RADIUS servers give to values, and ours for them.
const SPELLINGS: [(&str, &str); 13] = [
    ("Login-User", "LOGIN"),
    ("Framed-User", "FRAMED"),
    ("Callback-Login-User", "CALLBACK_LOGIN"),
    ("Callback-Framed-User", "CALLBACK_FRAMED"),
    ("Outbound-User", "OUTBOUND"),
    ("Administrative-User", "ADMINISTRATIVE"),
    ("NAS-Prompt-User", "NAS_PROMPT"),
    ("Van-Jacobson-TCP-IP", "VJ_TCP_IP"),
    ("IPX-Header-Compression", "IPX"),
    ("Broadcast", "SEND"),
    ("Broadcast-Listen", "SEND_AND_LISTEN"),
    ("IP", "IPV4"),
    ("802", "IEEE_802"),
];

/// The AVPs, if there are any, and the fixed address that was among the attributes.
pub(super) type Finished = (Option<Zeroizing<Vec<u8>>>, Option<Ipv4Addr>);

pub(super) struct Reply<'a> {
    dictionary: &'a Dictionary,
    avps: MessageBuilder,
    tunnels: Tunnels,
    address: Option<Ipv4Addr>,
    timeout: Option<u32>,
    is_renewed: bool,
}

impl<'a> Reply<'a> {
    pub fn new(dictionary: &'a Dictionary) -> Self {
        Self {
            dictionary,
            avps: MessageBuilder::new(ANSWER),
            tunnels: Tunnels::default(),
            address: None,
            timeout: None,
            is_renewed: false,
        }
    }

    /// `name` may end in a tunnel's tag, as `Tunnel-Type:1` does.
    pub fn add(&mut self, name: &str, value: &str) -> Result<(), String> {
        if name.eq_ignore_ascii_case("Termination-Action") {
            let action = ["0", "default", "1", "radius-request"]
                .iter()
                .position(|known| known.eq_ignore_ascii_case(value));
            self.is_renewed =
                action.ok_or("Termination-Action takes Default or RADIUS-Request")? > 1;
            return Ok(());
        }
        let (name, tag) = match name.split_once(':').filter(|_| {
            !name.starts_with(|first: char| first.is_ascii_digit()) || name.contains('-')
        }) {
            Some((name, tag)) => (
                name,
                Some(
                    tag.parse()
                        .ok()
                        .filter(|tag| *tag < 32)
                        .ok_or("a tag is a number from 0 to 31")?,
                ),
            ),
            None => (name, None),
        };
        let (path, shown) = (self.dictionary.path(name)?, Printable::of(name));
        let [Step { id, mandatory }] = path.steps[..] else {
            return Err(format!("{shown} cannot be a reply attribute"));
        };
        if RESERVED.contains(&id) || id.vendor == 0 && id.code > 255 && !OF_DIAMETER.contains(&id) {
            return Err(format!("{shown} cannot be a reply attribute"));
        }
        let data = Zeroizing::new(path.encode(&respell(id, value, path.is_text()))?);
        let is_repeat = match id {
            _ if Tunnels::takes(id) => {
                self.tunnels.add(tag.unwrap_or(0), id, data);
                false
            }
            _ if tag.is_some() => return Err(format!("{shown} takes no tag")),
            _ if id == avp::SESSION_TIMEOUT.id() => {
                self.timeout.replace(number(&data).ok_or("Session-Timeout is a number")?).is_some()
            }
            // The two highest leave the choice to the user or to the NAS: RFC 2865 section 5.8.
            _ if id == avp::FRAMED_IP_ADDRESS.id()
                && number(&data).is_none_or(|address| address < 0xffff_fffe) =>
            {
                self.address
                    .replace(
                        number(&data)
                            .filter(|address| *address != 0)
                            .ok_or("Framed-IP-Address is an IPv4 address other than 0.0.0.0")?
                            .into(),
                    )
                    .is_some()
            }
            _ => {
                let is_there = self.avps.avps().first(id).is_some();
                self.avps.put_data(id, mandatory, &data);
                is_there && !self.dictionary.may_repeat(&ANSWER, id)
            }
        };
        if is_repeat { Err(format!("{shown} may be there only once")) } else { Ok(()) }
    }

    /// `Name = value`, separated by commas, semicolons or line ends.
    pub fn add_list(&mut self, text: &str) -> Result<(), String> {
        items(text)?.iter().try_for_each(|item| self.add_item(item))
    }

    pub fn add_item(&mut self, Item { name, operator, value }: &Item<'_>) -> Result<(), String> {
        if !matches!(*operator, "=" | ":=" | "+=") {
            return Err(format!(
                "the reply attribute {} needs =, not {operator}",
                Printable::of(name)
            ));
        }
        self.add(name, value)
    }

    pub fn finish(mut self) -> Result<Finished, String> {
        match self.timeout {
            Some(_)
                if self.is_renewed
                    && self.avps.avps().get(avp::AUTHORIZATION_LIFETIME).is_some() =>
            {
                return Err(
                    "give Termination-Action or Authorization-Lifetime, not both".to_owned()
                );
            }
            Some(seconds) => write_time_limit(seconds, self.is_renewed, &mut self.avps),
            None if self.is_renewed => {
                return Err("Termination-Action needs a Session-Timeout".to_owned());
            }
            None => {}
        }
        self.tunnels.write(&mut self.avps);
        let avps = self.avps.avps();
        if avps.as_bytes().len() > MAX_LENGTH {
            return Err(format!("the reply attributes take more than {MAX_LENGTH} bytes"));
        }
        check_radius_form(avps, self.dictionary)?;
        Ok((
            Some(avps.as_bytes())
                .filter(|bytes| !bytes.is_empty())
                .map(|bytes| bytes.to_vec().into()),
            self.address,
        ))
    }
}

/// An attribute that no gateway could pass on is better found now than at each login.
fn check_radius_form(avps: Avps<'_>, dictionary: &Dictionary) -> Result<(), String> {
    static SECRET: std::sync::LazyLock<SharedSecret> =
        std::sync::LazyLock::new(SharedSecret::of_tls);
    let mut trial = PacketBuilder::request(Code::COA_REQUEST, 0, &SECRET);
    let is_attribute = |id: AvpId| id.code <= 255 || id == avp::TUNNELING.id();
    write_attributes(avps, dictionary, is_attribute, &mut trial)
        .map_err(|refusal| refusal.reason)?;
    trial.check().map_err(|error| error.to_string())
}

fn number(data: &[u8]) -> Option<u32> {
    data.try_into().ok().map(u32::from_be_bytes)
}

fn respell(id: AvpId, value: &str, is_text: bool) -> Zeroizing<String> {
    let interface = (id == avp::FRAMED_INTERFACE_ID.id())
        .then(|| format!("::{value}").parse::<Ipv6Addr>().ok())
        .flatten();
    let is_named = |theirs: &str| {
        !is_text
            && theirs.eq_ignore_ascii_case(value)
            && (theirs != "802" || id == avp::TUNNEL_MEDIUM_TYPE.id())
    };
    match (
        interface.filter(|_| value.contains(':')),
        SPELLINGS.iter().find(|(theirs, _)| is_named(theirs)),
    ) {
        (Some(interface), _) => (interface.to_bits() as u64).to_string().into(),
        (None, spelling) => spelling.map_or(value, |(_, ours)| ours).to_owned().into(),
    }
}

/// An attribute as RADIUS servers have people write it.
pub(super) struct Item<'a> {
    pub name: &'a str,
    pub operator: &'a str,
    pub value: Zeroizing<String>,
}

const SEPARATORS: [char; 3] = [',', ';', '\n'];
const OPERATORS: [&str; 13] =
    [":=", "+=", "==", "!=", ">=", "<=", "=~", "!~", "=*", "!*", "=", ">", "<"];

/// A `#` where a name or a separator could stand starts a comment.
pub(super) fn items(text: &str) -> Result<Vec<Item<'_>>, String> {
    let (mut items, mut rest) = (Vec::new(), text);
    loop {
        rest = rest
            .trim_start_matches(|found: char| found.is_whitespace() || SEPARATORS.contains(&found));
        if rest.is_empty() || rest.starts_with('#') {
            return Ok(items);
        }
        let operator_at =
            |at: usize| OPERATORS.into_iter().find(|operator| rest[at..].starts_with(operator));
        let end = rest
            .char_indices()
            .find(|(at, found)| found.is_whitespace() || operator_at(*at).is_some())
            .map_or(rest.len(), |(at, _)| at);
        let (name, start) = (&rest[..end], rest.len() - rest[end..].trim_start().len());
        let operator = operator_at(start).filter(|_| !name.is_empty());
        let operator = operator
            .ok_or_else(|| format!("attribute {} is not written Name = value", items.len() + 1))?;
        let (value, after) = value(rest[start + operator.len()..].trim_start_matches([' ', '\t']))
            .map_err(|problem| format!("the value of {} {problem}", Printable::of(name)))?;
        items.push(Item { name, operator, value });
        rest = after;
    }
}

/// Gives the value that `text` starts with, and what follows it.
fn value(text: &str) -> Result<(Zeroizing<String>, &str), &'static str> {
    if text.starts_with('`') {
        return Err("is a command, and none is run");
    }
    if !text.starts_with(['"', '\'']) {
        let comment = [" #", "\t#"].iter().filter_map(|mark| text.find(mark)).min();
        let (value, rest) = text
            .split_at(text.find(SEPARATORS).into_iter().chain(comment).min().unwrap_or(text.len()));
        return if value.trim().is_empty() {
            Err("is missing")
        } else if value.split_whitespace().skip(1).any(|word| word.contains('=')) {
            Err("runs on into another attribute; is a comma missing, or a pair of quotes?")
        } else {
            Ok((value.trim().to_owned().into(), rest))
        };
    }
    let (value, rest) = quoted(text)?;
    match rest.trim_start_matches([' ', '\t', '\r']) {
        rest if rest.is_empty() || rest.starts_with(SEPARATORS) || rest.starts_with('#') => {
            Ok((value, rest))
        }
        _ => Err("has more after its closing quote; is a comma missing?"),
    }
}

/// For `text` that starts with a quote: what is within it, and what follows.
pub(super) fn quoted(text: &str) -> Result<(Zeroizing<String>, &str), &'static str> {
    let (mut value, mut characters) = (Zeroizing::new(String::new()), text.chars());
    let quote = characters.next();
    loop {
        match characters.next().ok_or("has no closing quote")? {
            found if Some(found) == quote => return Ok((value, characters.as_str())),
            '\\' => match characters.next().ok_or("has no closing quote")? {
                found if Some(found) == quote || found == '\\' => value.push(found),
                found if quote == Some('\'') => value.extend(['\\', found]),
                'n' => value.push('\n'),
                'r' => value.push('\r'),
                't' => value.push('\t'),
                '0'..='9' | 'x' => return Err("has a numbered escape; write the character itself"),
                found => value.extend(['\\', found]),
            },
            found => value.push(found),
        }
    }
}
