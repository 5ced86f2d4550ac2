//! The list of checks, and those that run on an open link. Sections are RFC 6733's.

use std::pin::Pin;
use std::time::{Duration, Instant};

use super::handshakes;
use super::judge::Level::{self, Must, Should};
use super::judge::{
    Miss, Outcome, blames, describe, has_code, has_code_or_another_error, is_well_formed, require,
    strictness,
};
use super::session::{NOWHERE, Session};
use crate::diameter::values::disconnect_cause;
use crate::diameter::{
    AvpId, Flags, Header, Message, MessageBuilder, application, avp, command, patch, result,
};
use crate::dictionary::Dictionary;
use crate::transport::Protocol;

/// The enterprise number that is reserved for documentation, so no node knows this AVP.
const UNKNOWN_AVP: AvpId = AvpId { code: 1, vendor: 32_473 };
/// Reserved for experiments: section 11.2.1.
const UNKNOWN_COMMAND: u32 = 0xff_fffe;
pub(super) const UNKNOWN_APPLICATION: u32 = 0xffff_ff00;
const PIECE_GAP: Duration = Duration::from_millis(50);

pub(super) struct Check {
    pub name: &'static str,
    pub section: &'static str,
    pub level: Level,
    pub what: &'static str,
    pub run: for<'a> fn(&'a mut Session) -> Pin<Box<dyn Future<Output = Outcome> + 'a>>,
}

macro_rules! checks {
    ($($name:literal, $section:literal, $level:ident, $run:path, $what:literal;)*) => {
        &[$(Check { name: $name, section: $section, level: $level, what: $what, run: |session| Box::pin($run(session)) }),*]
    };
}

/// Those that may cost the link come late, since many nodes are slow to trust a new one.
pub(super) const CHECKS: &[Check] = checks! {
    "capabilities", "5.3", Must, capabilities, "A CER gets a successful CEA";
    "cea-header", "6.2", Must, cea_header, "The CEA has the CER's ids, and no flag";
    "cea-grammar", "5.3.2", Must, cea_grammar, "The CEA meets its grammar and flag rules";
    "watchdog-answer", "5.5.2", Must, watchdog_answer, "A DWR gets a well-formed DWA";
    "watchdog-request", "5.5.3", Must, watchdog_request, "A silent link gets a well-formed DWR";
    "framing", "3", Must, framing, "Requests that are cut or sent together each get one answer";
    "stray-answer", "3", Must, stray_answer, "An answer to no request is ignored";
    "unknown-optional-avp", "4.1", Should, unknown_optional_avp, "An unknown AVP without the M bit is ignored";
    "unknown-realm", "6.1", Must, unknown_realm, "A request that has nowhere to go gets 3002 or 3003";
    "error-grammar", "7.2", Must, error_grammar, "An error answer meets its grammar, and keeps Session-Id and the P flag";
    "proxy-info", "6.2", Must, proxy_info, "An answer returns each Proxy-Info, in order";
    "loop", "6.1.3", Must, detects_loop, "A relay that finds itself in Route-Record answers 3005";
    "unknown-application", "7.1.3", Must, unknown_application, "An application that it does not serve gets 3007";
    "unknown-command", "7.1.3", Must, unknown_command, "An unknown command gets 3001";
    "unknown-mandatory-avp", "4.1", Must, unknown_mandatory_avp, "An unknown AVP with the M bit gets 5001 and Failed-AVP";
    "missing-avp", "7.1.5", Should, missing_avp, "A missing AVP gets 5005 and Failed-AVP";
    "repeated-avp", "7.1.5", Should, repeated_avp, "An AVP too many gets 5009 and Failed-AVP";
    "avp-length", "7.1.5", Must, avp_length, "An AVP of the wrong length gets 5014 and Failed-AVP";
    "reserved-flags", "3", Must, reserved_flags, "Reserved header flags are ignored";
    "error-flag", "7.1.3", Should, error_flag, "A request with the E flag gets 3008";
    "version", "7.1.5", Should, version, "Another version gets 5011";
    "second-connection", "5.6", Must, handshakes::second_connection, "A second connection is refused, and the first stays";
    "disconnect", "5.4", Must, disconnect, "A DPR gets a well-formed DPA";
    "no-common-application", "5.3", Must, handshakes::no_common_application, "A CER with no application in common gets 5010";
    "unknown-peer", "5.3", Should, handshakes::unknown_peer, "A stranger gets 3010 or is disconnected";
    "cer-first", "5.6.1", Should, handshakes::cer_first, "A connection that starts with no CER is closed";
};

async fn capabilities(session: &mut Session) -> Outcome {
    session.open_first().await?;
    let remote = &session.remote;
    Ok(format!(
        "{} of realm {}, applications {:?}",
        remote.identity, remote.realm, remote.applications
    ))
}

fn first_exchange(session: &Session) -> Result<&(Header, Message), Miss> {
    session.cea.as_ref().ok_or(Miss::Skipped("there is no link".to_owned()))
}

