//! What an answer is held to.

use serde::Serialize;

use crate::diameter::{AvpId, Flags, Message, avp};
use crate::dictionary::{Dictionary, Strictness};
use crate::peer::Limits;
use crate::text::Printable;

/// How firmly the RFC asks for what a check looks at.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Must,
    Should,
}

pub(super) enum Miss {
    /// At the check's own level.
    Wrong(String),
    /// Not what was expected, but the RFC can be read to allow it.
    Doubtful(String),
    /// The node can no longer be reached, which fails the run.
    Lost(String),
    /// The check does not apply, or could not be made.
    Skipped(String),
}

impl From<anyhow::Error> for Miss {
    fn from(error: anyhow::Error) -> Self {
        Self::Wrong(format!("{error:#}"))
    }
}

/// On a pass, what was seen.
pub(super) type Outcome = Result<String, Miss>;

pub(super) fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), Miss> {
    if holds { Ok(()) } else { Err(Miss::Wrong(otherwise.into())) }
}

/// The result, and the Error-Message if there is one.
pub(super) fn describe(answer: &Message) -> String {
    let result = answer
        .result_code()
        .map_or("no result code".to_owned(), |code| Dictionary::builtin().result_name(code));
    match answer.avps().first(avp::ERROR_MESSAGE.id()) {
        Some(text) => format!("{result} ({})", Printable::of(text.data())),
        None => result,
    }
}

/// The answer has one of these codes, and the E flag as section 7.1 has it for that code.
pub(super) fn has_code(answer: &Message, codes: &[u32]) -> Outcome {
    let Some(code) = answer.result_code().filter(|code| codes.contains(code)) else {
        let expected: Vec<_> = codes.iter().map(u32::to_string).collect();
        return Err(Miss::Wrong(format!(
            "expected {}, got {}",
            expected.join(" or "),
            describe(answer)
        )));
    };
    let (name, flagged) =
        (Dictionary::builtin().result_name(code), answer.header().flags.contains(Flags::ERROR));
    require(flagged || code / 1000 != 3, format!("{name} lacks the E flag"))?;
    require(!flagged || matches!(code / 1000, 3 | 5), format!("{name} has the E flag"))?;
    Ok(name)
}

/// For a request that may be wrong in more ways than one. Section 7 leaves it to the node which
/// error it reports.
pub(super) fn has_code_or_another_error(answer: &Message, codes: &[u32]) -> Outcome {
    match (has_code(answer, codes), answer.result_code()) {
        (Err(Miss::Wrong(detail)), Some(code @ 3000..)) if !codes.contains(&code) => {
            Err(Miss::Doubtful(detail))
        }
        (outcome, _) => outcome,
    }
}

/// The answer has this code, and its Failed-AVP holds that AVP.
pub(super) fn blames(answer: &Message, code: u32, id: AvpId) -> Outcome {
    let name = has_code(answer, &[code])?;
    // The blamed AVP may itself be badly framed, so only its code is read.
    let mut failed = answer.avps().with_id(avp::FAILED_AVP.id()).peekable();
    require(failed.peek().is_some(), format!("{name} has no Failed-AVP"))?;
    require(
        failed.any(|failed| failed.data().starts_with(&id.code.to_be_bytes())),
        format!("the Failed-AVP of {name} does not hold AVP {id}"),
    )?;
    Ok(format!("{name} with Failed-AVP"))
}

pub(super) fn strictness(check_m_bit: bool) -> Strictness {
    let Limits { avps, nesting, .. } = Limits::default();
    Strictness { max_avps: avps, max_nesting: nesting, check_m_bit }
}

/// The answer meets its grammar and the flag rules of its AVPs.
pub(super) fn is_well_formed(answer: &Message) -> Result<(), Miss> {
    Dictionary::builtin().validate_answer(answer.as_bytes(), strictness(true)).map_err(Miss::Wrong)
}
