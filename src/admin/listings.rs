//! The routes of the API that list routes, sessions, pools, PDP contexts and traffic.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::api::{Outcome, failing};
use super::{Admin, Control, Failure};
use crate::diameter::avp;
use crate::dictionary::Dictionary;
use crate::ggsn::ContextStatus;
use crate::home::Usage;
use crate::home::subscriber::local_name;
use crate::routing::RouteSettings;

const MAX_LISTED: u32 = 200;

pub(super) async fn routes<C: Control>(State(admin): State<Admin<C>>) -> Json<Vec<Value>> {
    let describe = |route: &RouteSettings| {
        let peers = route.peers.iter().map(|peer| json!({ "identity": peer.identity.to_string(), "priority": peer.priority, "weight": peer.weight }));
        let realms = route.redirect_realms.iter().map(ToString::to_string);
        json!({
            "realm": route.realm.to_string(),
            "applications": route.applications.iter().map(|named| named.id).collect::<Vec<_>>(),
            "action": route.action,
            "peers": peers.collect::<Vec<_>>(),
            "redirects_to": route.redirect_hosts.iter().cloned().chain(realms).collect::<Vec<_>>(),
            "rules": route.rules.len(),
        })
    };
    Json(admin.control.routes().iter().map(describe).collect())
}

pub(super) async fn sessions<C: Control>(
    State(admin): State<Admin<C>>,
    RawQuery(query): RawQuery,
) -> Outcome<Vec<Value>> {
    let refuse = |reason: String| Failure(StatusCode::UNPROCESSABLE_ENTITY, reason);
    let home = admin.control.home().ok_or_else(|| refuse("this node has no [home]".to_owned()))?;
    let name = match query.as_deref().unwrap_or_default() {
        "" | "subscriber=" => None,
        query => {
            let name = query.strip_prefix("subscriber=").filter(|name| !name.contains('&'));
            let name = name.ok_or_else(|| {
                Failure(StatusCode::BAD_REQUEST, "the only parameter is subscriber".to_owned())
            })?;
            Some(
                local_name(&percent_decode_str(name).decode_utf8_lossy(), &admin.control.realm())
                    .map_err(refuse)?
                    .into_owned(),
            )
        }
    };
    let now = Timestamp::now().as_second();
    let found = home
        .with_store(move |store| {
            store.read(|tables| tables.newest_sessions(name.as_deref(), now, MAX_LISTED))
        })
        .await;
    Ok(Json(
        found
            .map_err(failing(StatusCode::SERVICE_UNAVAILABLE))?
            .iter()
            .map(|session| session.to_json())
            .collect(),
    ))
}

pub(super) async fn traffic<C: Control>(State(admin): State<Admin<C>>) -> Outcome<Value> {
    let totals = admin.snapshot().await?.totals;
    let mut results: BTreeMap<u32, u64> = totals.own_answers.clone();
    let relayed = totals.relayed().iter().map(|((_, code), count)| (*code, *count));
    for (code, count) in
        relayed.chain([(0, totals.relayed_otherwise)]).filter(|(_, count)| *count > 0)
    {
        *results.entry(code).or_default() += count;
    }
    let dictionary = Dictionary::builtin();
    let name = |code: u32| dictionary.value_name(avp::RESULT_CODE.id(), code.into());
    let results = results
        .iter()
        .map(|(code, count)| json!({ "code": code, "name": name(*code), "count": count }));
    let latency = totals.latency.buckets().map(
        |(bound, count)| json!({ "below_ms": bound.as_micros() as f64 / 1e3, "count": count }),
    );
    Ok(Json(json!({
        "seconds": admin.started.elapsed().as_secs_f64(),
        "results": results.collect::<Vec<_>>(),
        "latency": latency.collect::<Vec<_>>(),
    })))
}

pub(super) async fn pools<C: Control>(State(admin): State<Admin<C>>) -> Outcome<Vec<Usage>> {
    admin.control.pool_usage().await.map(Json).map_err(failing(StatusCode::SERVICE_UNAVAILABLE))
}

pub(super) async fn contexts<C: Control>(
    State(admin): State<Admin<C>>,
) -> Outcome<Vec<ContextStatus>> {
    let missing =
        || Failure(StatusCode::UNPROCESSABLE_ENTITY, "this node has no [ggsn]".to_owned());
    admin.control.ggsn().map(|ggsn| Json(ggsn.contexts())).ok_or_else(missing)
}