async fn cea_header(session: &mut Session) -> Outcome {
    let (cer, cea) = first_exchange(session)?;
    let (got, expected) = (cea.header(), cer.for_answer());
    require(got.flags == Flags::NONE, format!("its flags are {}", got.flags.letters()))?;
    require(got == expected, "its application or its ids differ from the CER's")?;
    Ok(String::new())
}

async fn cea_grammar(session: &mut Session) -> Outcome {
    is_well_formed(&first_exchange(session)?.1).map(|()| String::new())
}

async fn watchdog_answer(session: &mut Session) -> Outcome {
    let (dwr, started) = (session.dwr().into_bytes(), Instant::now());
    let dwa = session.unproven_link()?.request(&dwr).await?;
    let round_trip = started.elapsed();
    has_code(&dwa, &[result::SUCCESS])?;
    is_well_formed(&dwa)?;
    require(dwa.header().end_to_end == Header::of(&dwr).end_to_end, "its End-to-End id differs")?;
    Ok(format!("in {round_trip:.1?}"))
}

async fn watchdog_request(session: &mut Session) -> Outcome {
    let patience =
        session.watchdog.ok_or(Miss::Skipped("give --watchdog to wait for it".to_owned()))?;
    let (link, started) = (session.link().await?, Instant::now());
    let dwr = link
        .next_message(patience, |header| {
            header.is_request() && header.command == command::DEVICE_WATCHDOG
        })
        .await;
    let dwr = dwr.map_err(|error| Miss::Wrong(format!("no DWR came: {error:#}")))?;
    Dictionary::builtin()
        .validate(dwr.as_bytes(), strictness(true))
        .map_err(|refusal| Miss::Wrong(refusal.reason))?;
    Ok(format!("after {:.1?}", started.elapsed()))
}

async fn framing(session: &mut Session) -> Outcome {
    let (mut requests, patience) =
        ([(); 4].map(|()| session.dwr().into_bytes()), session.target.patience);
    let link = session.link().await?;
    let mut owed = requests.each_mut().map(|request| link.number(request)).to_vec();
    // Clear SCTP carries each message whole.
    let is_stream = link.connection.info.protocol == Protocol::Tcp
        || link.connection.info.certificate.is_some();
    let bytes = requests.concat();
    let (start, rest) = bytes.split_at(if is_stream { 3 } else { 0 });
    link.send(start).await?;
    tokio::time::sleep(PIECE_GAP).await;
    link.send(rest).await?;
    while !owed.is_empty() {
        let answer = link.next_message(patience, |header| !header.is_request()).await?;
        let id = answer.header().hop_by_hop;
        require(
            owed.extract_if(.., |owed| *owed == id).count() == 1,
            "an answer came twice or unasked",
        )?;
        has_code(&answer, &[result::SUCCESS])?;
    }
    Ok(String::new())
}

async fn stray_answer(session: &mut Session) -> Outcome {
    let unasked = session.termination(session.some_application(), NOWHERE).into_bytes();
    let (stray, dwr) =
        (session.target.local.answer(&unasked, None).into_bytes(), session.dwr().into_bytes());
    let link = session.link().await?;
    link.send(&stray).await?;
    has_code(&link.request(&dwr).await?, &[result::SUCCESS]).map(|_| String::new())
}

async fn with_unknown_avp(session: &mut Session, mandatory: bool) -> Result<Message, Miss> {
    let mut dwr = session.dwr();
    dwr.put_data(UNKNOWN_AVP, mandatory, b"test");
    session.ask(dwr).await
}

async fn unknown_optional_avp(session: &mut Session) -> Outcome {
    has_code(&with_unknown_avp(session, false).await?, &[result::SUCCESS])
}

async fn unknown_mandatory_avp(session: &mut Session) -> Outcome {
    let answer = with_unknown_avp(session, true).await?;
    if session.remote.is_relay && answer.result_code() == Some(result::SUCCESS) {
        return Err(Miss::Doubtful(
            "it accepted the AVP in a DWR, as a relay must in what it passes on".to_owned(),
        ));
    }
    blames(&answer, result::AVP_UNSUPPORTED, UNKNOWN_AVP)
}

async fn unknown_realm(session: &mut Session) -> Outcome {
    let answer = session.ask(session.termination(session.some_application(), NOWHERE)).await?;
    if answer.result_code() == Some(result::REDIRECT_INDICATION) {
        return Err(Miss::Skipped("it redirects every realm".to_owned()));
    }
    has_code_or_another_error(&answer, &[result::UNABLE_TO_DELIVER, result::REALM_NOT_SERVED])
}

