//! A lease's end, by a Stop, an STR or a restart of its client. In doubt it is left to run out.

use super::place::{named_in, tenure_of};
use crate::diameter::values::accounting_record_type::{START_RECORD, STOP_RECORD};
use crate::diameter::values::termination_cause::SERVICE_NOT_PROVIDED;
use crate::diameter::{Avps, avp};
use crate::home::outcome::Context;
use crate::home::subscriber::local_name;
use crate::store::{Lease, Session, Tenure};

/// Acct-Delay-Time and Acct-Session-Time are each in whole seconds.
const ROUNDING_MS: i64 = 2000;

/// In place of an Acct-Session-Id, once a second one has started. Only the last Stop or the STR
/// then ends the lease.
const SEVERAL: &str = "*";

pub(in crate::home) fn release(lease: &Lease, context: &Context<'_>) -> anyhow::Result<()> {
    let now = context.now.as_second();
    if lease.ends <= now {
        return Ok(());
    }
    context.releases.add(lease, context.policy);
    let former_account = if lease.tenure.account.is_empty() {
        &lease.tenure.former_account
    } else {
        &lease.tenure.account
    };
    let tenure =
        Tenure { account: former_account.clone(), is_started: false, ..lease.tenure.clone() };
    context.tables.put_lease(&Lease { ends: now, tenure, ..lease.clone() })
}

/// Whether a record is of the lease's present use. `theirs` is what the record says.
fn is_of_present_use(lease: &Lease, record: Avps<'_>, theirs: &Tenure) -> bool {
    let ours = &lease.tenure;

    let seconds = |key| 1000 * i64::from(record.get(key).unwrap_or(0u32));
    let began_ms =
        theirs.since_ms - seconds(avp::ACCT_DELAY_TIME) - seconds(avp::ACCT_SESSION_TIME);
    match () {
        () if !ours.is_at_same_nas(theirs) => false,
        // A secondary PDP context shares its primary's session and address. Either may end first.
        () if ours.is_started && !ours.account.is_empty() => {
            let is_last = record.first(avp::TGPP_SESSION_STOP_INDICATOR.id()).is_some();
            let is_start = record.get(avp::ACCOUNTING_RECORD_TYPE) == Some(START_RECORD);
            ours.account == theirs.account
                || (is_last || is_start) && record.get(avp::SESSION_ID) == Some(&lease.session)
        }
        () if record.get(avp::SESSION_ID) == Some(&lease.session)
            && !theirs.account.is_empty()
            && theirs.account != ours.former_account =>
        {
            true
        }
        () if !ours.account.is_empty() && ours.account == theirs.account => true,
        () if !theirs.account.is_empty()
            && (!ours.account.is_empty() || theirs.account == ours.former_account) =>
        {
            false
        }
        () => {
            record.get(avp::SESSION_ID) == Some(&lease.session)
                || began_ms + ROUNDING_MS >= ours.since_ms
        }
    }
}

/// For a Start or a Stop that is new.
pub(in crate::home) fn note_record(record: Avps<'_>, context: &Context<'_>) -> anyhow::Result<()> {
    let (tables, now) = (context.tables, context.now.as_second());
    let (named, theirs) = (named_in(record), tenure_of(record, context.now.as_millisecond()));
    let user = record
        .get(avp::USER_NAME)
        .map(|user| local_name(user, &context.policy.realm).unwrap_or_default());
    tables.hold_leases()?;
    let mut found = match &user {
        Some(user) if named.is_empty() && !user.is_empty() => tables.leases_of(user)?,
        _ => tables.leases_at(&named.iter().map(|prefix| prefix.addr()).collect::<Vec<_>>())?,
    };
    // With EAP the user may be an outer identity.
    let is_users = |lease: &Lease| {
        user.as_ref().is_none_or(|user| *user == lease.subscriber)
            || record.get(avp::SESSION_ID) == Some(&lease.session)
    };
    found.retain(|lease| {
        lease.ends > now
            && is_users(lease)
            && (!named.is_empty() || lease.tenure.may_be(&theirs))
            && is_of_present_use(lease, record, &theirs)
    });
    let is_surely = |lease: &&Lease| {
        record.get(avp::SESSION_ID) == Some(&lease.session)
            || !theirs.account.is_empty() && lease.tenure.account == theirs.account
    };
    let only =
        found.first().filter(|first| found.iter().all(|other| other.session == first.session));
    let Some(one) = found.iter().find(is_surely).or(only) else { return Ok(()) };
    // A renewal after its pool has changed leaves some under the session before.
    let is_alike = |lease: &Lease| {
        lease.session == one.session
            || found.iter().filter(is_surely).any(|sure| sure.session == lease.session)
    };
    for lease in tables
        .leases_of(&one.subscriber)?
        .into_iter()
        .filter(|lease| is_alike(lease) && lease.ends > now)
    {
        match record.get(avp::ACCOUNTING_RECORD_TYPE) {
            Some(STOP_RECORD) => release(&lease, context)?,
            _ => tables.put_lease(&Lease {
                tenure: Tenure {
                    account: match lease.tenure.is_started
                        && lease.tenure.account != theirs.account
                        && !lease.tenure.account.is_empty()
                    {
                        true => SEVERAL.to_owned(),
                        false => theirs.account.clone(),
                    },
                    is_started: true,
                    ..lease.tenure
                },
                ..lease
            })?,
        }
    }
    Ok(())
}

/// For an STR. A gateway's may be for a Stop whose session it has had to guess, or for an Accept
/// that it has not passed on while the client goes on with an earlier one.
pub(in crate::home) fn end_of_session(
    session: &Session,
    request: Avps<'_>,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    let account = tenure_of(request, 0).account;
    let is_in_use = |ours: &Tenure| match account.is_empty() {
        true => {
            ours.is_started && request.get(avp::TERMINATION_CAUSE) == Some(SERVICE_NOT_PROVIDED)
        }
        false => ours.account != account,
    };
    context.tables.hold_leases()?;
    let all = context.tables.leases_of(&session.subscriber)?;
    all.iter()
        .filter(|lease| lease.session == session.id && !is_in_use(&lease.tenure))
        .try_for_each(|lease| release(lease, context))
}

/// For Accounting-On and Accounting-Off.
pub(in crate::home) fn end_of_nas(
    event: Avps<'_>,
    happened_ms: i64,
    context: &Context<'_>,
) -> anyhow::Result<()> {
    context.tables.hold_leases()?;
    let of_dhcp = context.tables.end_leases_of(
        &tenure_of(event, 0).nas,
        happened_ms,
        context.now.as_second(),
    )?;
    of_dhcp.iter().for_each(|lease| context.releases.add(lease, context.policy));
    Ok(())
}
