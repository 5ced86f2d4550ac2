//! Turns the files in `dictionaries/` into the constants of `diameter::codes`.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

#[expect(dead_code, reason = "grammars are read at run time only")]
#[path = "src/dictionary/schema.rs"]
mod schema;

use schema::{DataType, File};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=dictionaries");
    let mut names = Vec::new();
    for entry in fs::read_dir("dictionaries")? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.ends_with(".toml") {
            names.push(name);
        }
    }
    // The other files build on these three.
    let first = ["base.toml", "nasreq.toml", "mip.toml"];
    names.sort_by_key(|name| (first.map(|first| name != first), name.clone()));

    let mut files = Vec::new();
    let mut embedded = String::from("[");
    for name in &names {
        let text = fs::read_to_string(Path::new("dictionaries").join(name))?;
        files.push(toml::from_str(&text).map_err(|error| format!("{name}: {error}"))?);
        let path = format!("concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/dictionaries/{name}\")");
        write!(embedded, "({name:?}, include_str!({path})),")?;
    }
    embedded.push(']');

    let out = env::var("OUT_DIR")?;
    fs::write(Path::new(&out).join("dictionaries.rs"), embedded)?;
    for (module, code) in constants(&files)? {
        fs::write(Path::new(&out).join(format!("{module}.rs")), code)?;
    }
    Ok(())
}

fn constants(files: &[File]) -> Result<[(&'static str, String); 4], Box<dyn Error>> {
    let [mut applications, mut commands, mut avps, mut values] = [const { String::new() }; 4];
    for file in files {
        let head = |name, number| head(name, number, file.application.contains_key("CMS"));
        for (name, id) in &file.application {
            writeln!(applications, "{}: u32 = {id};", head(name, *id))?;
        }
        for command in &file.command {
            if let Some(code) = command.code {
                writeln!(commands, "{}: u32 = {code};", head(&command.name, code))?;
            }
        }
        for (name, avp) in &file.avp {
            let (head, kind) = (head(name, avp.code), avp.data_type);
            let (code, vendor, mandatory) = (avp.code, avp.vendor, avp.m.is_sent());
            writeln!(
                avps,
                "{head}: Key<kind::{kind:?}> = Key::new({code}, {vendor}, {mandatory});"
            )?;
        }
    }
    let mut merged = std::collections::BTreeMap::<_, Vec<_>>::new();
    files
        .iter()
        .flat_map(|file| &file.values)
        .for_each(|(name, named)| merged.entry(name).or_default().extend(named));
    for (name, named) in merged {
        let avp = (files.iter().find_map(|file| file.avp.get(name)))
            .ok_or(format!("values are given for {name}, which is not defined"))?;
        let signed = avp.data_type == DataType::Enumerated;
        let integer = if signed { "i32" } else { "u32" };
        let module = upper(name).to_lowercase();
        writeln!(values, "/// Values of {name}.\npub mod {module} {{")?;
        for (label, number) in named {
            let constant = upper(label);
            writeln!(values, "/// {number}.\npub const {constant}: {integer} = {number};")?;
        }
        values.push_str("}\n");
    }
    Ok([("application", applications), ("command", commands), ("avp", avps), ("values", values)])
}

/// What has no registered number is hidden, and so no promise.
fn head(name: &str, number: u32, is_of_cms: bool) -> String {
    let is_ours =
        is_of_cms || ["Vector-Handover", "RADIUS-Attribute", "RADIUS-Tunnel-Tags"].contains(&name);
    format!(
        "/// {name}, {number}.\n{}pub const {}",
        if is_ours { "#[doc(hidden)]\n" } else { "" },
        upper(name)
    )
}

fn upper(name: &str) -> String {
    let name = name.to_uppercase().replace('-', "_");
    match name.strip_prefix("3GPP") {
        Some(rest) => format!("TGPP{rest}"),
        None => name,
    }
}
