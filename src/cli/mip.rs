//! `caliper mip`

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};
use zeroize::Zeroizing;

use super::{Output, Usage, block_on, output};
use crate::mip::mobile_node::{Credentials, Memory, MobileNode, Verdict, Wish};
use crate::mip::{Algorithm, SIMULTANEOUS, code};
use crate::mobility::AgentAddress;
use crate::text::{self, Printable};
use crate::transport::connect_udp;

const EXAMPLE: &str = "\
The exit status is 0 only for an acceptance whose authenticators are right.

Example:
  caliper mip register mn@home.example --agent 192.0.2.1 --spi 4097 --key-file mn.key --state mn.json";

/// It doubles with each retransmission: RFC 5944 section 3.6.3.
const FIRST_WAIT: Duration = Duration::from_secs(3);
/// Of denials that the next request can put right.
const MAX_REPAIRS: usize = 5;
const STATE_VERSION: u32 = 1;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Register as a mobile node would, derive the keys, and verify the reply
    #[command(after_help = EXAMPLE)]
    Register(Box<Register>),
}

#[derive(Args)]
pub(super) struct Register {
    /// The mobile node's name, with its realm
    nai: String,
    /// The foreign agent or, with --co-located, the home agent; port 434 by default
    #[arg(long, value_name = "ADDRESS")]
    agent: AgentAddress,
    /// The subscriber's mip_spi, or 2 for CHAP_SPI
    #[arg(long)]
    spi: u32,
    /// The subscriber's mip_key. Other users of this machine can see it; --key-file is safer
    #[arg(
        long,
        value_name = "HEX",
        required_unless_present = "key_file",
        conflicts_with = "key_file"
    )]
    key: Option<String>,
    /// A file that holds it
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The subscriber's mip_algorithm
    #[arg(long, default_value = "hmac-md5")]
    algorithm: Algorithm,
    /// 0 deregisters
    #[arg(long, value_name = "SECONDS", default_value_t = 1800)]
    lifetime: u16,
    /// 255.255.255.255 asks for one in the visited network [default: any]
    #[arg(long, value_name = "ADDRESS")]
    home_address: Option<Ipv4Addr>,
    /// 255.255.255.255 asks for one in the home realm [default: any]
    #[arg(long, value_name = "ADDRESS")]
    home_agent: Option<Ipv4Addr>,
    /// [default: the foreign agent's address or, with --co-located, ours]
    #[arg(long, value_name = "ADDRESS")]
    care_of: Option<Ipv4Addr>,
    /// Register with the home agent itself
    #[arg(long)]
    co_located: bool,
    /// Keep the bindings at other care-of addresses
    #[arg(long)]
    simultaneous: bool,
    /// Remember the registration here, so that the next one renews it or hands it off
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// For the whole exchange
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = text::parse_duration)]
    timeout: Duration,
}

#[derive(Deserialize, Serialize)]
struct State {
    version: u32,
    nai: String,
    #[serde(flatten)]
    memory: Memory,
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Register(register) => block_on(register.run(output)),
        }
    }
}

impl Register {
    async fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let (credentials, agent) = (self.credentials()?, self.agent.0);
        let socket =
            connect_udp(agent.into(), None).with_context(|| format!("cannot reach {agent}"))?;
        let own =
            if let SocketAddr::V4(own) = socket.local_addr()? { *own.ip() } else { *agent.ip() };
        let first_agent = if self.co_located { *agent.ip() } else { Ipv4Addr::UNSPECIFIED };
        let mut memory = self.state.as_deref().map(|path| self.recall(path)).transpose()?.flatten();
        // What is remembered is about another place.
        memory.take_if(|memory| {
            self.home_address.is_some_and(|address| address != memory.home_address)
                || self.home_agent.is_some_and(|address| address != memory.home_agent)
        });
        let afresh = || {
            Memory::new(
                self.home_address.unwrap_or(Ipv4Addr::UNSPECIFIED),
                self.home_agent.unwrap_or(first_agent),
            )
        };
        let wish = Wish {
            agent: agent.into(),
            is_co_located: self.co_located,
            care_of: self.care_of.unwrap_or(if self.co_located { own } else { *agent.ip() }),
            lifetime: self.lifetime,
            flags: if self.simultaneous { SIMULTANEOUS } else { 0 },
        };
        let may_be_outdated = memory.is_some() && self.lifetime > 0;
        let mut node = MobileNode::new(credentials, wish, memory.unwrap_or_else(afresh));
        let mut verdict = register(&mut node, &socket, self.timeout).await?;
        // Its address has gone to another, or its home agent has gone.
        if may_be_outdated
            && matches!(
                verdict.code,
                code::FA_PROHIBITED | code::FA_HOME_AGENT_UNREACHABLE | code::HA_PROHIBITED
            )
        {
            node.memory = afresh();
            verdict = register(&mut node, &socket, self.timeout).await?;
        }
        if let Some(path) = &self.state {
            let state =
                State { version: STATE_VERSION, nai: self.nai.clone(), memory: node.memory };
            let written = match code::is_accepted(verdict.code) && self.lifetime == 0 {
                true => std::fs::write(path, ""),
                false => std::fs::write(path, serde_json::to_string_pretty(&state)?),
            };
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        report(&self.nai, &verdict, output)?;
        ensure!(code::is_accepted(verdict.code), "the registration was denied");
        Ok(())
    }

