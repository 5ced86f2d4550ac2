//! Wireshark's XML dictionaries for Diameter.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, bail, ensure};
use foldhash::HashMap;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};
use regex::Regex;

use super::{Loading, code, definition, number};
use crate::diameter::AvpId;
use crate::dictionary::schema::MandatoryRule;
use crate::dictionary::{AvpDefinition, DataType, Dictionary};
use crate::text::line_at;

const MAX_TYPE_DEPTH: usize = 16;

/// Vendors and types may be defined after their use.
struct Found {
    name: String,
    code: u32,
    vendor: Option<String>,
    type_name: Option<String>,
    is_mandatory: bool,
    values: Vec<(String, i64)>,
    file: Rc<Path>,
}

struct Loader<'a> {
    dictionary: &'a mut Dictionary,
    loading: &'a mut Loading,
    entities: HashMap<String, PathBuf>,
    parents: HashMap<String, String>,
    avps: Vec<Found>,
    has_elements: bool,
}

pub(super) fn add(
    dictionary: &mut Dictionary,
    path: &Path,
    text: &str,
    loading: &mut Loading,
) -> anyhow::Result<()> {
    let (entities, parents, avps) = Default::default();
    let mut loader = Loader { dictionary, loading, entities, parents, avps, has_elements: false };
    loader.parse(path.into(), text, 0)?;
    ensure!(
        loader.has_elements,
        "{} has no avp, command, application or vendor, so it is no Wireshark dictionary",
        path.display()
    );
    for found in std::mem::take(&mut loader.avps) {
        let place = format!("{}: {}", found.file.display(), found.name);
        let definition = loader.define(found).context(place)?;
        loader.dictionary.adopt(definition);
        loader.loading.definitions += 1;
    }
    Ok(())
}

