//! The messages that the demo's nodes really receive, as they pass.

use std::time::Instant;

use serde_json::json;
use tokio::sync::mpsc;

use crate::cli::Output;
use crate::diameter::{Header, Message, avp};
use crate::dictionary::{Dictionary, Secrets};
use crate::peer::is_link_command;
use crate::routing::Observer;
use crate::text::Printable;
use crate::throttle::Throttle;

/// Under load, the messages beyond this many waiting are not shown.
const CAPACITY: usize = 64;

pub(super) struct Hop {
    pub from: String,
    pub to: String,
    pub message: Message,
}

pub(super) struct Flow {
    sender: mpsc::Sender<Hop>,
    hops: mpsc::Receiver<Hop>,
}

impl Flow {
    pub fn new() -> Self {
        let (sender, hops) = mpsc::channel(CAPACITY);
        Self { sender, hops }
    }

    pub fn observer(&self, node: &str) -> Observer {
        let (sender, node) = (self.sender.clone(), node.to_owned());
        Box::new(move |peer, bytes| {
            if !is_link_command(Header::of(bytes).command)
                && let Ok(place) = sender.try_reserve()
                && let Ok(message) = Message::parse(bytes.to_vec())
            {
                place.send(Hop { from: peer.to_owned(), to: node.clone(), message });
            }
        })
    }

    /// Shows what has passed, and gives it.
    pub fn show(&mut self, output: &mut Output) -> anyhow::Result<Vec<Hop>> {
        std::iter::from_fn(|| self.hops.try_recv().ok())
            .map(|hop| hop.show(output).map(|()| hop))
            .collect()
    }

    /// The same, and then the last hop, which ends at the client.
    pub fn show_until(&mut self, last: &Hop, output: &mut Output) -> anyhow::Result<()> {
        self.show(output)?;
        last.show(output)
    }

    /// Shows the traffic until `stop`, at a rate that can be read.
    pub async fn follow(
        &mut self,
        stop: impl Future<Output = ()>,
        output: &mut Output,
    ) -> anyhow::Result<()> {
        let mut throttle = Throttle::default();
        tokio::pin!(stop);
        loop {
            let hop = tokio::select! {
                biased;
                () = &mut stop => return Ok(()),
                Some(hop) = self.hops.recv() => hop,
            };
            if let Some(skipped) = throttle.admit(Instant::now()) {
                if skipped.is_some() {
                    output.remark("  ...")?;
                }
                hop.show(output)?;
                output.flush()?;
            }
        }
    }
}

impl Hop {
    fn show(&self, output: &mut Output) -> anyhow::Result<()> {
        let (Self { from, to, message }, dictionary) = (self, Dictionary::builtin());
        let name = dictionary.short_name(&message.header());
        let has = |id| message.avps().first(id).is_some();
        let protection = match (has(avp::CMS_SIGNED_DATA.id()), has(avp::CMS_ENCRYPTED_DATA.id())) {
            (true, true) => "(signed, encrypted)",
            (true, false) => "(signed)",
            _ => "",
        };
        let text = if message.header().is_request() {
            let user = Printable::of(message.get(avp::USER_NAME).unwrap_or_default());
            format!("  {from:20} --{name}--> {to:20}  {user}{protection}")
        } else {
            let result = message.result_code().map(|code| dictionary.result_name(code));
            format!("  {to:20} <--{name}-- {from:20}  {} {protection}", result.unwrap_or_default())
        };
        output.report(&json!({ "from": from, "to": to, "message": dictionary.to_json(message, Secrets::Hidden) }), text.trim_end())
    }
}
