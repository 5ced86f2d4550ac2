//! FreeRADIUS's `users` file. What it says that we cannot keep is an error, since leaving out a
//! condition would let in someone whom the file keeps out.

use zeroize::Zeroizing;

use super::{Import, at_line};
use crate::home::reply::{Item, Reply, items, quoted};
use crate::home::subscriber::{Field, Reader};
use crate::store::Subscriber;
use crate::text::Printable;

/// An entry sets all of these, so what it does not give is cleared.
const FIELDS: [Field; 9] = [
    Field::Name,
    Field::Password,
    Field::PasswordHash,
    Field::Address,
    Field::Pool,
    Field::Reply,
    Field::Disabled,
    Field::Expires,
    Field::MaxSessions,
];

/// Check items that hold a digest, and the scheme of each.
const DIGESTS: [(&str, &str); 9] = [
    ("nt-password", "NT"),
    ("md5-password", "MD5"),
    ("smd5-password", "SMD5"),
    ("sha-password", "SHA"),
    ("sha1-password", "SHA"),
    ("ssha-password", "SSHA"),
    ("ssha2-256-password", "SSHA256"),
    ("ssha2-384-password", "SSHA384"),
    ("ssha2-512-password", "SSHA512"),
];

/// The lines that say something, each with its number.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty() && !line.trim_start().starts_with('#'))
}

/// Whether it starts with a name and then a check item, or a reply on the next line.
pub(super) fn resembles(text: &str) -> bool {
    let mut lines = lines(text).map(|(_, line)| line);
    let Some((name, rest)) = lines.next().and_then(|line| split_name(line).ok()) else {
        return false;
    };
    let is_items = |text| {
        items(text).is_ok_and(|items| items.first().is_some_and(|item| item.name.contains('-')))
    };
    let mut has_reply = || {
        rest.trim().is_empty()
            && lines.next().is_some_and(|line| line.starts_with([' ', '\t']) && is_items(line))
    };
    ["DEFAULT", "$INCLUDE"].contains(&name.as_str())
        || rest.contains(":=")
        || is_items(rest)
        || has_reply()
}

struct Entry<'a> {
    line: usize,
    /// `None` for DEFAULT.
    subscriber: Option<Subscriber>,
    reply: Reply<'a>,
    falls_through: bool,
}

pub(super) fn parse(
    text: &str,
    reader: &Reader<'_>,
    skip_defaults: bool,
    progress: &dyn Fn(usize),
) -> anyhow::Result<Import> {
    let mut import = Import { fields: FIELDS.into(), ..Import::default() };
    // The first DEFAULT, and whether any subscriber so far goes on to later entries.
    let (mut default, mut falls_through) = (None, false);
    let mut lines = lines(text).peekable();
    while let Some((line, head)) = lines.next() {
        progress(line);
        let mut entry =
            Entry::start(line, head, reader).map_err(|problem| at_line(line, problem))?;
        while let Some((line, text)) = lines.next_if(|(_, text)| text.starts_with([' ', '\t'])) {
            entry.add_replies(text).map_err(|problem| at_line(line, problem))?;
        }
        let reaches_subscriber =
            if entry.subscriber.is_some() { default } else { falls_through.then_some(line) };
        if let Some(line) = reaches_subscriber.filter(|_| !skip_defaults) {
            let problem = "this DEFAULT may apply to subscribers, and cannot be imported; put what it gives in a [[home.profile]], and pass --skip-defaults";
            return Err(at_line(line, problem));
        }
        falls_through |= entry.subscriber.is_some() && entry.falls_through;
        match entry.finish().map_err(|problem| at_line(line, problem))? {
            Some(row) => import.rows.push(row),
            None => {
                default.get_or_insert(line);
                import.warnings.push(format!("line {line}: DEFAULT is left out"));
            }
        }
    }
    Ok(import)
}

fn split_name(line: &str) -> Result<(Zeroizing<String>, &str), String> {
    match line.starts_with('"') {
        true => quoted(line).map_err(|problem| format!("the name {problem}")),
        false => {
            let (name, rest) = line.split_at(line.find([' ', '\t']).unwrap_or(line.len()));
            Ok((name.to_owned().into(), rest))
        }
    }
}

impl<'a> Entry<'a> {
    fn start(line: usize, head: &str, reader: &Reader<'a>) -> Result<Self, String> {
        let (name, checks) = split_name(head)?;
        let subscriber = match name.as_str() {
            "" => return Err("a reply stands before the first name".to_owned()),
            "DEFAULT" => None,
            "$INCLUDE" => {
                return Err(
                    "$INCLUDE is not followed; import that file by itself, and remove the line"
                        .to_owned(),
                );
            }
            name => {
                let mut subscriber = Subscriber::default();
                reader.set(Field::Name, &mut subscriber, name)?;
                items(checks)?
                    .iter()
                    .try_for_each(|item| check_item(item, &mut subscriber, reader))?;
                Some(subscriber)
            }
        };
        Ok(Self { line, subscriber, reply: Reply::new(reader.dictionary), falls_through: false })
    }

