//! The tour: an access server in the visited network serves a subscriber of the home realm.

use std::time::Instant;

use anyhow::{Context, ensure};

use super::PEERING_TIME;
use super::flow::{Flow, Hop};
use crate::cli::Output;
use crate::config::Settings;
use crate::diameter::{Message, application, avp, result};
use crate::dictionary::{Dictionary, Origin};
use crate::peer::direct::{DirectLink, Target};
use crate::peer::{ApplicationId, Local};

const USER: &str = "User-Name=alice@home.example";

pub(super) async fn tour(
    client: &Settings,
    flow: &mut Flow,
    output: &mut Output,
) -> anyhow::Result<()> {
    let mut nas =
        AccessServer { link: connect(client).await?, origin: client.origin(), flow, output };

    nas.output
        .remark("\nAlice, of home.example, logs in at an access server of visited.example:")?;
    let login = nas.ask("AAR", &[USER, "User-Password=wonderland"], result::SUCCESS).await?;
    let started = Instant::now();
    nas.output.remark(format_args!(
        "\nThe answer in full:\n{}",
        Dictionary::builtin().describe(&login).trim_end()
    ))?;

    let session = format!(
        "Session-Id={}",
        login.get(avp::SESSION_ID).context("the answer has no Session-Id")?
    );
    nas.output
        .remark("\nHer accounting starts. The home server answers once the record is on disk:")?;
    nas.ask(
        "ACR",
        &[&session, USER, "Accounting-Record-Type=START_RECORD", "Event-Timestamp=now"],
        result::SUCCESS,
    )
    .await?;

    nas.output
        .remark("\nShe leaves. The access server reports sample usage and ends the session:")?;
    let stop = [
        &session,
        USER,
        "Accounting-Record-Type=STOP_RECORD",
        "Accounting-Record-Number=1",
        "Event-Timestamp=now",
        &format!("Acct-Session-Time={}", started.elapsed().as_secs()),
        "Accounting-Input-Octets=48213",
        "Accounting-Output-Octets=1907744",
    ];
    nas.ask("ACR", &stop, result::SUCCESS).await?;
    nas.ask("STR", &[&session, USER], result::SUCCESS).await?;

    nas.output.remark("\nSomeone tries her name with a wrong password:")?;
    nas.ask("AAR", &[USER, "User-Password=guess"], result::AUTHENTICATION_REJECTED).await?;
    nas.link.close().await
}

async fn connect(client: &Settings) -> anyhow::Result<DirectLink> {
    let peer = client.peers.first().context("the client has no peer")?;
    let applications =
        [application::NASREQ, application::BASE_ACCOUNTING].map(ApplicationId::plain).into();
    let local = Local::new(client.origin(), applications);
    let endpoint = peer.connect.clone().context("the client's peer has no `connect`")?;
    DirectLink::open(&Target::new(
        local,
        endpoint,
        Some(peer.identity().to_string()),
        client.stack()?,
        PEERING_TIME,
    ))
    .await
}

struct AccessServer<'a> {
    link: DirectLink,
    origin: Origin,
    flow: &'a mut Flow,
    output: &'a mut Output,
}

impl AccessServer<'_> {
    /// Fails the demo unless the answer has the `expected` result.
    async fn ask(
        &mut self,
        command: &str,
        avps: &[&str],
        expected: u32,
    ) -> anyhow::Result<Message> {
        let dictionary = Dictionary::builtin();
        let mut draft = dictionary.draft(command, None).map_err(anyhow::Error::msg)?;
        avps.iter()
            .try_for_each(|avp| draft.avps.add(avp, dictionary))
            .map_err(anyhow::Error::msg)?;
        let request =
            draft.complete(&self.origin, &self.link.remote.realm).map_err(anyhow::Error::msg)?;
        let message = self.link.request(request.as_bytes()).await?;
        let last = Hop {
            from: self.link.remote.identity.clone(),
            to: self.origin.host.to_string(),
            message,
        };
        self.flow.show_until(&last, self.output)?;
        let answer = last.message;
        ensure!(
            answer.result_code() == Some(expected),
            "expected {expected}, and got:\n{}",
            dictionary.describe(&answer)
        );
        Ok(answer)
    }
}