    fn credentials(&self) -> anyhow::Result<Credentials> {
        if !(1..=253).contains(&self.nai.len()) {
            return Err(Usage("the NAI must have 1 to 253 bytes".to_owned()).into());
        }
        let from_file =
            self.key_file.as_deref().map(|path| text::read_file(path, 4096)).transpose()?;
        let text = Zeroizing::new(from_file.or(self.key.clone()).unwrap_or_default());
        let key =
            hex::decode(text.trim().trim_start_matches("0x")).ok().filter(|key| !key.is_empty());
        let key =
            key.ok_or_else(|| Usage("the key is not an even number of hex digits".to_owned()))?;
        Ok(Credentials {
            nai: self.nai.clone(),
            spi: self.spi,
            algorithm: self.algorithm,
            key: key.into(),
        })
    }

    fn recall(&self, path: &Path) -> anyhow::Result<Option<Memory>> {
        let text = if path.exists() { text::read_file(path, 1 << 16)? } else { String::new() };
        if text.is_empty() {
            return Ok(None);
        }
        let name = path.display();
        let State { version, nai, memory } =
            serde_json::from_str(&text).with_context(|| format!("{name} is not a state file"))?;
        ensure!(
            version == STATE_VERSION,
            "{name} is of version {version}, which this release cannot read"
        );
        ensure!(nai == self.nai, "{name} is the state of {}", Printable::of(&nai));
        Ok(Some(memory))
    }
}

/// Goes on through the denials that a mobile node can put right: RFC 5944 section 3.6.2.3.
pub(super) async fn register(
    node: &mut MobileNode,
    socket: &UdpSocket,
    patience: Duration,
) -> anyhow::Result<Verdict> {
    let (deadline, agent) = (Instant::now() + patience, node.wish.agent);
    let (mut wait, mut repairs, mut has_resynchronised) = (FIRST_WAIT, 0, false);
    loop {
        socket
            .send(&node.request(Timestamp::now()))
            .await
            .with_context(|| format!("cannot reach {agent}"))?;
        let Ok(verdict) =
            timeout_at(deadline.min(Instant::now() + wait), next_verdict(node, socket)).await
        else {
            if Instant::now() >= deadline {
                bail!("no valid reply from {agent} within {patience:?}");
            }
            // A home agent that has lost its keys says nothing.
            node.forget_keys();
            wait *= 2;
            continue;
        };
        let verdict = verdict.with_context(|| format!("no agent answers at {agent}"))?;
        match verdict.code {
            _ if repairs == MAX_REPAIRS => return Ok(verdict),
            code::UNKNOWN_CHALLENGE..=code::STALE_CHALLENGE => {}
            code::FA_LIFETIME_TOO_LONG if (1..node.wish.lifetime).contains(&verdict.lifetime) => {
                node.wish.lifetime = verdict.lifetime
            }
            code::IDENTIFICATION_MISMATCH
                if !verdict.verified.is_empty() && !has_resynchronised =>
            {
                has_resynchronised = true
            }
            code if !code::is_accepted(code)
                && !verdict.asked_home_server
                && code != code::TOO_MANY_BINDINGS =>
            {
                node.forget_keys()
            }
            _ => return Ok(verdict),
        }
        repairs += 1;
    }
}

async fn next_verdict(node: &mut MobileNode, socket: &UdpSocket) -> std::io::Result<Verdict> {
    let mut datagram = [0; 4096];
    loop {
        let length = socket.recv(&mut datagram).await?;
        match node.receive(&datagram[..length], Timestamp::now()) {
            Ok(verdict) => return Ok(verdict),
            Err(reason) => output::note(format_args!("warning: a reply is dropped: {reason}")),
        }
    }
}

pub(super) fn report(nai: &str, verdict: &Verdict, output: &mut Output) -> anyhow::Result<()> {
    let Verdict { code, lifetime, home_address, home_agent, verified, key_lifetime, .. } = verdict;
    let (name, meaning) = (Printable::of(nai), code::meaning(*code));
    let mut text = match (code::is_accepted(*code), lifetime) {
        (false, _) => format!("{name} is denied with code {code}: {meaning}"),
        (true, 0) => format!("{name} is deregistered"),
        (true, _) => format!(
            "{name} is registered for {lifetime} s as {home_address}, at home agent {home_agent}"
        ),
    };
    if code::is_accepted(*code) {
        text += &key_lifetime.map_or(
            "\n  keys:     those of the last registration".to_owned(),
            |seconds| {
                format!("\n  keys:     derived from the home server's nonces, good for {seconds} s")
            },
        );
        text += &format!("\n  verified: the {}", verified.join(" and the "));
    }
    let mut json =
        serde_json::json!({ "nai": nai, "accepted": code::is_accepted(*code), "meaning": meaning });
    if let (Value::Object(all), Value::Object(more)) = (&mut json, serde_json::to_value(verdict)?) {
        all.extend(more);
    }
    output.report(&json, text)
}
