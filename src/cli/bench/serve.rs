//! `caliper bench serve`

use std::io;
use std::sync::Arc;

use clap::Args;
use serde_json::json;
use tokio::sync::Semaphore;

use super::duplex::Duplex;
use crate::cli::target::OwnEnd;
use crate::cli::{Output, StopSignals, logging};
use crate::config::LogSettings;
use crate::diameter::{Avps, HEADER_LEN, Header, application, avp, command, patch, result};
use crate::dictionary::Dictionary;
use crate::peer::{ApplicationId, Limits, Local, Timers};
use crate::transport::{Connection, Endpoint, Greeting, HandshakeLimits, Listener};

const MAX_CONNECTIONS: usize = 4096;

#[derive(Args)]
pub(in crate::cli) struct Serve {
    /// Any peer is accepted, and any request succeeds: keep it away from real traffic
    #[arg(long, value_name = "URL", default_value = "tcp://127.0.0.1:3869")]
    listen: Endpoint,
    #[command(flatten)]
    own: OwnEnd,
}

impl Serve {
    pub async fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let _logs = logging::start(LogSettings::default());
        let mut stop = StopSignals::new()?;
        let origin = self.own.origin(None, "server.home.example")?;
        let listener =
            Listener::bind(&self.listen, &self.own.stack(None, self.listen.tls)?, Greeting::Cer)?;
        let (identity, url) = (&*origin.host, listener.endpoint.to_string());
        output.report(
            &json!({ "identity": identity, "listen": url }),
            format_args!("{identity} is answering on {url}"),
        )?;
        output.flush()?;

        let applications = [application::NASREQ, application::BASE_ACCOUNTING, application::RELAY];
        let local = Local::new(origin, applications.map(ApplicationId::plain).into());
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let limits = HandshakeLimits {
            count: Limits::default().handshakes,
            time: Timers::default().handshake,
        };
        let arrived = move |connection, cer| {
            if let Ok(place) = room.clone().try_acquire_owned() {
                let answering = answer_all(connection, cer, local.clone());
                tokio::spawn(async move { (answering.await, place) });
            }
            std::future::ready(())
        };
        tokio::select! {
            () = listener.run(|| limits, arrived) => {}
            () = stop.next() => {}
        }
        Ok(())
    }
}

async fn answer_all(connection: Connection, cer: Vec<u8>, local: Local) -> io::Result<()> {
    if Header::of(&cer).command != command::CAPABILITIES_EXCHANGE {
        return Ok(());
    }
    let cea = local.cea(&cer, &connection.info, None).into_bytes();
    let mut duplex = Duplex::new(connection);
    duplex.output = cea;
    let mut template = Template::default();
    loop {
        let length = duplex.transfer().await?;
        duplex.messages(length, |message, output| {
            if Header::of(message).is_request() {
                template.answer(message, &local, output);
            }
        })?;
    }
}

/// An answer's AVPs after Session-Id, made once for each run of requests of one kind.
#[derive(Default)]
struct Template {
    kind: Option<(u32, u32)>,
    tail: Vec<u8>,
}

impl Template {
    fn answer(&mut self, request: &[u8], local: &Local, output: &mut Vec<u8>) {
        let header = Header::of(request);
        let full =
            || Dictionary::builtin().answer(request, &local.origin, result::SUCCESS).into_bytes();
        let session = Avps::of_message(request)
            .iter()
            .next()
            .filter(|first| first.id() == avp::SESSION_ID.id());
        // An accounting answer repeats values that change from one request to the next.
        let Some(session) = session.filter(|_| header.command != command::ACCOUNTING) else {
            return output.extend(full());
        };
        if self.kind.replace((header.command, header.application)) != self.kind {
            self.tail =
                full().split_off(HEADER_LEN + (8 + session.data().len()).next_multiple_of(4));
        }
        let start = output.len();
        header.for_answer().write(output);
        output.extend_from_slice(session.encoded());
        output.resize(start + (output.len() - start).next_multiple_of(4), 0);
        output.extend_from_slice(&self.tail);
        patch::length(&mut output[start..]);
    }
}
