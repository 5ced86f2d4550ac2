//! The dictionaries of FreeRADIUS 3.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use foldhash::HashMap;

use super::{Loading, code, definition, number};
use crate::diameter::AvpId;
use crate::dictionary::attributes::{AttributePath, FIRST_UNASSIGNED, Framing};
use crate::dictionary::{AvpDefinition, DataType, Dictionary, RadiusCipher, Standing};

const MAX_NESTING: usize = 8;

pub(super) fn is_its_format(text: &str) -> bool {
    let mut first_words = text.lines().filter_map(|line| line.split_whitespace().next());
    first_words
        .any(|word| ["ATTRIBUTE", "VALUE", "VENDOR", "$INCLUDE", "$INCLUDE-"].contains(&word))
}

struct Loader<'a> {
    dictionary: &'a mut Dictionary,
    loading: &'a mut Loading,
    attributes: Vec<(AttributePath, AvpDefinition)>,
    /// By name in lower case, the place in `attributes`.
    named: HashMap<String, usize>,
    /// Each with its attribute's name, since it may come before that.
    values: Vec<(String, (String, i64))>,
}

pub(super) fn add(
    dictionary: &mut Dictionary,
    path: &Path,
    text: &str,
    loading: &mut Loading,
) -> anyhow::Result<()> {
    let (attributes, named, values) = Default::default();
    let mut loader = Loader { dictionary, loading, attributes, named, values };
    loader.parse(path, text, 0)?;
    let Loader { dictionary, loading, mut attributes, named, values } = loader;
    // A later name for a number replaces an earlier one, which is only kept for old files' sake.
    for (attribute, value) in values.into_iter().rev() {
        let id = dictionary.avp_names.get(&attribute.to_lowercase());
        let earlier = id
            .and_then(|id| dictionary.avps.get_mut(id))
            .filter(|known| known.open || known.data_type != DataType::Enumerated);
        match named.get(&attribute.to_lowercase()).map(|at| &mut attributes[*at].1).or(earlier) {
            Some(definition) => definition.values.push(value),
            None => loading.remarks.push(format!(
                "the value {} is left out, since {attribute} is not defined here",
                value.0
            )),
        }
    }
    loading.definitions = attributes.len();
    for (path, definition) in attributes.into_iter().rev() {
        let AvpId { code, vendor } = definition.id;
        // The server's own numbers start at 256, and are never on the wire.
        if vendor == 0 && path[1] > 255 {
            continue;
        }
        let twin = dictionary
            .avps
            .get(&definition.id)
            .filter(|_| path.len() == 2 && (vendor != 0 || code < FIRST_UNASSIGNED));
        let is_ours = |known: &AvpDefinition| known.standing != Standing::Foreign;
        if !twin.is_some_and(is_ours) {
            dictionary.attributes.entry(path.clone()).or_insert(definition.clone());
        }
        let translates = path.len() == 2
            && code < if vendor == 0 { FIRST_UNASSIGNED } else { 256 }
            && definition.data_type != DataType::Grouped
            && !dictionary.attributes.get(&path).is_some_and(is_ours)
            && dictionary.framings.get(&vendor).is_none_or(|framing| *framing == Framing::USUAL);
        if translates {
            dictionary.adopt(definition);
        }
    }
    Ok(())
}

