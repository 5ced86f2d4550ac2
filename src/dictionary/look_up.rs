//! All that a name or a number stands for.

use serde_json::{Value as Json, json};

use super::grammar::Rule;
use super::{AvpDefinition, Dictionary, Grammar};
use crate::diameter::avp;

impl Dictionary {
    /// `wanted` is a name, a code or `vendor:code`.
    pub(crate) fn look_up(&self, wanted: &str) -> Result<Vec<Json>, String> {
        let (vendor, code) =
            wanted.split_once(':').map_or((None, wanted), |(vendor, code)| (Some(vendor), code));
        let (vendor, code) =
            (vendor.map(|vendor| vendor.parse::<u32>().ok()), code.parse::<u32>().ok());
        let is_named = |name: &str| name.eq_ignore_ascii_case(wanted);
        let is_it = |known: &AvpDefinition| {
            is_named(&known.name)
                || code == Some(known.id.code)
                    && vendor.is_none_or(|vendor| vendor == Some(known.id.vendor))
        };
        let (alias, bare) =
            (self.avp_names.get(&wanted.to_lowercase()), code.filter(|_| vendor.is_none()));
        let avps = self.avps.values().filter(|known| is_it(known) || alias == Some(&known.id));
        let is_twin = |known: &AvpDefinition| {
            self.avps.get(&known.id).is_some_and(|twin| twin.name == known.name)
        };
        let attributes = self.attributes.values().filter(|known| is_it(known) && !is_twin(known));
        let mut definitions: Vec<_> = avps
            .map(|known| ("avp", known))
            .chain(attributes.map(|known| ("attribute", known)))
            .collect();
        definitions
            .sort_by_key(|(kind, known)| (known.id.vendor, known.id.code, *kind, &known.name));
        let mut found: Vec<_> = definitions
            .into_iter()
            .map(|(kind, known)| self.definition_as_json(kind, known))
            .collect();

        let command = self.command_code(wanted).ok();
        for known in self.commands.iter().filter(|known| Some(known.code) == command) {
            found.push(json!({
                "kind": "command", "name": known.name, "code": known.code, "application": known.application,
                "request": self.rules_of(&known.request), "answer": self.rules_of(&known.answer),
            }));
        }
        let named = command
            .filter(|code| self.commands.iter().all(|known| known.code != *code))
            .and_then(|code| self.command_names.get_key_value(&code));
        found.extend(
            named.map(|(code, name)| json!({ "kind": "command", "name": name, "code": code })),
        );
        let applications =
            self.applications.iter().filter(|(name, id)| is_named(name) || bare == Some(*id));
        found.extend(
            applications
                .map(|(name, id)| json!({ "kind": "application", "name": name, "code": id })),
        );
        for key in [avp::RESULT_CODE, avp::EXPERIMENTAL_RESULT_CODE] {
            let mut results = self.avps.get(&key.id()).into_iter().flat_map(|known| &known.values);
            let result = results
                .find(|(name, number)| is_named(name) || bare.map(i64::from) == Some(*number));
            found.extend(result.map(|(name, code)| json!({ "kind": "value", "name": name, "code": code, "of": self.avp_name(key.id()) })));
        }
        match code {
            _ if !found.is_empty() => Ok(found),
            Some(_) => Err(format!("nothing has the code {wanted}")),
            None => self.avp_named(wanted).map(|_| found),
        }
    }

    fn definition_as_json(&self, kind: &str, known: &AvpDefinition) -> Json {
        let mut values: Vec<_> = known
            .values
            .iter()
            .filter(|(name, number)| known.value_name(*number) == Some(name))
            .collect();
        values.sort_by_key(|(_, number)| *number);
        values.dedup();
        let values: Vec<_> =
            values.iter().map(|(name, number)| format!("{name} = {number}")).collect();
        let members =
            if known.members.rules.is_empty() { Vec::new() } else { self.rules_of(&known.members) };
        json!({
            "kind": kind, "name": known.name, "code": known.id.code, "vendor": known.id.vendor, "type": known.data_type,
            "m": (kind == "avp").then_some(known.m), "secret": known.secret, "values": values, "members": members, "file": &*known.file,
        })
    }

    /// Without those that forbid.
    fn rules_of(&self, grammar: &Grammar) -> Vec<String> {
        let rule = |&Rule { avp, fixed, min, max }: &Rule| {
            let [open, close] = if fixed {
                ['<', '>']
            } else if min > 0 {
                ['{', '}']
            } else {
                ['[', ']']
            };
            let bound = |count: u32, absent| {
                if count == absent { String::new() } else { count.to_string() }
            };
            let times = if max == 1 {
                String::new()
            } else {
                format!("{}*{}", bound(min, 0), bound(max, u32::MAX))
            };
            format!("{times}{open}{}{close}", self.avp_name(avp))
        };
        let rules = grammar.rules.iter().filter(|rule| rule.max > 0).map(rule);
        rules.chain(grammar.allows_others.then(|| "*[AVP]".to_owned())).collect()
    }
}
