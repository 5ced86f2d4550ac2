//! Which AVPs a command or a group may hold: RFC 6733 sections 3.2 and 4.4.

use super::Dictionary;
use crate::diameter::AvpId;

const MAX_FRAGMENT_DEPTH: usize = 8;
/// Bounds what fragments that repeat each other can expand to.
const MAX_WORDS: usize = 10_000;

#[derive(Clone, Default)]
pub(super) struct Grammar {
    pub rules: Vec<Rule>,
    /// Whether it has `*[AVP]`.
    pub allows_others: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Rule {
    pub avp: AvpId,
    /// Written `<Name>`: such AVPs come first, in the order of their rules.
    pub fixed: bool,
    pub min: u32,
    pub max: u32,
}

impl Grammar {
    /// Adds the rules in `text`. A later rule for an AVP replaces an earlier one.
    pub fn extend(&mut self, text: &str, dictionary: &Dictionary) -> Result<(), String> {
        self.expand(text, dictionary, 0, &mut 0)
    }

    fn expand(
        &mut self,
        text: &str,
        dictionary: &Dictionary,
        depth: usize,
        words: &mut usize,
    ) -> Result<(), String> {
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            *words += 1;
            if depth > MAX_FRAGMENT_DEPTH || *words > MAX_WORDS {
                return Err("its fragments refer to themselves or expand too far".to_owned());
            }
            if let Some(reference) = rest.strip_prefix('@') {
                let name = reference.split(char::is_whitespace).next().unwrap_or_default();
                let fragment = dictionary.fragments.get(name);
                let fragment = fragment.ok_or(format!("there is no fragment {name:?}"))?;
                self.expand(fragment, dictionary, depth + 1, words)?;
                rest = &reference[name.len()..];
            } else {
                let end = rest.find(['>', '}', ']']).map_or(rest.len(), |at| at + 1);
                self.add_rule(&rest[..end], dictionary)?;
                rest = &rest[end..];
            }
            rest = rest.trim_start();
        }
        Ok(())
    }

    fn add_rule(&mut self, text: &str, dictionary: &Dictionary) -> Result<(), String> {
        let unreadable =
            || format!("{text:?} is not a rule such as {{Name}}, [Name] or 1*{{Name}}");
        let (qualifier, open, name) = ["<>", "{}", "[]"]
            .into_iter()
            .find_map(|pair| {
                let (qualifier, rest) = text.split_once(&pair[..1])?;
                Some((qualifier.trim(), &pair[..1], rest.strip_suffix(&pair[1..])?.trim()))
            })
            .ok_or_else(unreadable)?;
        let number = |digits: &str, absent| match digits {
            "" => Ok(absent),
            digits => digits.parse().map_err(|_| unreadable()),
        };
        let (min, max) = match qualifier.split_once('*') {
            Some((min, max)) => (number(min, u32::from(open == "{"))?, number(max, u32::MAX)?),
            None if qualifier.is_empty() => (u32::from(open != "["), 1),
            None => return Err(unreadable()),
        };
        if min > max {
            return Err(format!("{text:?} asks for more than it allows"));
        }
        if name == "AVP" {
            self.allows_others = true;
            return Ok(());
        }
        let rule = Rule { avp: dictionary.avp_named(name)?.id, fixed: open == "<", min, max };
        match self.rules.iter_mut().find(|earlier| earlier.avp == rule.avp) {
            Some(earlier) => *earlier = rule,
            None => self.rules.push(rule),
        }
        Ok(())
    }

    pub fn required(&self) -> impl Iterator<Item = AvpId> {
        self.rules.iter().filter(|rule| rule.min > 0).map(|rule| rule.avp)
    }
}
