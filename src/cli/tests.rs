//! Holds README.md and docs/ to the code.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser};
use regex::Regex;

use super::Cli;
use crate::config::Settings;

fn files_in(folder: &str, extension: &str) -> Vec<(PathBuf, String)> {
    let (mut waiting, mut files) = (vec![PathBuf::from(folder)], Vec::new());
    while let Some(path) = waiting.pop() {
        if path.is_dir() {
            waiting.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|found| found == extension) {
            files.push((path.clone(), std::fs::read_to_string(path).unwrap()));
        }
    }
    files
}

fn pages() -> Vec<(PathBuf, String)> {
    [files_in("README.md", "md"), files_in("docs", "md")].concat()
}

fn captured<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
    let pattern = Regex::new(pattern).unwrap();
    pattern.captures_iter(text).map(|found| found.get(1).unwrap().as_str()).collect()
}

#[test]
fn each_command_in_the_manual_is_one_that_we_take_and_each_that_we_take_is_there() {
    let mut count = 0;
    for (path, text) in pages() {
        for block in captured(r"(?s)```sh\n(.*?)```", &text) {
            for line in captured(
                r"(?m)(?:^|[|;] (?:do )?|sudo -u caliper )(caliper [^|;&#>\n]*)",
                &block.replace("\\\n", ""),
            ) {
                let words = captured(r#"('[^']*'|"[^"]*"|\S+)"#, line);
                let words = words
                    .iter()
                    .map(|word| word.trim_matches(['\'', '"']).replace("$role", "home"));
                let error = Cli::try_parse_from(words).err().filter(|error| error.use_stderr());
                assert!(error.is_none(), "{}: {line}\n{}", path.display(), error.unwrap());
                count += 1;
            }
        }
    }
    assert!(count > 50, "{count}");
    let listed = captured(r"`([a-z]+)", include_str!("../../docs/commands.md"));
    for command in Cli::command().get_subcommands() {
        assert!(listed.contains(&command.get_name()), "{}", command.get_name());
    }
}

#[test]
fn each_configuration_in_the_manual_has_only_keys_and_values_that_we_take() {
    let mut count = 0;
    for (path, text) in pages().into_iter().filter(|(path, _)| !path.ends_with("dictionaries.md")) {
        for block in captured(r"(?s)```toml\n(.*?)```", &text) {
            let mut table: toml::Table =
                block.parse().unwrap_or_else(|error| panic!("{}: {error}", path.display()));
            let node =
                table.entry("node").or_insert(toml::Table::new().into()).as_table_mut().unwrap();
            for key in ["identity", "realm"] {
                node.entry(key).or_insert("a.example".into());
            }
            let error = toml::from_str::<Settings>(&table.to_string()).err();
            assert!(error.is_none(), "{}: {}", path.display(), error.unwrap());
            count += 1;
        }
    }
    assert!(count > 20, "{count}");
}

#[test]
fn each_decision_and_table_of_the_threat_model_names_tests_that_exist() {
    let code = [files_in("src", "rs"), files_in("tests", "rs")].concat();
    let tests: BTreeSet<_> =
        code.iter().flat_map(|(_, text)| captured(r"#\[test\]\s+fn (\w+)\(", text)).collect();
    let model = include_str!("../../docs/threat-model.md");
    let tables = captured(r"(?m)\| Tests \|\n\| ---.*\n((?:\|.*\n)+)", model);
    assert!(tables.len() >= 2);
    for row in tables.into_iter().flat_map(str::lines) {
        let named = captured(r"`([^`]*)`", row.rsplit('|').nth(1).unwrap());
        assert!(!named.is_empty(), "no test is named for {row}");
        for name in named {
            assert!(tests.contains(name), "there is no test {name}");
        }
    }
}

/// Those of the types that refuse unknown keys, which the settings all do.
fn keys_in_the_code() -> BTreeSet<String> {
    let of_other_files = ["src/dictionary", "src/pki", "src/admin", "src/trace"];
    let mut keys = BTreeSet::new();
    for (_, code) in files_in("src", "rs").iter().filter(|(path, _)| {
        !of_other_files.iter().any(|folder| path.starts_with(folder)) && !path.ends_with("rig.rs")
    }) {
        for fields in captured(r"(?s)deny_unknown_fields\)\]\n[^{;]*\{\n(.*?)\n\}", code) {
            for field in fields.split_inclusive(",\n").filter(|field| !field.contains("serde(skip"))
            {
                let renamed = captured(r#"rename = "(\w+)""#, field);
                keys.extend(
                    renamed
                        .into_iter()
                        .chain(captured(r"(?m)^    (?:pub\S* )?(\w+): ", field))
                        .take(1)
                        .map(str::to_owned),
                );
            }
        }
    }
    keys
}

#[test]
fn the_configuration_reference_has_every_key_and_no_other() {
    let (reference, keys) = (include_str!("../../docs/configuration.md"), keys_in_the_code());
    let words_in = |spans: Vec<&str>| -> BTreeSet<_> {
        spans
            .iter()
            .flat_map(|span| captured(r"([a-z_][a-z_0-9]*)", span))
            .map(str::to_owned)
            .collect()
    };
    // The reference leaves a proxy's rules to their own page.
    let text = [reference, include_str!("../../docs/proxy.md")].concat();
    let named =
        words_in([captured("`([^`\n]+)`", &text), captured(r"(?m)^##+ (.*\[.*)", &text)].concat());
    assert_eq!(
        keys.difference(&named).collect::<Vec<_>>(),
        [""; 0],
        "these are not in the reference"
    );
    let first_cells = captured(r"(?m)^\| (`[^|]*) \|", reference).concat();
    let rows = words_in(captured("`([^`]+)`", &first_cells));
    assert_eq!(rows.difference(&keys).collect::<Vec<_>>(), [""; 0], "these are not in the code");
}

#[test]
fn each_link_in_the_manual_leads_somewhere() {
    let anchor = |heading: &str| {
        heading
            .to_lowercase()
            .replace(' ', "-")
            .replace(|found: char| !found.is_alphanumeric() && !"-_".contains(found), "")
    };
    for (path, text) in pages() {
        for link in captured(r"\]\(([^):]+)\)", &text) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.parent().unwrap_or(Path::new("")).join(file)
            };
            let has_section = || {
                let page = std::fs::read_to_string(&target).unwrap();
                captured(r"(?m)^#+ (.*)", &page)
                    .into_iter()
                    .any(|heading| anchor(heading) == section)
            };
            assert!(
                target.exists() && (section.is_empty() || has_section()),
                "{}: {link}",
                path.display()
            );
        }
    }
}
