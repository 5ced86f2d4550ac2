//! The checks that each need a connection of their own.

use super::checks::UNKNOWN_APPLICATION;
use super::judge::{Miss, Outcome, describe, has_code, require};
use super::session::{NOWHERE, Session};
use crate::diameter::{Message, MessageBuilder, result};
use crate::peer::ApplicationId;
use crate::peer::direct::{DirectLink, Silence, Target};

/// What a node did with the first message of a connection.
enum Reaction {
    Answered(Message),
    Closed,
    Ignored,
}

async fn begin_with(
    target: &Target,
    first: impl FnOnce(&DirectLink) -> MessageBuilder,
) -> Result<Reaction, Miss> {
    let mut link =
        DirectLink::connect(target).await.map_err(|error| Miss::Lost(format!("{error:#}")))?;
    Ok(match link.request(&first(&link).into_bytes()).await {
        Ok(answer) => {
            if is_success(&answer) {
                // Leave as we should, so that the node does not count a failure.
                let _ = link.close().await;
            } else if link
                .next_message(target.patience, |_| false)
                .await
                .is_err_and(|error| error.is::<Silence>())
            {
                return Err(Miss::Doubtful(format!(
                    "it answered {} and left the connection open",
                    describe(&answer)
                )));
            }
            Reaction::Answered(answer)
        }
        Err(error) if error.is::<Silence>() => Reaction::Ignored,
        Err(_) => Reaction::Closed,
    })
}

fn is_success(answer: &Message) -> bool {
    answer.result_code().is_some_and(|code| code / 1000 == 2)
}

fn was_turned_away(reaction: &Reaction, if_accepted: &str) -> Outcome {
    match reaction {
        Reaction::Answered(answer) => {
            require(!is_success(answer), if_accepted).map(|()| describe(answer))
        }
        Reaction::Closed => Ok("it closed the connection".to_owned()),
        Reaction::Ignored => {
            Err(Miss::Wrong("it neither answered nor closed the connection".to_owned()))
        }
    }
}

pub(super) async fn second_connection(session: &mut Session) -> Outcome {
    session.link().await?;
    let (target, dwr) = (&session.target, session.dwr().into_bytes());
    let reaction = begin_with(target, |link| link.cer(target)).await?;
    let seen = was_turned_away(&reaction, "it accepted a second connection from the same host")?;
    let first = session.unproven_link()?.request(&dwr).await;
    first.map_err(|error| Miss::Wrong(format!("the first connection was lost: {error:#}")))?;
    Ok(seen)
}

pub(super) async fn no_common_application(session: &mut Session) -> Outcome {
    if session.remote.is_relay {
        return Err(Miss::Skipped("a relay has every application in common".to_owned()));
    }
    session.leave().await;
    let mut target = session.target.clone();
    target.local.applications = vec![ApplicationId::auth(UNKNOWN_APPLICATION)];
    match begin_with(&target, |link| link.cer(&target)).await? {
        Reaction::Answered(cea) => has_code(&cea, &[result::NO_COMMON_APPLICATION]),
        Reaction::Closed | Reaction::Ignored => Err(Miss::Wrong("it sent no CEA".to_owned())),
    }
}

pub(super) async fn unknown_peer(session: &mut Session) -> Outcome {
    let mut target = session.target.clone();
    target.local.origin.host = format!("stranger.{NOWHERE}").parse().map_err(Miss::Skipped)?;
    target.local.origin.realm = NOWHERE.parse().map_err(Miss::Skipped)?;
    match begin_with(&target, |link| link.cer(&target)).await? {
        Reaction::Answered(cea) if is_success(&cea) => {
            Ok("it accepts any host, which the RFC leaves to local policy".to_owned())
        }
        Reaction::Answered(cea) => has_code(&cea, &[result::UNKNOWN_PEER]),
        reaction => was_turned_away(&reaction, ""),
    }
}

pub(super) async fn cer_first(session: &mut Session) -> Outcome {
    was_turned_away(
        &begin_with(&session.target, |_| session.dwr()).await?,
        "it served a DWR before any CER",
    )
}
