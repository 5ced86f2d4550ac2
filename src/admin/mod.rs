//! The admin port: health, readiness, metrics and peer status over HTTP.

mod metrics;

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::routing::Snapshot;
use crate::transport::{Credentials, accept_with};

const MAX_CONNECTIONS: usize = 64;
/// For a whole connection, which carries one request.
const CONNECTION_TIME: Duration = Duration::from_secs(5);
const MAX_REQUEST_SIZE: usize = 16 << 10;
/// An I/O thread that takes longer than this to report is not healthy.
const SNAPSHOT_TIME: Duration = Duration::from_secs(2);

type Pending = Pin<Box<dyn Future<Output = Option<Snapshot>> + Send>>;

#[derive(Clone)]
struct Admin {
    snapshot: Arc<dyn Fn() -> Pending + Send + Sync>,
    credentials: Option<Credentials>,
    on_loopback: bool,
}

type Failure = (StatusCode, String);

impl Admin {
    async fn snapshot(&self) -> Result<Snapshot, Failure> {
        let snapshot = timeout(SNAPSHOT_TIME, (self.snapshot)()).await.ok().flatten();
        snapshot.ok_or_else(|| unavailable("the node does not respond"))
    }
}

fn unavailable(reason: &str) -> Failure {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n"))
}

/// Runs until it is dropped.
pub(crate) async fn serve(
    socket: TcpListener,
    credentials: Option<Credentials>,
    snapshot: impl Fn() -> Pending + Send + Sync + 'static,
) {
    let on_loopback = socket.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let routes = Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/api/peers", get(peers))
        .with_state(Admin { snapshot: Arc::new(snapshot), credentials, on_loopback });
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let (tcp, _) = accept_with(|| socket.accept()).await;
        let connection = (http1::Builder::new().keep_alive(false).max_buf_size(MAX_REQUEST_SIZE))
            .serve_connection(TokioIo::new(tcp), TowerToHyperService::new(routes.clone()));
        connections.spawn(timeout(CONNECTION_TIME, connection));
    }
}

async fn health(State(admin): State<Admin>) -> Result<&'static str, Failure> {
    admin.snapshot().await.map(|_| "ok\n")
}

async fn readiness(State(admin): State<Admin>) -> Result<&'static str, Failure> {
    admin.snapshot().await?.not_ready.map_or(Ok("ready\n"), |reason| Err(unavailable(reason)))
}

async fn scrape(State(admin): State<Admin>) -> Result<Response, Failure> {
    let expiries = admin.credentials.as_ref().map(Credentials::expiries).unwrap_or_default();
    let text = metrics::render(&admin.snapshot().await?, &expiries)
        .map_err(|error| unavailable(&error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response())
}

async fn peers(State(admin): State<Admin>, headers: HeaderMap) -> Result<Response, Failure> {
    if !admin.on_loopback || !names_loopback(&headers) {
        return Err((StatusCode::FORBIDDEN, "the API is served on loopback only\n".to_owned()));
    }
    Ok(Json(admin.snapshot().await?.peers).into_response())
}

/// A web page whose DNS name has been pointed at loopback still sends that name as Host.
fn names_loopback(headers: &HeaderMap) -> bool {
    let authority =
        headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    })
}
