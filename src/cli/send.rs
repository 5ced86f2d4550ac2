//! `caliper send`

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::Args;

use super::target::{Dialling, Plan};
use super::{Output, Usage, block_on, replay};
use crate::diameter::{Message, command};
use crate::dictionary::{Dictionary, Secrets};
use crate::peer::direct::DirectLink;

const EXAMPLES: &str = "\
Required AVPs with an obvious value are filled in. Destination-Realm comes from User-Name.
The exit status is 0 only for a 1xxx or 2xxx answer.

Examples:
  caliper send -c client.toml AAR User-Name=alice@home.example User-Password=wonderland
  caliper send --connect tcp://127.0.0.1:3868 ACR Accounting-Record-Type=START_RECORD
  caliper send -c client.toml --application 10415:16777251 318 User-Name=001010000000001 '10415:1407!=0x00f110'";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Send {
    /// A name such as AAR, ACR, STR or DWR, or a command code
    #[arg(required_unless_present = "replay")]
    command: Option<String>,
    /// Send the Diameter requests in the output of `caliper trace --json`; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["command", "application"])]
    replay: Option<PathBuf>,
    /// Name=value, Group.Member=value, or [VENDOR:]CODE[!]=0xHEX, where ! sets the M bit
    #[arg(value_name = "AVP")]
    avps: Vec<String>,
    /// Print the request too
    #[arg(short, long)]
    verbose: bool,
    /// Print passwords and keys
    #[arg(long)]
    show_secrets: bool,
    #[command(flatten)]
    dialling: Dialling,
}

impl Send {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        if let Some(path) = &self.replay {
            return self.send_again(path, output);
        }
        let Plan { target, draft, dictionary } =
            self.dialling.plan(self.command.as_deref().unwrap_or_default(), &self.avps)?;
        let (request, answer) = block_on(async {
            let mut link = DirectLink::open(&target).await?;
            let request =
                draft.complete(&target.local.origin, &link.remote.realm).map_err(Usage)?;
            let answer = link.request(request.as_bytes()).await?;
            if request.header().command != command::DISCONNECT_PEER {
                // The answer is in hand, however the parting goes.
                let _ = link.close().await;
            }
            Ok((request, answer))
        })?;
        self.print([&request, &answer], &dictionary, output)?;
        match answer.result_code() {
            Some(1000..3000) => Ok(()),
            Some(code) => bail!("the answer is {}", dictionary.result_name(code)),
            None => bail!("the answer has no result code"),
        }
    }

    fn send_again(&self, path: &Path, output: &mut Output) -> anyhow::Result<()> {
        let (dictionary, file) = self.dialling.dictionary()?;
        let (requests, target) =
            (replay::requests(path, &dictionary)?, self.dialling.as_relay(file.as_ref())?);
        block_on(async {
            let (mut link, mut failed) = (DirectLink::open(&target).await?, 0);
            for request in &requests {
                let answer = link.request(request.as_bytes()).await?;
                failed += usize::from(!matches!(answer.result_code(), Some(1000..3000)));
                self.print([request, &answer], &dictionary, output)?;
            }
            let _ = link.close().await;
            ensure!(failed == 0, "{failed} of {} requests have failed", requests.len());
            Ok(())
        })
    }

    fn print(
        &self,
        exchange: [&Message; 2],
        dictionary: &Dictionary,
        output: &mut Output,
    ) -> anyhow::Result<()> {
        let secrets = if self.show_secrets { Secrets::Shown } else { Secrets::Hidden };
        exchange[usize::from(!self.verbose)..].iter().try_for_each(|message| {
            output.report(
                &dictionary.to_json(message, secrets),
                dictionary.to_text(message, secrets).trim_end(),
            )
        })
    }
}