    fn add_replies(&mut self, text: &str) -> Result<(), String> {
        if self.subscriber.is_none() {
            return Ok(());
        }
        for item in items(text)? {
            if item.name.eq_ignore_ascii_case("Fall-Through") {
                self.falls_through = !["no", "0"].contains(&&*item.value.to_lowercase());
            } else if is_check_item(item.name) {
                return Err(format!(
                    "{} is a check item, and belongs on the line of the name",
                    Printable::of(item.name)
                ));
            } else if item.value.contains("%{") {
                return Err(format!(
                    "the value of {} has %{{…}}, which is not expanded",
                    Printable::of(item.name)
                ));
            } else {
                self.reply.add_item(&item)?;
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Option<(usize, Subscriber)>, String> {
        let Some(mut subscriber) = self.subscriber else { return Ok(None) };
        (subscriber.reply, subscriber.address) = self.reply.finish()?;
        Ok(Some((self.line, subscriber)))
    }
}

fn is_check_item(name: &str) -> bool {
    [
        "cleartext-password",
        "crypt-password",
        "simultaneous-use",
        "expiration",
        "auth-type",
        "pool-name",
    ]
    .contains(&&*name.to_lowercase())
}

fn check_item(
    Item { name, operator, value }: &Item<'_>,
    subscriber: &mut Subscriber,
    reader: &Reader<'_>,
) -> Result<(), String> {
    let (lower, shown) = (name.to_lowercase(), Printable::of(name));
    let is_password = lower.ends_with("password") || lower == "password-with-header";
    if !(matches!(*operator, ":=" | "=")
        || *operator == "==" && (is_password || lower == "expiration"))
    {
        return Err(format!("the condition on {shown} cannot be imported"));
    }
    if value.contains("%{") {
        return Err(format!("the value of {shown} has %{{…}}, which is not expanded"));
    }
    let digits = value.strip_prefix("0x").unwrap_or(value);
    let mut set = |field, text: &str| reader.set(field, subscriber, text);
    match &*lower {
        "cleartext-password" | "user-password" | "password" => set(Field::Password, value),
        "crypt-password" => set(Field::PasswordHash, value),
        "password-with-header" => {
            match ["{clear}", "{cleartext}"].iter().find_map(|header| value.strip_prefix(header)) {
                Some(password) => set(Field::Password, password),
                None => set(Field::PasswordHash, value),
            }
        }
        "sha2-password" => ["SHA256", "SHA384", "SHA512"]
            .iter()
            .find_map(|scheme| set(Field::PasswordHash, &format!("{{{scheme}}}{digits}")).ok())
            .ok_or_else(|| "SHA2-Password is not a SHA-256, SHA-384 or SHA-512 digest".to_owned()),
        "simultaneous-use" => set(Field::MaxSessions, value),
        "pool-name" => set(Field::Pool, value),
        "expiration" => set(
            Field::Expires,
            &expiration(value).ok_or(
                "Expiration is not a date such as \"31 Jan 2040\" or \"Jan 31 2040 12:00:00\"",
            )?,
        ),
        "auth-type" => match &*value.to_lowercase() {
            "reject" => set(Field::Disabled, "yes"),
            "local" | "pap" | "chap" => Ok(()),
            _ => Err("only Auth-Type Reject, PAP, CHAP and Local can be imported".to_owned()),
        },
        other => match DIGESTS.iter().find(|(known, _)| *known == other) {
            Some((_, scheme)) => set(Field::PasswordHash, &format!("{{{scheme}}}{digits}")),
            None => Err(format!("the check item {shown} cannot be imported")),
        },
    }
}

/// As an RFC 3339 time, taken to be in UTC. A date alone means its first moment.
fn expiration(text: &str) -> Option<String> {
    const MONTHS: [&str; 12] =
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    // A shorter number is more likely a date, such as 20400131.
    if let Ok(seconds) = text.parse() {
        return jiff::Timestamp::from_second(seconds)
            .ok()
            .filter(|_| seconds >= 100_000_000)
            .map(|time| time.to_string());
    }
    let (mut day, mut month, mut year, mut time) = (None, None, None, None);
    for word in
        text.to_lowercase().split([' ', ',']).filter(|word| !["", "utc", "gmt"].contains(word))
    {
        let is_repeat =
            match (word.parse::<u16>(), MONTHS.iter().position(|name| word.starts_with(name))) {
                (Ok(number @ ..=31), _) => day.replace(number).is_some(),
                (Ok(number), _) => year.replace(number).is_some(),
                (_, Some(index)) => month.replace(index + 1).is_some(),
                _ => time
                    .replace(
                        format!("{word:0>0$}", if word.matches(':').count() == 1 { 5 } else { 8 })
                            .parse::<jiff::civil::Time>()
                            .ok()?,
                    )
                    .is_some(),
            };
        (!is_repeat).then_some(())?;
    }
    Some(format!(
        "{:04}-{:02}-{:02}T{}Z",
        year.filter(|year| *year >= 1970)?,
        month?,
        day?,
        time.unwrap_or_default()
    ))
}
