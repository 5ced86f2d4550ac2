//! Turns a rule's names and values into ids, bytes and automata, once, at load.

use regex::bytes::{Regex, RegexBuilder};

use super::settings::{ConditionSettings, Direction, RewriteSettings, RuleSettings, Scalar};
use super::{Condition, Edit, Ending, Rule, Test};
use crate::diameter::kind::{Kind, Unsigned32};
use crate::dictionary::{AvpPath, Dictionary, Refusal};
use crate::peer::ApplicationId;

const MAX_REGEX_SIZE: usize = 1 << 20;

/// The key of the rule that is at fault, and how.
pub(crate) type Fault = (&'static str, String);

fn at<T>(key: &'static str, outcome: Result<T, String>) -> Result<T, Fault> {
    outcome.map_err(|problem| (key, problem))
}

impl Rule {
    pub(super) fn compile(
        settings: &RuleSettings,
        name: String,
        dictionary: &Dictionary,
    ) -> Result<Self, Fault> {
        let application =
            settings.application.as_ref().map(|text| ApplicationId::parse(&text.0, dictionary));
        let command = settings.command.as_ref().map(|text| dictionary.command_code(&text.0));
        let rule = Self {
            is_named: settings.name.is_some(),
            peer: settings.peer.clone(),
            application: at("application", application.transpose())?
                .map(|application| application.id),
            command: at("command", command.transpose())?,
            conditions: at(
                "when",
                settings.when.iter().map(|when| condition(when, dictionary)).collect(),
            )?,
            edits: edits(settings, dictionary)?,
            ending: ending(settings, &name, dictionary)?,
            name,
        };
        if rule.edits.is_empty() && matches!(rule.ending, Ending::None) {
            return Err((
                "name",
                "it does nothing: give it set, add, remove, rewrite, peers or reject".to_owned(),
            ));
        }
        Ok(rule)
    }
}

fn condition(settings: &ConditionSettings, dictionary: &Dictionary) -> Result<Condition, String> {
    let ConditionSettings { avp, equal, prefix, regex, present } = settings;
    let path = dictionary.path(avp)?;
    let test = match (equal, prefix, regex, present) {
        (Some(value), None, None, None) => Test::Equal(path.encode(&value.0)?),
        (None, Some(prefix), None, None) => {
            Test::Prefix(text_only(&path, avp).map(|()| prefix.clone().into_bytes())?)
        }
        (None, None, Some(regex), None) => Test::Regex(automaton(regex, &path, avp)?),
        (None, None, None, Some(_)) => Test::Present,
        _ => {
            return Err(format!(
                "the condition on {avp} needs exactly one of equal, prefix, regex and present"
            ));
        }
    };
    Ok(Condition {
        ignores_case: path.ignores_case(),
        path: path.steps,
        test,
        wanted: present.unwrap_or(true),
    })
}

fn text_only(path: &AvpPath, name: &str) -> Result<(), String> {
    if path.is_text() {
        Ok(())
    } else {
        Err(format!("{name} is not text, so only equal and present apply to it"))
    }
}

fn automaton(regex: &str, path: &AvpPath, name: &str) -> Result<Regex, String> {
    text_only(path, name)?;
    let built = RegexBuilder::new(regex)
        .case_insensitive(path.ignores_case())
        .size_limit(MAX_REGEX_SIZE)
        .build();
    built.map_err(|error| {
        format!(
            "the regex for {name} is wrong: {}",
            error.to_string().lines().last().unwrap_or_default()
        )
    })
}

fn edits(settings: &RuleSettings, dictionary: &Dictionary) -> Result<Vec<Edit>, Fault> {
    let valued = |(name, value): (&String, &Scalar)| {
        let path = dictionary.path(name)?;
        Ok((path.encode(&value.0)?, path.steps))
    };
    let rewrite = |RewriteSettings { avp, regex, with }: &RewriteSettings| {
        let path = dictionary.path(avp)?;
        Ok(Edit::Rewrite {
            regex: automaton(regex, &path, avp)?,
            path: path.steps,
            with: with.clone().into_bytes(),
        })
    };
    let removals = settings
        .remove
        .iter()
        .map(|name| at("remove", dictionary.path(name)).map(|path| Edit::Remove(path.steps)));
    let rewrites = settings.rewrite.iter().map(|settings| at("rewrite", rewrite(settings)));
    let sets = settings
        .set
        .iter()
        .map(|entry| at("set", valued(entry)).map(|(data, path)| Edit::Set(path, data)));
    let adds = settings
        .add
        .iter()
        .map(|entry| at("add", valued(entry)).map(|(data, path)| Edit::Add(path, data)));
    removals.chain(rewrites).chain(sets).chain(adds).collect()
}

fn ending(settings: &RuleSettings, name: &str, dictionary: &Dictionary) -> Result<Ending, Fault> {
    let wrong = |key, problem: &str| Err((key, problem.to_owned()));
    match (&settings.reject, &settings.peers[..]) {
        (None, _) if settings.message.is_some() => wrong("message", "message goes with reject"),
        (Some(_), [_, ..]) => wrong("reject", "it cannot both reject and name peers"),
        (None, [_, ..]) if settings.on == Direction::Answer => {
            wrong("peers", "an answer goes back the way that its request came")
        }
        (None, []) => Ok(Ending::None),
        (None, _) => Ok(Ending::Peers),
        (Some(code), []) => {
            let data =
                at("reject", dictionary.path("Result-Code").and_then(|path| path.encode(&code.0)))?;
            match Unsigned32::decode(&data) {
                Ok(code @ 3000..6000) => {
                    let reason = settings.message.as_deref().unwrap_or("refused by policy");
                    Ok(Ending::Reject(Refusal::by_rule(code, name, reason)))
                }
                _ => wrong("reject", "reject takes an error code, from 3000 to 5999"),
            }
        }
    }
}
