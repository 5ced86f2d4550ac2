//! One HTTP request on a connection of its own.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, ToSocketAddrs};

/// The caller bounds the wait, and the body.
pub(crate) async fn http_start(
    address: impl ToSocketAddrs,
    request: Request<Bytes>,
) -> anyhow::Result<Response<Incoming>> {
    let stream = TokioIo::new(TcpStream::connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request.map(Full::new)).await?)
}

pub(crate) async fn http_body(body: Incoming, max_size: usize) -> anyhow::Result<Bytes> {
    Ok(Limited::new(body, max_size).collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes())
}

pub(crate) async fn http_exchange(
    address: impl ToSocketAddrs,
    request: Request<Bytes>,
    max_size: usize,
    patience: Duration,
) -> anyhow::Result<(StatusCode, Bytes)> {
    let exchange = async {
        let (head, body) = http_start(address, request).await?.into_parts();
        Ok((head.status, http_body(body, max_size).await?))
    };
    tokio::time::timeout(patience, exchange).await?
}
