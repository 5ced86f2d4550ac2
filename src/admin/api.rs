//! The JSON API. docs/api.md is its contract.

use std::collections::BTreeMap;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Admin, Control, Failure};
use crate::cms::AssociationStatus;
use crate::diameter::Message;
use crate::diameter::name::{Name, likely_realm};
use crate::dictionary::{Dictionary, Origin};
use crate::gateway::GatewayStatus;
use crate::home::sessions::Demand;
use crate::mobility::Binding;
use crate::peer::{ApplicationId, PeerStatus};
use crate::policy::MemberCounts;
use crate::routing::Explanation;

pub(super) type Outcome<T> = Result<Json<T>, Failure>;

#[derive(Deserialize, Serialize)]
pub(crate) struct Status {
    pub identity: String,
    pub realm: String,
    pub version: String,
    pub uptime_seconds: u64,
    pub ready: bool,
    pub not_ready_because: Option<String>,
    pub peers: usize,
    pub peers_open: usize,
    pub routes: usize,
    pub requests: u64,
    pub pending: usize,
    pub overload_reduction_percent: u32,
    pub members: Vec<MemberCounts>,
    /// By rule.
    pub refusals: BTreeMap<Box<str>, u64>,
    pub radius: GatewayStatus,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Reloaded {
    pub peers: usize,
    pub routes: usize,
    pub members: usize,
    pub warnings: Vec<String>,
}

/// One session, or all those of one subscriber.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Selection {
    pub subscriber: Option<String>,
    pub session_id: Option<String>,
    /// Whether a disconnection ends the session in the store whatever its client answers.
    #[serde(default)]
    pub force: bool,
}

/// What has come of an ASR or a RAR.
#[derive(Deserialize, Serialize)]
pub(crate) struct Demanded {
    pub session_id: String,
    pub subscriber: String,
    pub origin_host: String,
    pub result_code: Option<u32>,
    pub error: Option<String>,
    /// Whether the session is now over in the store.
    pub ended: bool,
}

/// A request to explain, spelt as for `caliper send`.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Question {
    /// The peer that sends it; by default the node itself.
    pub from: Option<String>,
    pub command: String,
    pub application: Option<String>,
    #[serde(default)]
    pub avps: Vec<String>,
}

impl Question {
    pub fn request(
        &self,
        own: &Origin,
        peers: &[PeerStatus],
        dictionary: &Dictionary,
    ) -> Result<Message, String> {
        let origin = self.from.as_ref().map(|from| {
            let host: Name = from.parse()?;
            let known = peers
                .iter()
                .find(|peer| peer.identity.eq_ignore_ascii_case(from) && !peer.realm.is_empty());
            let realm = known.map_or(likely_realm(from), |peer| &peer.realm);
            Ok::<_, String>(Origin { host, realm: realm.parse()? })
        });
        let application = self
            .application
            .as_ref()
            .map(|name| ApplicationId::parse(name, dictionary))
            .transpose()?;
        let mut draft = dictionary.draft(&self.command, application.map(|named| named.id))?;
        self.avps.iter().try_for_each(|assignment| draft.avps.add(assignment, dictionary))?;
        draft.complete(origin.transpose()?.as_ref().unwrap_or(own), &own.realm)
    }
}

pub(super) fn failing(status: StatusCode) -> impl Fn(anyhow::Error) -> Failure {
    move |error| Failure(status, format!("{error:#}"))
}

pub(super) async fn status<C: Control>(State(admin): State<Admin<C>>) -> Outcome<Status> {
    let snapshot = admin.snapshot().await?;
    Ok(Json(Status {
        identity: snapshot.identity,
        realm: snapshot.realm,
        version: env!("CARGO_PKG_VERSION").to_owned(),
        uptime_seconds: admin.started.elapsed().as_secs(),
        ready: snapshot.not_ready.is_none(),
        not_ready_because: snapshot.not_ready.map(str::to_owned),
        peers: snapshot.peers.len(),
        peers_open: snapshot.peers.iter().filter(|peer| peer.is_open()).count(),
        routes: snapshot.routes,
        requests: snapshot.traffic_by_entry.iter().map(|(_, traffic)| traffic.requests_in).sum(),
        pending: snapshot.pending_local
            + snapshot.peers.iter().map(|peer| peer.pending).sum::<usize>(),
        overload_reduction_percent: snapshot.overload_reduction_percent,
        members: snapshot.members,
        refusals: snapshot.totals.refusals,
        radius: admin.radius().await?,
    }))
}

pub(super) async fn peers<C: Control>(State(admin): State<Admin<C>>) -> Outcome<Vec<PeerStatus>> {
    Ok(Json(admin.snapshot().await?.peers))
}

pub(super) async fn bindings<C: Control>(State(admin): State<Admin<C>>) -> Outcome<Vec<Binding>> {
    admin.control.bindings().await.map(Json).map_err(failing(StatusCode::UNPROCESSABLE_ENTITY))
}

pub(super) async fn associations<C: Control>(
    State(admin): State<Admin<C>>,
) -> Outcome<Vec<AssociationStatus>> {
    admin.control.associations().map(Json).ok_or_else(|| {
        Failure(StatusCode::UNPROCESSABLE_ENTITY, "this node has no [cms]".to_owned())
    })
}

pub(super) async fn switch<C: Control, const ENABLED: bool>(
    State(admin): State<Admin<C>>,
    identity: Result<Path<String>, PathRejection>,
) -> Outcome<Value> {
    let Path(identity) =
        identity.map_err(|rejection| Failure(rejection.status(), rejection.body_text()))?;
    admin
        .control
        .set_enabled(identity.clone(), ENABLED)
        .await
        .map_err(failing(StatusCode::NOT_FOUND))?;
    Ok(Json(json!({ "identity": identity, "enabled": ENABLED })))
}

pub(super) async fn reload<C: Control>(State(admin): State<Admin<C>>) -> Outcome<Reloaded> {
    admin.control.reload().await.map(Json).map_err(failing(StatusCode::UNPROCESSABLE_ENTITY))
}

pub(super) async fn explain<C: Control>(
    State(admin): State<Admin<C>>,
    body: Result<Bytes, BytesRejection>,
) -> Outcome<Explanation> {
    admin
        .control
        .explain(parse(body)?)
        .await
        .map(Json)
        .map_err(failing(StatusCode::UNPROCESSABLE_ENTITY))
}

pub(super) async fn demand<C: Control>(
    State(admin): State<Admin<C>>,
    demand: Demand,
    body: Result<Bytes, BytesRejection>,
) -> Outcome<Vec<Demanded>> {
    admin
        .control
        .demand(demand, parse(body)?)
        .await
        .map(Json)
        .map_err(failing(StatusCode::UNPROCESSABLE_ENTITY))
}

pub(super) fn parse<T: DeserializeOwned>(
    body: Result<Bytes, BytesRejection>,
) -> Result<T, Failure> {
    let body = body.map_err(|rejection| Failure(rejection.status(), rejection.body_text()))?;
    serde_json::from_slice(&body)
        .map_err(|error| Failure(StatusCode::BAD_REQUEST, error.to_string()))
}
