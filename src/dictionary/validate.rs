//! Checks a request that we serve against its grammar: RFC 6733 section 7.1.

use super::{AvpDefinition, DataType, Dictionary, Grammar, MandatoryRule, Refusal};
use crate::diameter::kind::InvalidData;
use crate::diameter::{
    Avp, AvpFlags, AvpId, Avps, Flags, Header, Malformed, application, avp, command, result,
};

#[derive(Clone, Copy)]
pub(crate) struct Strictness {
    /// Counted over all levels.
    pub max_avps: usize,
    pub max_nesting: usize,
    /// Whether an M bit that contradicts the AVP's definition is an error.
    pub check_m_bit: bool,
}

impl Dictionary {
    /// Gives the first fault in `request`.
    pub(crate) fn validate(&self, request: &[u8], strictness: Strictness) -> Result<(), Refusal> {
        let header = Header::of(request);
        Refusal::check_request_flags(&header)?;
        let command = self.command(&header).ok_or_else(|| Refusal::unsupported_command(&header))?;
        if header.flags.contains(Flags::PROXIABLE) && !command.proxiable {
            let reason = format!("{}R is not proxiable, but has the P flag", command.short);
            return Err(Refusal::new(result::INVALID_HDR_BITS, reason));
        }
        let avps = Avps::of_message(request);
        Validator { dictionary: self, strictness, seen: 0 }.check_all(avps, &command.request, 0)?;
        if header.command == command::CAPABILITIES_EXCHANGE {
            return Ok(());
        }
        // RFC 6733 sections 6.8, 6.9 and 6.11.
        let ids = [avp::AUTH_APPLICATION_ID.id(), avp::ACCT_APPLICATION_ID.id()];
        // RFC 4004 section 4 ends its sessions under the common application.
        let ends_mobile_session = header.application == application::COMMON
            && matches!(header.command, command::SESSION_TERMINATION | command::ABORT_SESSION)
            && avps.get(avp::AUTH_APPLICATION_ID) == Some(application::MOBILE_IPV4);
        let expected =
            if ends_mobile_session { application::MOBILE_IPV4 } else { header.application }
                .to_be_bytes();
        let grouped = avps.get_all(avp::VENDOR_SPECIFIC_APPLICATION_ID).flat_map(Avps::iter);
        match avps
            .iter()
            .chain(grouped)
            .find(|avp| ids.contains(&avp.id()) && avp.data() != expected)
        {
            Some(avp) => {
                let (name, id) = (self.avp_name(avp.id()), header.application);
                let reason = format!("{name} differs from the header's application, {id}");
                Err(Refusal::new(result::INVALID_AVP_VALUE, reason).blame(avp))
            }
            None => Ok(()),
        }
    }

    /// Gives the first fault in a peer's answer. An error answer has a grammar of its own:
    /// RFC 6733 section 7.2.
    pub(crate) fn validate_answer(
        &self,
        answer: &[u8],
        strictness: Strictness,
    ) -> Result<(), String> {
        let header = Header::of(answer);
        let mut error_grammar = Grammar::default();
        error_grammar.extend("@error-answer", self)?;
        let command = self.command(&header).filter(|_| !header.flags.contains(Flags::ERROR));
        let grammar = command.map_or(&error_grammar, |command| &command.answer);
        let mut validator = Validator { dictionary: self, strictness, seen: 0 };
        validator.check_all(Avps::of_message(answer), grammar, 0).map_err(|refusal| refusal.reason)
    }

    /// 5005, with an example of the AVP.
    pub(crate) fn missing(&self, id: AvpId) -> Refusal {
        let mandatory = self.avps.get(&id).is_some_and(AvpDefinition::sends_mandatory);
        Refusal::new(result::MISSING_AVP, format!("{} is missing", self.avp_name(id)))
            .blame_example(id, mandatory, self.minimum_length(id))
    }

    pub(super) fn minimum_length(&self, id: AvpId) -> usize {
        self.avps.get(&id).map_or(0, |definition| definition.data_type.minimum_length())
    }
}

struct Validator<'a> {
    dictionary: &'a Dictionary,
    strictness: Strictness,
    seen: usize,
}

