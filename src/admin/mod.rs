//! The admin port: health, readiness, metrics and the API over HTTP.

mod api;
mod console;
mod guard;
mod listings;
mod metrics;
mod tracing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use jiff::Timestamp;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::cms::AssociationStatus;
use crate::diameter::name::Name;
use crate::gateway::GatewayStatus;
use crate::ggsn::Ggsn;
use crate::home::sessions::Demand;
use crate::home::{HomeHandle, Usage};
use crate::mobility::{Binding, MobilityCounts};
use crate::routing::{Explanation, RouteSettings, Snapshot};
use crate::secret::Secret;
use crate::trace::live::{MAX_TRACERS, Order, Tracer};
use crate::transport::accept_with;
pub(crate) use api::{Demanded, Question, Reloaded, Selection, Status};
pub(crate) use console::{LADDER_SCRIPT, STYLE};

const MAX_CONNECTIONS: usize = 64;
const HEAD_TIME: Duration = Duration::from_secs(5);
/// For a whole connection, which carries one request, unless that is a trace.
pub(crate) const CONNECTION_TIME: Duration = Duration::from_secs(30);
const MAX_HEAD_SIZE: usize = 16 << 10;
const MAX_BODY_SIZE: usize = 64 << 10;
/// An I/O thread that takes longer than this to report is not healthy.
const SNAPSHOT_TIME: Duration = Duration::from_secs(2);

/// The node behind the port.
pub(crate) trait Control: Clone + Send + Sync + 'static {
    fn token(&self) -> Option<Secret>;
    /// Of the files of `[tls]`, by key.
    fn expiries(&self) -> Vec<(String, Timestamp)>;
    fn home(&self) -> Option<&HomeHandle>;
    /// `None` without `[cms]`.
    fn associations(&self) -> Option<Vec<AssociationStatus>>;
    fn routes(&self) -> Vec<RouteSettings>;
    fn realm(&self) -> Name;
    /// The error says what is wrong with the filter.
    fn tracer(&self, order: Order) -> Result<Tracer, String>;
    /// `None` without `[ggsn]`.
    fn ggsn(&self) -> Option<&Ggsn>;
    fn pool_usage(&self) -> impl Future<Output = anyhow::Result<Vec<Usage>>> + Send;
    fn snapshot(&self) -> impl Future<Output = anyhow::Result<Snapshot>> + Send;
    fn radius(&self) -> impl Future<Output = anyhow::Result<GatewayStatus>> + Send;
    fn bindings(&self) -> impl Future<Output = anyhow::Result<Vec<Binding>>> + Send;
    fn mobility(&self) -> impl Future<Output = anyhow::Result<Option<MobilityCounts>>> + Send;
    fn demand(
        &self,
        demand: Demand,
        selection: Selection,
    ) -> impl Future<Output = anyhow::Result<Vec<Demanded>>> + Send;
    fn set_enabled(
        &self,
        identity: String,
        enabled: bool,
    ) -> impl Future<Output = anyhow::Result<()>> + Send;
    fn reload(&self) -> impl Future<Output = anyhow::Result<Reloaded>> + Send;
    fn explain(
        &self,
        question: Question,
    ) -> impl Future<Output = anyhow::Result<Explanation>> + Send;
}

#[derive(Clone)]
struct Admin<C> {
    control: C,
    on_loopback: bool,
    started: Instant,
    tracers: Arc<Semaphore>,
}

impl<C: Control> Admin<C> {
    async fn snapshot(&self) -> Result<Snapshot, Failure> {
        promptly(self.control.snapshot()).await
    }

    async fn radius(&self) -> Result<GatewayStatus, Failure> {
        promptly(self.control.radius()).await
    }
}

async fn promptly<T>(report: impl Future<Output = anyhow::Result<T>>) -> Result<T, Failure> {
    let report = timeout(SNAPSHOT_TIME, report).await.ok().and_then(Result::ok);
    report.ok_or_else(|| unavailable("the node does not respond"))
}

struct Failure(StatusCode, String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

fn unavailable(reason: &str) -> Failure {
    Failure(StatusCode::SERVICE_UNAVAILABLE, reason.to_owned())
}

/// Runs until it is dropped.
pub(crate) async fn serve<C: Control>(socket: TcpListener, control: C) {
    let on_loopback = socket.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let admin = Admin {
        control,
        on_loopback,
        started: Instant::now(),
        tracers: Semaphore::new(MAX_TRACERS).into(),
    };
    let routes = Router::new()
        .route("/api/status", get(api::status))
        .route("/api/peers", get(api::peers))
        .route("/api/peers/{identity}/enable", post(api::switch::<C, true>))
        .route("/api/peers/{identity}/disable", post(api::switch::<C, false>))
        .route(
            "/api/sessions/disconnect",
            post(|admin, body| api::demand::<C>(admin, Demand::Disconnect, body)),
        )
        .route(
            "/api/sessions/reauthorize",
            post(|admin, body| api::demand::<C>(admin, Demand::Reauthorize, body)),
        )
        .route("/api/mip/bindings", get(api::bindings))
        .route("/api/cms/associations", get(api::associations))
        .route("/api/routes", get(listings::routes))
        .route("/api/sessions", get(listings::sessions))
        .route("/api/pools", get(listings::pools))
        .route("/api/ggsn/contexts", get(listings::contexts))
        .route("/api/traffic", get(listings::traffic))
        .route("/api/trace", post(tracing::trace))
        .route("/api/reload", post(api::reload))
        .route("/api/route/explain", post(api::explain))
        .route_layer(from_fn_with_state(admin.clone(), guarded::<C>))
        .merge(console::routes())
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .fallback(async || Failure(StatusCode::NOT_FOUND, "there is no such route".to_owned()))
        .method_not_allowed_fallback(async || {
            Failure(StatusCode::METHOD_NOT_ALLOWED, "the route takes another method".to_owned())
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_SIZE))
        .with_state(admin);
    let mut http = http1::Builder::new();
    http.keep_alive(false)
        .max_buf_size(MAX_HEAD_SIZE)
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME);
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let (tcp, _) = accept_with(|| socket.accept()).await;
        let (service, hold) = (TowerToHyperService::new(routes.clone()), tracing::Hold::default());
        let own_hold = hold.clone();
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(own_hold.clone());
            service.call(request)
        });
        let connection = http.serve_connection(TokioIo::new(tcp), service);
        connections.spawn(async move {
            tokio::select! {
                _ = connection => {}
                () = hold.released_after(CONNECTION_TIME) => {}
            }
        });
    }
}

async fn guarded<C: Control>(
    State(admin): State<Admin<C>>,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    guard::admit(request.headers(), admin.control.token().as_ref(), admin.on_loopback)?;
    Ok(next.run(request).await)
}

async fn health<C: Control>(State(admin): State<Admin<C>>) -> Result<&'static str, Failure> {
    admin.snapshot().await.map(|_| "ok\n")
}

async fn readiness<C: Control>(
    State(admin): State<Admin<C>>,
) -> Result<(StatusCode, String), Failure> {
    Ok(match admin.snapshot().await?.not_ready {
        None => (StatusCode::OK, "ready\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    })
}

async fn scrape<C: Control>(State(admin): State<Admin<C>>) -> Result<Response, Failure> {
    let text = metrics::render(
        &admin.snapshot().await?,
        &admin.radius().await?,
        &admin.control.expiries(),
        (admin.control.home(), &promptly(admin.control.pool_usage()).await.unwrap_or_default()),
        admin.control.ggsn(),
        promptly(admin.control.mobility()).await?,
        admin.control.associations(),
    )
    .map_err(|error| unavailable(&error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response())
}
