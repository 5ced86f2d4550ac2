//! Why a session ended, and why a request failed, in both protocols' numbers.

use crate::diameter::result;
use crate::diameter::values::termination_cause::{
    ADMINISTRATIVE, AUTH_EXPIRED, BAD_ANSWER, LINK_BROKEN, LOGOUT, SERVICE_NOT_PROVIDED,
    SESSION_TIMEOUT, USER_MOVED,
};
use crate::radius::codes::cause::OTHER_PROXY_ERROR;

/// RFC 4005 section 9.3.5.
const TERMINATION_SHIFT: i32 = 10;

/// Error-Cause and Result-Code: RFC 5176 section 4. Of two causes for one result, the first is sent.
const ERROR_CAUSES: [(u32, u32); 16] = [
    (201, result::SUCCESS),
    (202, result::LIMITED_SUCCESS),
    (401, result::AVP_UNSUPPORTED),
    (402, result::MISSING_AVP),
    (403, result::REALM_NOT_SERVED),
    (505, result::UNABLE_TO_COMPLY),
    (404, result::UNABLE_TO_COMPLY),
    (405, result::COMMAND_UNSUPPORTED),
    (406, result::APPLICATION_UNSUPPORTED),
    (407, result::INVALID_AVP_VALUE),
    (501, result::AUTHORIZATION_REJECTED),
    (502, result::UNABLE_TO_DELIVER),
    (503, result::UNKNOWN_SESSION_ID),
    (504, result::AUTHORIZATION_REJECTED),
    (506, result::RESOURCES_EXCEEDED),
    // As RFC 4005 section 9.2.1 has it, since a new request is yet to come.
    (507, result::LIMITED_SUCCESS),
];

pub(crate) fn termination_cause(radius: u32) -> Option<i32> {
    i32::try_from(radius).ok().filter(|cause| *cause > 0)?.checked_add(TERMINATION_SHIFT)
}

/// Diameter's own causes get the nearest of RFC 2866 section 5.10.
pub(super) fn acct_terminate_cause(diameter: i32) -> Option<u32> {
    match diameter {
        LOGOUT => Some(1),
        LINK_BROKEN | USER_MOVED => Some(2),
        AUTH_EXPIRED | SESSION_TIMEOUT => Some(5),
        ADMINISTRATIVE => Some(6),
        BAD_ANSWER => Some(9),
        SERVICE_NOT_PROVIDED => Some(15),
        ..=TERMINATION_SHIFT => None,
        _ => Some((diameter - TERMINATION_SHIFT) as u32),
    }
}

/// For a NAK.
pub(crate) fn result_of_error_cause(cause: Option<u32>) -> u32 {
    let known = ERROR_CAUSES.iter().find(|(known, _)| Some(*known) == cause);
    known.map_or(result::UNABLE_TO_COMPLY, |(_, code)| *code)
}

/// For an answer that is no success.
pub(crate) fn error_cause_of(result: u32) -> u32 {
    let known = ERROR_CAUSES.iter().find(|(_, known)| *known == result);
    known.map_or(OTHER_PROXY_ERROR, |(cause, _)| *cause)
}