impl Loader<'_> {
    fn parse(&mut self, path: &Path, text: &str, depth: usize) -> anyhow::Result<()> {
        // What the numbers in each open block go on from.
        let mut blocks: Vec<AttributePath> = Vec::new();
        for (line, number) in text.lines().zip(1..) {
            let words: Vec<_> =
                line.split('#').next().unwrap_or_default().split_whitespace().collect();
            self.take(&words, &mut blocks, (path, depth))
                .with_context(|| format!("{}:{number}", path.display()))?;
        }
        Ok(())
    }

    fn take(
        &mut self,
        words: &[&str],
        blocks: &mut Vec<AttributePath>,
        (path, depth): (&Path, usize),
    ) -> anyhow::Result<()> {
        let Some((keyword, rest)) = words.split_first() else { return Ok(()) };
        match (&*keyword.to_uppercase(), rest) {
            (keyword @ ("$INCLUDE" | "$INCLUDE-"), [file]) => {
                let file = path.with_file_name("").join(file);
                if keyword == "$INCLUDE" || file.exists() {
                    let text = self.loading.read(&file, depth + 1)?;
                    self.parse(&file, &text, depth + 1)?;
                }
            }
            ("VENDOR", [name, id, options @ ..]) => {
                self.dictionary.vendors.insert(name.to_lowercase(), code(id)?);
                if let Some(format) =
                    options.first().and_then(|option| option.strip_prefix("format="))
                {
                    self.dictionary.framings.insert(code(id)?, framing(format)?);
                }
            }
            ("BEGIN-VENDOR", [name, options @ ..]) => {
                let mut start: AttributePath = [self.vendor(name)?].into_iter().collect();
                if let Some(option) = options.first() {
                    let extension = option.strip_prefix("format=Extended-Vendor-Specific-");
                    let extension = extension
                        .and_then(|digit| digit.parse::<u8>().ok())
                        .with_context(|| format!("{option} is unknown"))?;
                    start.extend([240 + u32::from(extension), 26]);
                }
                blocks.push(start);
            }
            ("BEGIN-TLV", [name]) => {
                let at = self
                    .named
                    .get(&name.to_lowercase())
                    .with_context(|| format!("{name} is not defined"))?;
                blocks.push(self.attributes[*at].0.clone());
            }
            ("END-VENDOR" | "END-TLV", _) => {
                _ = blocks.pop().context("it ends what has not begun")?
            }
            ("ATTRIBUTE", [name, numbers, kind, options @ ..]) => {
                // The oldest form has the vendor last.
                let vendor = options.first().and_then(|name| self.vendor(name).ok());
                let start = blocks.last().filter(|_| vendor.is_none()).cloned();
                let mut place = start.unwrap_or([vendor.unwrap_or(0)].into_iter().collect());
                numbers
                    .split('.')
                    .try_for_each(|number| code(number).map(|number| place.push(number)))?;
                ensure!(place.len() <= MAX_NESTING, "it is nested too deep");
                let id = AvpId { vendor: place[0], code: place[place.len() - 1] };
                let mut attribute = self.of_kind(name, id, &kind.to_lowercase(), path);
                options
                    .iter()
                    .flat_map(|options| options.split(','))
                    .for_each(|flag| apply(flag, &mut attribute));
                self.named.insert(name.to_lowercase(), self.attributes.len());
                self.attributes.push((place, attribute));
            }
            ("VALUE", [attribute, name, value]) => {
                let value = number(value).with_context(|| format!("{value:?} is not a number"))?;
                self.values.push(((*attribute).to_owned(), ((*name).to_owned(), value)));
            }
            ("ALIAS" | "VALUE-ALIAS" | "FLAGS", _) => self.loading.remarks.push(format!(
                "{}: {} is left out",
                path.display(),
                words.join(" ")
            )),
            ("ATTRIBUTE", _) => bail!("it must be ATTRIBUTE name number type"),
            ("VALUE", _) => bail!("it must be VALUE attribute name number"),
            _ => bail!("{:?} is not a line of FreeRADIUS 3's format", words.join(" ")),
        }
        Ok(())
    }

    fn vendor(&self, name: &str) -> anyhow::Result<u32> {
        self.dictionary
            .vendors
            .get(&name.to_lowercase())
            .copied()
            .with_context(|| format!("the vendor {name} is not defined"))
    }

    fn of_kind(&mut self, name: &str, id: AvpId, kind: &str, file: &Path) -> AvpDefinition {
        let with = |data_type| definition(name, id, data_type, file);
        let octets = with(DataType::OctetString);
        match kind.split('[').next().unwrap_or_default() {
            "integer" | "uint32" => with(DataType::Unsigned32),
            "integer64" | "uint64" => with(DataType::Unsigned64),
            "signed" | "int32" => with(DataType::Integer32),
            "date" => with(DataType::Time),
            "tlv" => with(DataType::Grouped),
            "byte" | "uint8" => AvpDefinition { holds_number: 1, secret: false, ..octets },
            "short" | "uint16" => AvpDefinition { holds_number: 2, secret: false, ..octets },
            "ipaddr" | "ipv6addr" | "combo-ip" => {
                AvpDefinition { holds_address: true, secret: false, ..octets }
            }
            "ipv6prefix" => AvpDefinition { holds_prefix: true, ..octets },
            "string" | "text" | "octets" | "abinary" | "ether" | "ifid" | "ipv4prefix" | "vsa"
            | "evs" | "extended" | "long-extended" => octets,
            _ => {
                self.loading.remarks.push(format!(
                    "{}: the type of {name} is unknown, so it is taken as octets",
                    file.display()
                ));
                octets
            }
        }
    }
}

fn apply(flag: &str, attribute: &mut AvpDefinition) {
    attribute.secret |= flag == "secret" || flag.starts_with("encrypt=");
    match flag {
        "has_tag" => attribute.has_tag = true,
        "encrypt=1" => attribute.radius = RadiusCipher::Hidden,
        "encrypt=2" => attribute.radius = RadiusCipher::Salted,
        "array" => (attribute.data_type, attribute.holds_number) = (DataType::OctetString, 0),
        _ => {}
    }
    // The gateway's ciphers have no room for a tag, and give octets.
    if attribute.secret {
        attribute.radius = if attribute.has_tag { RadiusCipher::Plain } else { attribute.radius };
        attribute.data_type = DataType::OctetString;
    }
}

fn framing(format: &str) -> anyhow::Result<Framing> {
    match format.as_bytes() {
        [kind @ (b'1' | b'2' | b'4'), b',', length @ b'0'..=b'2', more @ ..]
            if matches!(more, b"" | b",c") =>
        {
            Ok(Framing {
                of_type: (kind - b'0').into(),
                of_length: (length - b'0').into(),
                more: more.len() / 2,
            })
        }
        _ => bail!("format={format} is not like format=1,1"),
    }
}