impl Loader<'_> {
    fn parse(&mut self, path: Rc<Path>, text: &str, depth: usize) -> anyhow::Result<()> {
        let (mut reader, mut open) = (Reader::from_str(text), 0_usize);
        reader.config_mut().allow_dangling_amp = true;
        loop {
            let start = reader.buffer_position() as usize;
            let place = || format!("{}:{}", path.display(), line_at(text, start));
            let event = reader.read_event().with_context(place)?;
            open = open + usize::from(matches!(event, Event::Start(_)))
                - usize::from(matches!(event, Event::End(_)));
            let whole = text.get(start..reader.buffer_position() as usize).unwrap_or_default();
            match event {
                Event::Start(element) | Event::Empty(element) => {
                    self.take(&element, &path).with_context(place)?
                }
                Event::DocType(_) => self.declare(whole, &path)?,
                Event::GeneralRef(_) => {
                    self.include(whole.trim_matches(['&', ';']), depth).with_context(place)?
                }
                Event::Eof if open > 0 => bail!("{}: it ends within an element", place()),
                Event::Eof => return Ok(()),
                _ => {}
            }
        }
    }

    fn declare(&mut self, doctype: &str, path: &Path) -> anyhow::Result<()> {
        let entity = Regex::new(r#"(?s)<!--.*?-->|<!ENTITY\s+(\S+)\s+SYSTEM\s+["']([^"']*)["']"#)?;
        for found in entity.captures_iter(doctype) {
            if let Some((name, file)) = found.get(1).zip(found.get(2)) {
                self.entities
                    .insert(name.as_str().to_owned(), path.with_file_name("").join(file.as_str()));
            }
        }
        Ok(())
    }

    fn include(&mut self, name: &str, depth: usize) -> anyhow::Result<()> {
        if name.starts_with('#') || ["amp", "lt", "gt", "quot", "apos"].contains(&name) {
            return Ok(());
        }
        let path = self
            .entities
            .get(name)
            .with_context(|| format!("&{name}; is not declared as a SYSTEM entity"))?
            .clone();
        let text = self.loading.read(&path, depth + 1)?;
        self.parse(path.into(), &text, depth + 1)
    }

    fn take(&mut self, element: &BytesStart<'_>, file: &Rc<Path>) -> anyhow::Result<()> {
        let mut attributes = HashMap::default();
        for attribute in element.attributes().with_checks(false) {
            let attribute = attribute?;
            let value =
                quick_xml::escape::unescape(&attribute.value).unwrap_or(attribute.value.clone());
            attributes.insert(attribute.key.0.to_owned(), value.trim().to_owned());
        }
        let tag = element.name().0;
        let need = |key: &str| {
            attributes.get(key).cloned().with_context(|| format!("<{tag}> has no {key}"))
        };
        self.has_elements |= ["avp", "command", "application", "vendor"].contains(&tag);
        match (tag, self.avps.last_mut()) {
            ("avp", _) => self.avps.push(Found {
                name: need("name")?,
                code: code(&need("code")?)?,
                vendor: need("vendor-id").ok(),
                type_name: None,
                is_mandatory: need("mandatory").is_ok_and(|rule| rule == "must"),
                values: Vec::new(),
                file: file.clone(),
            }),
            ("type", Some(avp)) => avp.type_name = Some(need("type-name")?),
            ("grouped", Some(avp)) => avp.type_name = Some("Grouped".to_owned()),
            ("enum", Some(avp)) => avp
                .values
                .push((need("name")?, number(&need("code")?).context("its code is no number")?)),
            ("typedefn", _) if let Ok(parent) = need("type-parent") => {
                _ = self.parents.insert(need("type-name")?, parent)
            }
            ("vendor", _) => {
                _ = self
                    .dictionary
                    .vendors
                    .insert(need("vendor-id")?.to_lowercase(), code(&need("code")?)?)
            }
            ("application", _) if let Ok(name) = need("name") => {
                self.dictionary.applications.push((name, code(&need("id")?)?))
            }
            ("command", _) => {
                _ = self
                    .dictionary
                    .command_names
                    .entry(code(&need("code")?)?)
                    .or_insert(need("name")?.replace(' ', "-"))
            }
            _ => {}
        }
        Ok(())
    }

    fn define(
        &mut self,
        Found { name, code, vendor, type_name, is_mandatory, mut values, file }: Found,
    ) -> anyhow::Result<AvpDefinition> {
        let vendor = match vendor.filter(|vendor| vendor != "None") {
            None => 0,
            Some(name) => {
                (self.dictionary.vendors.get(&name.to_lowercase()).copied().or(name.parse().ok()))
                    .with_context(|| {
                    format!(
                        "its vendor, {name}, is not defined; load the main dictionary.xml first"
                    )
                })?
            }
        };
        let lineage = std::iter::successors(type_name.as_ref(), |name| self.parents.get(*name));
        let data_type =
            lineage.take(MAX_TYPE_DEPTH).find_map(|name| known_type(name)).unwrap_or_else(|| {
                self.loading.remarks.push(format!(
                    "{}: the type of {name} is unknown, so it is taken as octets",
                    file.display()
                ));
                DataType::OctetString
            });
        // Wireshark takes an address with or without its family. RADIUS has none.
        let holds_address = data_type == DataType::Address;
        let data_type = if holds_address && code < 256 { DataType::OctetString } else { data_type };
        if data_type == DataType::Enumerated {
            values.iter_mut().for_each(|(_, value)| *value = (*value as i32).into());
        }
        let m = if is_mandatory { MandatoryRule::Usual } else { MandatoryRule::Optional };
        Ok(AvpDefinition {
            values,
            m,
            holds_address,
            ..definition(&name, AvpId { code, vendor }, data_type, &file)
        })
    }
}

fn known_type(name: &str) -> Option<DataType> {
    let name = match name {
        "IPAddress" => "Address",
        "VendorId" | "AppId" => "Unsigned32",
        "OctetStringOrUTF8" => "OctetString",
        same => same,
    };
    serde_json::from_value(name.into()).ok()
}
