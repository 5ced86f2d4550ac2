//! `POST /api/trace`, whose answer goes on for as long as it is read.

use std::convert::Infallible;
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;

use super::{Admin, Control, Failure, api, unavailable};
use crate::secret::Secret;
use crate::trace::live::{MAX_TRACERS, Order};

/// Keeps a connection beyond its usual time while it has a tracer.
#[derive(Clone, Default)]
pub(super) struct Hold(watch::Sender<()>);

impl Hold {
    pub async fn released_after(&self, least: Duration) {
        tokio::time::sleep(least).await;
        self.0.closed().await;
    }
}

pub(super) async fn trace<C: Control>(
    State(admin): State<Admin<C>>,
    Extension(hold): Extension<Hold>,
    body: Result<Bytes, BytesRejection>,
) -> Result<Response, Failure> {
    let order: Order = api::parse(body)?;
    let shows_secrets = order.show_secrets;
    if shows_secrets && admin.control.token().is_none() {
        let reason = "a node shows secrets only if [admin] has a token; else anyone on its machine could ask";
        return Err(Failure(StatusCode::FORBIDDEN, reason.to_owned()));
    }
    let place = admin.tracers.clone().try_acquire_owned();
    let place =
        place.map_err(|_| unavailable(&format!("{MAX_TRACERS} traces are running already")))?;
    let tracer = admin
        .control
        .tracer(order)
        .map_err(|problem| Failure(StatusCode::UNPROCESSABLE_ENTITY, problem))?;
    let ((mut lines, work), held, token) =
        (tracer.start(), hold.0.subscribe(), admin.control.token());
    ::tracing::info!(shows_secrets, "a trace has begun");
    tokio::spawn(async move {
        work.await;
        drop((place, held));
    });
    // A new token ends what the old one has begun.
    let is_allowed = move || {
        admin.control.token().as_ref().map(Secret::expose) == token.as_ref().map(Secret::expose)
    };
    let stream = futures_util::stream::poll_fn(move |context| {
        lines
            .poll_recv(context)
            .map(|piece| piece.filter(|_| is_allowed()).map(Ok::<_, Infallible>))
    });
    let headers =
        [(header::CONTENT_TYPE, "application/x-ndjson"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, Body::from_stream(stream)).into_response())
}
