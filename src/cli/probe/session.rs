//! The probe's link, opened again whenever a check has cost it.

use std::time::{Duration, Instant};

use super::judge::Miss;
use crate::diameter::{
    Flags, Header, Message, MessageBuilder, application, avp, command, identifiers,
};
use crate::peer::Remote;
use crate::peer::direct::{DirectLink, Target};

/// `.invalid` is reserved, so no node has a route of its own for it.
pub(super) const NOWHERE: &str = "caliper-probe.invalid";
const RETRY: Duration = Duration::from_millis(200);

pub(super) struct Session {
    pub target: Target,
    pub watchdog: Option<Duration>,
    /// Of the first link, with the CER that it answers.
    pub cea: Option<(Header, Message)>,
    pub remote: Remote,
    link: Option<DirectLink>,
    shut_out: bool,
}

impl Session {
    pub fn new(target: Target, watchdog: Option<Duration>) -> Self {
        Self { target, watchdog, cea: None, remote: Remote::default(), link: None, shut_out: false }
    }

    pub async fn open_first(&mut self) -> anyhow::Result<()> {
        let mut link = DirectLink::connect(&self.target).await?;
        let mut cer = link.cer(&self.target).into_bytes();
        link.number(&mut cer);
        link.send(&cer).await?;
        let cea = link.next_message(self.target.patience, |header| !header.is_request()).await?;
        let link = link.accept_cea(&cea, &self.target).await?;
        (self.cea, self.remote, self.link) =
            (Some((Header::of(&cer), cea)), link.remote.clone(), Some(link));
        Ok(())
    }

    /// A link that has just answered a DWR, so that no check is blamed for the one before it.
    pub async fn link(&mut self) -> Result<&mut DirectLink, Miss> {
        let started = Instant::now();
        loop {
            if self.shut_out {
                return Err(Miss::Skipped("there is no link".to_owned()));
            }
            let had_link = self.link.is_some();
            match self.proven_link().await {
                Ok(link) => return Ok(self.link.insert(link)),
                Err(_) if had_link => {}
                // The node may need a moment to see that the old connection has gone.
                Err(_) if started.elapsed() < self.target.patience * 2 => {
                    tokio::time::sleep(RETRY).await
                }
                Err(error) => {
                    self.shut_out = true;
                    return Err(Miss::Lost(format!(
                        "the link could not be opened again: {error:#}"
                    )));
                }
            }
        }
    }

    async fn proven_link(&mut self) -> anyhow::Result<DirectLink> {
        let mut link = match self.link.take() {
            Some(link) => link,
            None => DirectLink::open(&self.target).await?,
        };
        link.request(&self.dwr().into_bytes()).await?;
        Ok(link)
    }

    /// The link as it is, for the first checks.
    pub fn unproven_link(&mut self) -> Result<&mut DirectLink, Miss> {
        self.link.as_mut().ok_or(Miss::Skipped("there is no link".to_owned()))
    }

    pub async fn ask(&mut self, request: MessageBuilder) -> Result<Message, Miss> {
        self.ask_edited(request, |_| {}).await
    }

    pub async fn ask_edited(
        &mut self,
        request: MessageBuilder,
        edit: impl FnOnce(&mut Vec<u8>),
    ) -> Result<Message, Miss> {
        let mut request = request.into_bytes();
        edit(&mut request);
        Ok(self.link().await?.request(&request).await?)
    }

    /// Ends the link in the orderly way, if there is one.
    pub async fn leave(&mut self) {
        if let Some(link) = self.link.take() {
            let _ = link.close().await;
        }
    }

    /// After a check has exchanged DPR and DPA.
    pub fn drop_link(&mut self) {
        self.link = None;
    }

    pub fn dwr(&self) -> MessageBuilder {
        self.target.local.dwr()
    }

    /// A request that can change nothing anywhere: it ends a session that does not exist.
    pub fn termination(&self, application: u32, realm: &str) -> MessageBuilder {
        let mut request =
            self.target.local.origin.new_request(command::SESSION_TERMINATION, application);
        request
            .put(avp::DESTINATION_REALM, realm)
            .put(avp::AUTH_APPLICATION_ID, application)
            .put(avp::TERMINATION_CAUSE, 1);
        request
    }

    /// A request for the node itself, which it may not pass on.
    pub fn for_the_node(&self, command: u32, application: u32) -> MessageBuilder {
        let origin = &self.target.local.origin;
        let mut request = MessageBuilder::request_with(Flags::NONE, command, application);
        request.put(avp::SESSION_ID, &identifiers::session_id(&origin.host));
        origin.write(&mut request);
        request
            .put(avp::DESTINATION_REALM, &self.remote.realm)
            .put(avp::DESTINATION_HOST, &self.remote.identity);
        request
    }

    /// One that the node has advertised; NASREQ for a node that only relays.
    pub fn some_application(&self) -> u32 {
        let mut own = self.remote.applications.iter().copied();
        own.find(|id| ![application::COMMON, application::RELAY].contains(id))
            .unwrap_or(application::NASREQ)
    }
}
