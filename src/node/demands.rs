//! The home server's ASR and RAR, which the operator asks for: RFC 6733 sections 8.3 and 8.5.

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::future::try_join_all;
use jiff::Timestamp;
use tokio::sync::oneshot;

use super::control::Controller;
use crate::admin::{Demanded, Selection};
use crate::diameter::{application, avp, result};
use crate::home::sessions::Demand;
use crate::home::subscriber::local_name;
use crate::store::{Expected, Session, Store};
use crate::text::Printable;

const MAX_SESSIONS: usize = 1000;

impl Controller {
    pub(super) async fn demand_of_sessions(
        &self,
        demand: Demand,
        selection: Selection,
    ) -> anyhow::Result<Vec<Demanded>> {
        let home = self.home.as_ref().context("this node is no home server")?;
        let (realm, force) = (self.in_force().settings.node.realm.clone(), selection.force);
        let mut sessions = home.with_store(move |store| select(store, &selection, &realm)).await?;
        // RFC 4004 section 4.
        sessions.retain(|session| {
            demand == Demand::Disconnect || session.application != application::MOBILE_IPV4
        });
        ensure!(
            !sessions.is_empty(),
            "only its mobile node can have a Mobile IP session authorised again"
        );
        let outcomes = try_join_all(
            sessions.iter().map(|session| self.ask_client(demand, session.clone(), force)),
        )
        .await?;
        let mut ended = outcomes.iter().map(|outcome| outcome.ended);
        sessions.retain(|_| ended.next() == Some(true));
        let end = move |store: &mut Store| {
            let now = Timestamp::now().as_second();
            store.write(|tables| {
                let continued = sessions.iter().map(|session| &*session.id).collect();
                tables.expect(&Expected { continued, ..Expected::default() })?;
                sessions.iter().try_for_each(|session| tables.withdraw_session(session, now))
            })
        };
        home.with_store(end).await?;
        Ok(outcomes)
    }

    async fn ask_client(
        &self,
        demand: Demand,
        session: Session,
        force: bool,
    ) -> anyhow::Result<Demanded> {
        let request = session.request(demand, &self.in_force().settings.origin()).build()?;
        let Session { id: session_id, subscriber, origin_host, via, .. } = session;
        let (reply, answer) = oneshot::channel();
        self.call(move |router| match demand {
            Demand::Disconnect => {
                router.originate_until_answered_via(request.as_bytes(), via, None, reply)
            }
            Demand::Reauthorize => router.originate_via(request.as_bytes(), via.as_deref(), reply),
        })
        .await?;
        let answer = answer.await.context("the node has stopped")?;
        let result_code = answer.result_code();
        let ended = match result_code {
            Some(result::UNKNOWN_SESSION_ID) => true,
            code => {
                demand == Demand::Disconnect
                    && (force || matches!(code, Some(result::SUCCESS | result::LIMITED_SUCCESS)))
            }
        };
        let action = if demand == Demand::Disconnect { "disconnection" } else { "reauthorisation" };
        tracing::info!(user = %Printable::of(&subscriber), session = %Printable::of(&session_id), code = result_code, ended, "{action} by the operator");
        let error = answer.get(avp::ERROR_MESSAGE).map(str::to_owned);
        Ok(Demanded { session_id, subscriber, origin_host, result_code, error, ended })
    }
}

/// At least one.
fn select(store: &mut Store, selection: &Selection, realm: &str) -> anyhow::Result<Vec<Session>> {
    let (now, mut sessions) = (Timestamp::now().as_second(), Vec::new());
    match (&selection.subscriber, &selection.session_id) {
        (Some(name), None) => {
            let name = local_name(name, realm).map_err(|problem| anyhow!(problem))?;
            store.read(|tables| {
                tables.for_each_session(Some(&name), now, |session| {
                    sessions.extend((sessions.len() < MAX_SESSIONS).then_some(session));
                    Ok(())
                })
            })?;
            ensure!(!sessions.is_empty(), "{} has no session", Printable::of(&*name));
        }
        (None, Some(id)) => {
            if !id.contains('\0') {
                sessions = store.read(|tables| tables.sessions_with_id(id, now))?;
            }
            sessions.retain(|session| session.is_live(now));
            ensure!(!sessions.is_empty(), "there is no session {}", Printable::of(id));
        }
        _ => bail!("give a subscriber or a session_id"),
    }
    Ok(sessions)
}
