//! The answers that we make ourselves: RFC 6733 sections 6.2 and 7.

use super::{AvpDefinition, Dictionary};
use crate::diameter::name::Name;
use crate::diameter::{
    Avp, AvpFlags, AvpId, AvpWriter, Avps, Flags, Header, Malformed, MessageBuilder, avp,
    identifiers, result,
};

/// A longer AVP is blamed by its header alone, so that an answer never doubles its request.
const MAX_BLAMED_LEN: usize = 4096;

/// Who we are in the messages that we make.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub host: Name,
    pub realm: Name,
}

impl Origin {
    pub fn write(&self, out: &mut AvpWriter) {
        out.put(avp::ORIGIN_HOST, &self.host).put(avp::ORIGIN_REALM, &self.realm);
    }

    /// The start of a request for a new session.
    pub fn new_request(&self, command: u32, application: u32) -> MessageBuilder {
        let mut request = MessageBuilder::request(command, application);
        request.put(avp::SESSION_ID, &identifiers::session_id(&self.host));
        self.write(&mut request);
        request
    }
}

/// Why a request fails: its Result-Code, Error-Message and Failed-AVP.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub code: u32,
    pub reason: String,
    /// The rule that it is counted under, where it is a matter of policy.
    pub rule: Option<Box<str>>,
    /// The encoded members of Failed-AVP.
    pub(super) blamed: Vec<u8>,
}

impl Refusal {
    pub fn new(code: u32, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into(), rule: None, blamed: Vec::new() }
    }

    pub fn by_rule(code: u32, rule: &str, reason: impl std::fmt::Display) -> Self {
        Self { rule: Some(rule.into()), ..Self::new(code, format!("{reason} (rule: {rule})")) }
    }

    pub fn unsupported_command(header: &Header) -> Self {
        let Header { command, application, .. } = header;
        let reason = format!("command {command} of application {application} is not supported");
        Self::new(result::COMMAND_UNSUPPORTED, reason)
    }

    pub fn missing(id: AvpId, reason: &str) -> Self {
        Self::new(result::MISSING_AVP, reason).blame_example(id, true, 1)
    }

    #[inline]
    pub fn check_request_flags(header: &Header) -> Result<(), Self> {
        if header.flags.contains(Flags::ERROR) {
            return Err(Self::new(result::INVALID_HDR_BITS, "a request must not have the E flag"));
        }
        Ok(())
    }

    pub fn blame(self, avp: Avp<'_>) -> Self {
        // Agents on the way back may log an error answer.
        if Dictionary::builtin().avps.get(&avp.id()).is_some_and(|definition| definition.secret) {
            return self.blame_example(avp.id(), avp.is_mandatory(), 1);
        }
        if avp.encoded().len() > MAX_BLAMED_LEN {
            return self.blame_example(avp.id(), avp.is_mandatory(), 0);
        }
        self.blame_with(|out| out.copy(avp))
    }

    pub(super) fn blame_example(self, id: AvpId, mandatory: bool, zeros: usize) -> Self {
        self.blame_with(|out| out.put_data(id, mandatory, &vec![0; zeros]))
    }

    /// Shows where the blamed AVP was found: RFC 6733 section 7.5.
    pub(super) fn within(mut self, group: Avp<'_>) -> Self {
        match std::mem::take(&mut self.blamed) {
            members if members.is_empty() => self,
            members => {
                self.blame_with(|out| out.put_data(group.id(), group.is_mandatory(), &members))
            }
        }
    }

    fn blame_with(mut self, write: impl FnOnce(&mut AvpWriter) -> &mut AvpWriter) -> Self {
        let mut out = AvpWriter::new();
        write(&mut out);
        self.blamed.extend(out.into_bytes());
        self
    }

    pub fn write(&self, out: &mut AvpWriter) {
        out.put(avp::ERROR_MESSAGE, &self.reason);
        if !self.blamed.is_empty() {
            out.put(avp::FAILED_AVP, Avps::new(&self.blamed));
        }
    }
}

impl Dictionary {
    pub(crate) fn malformed(&self, error: Malformed) -> Refusal {
        let refusal = Refusal::new(error.result_code(), error.to_string());
        let Malformed::AvpLength { id, flags, .. } = error else { return refusal };
        refusal.blame_example(id, flags & AvpFlags::MANDATORY != 0, self.minimum_length(id))
    }

    /// The start of any answer to `request`, which need not be sound beyond its header:
    /// Session-Id, Result-Code, our origin, and what the answer's grammar repeats of the request.
    pub(crate) fn answer(&self, request: &[u8], origin: &Origin, code: u32) -> MessageBuilder {
        let (header, avps) = (Header::of(request), Avps::of_message(request));
        let mut answer = MessageBuilder::answer(header);
        let session = avps.first(avp::SESSION_ID.id());
        if let Some(session) = session {
            answer.put_data(session.id(), true, session.data());
        }
        answer.put(avp::RESULT_CODE, code);
        origin.write(&mut answer);

        let command = self.command(&header).filter(|command| {
            session.is_some() || command.answer.required().all(|id| id != avp::SESSION_ID.id())
        });
        match (code / 1000, command) {
            // Section 7.1.5 allows the E flag where the command's own grammar cannot be met.
            (3, _) | (5, None) => drop(answer.add_flags(Flags::ERROR)),
            (_, Some(command)) if command.proxiable => {
                for definition in command.repeated.iter().filter_map(|id| self.avps.get(id)) {
                    repeat(definition, avps, &header, &mut answer);
                }
            }
            _ => {}
        }
        answer
    }

    /// A whole error answer, Proxy-Info included.
    pub(crate) fn refuse(
        &self,
        request: &[u8],
        origin: &Origin,
        refusal: &Refusal,
    ) -> MessageBuilder {
        let mut answer = self.answer(request, origin, refusal.code);
        refusal.write(&mut answer);
        return_proxy_info(request, &mut answer);
        answer
    }
}

/// RFC 6733 section 6.2. One whose framing is broken would break the answer too.
pub(crate) fn return_proxy_info(request: &[u8], answer: &mut AvpWriter) {
    for members in Avps::of_message(request).get_all(avp::PROXY_INFO) {
        answer.put(avp::PROXY_INFO, members);
    }
}

/// Copies the request's value or, where that is what was wrong, puts a valid one in its place.
fn repeat(definition: &AvpDefinition, request: Avps<'_>, header: &Header, answer: &mut AvpWriter) {
    let id = definition.id;
    let given =
        request.first(id).map(|avp| avp.data()).filter(|data| definition.accepts(data).is_ok());
    let first_named = || definition.values.iter().map(|(_, number)| *number as u32).min();
    let stand_in: &[u8] =
        if [avp::AUTH_APPLICATION_ID.id(), avp::ACCT_APPLICATION_ID.id()].contains(&id) {
            &header.application.to_be_bytes()
        } else if let Some(data) = given {
            data
        } else if let Some(number) = first_named() {
            &number.to_be_bytes()
        } else {
            &vec![0; definition.data_type.minimum_length()]
        };
    answer.put_data(id, definition.sends_mandatory(), stand_in);
}
