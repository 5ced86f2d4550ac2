//! `caliper eap login`

mod carrier;
mod state;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use jiff::Timestamp;
use serde_json::json;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::subscriber::read_password;
use super::{Output, Usage, block_on};
use crate::diameter::name::split_nai;
use crate::eap::Kind;
use crate::eap::aka::{Card, Credential, Device, is_imsi, simless};
use crate::text::parse_duration;
use carrier::{Verdict, Way};
use state::State;

const MAX_ROUNDS: usize = 16;

const EXAMPLES: &str = "\
Examples:
  caliper eap login 001010000000007@home.example --k 465b…a6bc --opc cd63…2baf -c client.toml
  caliper eap login 001010000000008@home.example --password-stdin --state device.json \\
      --radius 127.0.0.1:1812 --secret-file radius.secret";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Log in with EAP-AKA or EAP-AKA', as a SIM or (experimental) with a password
    Login(Box<Login>),
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
#[command(group(ArgGroup::new("credential").required(true).args(["password", "password_stdin", "k"])))]
pub(super) struct Login {
    #[arg(value_name = "IMSI@REALM")]
    name: String,
    /// For a device without a SIM. Other users of this machine can see it; --password-stdin is safer
    #[arg(long)]
    password: Option<String>,
    /// Read the password from the first line of standard input
    #[arg(long)]
    password_stdin: bool,
    /// A test SIM's K
    #[arg(long, value_name = "HEX", requires = "opc")]
    k: Option<String>,
    /// Its OPc
    #[arg(long, value_name = "HEX", requires = "k")]
    opc: Option<String>,
    /// Refuse the other method [default: take either]
    #[arg(long)]
    method: Option<Method>,
    /// Keep the short-term keys and the sequence number in this file. Without it, the device is new.
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// How long the keys of an exchange are kept
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = parse_duration)]
    keep: Duration,
    /// Print the MSK
    #[arg(long)]
    show_secrets: bool,
    #[command(flatten)]
    way: Way,
}

#[derive(Clone, Copy, ValueEnum)]
enum Method {
    Aka,
    AkaPrime,
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let Self::Login(login) = self;
        login.run(output)
    }
}

impl Login {
    fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (imsi, realm) = match split_nai(&self.name) {
            (imsi, Some(realm)) if is_imsi(imsi) && (1..=230).contains(&realm.len()) => {
                (imsi, realm)
            }
            _ => {
                return Err(
                    Usage("the name is an IMSI of 6 to 15 digits, @ and a realm".into()).into()
                );
            }
        };
        let credential = self.credential(imsi)?;
        let mut state = State::read(self.state.as_deref(), imsi, self.k.is_none())?;
        let method = self.method.map(|method| [Kind::Aka, Kind::AkaPrime][method as usize]);
        let mut device = Device::new((imsi, realm), method, credential, state.memory()?);

        let verdict = block_on(self.converse(&mut device, realm));
        if let Some(path) = self.state.as_ref().filter(|_| device.trust.is_some()) {
            state.update(&device.memory, device.has_exchanged.then_some(self.keep));
            state.write(path)?;
        }
        let theirs = match (verdict?, &device.complaint) {
            (_, Some(complaint)) => bail!("the login has failed: {complaint}"),
            (Err(refusal), None) => bail!("the login has failed: {refusal}"),
            (Ok(key), None) => key,
        };
        let trust =
            device.trust.context("the server accepts the login without having proved itself")?;
        ensure!(
            bool::from(theirs.ct_eq(&trust.master)),
            "the Accept has no MSK, or not the one that we have derived"
        );

        let (method, sequence) = (trust.method, device.memory.sequence);
        let msk = self.show_secrets.then(|| hex::encode(&trust.master));
        let how = match (&self.k, device.has_exchanged) {
            (Some(_), _) => "the SIM's keys",
            (None, true) => "a new exchange",
            (None, false) => "the kept keys",
        };
        let shown = msk.as_ref().map(|msk| format!("\nMSK {msk}")).unwrap_or_default();
        output.report(
            &json!({ "imsi": imsi, "method": method.to_string(), "exchanged": device.has_exchanged, "sequence": sequence, "msk": msk }),
            format_args!("accepted by {method} with {how}, at sequence number {sequence}; both ends have the same MSK{shown}"),
        )
    }

    fn credential(&self, imsi: &str) -> anyhow::Result<Credential> {
        if let (Some(k), Some(opc)) = (&self.k, &self.opc) {
            let [k, opc] =
                [k, opc].map(|text| hex::decode(text.trim_start_matches("0x")).unwrap_or_default());
            let card =
                Card::new(&k, &opc).ok_or(Usage("--k and --opc have 32 hex digits each".into()))?;
            return Ok(Credential::Card(card));
        }
        let password = self.password.clone().map(Zeroizing::new).map_or_else(read_password, Ok)?;
        simless::password_key(imsi, password.as_bytes()).map(Credential::Password)
    }

    /// The MSK of the Accept, or what has come in its place.
    async fn converse(
        &self,
        device: &mut Device,
        realm: &str,
    ) -> anyhow::Result<Result<Zeroizing<Vec<u8>>, String>> {
        let mut carrier = self.way.open(device.identity(), realm).await?;
        let mut response = device.identity_response(0);
        for _ in 0..MAX_ROUNDS {
            match carrier.carry(&response).await? {
                Verdict::Request(request) => {
                    response = device
                        .respond(&request, Timestamp::now().as_second())
                        .map_err(|problem| anyhow!(problem))?;
                }
                Verdict::End(outcome) => {
                    carrier.close().await;
                    return Ok(outcome);
                }
            }
        }
        bail!("the server does not come to an end in {MAX_ROUNDS} rounds")
    }
}