impl Validator<'_> {
    fn check_all(
        &mut self,
        avps: Avps<'_>,
        grammar: &Grammar,
        depth: usize,
    ) -> Result<(), Refusal> {
        let mut counts = vec![0; grammar.rules.len()];
        for avp in avps.checked() {
            let avp = avp.map_err(|error| self.dictionary.malformed(error))?;
            self.count_one()?;
            let refuse = |code, problem: &str| {
                let reason = format!("{} {problem}", self.dictionary.avp_name(avp.id()));
                Err(Refusal::new(code, reason).blame(avp))
            };
            if avp.flags() & AvpFlags::VENDOR != 0 && avp.id().vendor == 0 {
                return refuse(result::INVALID_AVP_BITS, "has the V bit with Vendor-ID 0");
            }
            let is_understood = |known: &&AvpDefinition| {
                known.standing != super::Standing::Unserved
                    || grammar.rules.iter().any(|rule| rule.avp == known.id)
            };
            let Some(definition) = self.dictionary.avps.get(&avp.id()).filter(is_understood) else {
                if avp.is_mandatory() {
                    return refuse(result::AVP_UNSUPPORTED, "is unknown and has the M bit");
                }
                continue;
            };
            let rule = grammar.rules.iter().zip(&mut counts).find(|(rule, _)| rule.avp == avp.id());
            match rule {
                None if grammar.allows_others => {}
                Some((rule, count)) if *count < rule.max => *count += 1,
                Some((rule, _)) if rule.max > 0 => {
                    return refuse(result::AVP_OCCURS_TOO_MANY_TIMES, "occurs too many times");
                }
                _ => return refuse(result::AVP_NOT_ALLOWED, "is not allowed here"),
            }
            self.check_one(avp, definition, depth)?;
        }
        self.check_presence(avps, grammar, &counts)
    }

    fn count_one(&mut self) -> Result<(), Refusal> {
        self.seen += 1;
        match self.strictness.max_avps {
            limit if self.seen > limit => {
                Err(self.dictionary.malformed(Malformed::TooManyAvps(limit)))
            }
            _ => Ok(()),
        }
    }

    fn check_presence(
        &self,
        avps: Avps<'_>,
        grammar: &Grammar,
        counts: &[u32],
    ) -> Result<(), Refusal> {
        let mut leading = avps.iter();
        for (rule, &count) in grammar.rules.iter().zip(counts) {
            if count < rule.min {
                return Err(self.dictionary.missing(rule.avp));
            }
            if rule.fixed && leading.by_ref().take(count as usize).any(|avp| avp.id() != rule.avp) {
                let reason = format!("{} must come first", self.dictionary.avp_name(rule.avp));
                return Err(Refusal { reason, ..self.dictionary.missing(rule.avp) });
            }
        }
        Ok(())
    }

    fn check_one(
        &mut self,
        avp: Avp<'_>,
        definition: &AvpDefinition,
        depth: usize,
    ) -> Result<(), Refusal> {
        let name = &definition.name;
        let refuse = |code, reason| Err(Refusal::new(code, reason).blame(avp));
        match (definition.m, avp.is_mandatory()) {
            _ if !self.strictness.check_m_bit => {}
            (MandatoryRule::Always, false) => {
                return refuse(result::INVALID_AVP_BITS, format!("{name} must have the M bit"));
            }
            (MandatoryRule::Never, true) => {
                return refuse(result::INVALID_AVP_BITS, format!("{name} must not have the M bit"));
            }
            _ => {}
        }
        if definition.data_type == DataType::Grouped {
            return self.check_group(avp, definition, depth);
        }
        match definition.accepts(avp.data()) {
            Ok(()) => Ok(()),
            Err(error @ InvalidData::Length) => {
                refuse(result::INVALID_AVP_LENGTH, format!("{name}: {error}"))
            }
            Err(error) => refuse(result::INVALID_AVP_VALUE, format!("{name}: {error}")),
        }
    }

    fn check_group(
        &mut self,
        group: Avp<'_>,
        definition: &AvpDefinition,
        depth: usize,
    ) -> Result<(), Refusal> {
        // What it holds is faulty by definition.
        if group.id() == avp::FAILED_AVP.id() {
            return Ok(());
        }
        let limit = self.strictness.max_nesting;
        if depth >= limit {
            let reason = format!("groups are nested more than {limit} deep");
            return Err(Refusal::new(result::UNABLE_TO_COMPLY, reason));
        }
        let members = Avps::new(group.data());
        self.check_all(members, &definition.members, depth + 1)
            .and_then(|()| self.check_one_application(group.id(), members))
            .map_err(|refusal| refusal.within(group))
    }

    /// RFC 6733 section 6.11 asks for what its grammar cannot say: exactly one of the two ids.
    fn check_one_application(&self, group: AvpId, members: Avps<'_>) -> Result<(), Refusal> {
        if group != avp::VENDOR_SPECIFIC_APPLICATION_ID.id() {
            return Ok(());
        }
        let (auth, acct) = (avp::AUTH_APPLICATION_ID.id(), avp::ACCT_APPLICATION_ID.id());
        let reason = "Vendor-Specific-Application-Id must hold exactly one application id";
        match (members.first(auth), members.first(acct)) {
            (None, None) => Err(Refusal::new(result::MISSING_AVP, reason)
                .blame_example(auth, true, 4)
                .blame_example(acct, true, 4)),
            (Some(auth), Some(acct)) => {
                Err(Refusal::new(result::AVP_OCCURS_TOO_MANY_TIMES, reason).blame(auth).blame(acct))
            }
            _ => Ok(()),
        }
    }
}
