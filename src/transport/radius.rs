//! One RADIUS request on a socket of its own, until a sound reply comes.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use crate::radius::{Code, MAX_PACKET_LEN, Packet, Proof, SharedSecret};

/// Sends a copy before each of `waits`. A server that `is_legacy` may leave Message-Authenticator out.
pub(crate) async fn ask_radius(
    socket: &UdpSocket,
    request: &[u8],
    waits: &[Duration],
    (secret, is_legacy): (&SharedSecret, bool),
) -> anyhow::Result<Vec<u8>> {
    let (mut room, mut problem) = (vec![0; MAX_PACKET_LEN], anyhow!("it does not answer"));
    for wait in waits {
        socket.send(request).await?;
        let deadline = Instant::now() + *wait;
        while let Ok(length) = timeout_at(deadline, socket.recv(&mut room)).await {
            match verify(Packet::from_checked(request), &room[..length?], secret, is_legacy) {
                Ok(reply) => return Ok(reply.as_bytes().to_vec()),
                Err(error) => problem = error.context("its reply is refused"),
            }
        }
    }
    Err(problem)
}

fn verify<'a>(
    request: Packet<'_>,
    bytes: &'a [u8],
    secret: &SharedSecret,
    is_legacy: bool,
) -> anyhow::Result<Packet<'a>> {
    let reply = Some(Packet::parse(bytes)?).filter(|reply| {
        reply.identifier() == request.identifier() && reply.code().answers(request.code())
    });
    let reply = reply.context("it is for another request")?;
    let proof = secret.cipher(request.authenticator()).verify(reply)?;
    ensure!(
        proof == Proof::MessageAuthenticator || is_legacy || request.code() != Code::ACCESS_REQUEST,
        "it has no Message-Authenticator, which only a server marked as legacy may leave out"
    );
    Ok(reply)
}