async fn error_grammar(session: &mut Session) -> Outcome {
    let request = session.termination(session.some_application(), NOWHERE);
    let sent = Message::from_checked(request.clone().into_bytes());
    let answer = session.ask(request).await?;
    is_well_formed(&answer)?;
    require(
        answer.get(avp::SESSION_ID) == sent.get(avp::SESSION_ID),
        "it lacks the request's Session-Id",
    )?;
    require(answer.header().flags.contains(Flags::PROXIABLE), "it lacks the request's P flag")?;
    let has_destination =
        answer.get(avp::DESTINATION_REALM).or(answer.get(avp::DESTINATION_HOST)).is_some();
    require(!has_destination, "it has a Destination-Realm or Destination-Host")
        .map(|()| String::new())
}

async fn proxy_info(session: &mut Session) -> Outcome {
    let (mut request, states) =
        (session.termination(session.some_application(), NOWHERE), [b"first", b"other"]);
    for state in states {
        request.group(avp::PROXY_INFO, |info| {
            _ = info.put(avp::PROXY_HOST, NOWHERE).put(avp::PROXY_STATE, state)
        });
    }
    let answer = session.ask(request).await?;
    let returned: Vec<_> = answer
        .avps()
        .get_all(avp::PROXY_INFO)
        .filter_map(|info| info.get(avp::PROXY_STATE))
        .collect();
    require(
        returned.len() == 2,
        format!("{} returned {} of 2", describe(&answer), returned.len()),
    )?;
    require(returned == states, "they came back changed or reordered").map(|()| String::new())
}

async fn detects_loop(session: &mut Session) -> Outcome {
    if !session.remote.is_relay {
        return Err(Miss::Skipped("it is not a relay".to_owned()));
    }
    let mut request = session.termination(session.some_application(), NOWHERE);
    request.put(avp::ROUTE_RECORD, &session.remote.identity);
    has_code(&session.ask(request).await?, &[result::LOOP_DETECTED])
}

async fn unknown_application(session: &mut Session) -> Outcome {
    let mut request = session.for_the_node(command::SESSION_TERMINATION, UNKNOWN_APPLICATION);
    request.put(avp::AUTH_APPLICATION_ID, UNKNOWN_APPLICATION).put(avp::TERMINATION_CAUSE, 1);
    has_code_or_another_error(&session.ask(request).await?, &[result::APPLICATION_UNSUPPORTED])
}

async fn unknown_command(session: &mut Session) -> Outcome {
    let application =
        if session.remote.is_relay { application::COMMON } else { session.some_application() };
    has_code(
        &session.ask(session.for_the_node(UNKNOWN_COMMAND, application)).await?,
        &[result::COMMAND_UNSUPPORTED],
    )
}

async fn missing_avp(session: &mut Session) -> Outcome {
    let mut dwr =
        MessageBuilder::request_with(Flags::NONE, command::DEVICE_WATCHDOG, application::COMMON);
    dwr.put(avp::ORIGIN_HOST, &session.target.local.origin.host);
    blames(&session.ask(dwr).await?, result::MISSING_AVP, avp::ORIGIN_REALM.id())
}

async fn repeated_avp(session: &mut Session) -> Outcome {
    let mut dwr = session.dwr();
    dwr.put(avp::ORIGIN_REALM, &session.target.local.origin.realm);
    blames(&session.ask(dwr).await?, result::AVP_OCCURS_TOO_MANY_TIMES, avp::ORIGIN_REALM.id())
}

async fn avp_length(session: &mut Session) -> Outcome {
    let mut dwr = session.dwr();
    dwr.put_data(avp::ORIGIN_STATE_ID.id(), true, &[0; 8]);
    blames(&session.ask(dwr).await?, result::INVALID_AVP_LENGTH, avp::ORIGIN_STATE_ID.id())
}

/// Section 3 says to ignore them, and section 7.1.5 has a code for them.
async fn reserved_flags(session: &mut Session) -> Outcome {
    let answer = session.ask_edited(session.dwr(), |dwr| dwr[4] |= 0x01).await?;
    match answer.result_code() {
        Some(result::INVALID_BIT_IN_HEADER) => Err(Miss::Doubtful(describe(&answer))),
        _ => has_code(&answer, &[result::SUCCESS]),
    }
}

async fn error_flag(session: &mut Session) -> Outcome {
    let request = session.termination(session.some_application(), NOWHERE);
    let answer =
        session.ask_edited(request, |request| patch::add_flags(request, Flags::ERROR)).await?;
    has_code(&answer, &[result::INVALID_HDR_BITS, result::INVALID_BIT_IN_HEADER])
}

async fn version(session: &mut Session) -> Outcome {
    has_code(
        &session.ask_edited(session.dwr(), |dwr| dwr[0] = 2).await?,
        &[result::UNSUPPORTED_VERSION],
    )
}

async fn disconnect(session: &mut Session) -> Outcome {
    let dpa = session.ask(session.target.local.dpr(disconnect_cause::REBOOTING)).await;
    session.drop_link();
    // Section 5.4 lets it report an error.
    let dpa = dpa?;
    is_well_formed(&dpa).map(|()| describe(&dpa))
}
