//! `caliper demo`: the files of `config/`, run as a consortium on loopback.

mod flow;
mod gprs;
mod mobile;
mod ports;
mod roaming;

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::init::{self, Role};
use super::output::quoted;
use super::{ConfigFile, Output, StopSignals, accounting, block_on, logging};
use crate::config::{Config, LogLevel, LogSettings, Settings};

use crate::home::import::{Import, Options};
use crate::node::Node;

use flow::Flow;
use ports::Ports;

const SUBSCRIBERS: &str = include_str!("../../../config/subscribers.csv");
/// In the order of starting, so that each finds the peer that it dials.
const NODES: [Role; 6] =
    [Role::Home, Role::Broker, Role::Visited, Role::HomeAgent, Role::ForeignAgent, Role::Ggsn];
const PEERING_TIME: Duration = Duration::from_secs(20);

#[derive(Args)]
pub(super) struct Demo {
    /// Exit after the tour
    #[arg(long)]
    once: bool,
}

impl Demo {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        let _logs = logging::start(LogSettings { level: LogLevel::Warn, ..LogSettings::default() });
        let folder = tempfile::Builder::new()
            .prefix("caliper-demo-")
            .tempdir()
            .context("cannot make a folder for the demo")?;
        block_on(self.tour(folder.path(), output))
    }

    async fn tour(&self, dir: &Path, output: &mut Output) -> anyhow::Result<()> {
        let mut stop = StopSignals::new()?;
        let mut ports = Ports::default();
        for role in NODES.into_iter().chain([Role::Client]) {
            init::write(dir, role, &ports.make_free(role.starter())?)?;
        }
        let settings = |role: Role| anyhow::Ok(Config::load(dir.join(role.file_name()))?.0);
        output.remark(format_args!(
            "Made a CA, certificates and configurations in {}",
            dir.display()
        ))?;

        let (home, mut store) =
            ConfigFile { config: dir.join(Role::Home.file_name()) }.open_home()?;
        let import = Import::parse(SUBSCRIBERS, &home.reader(), Options::default(), &|_| {})?;
        let imported = store.write(|tables| import.apply(tables, &home.reader(), &|_| {}))?;
        output
            .remark(format_args!("Imported {} subscribers of {}\n", imported.added, home.realm))?;

        let (mut flow, mut nodes) = (Flow::new(), Vec::new());
        for role in NODES {
            let settings = settings(role)?;
            ports.release(&settings);
            nodes.push(start(settings, &flow, output).await?);
        }
        roaming::tour(&settings(Role::Client)?, &mut flow, output).await?;
        mobile::tour([&nodes[4], &nodes[3]], &mut flow, output).await?;
        gprs::tour(&nodes[5], &mut flow, output).await?;
        output.remark("\nThe home server has stored:")?;
        accounting::export(&mut store, &home.dictionary, &Default::default(), output)?;

        if !self.once {
            suggest(dir, [&nodes[0], &nodes[1], &nodes[2], &nodes[4]], output)?;
            flow.follow(stop.next(), output).await?;
        }
        for node in nodes.into_iter().rev() {
            node.shutdown().await?;
        }
        Ok(())
    }
}

async fn start(settings: Settings, flow: &Flow, output: &mut Output) -> anyhow::Result<Node> {
    let identity = settings.node.identity.to_string();
    let dialled = settings.peers.iter().filter(|peer| peer.connect.is_some());
    let dialled: Vec<_> = dialled.map(|peer| peer.identity().to_string()).collect();
    let node = Node::builder(Config(settings)).observer(flow.observer(&identity)).start().await?;
    let agents = node.agent_addresses().iter().map(|(_, address)| format!("udp://{address}"));
    let gtp = node
        .ggsn()
        .map(|ggsn| ggsn.address())
        .transpose()?
        .map(|address| format!("udp://{address}"));
    let listen: Vec<_> = node.listening_on().into_iter().chain(agents).chain(gtp).collect();
    let mut text = format!("{identity:21} listens on {}", listen.join(", "));
    for peer in &dialled {
        node.wait_for_peer(peer, PEERING_TIME).await?;
        text += &format!(" and is peered with {peer}");
    }
    output.report(&json!({ "node": identity, "listen": listen, "peered_with": dialled }), text)?;
    Ok(node)
}

fn suggest(
    dir: &Path,
    [home_server, broker, visited, foreign_agent]: [&Node; 4],
    output: &mut Output,
) -> anyhow::Result<()> {
    let caliper = std::env::current_exe().map_or("caliper".to_owned(), |path| quoted(&path));
    let [client, visited_file, home] =
        [Role::Client, Role::Visited, Role::Home].map(|role| quoted(&dir.join(role.file_name())));
    let mut commands = vec![
        format!(
            "{caliper} send -c {client} AAR User-Name=bob@home.example User-Password=looking-glass"
        ),
        radclient_line(dir, visited)?,
        mobile::suggestion(&caliper, foreign_agent)?,
        format!("{caliper} trace -c {visited_file} -c {home} --user bob --ladder --duration 10min"),
        format!("{caliper} sessions -c {home}"),
        format!("{caliper} subscriber add carol --password queen-of-hearts -c {home}"),
        format!("{caliper} accounting export -c {home} --json"),
        format!("{caliper} bench load -c {client} --duration 3s"),
    ];
    commands.extend(broker.admin_address.map(|address| format!("curl http://{address}/metrics")));
    let lines: String = commands.iter().map(|command| format!("  {command}\n")).collect();
    let consoles = [home_server, broker, visited].map(|node| {
        node.admin_address.map(|address| format!("http://{address}/")).unwrap_or_default()
    });
    let [at_home, at_broker, at_visited] = &consoles;
    let text = format!(
        "\nThe nodes are still up. In another terminal, try:\n{lines}\
         Their consoles: {at_home} (home), {at_broker} (broker), {at_visited} (visited)\n\
         Ctrl-C stops them and removes the folder.\n"
    );
    output.report(&json!({ "try": commands, "consoles": consoles }), text)?;
    output.flush()
}

fn radclient_line(dir: &Path, visited: &Node) -> anyhow::Result<String> {
    let (_, address) =
        visited.radius_addresses.first().context("the visited network has no [radius]")?;
    let request =
        "User-Name=bob@home.example, User-Password=looking-glass, Message-Authenticator=0x00";
    Ok(format!(
        "echo '{request}' | radclient -x -S {} {address} auth",
        quoted(&dir.join(init::RADIUS_SECRET_FILE))
    ))
}
