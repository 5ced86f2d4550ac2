//! The rules for `[[member]]`.

use std::collections::{HashMap, HashSet};

use super::{Problem, Settings, hint, require};
use crate::diameter::name::{Pattern, is_host_name};
use crate::policy::MemberSettings;

impl Settings {
    pub(super) fn check_members(&self) -> Result<(), Problem> {
        let mut names = HashSet::new();
        for (index, MemberSettings { name, .. }) in self.members.iter().enumerate() {
            let at = format!("member.{index}.name");
            let is_plain = !name.is_empty()
                && name.len() <= 64
                && name != "*"
                && name.trim() == name
                && !name.contains(char::is_control);
            require(
                is_plain,
                &at,
                format!("{name:?} cannot be a member's name; use up to 64 printable characters"),
            )?;
            require(names.insert(&**name), &at, format!("[[member]] {name} is there twice"))?;
        }
        let (mut realms, mut hosts) = (HashMap::new(), HashMap::new());
        for (index, member) in self.members.iter().enumerate() {
            let (name, at) = (&member.name, |key: &str| format!("member.{index}.{key}"));
            require(
                !member.realms.is_empty(),
                at("realms"),
                format!("member {name} has no realms"),
            )?;
            claim(&mut realms, name, &member.realms, at("realms"))?;
            claim(&mut hosts, name, &member.peers, at("peers"))?;
            claim(&mut hosts, name, &member.hosts, at("hosts"))?;
            let can_hide = member.hide_with_key.is_none()
                || member.realms[0].exact().is_some_and(is_host_name);
            require(
                can_hide,
                at("hide_with_key"),
                "aliases lie in a member's first realm, so that cannot be a wildcard",
            )?;
            for (position, terms) in member.roams_with.iter().enumerate() {
                let (partner, at) = (&*terms.member, at(&format!("roams_with.{position}")));
                if partner != "*" && !names.contains(partner) {
                    let hint = hint(partner, self.members.iter().map(|member| &*member.name));
                    require(
                        false,
                        &at,
                        format!(
                            "member {name} roams with {partner:?}, which is no [[member]]{hint}"
                        ),
                    )?;
                }
                let is_ordered =
                    terms.from.zip(terms.until).is_none_or(|(from, until)| from < until);
                require(
                    is_ordered,
                    &at,
                    format!("the agreement of {name} with {partner} ends before it starts"),
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn member_warnings(&self) -> Vec<String> {
        let offers = self.members.iter().flat_map(|member| {
            member.roams_with.iter().map(|terms| (&*member.name, &*terms.member))
        });
        let all: HashSet<_> = offers.clone().collect();
        let one_sided = offers.filter(|&(by, to)| {
            to != "*" && by != to && !all.contains(&(to, by)) && !all.contains(&(to, "*"))
        });
        let one_sided = one_sided.map(|(by, to)| {
            format!("{by} roams with {to}, but {to} does not list {by}, so there is no agreement")
        });

        let membership = MemberSettings::index_of_peers(&self.members);
        let has_member = |peer: &Pattern| {
            membership.find(peer.as_str().as_bytes(), |member| *member).is_some()
                || self
                    .members
                    .iter()
                    .flat_map(|member| &member.peers)
                    .any(|named| peer.matches(named.as_str()))
        };
        let outsiders = self
            .all_peers()
            .into_iter()
            .map(|peer| peer.identity())
            .filter(|peer| !self.members.is_empty() && !has_member(peer));
        outsiders.map(|peer| format!("[[peer]] {peer} is among no member's peers, so it can neither send nor be sent requests")).chain(one_sided).collect()
    }
}

fn claim<'a>(
    owners: &mut HashMap<&'a Pattern, &'a str>,
    member: &'a str,
    patterns: &'a [Pattern],
    at: String,
) -> Result<(), Problem> {
    patterns.iter().try_for_each(|pattern| {
        let owner = *owners.entry(pattern).or_insert(member);
        require(
            owner == member,
            &at,
            format!("{pattern} cannot belong to both {owner} and {member}"),
        )
    })
}
