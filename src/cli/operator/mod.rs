//! The commands that act on a running node: `status`, `peers`, `reload`, `disconnect` and the like.

mod api;
mod views;

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::json;

use super::table::Column;
use super::{Output, output};
use crate::admin::{Demanded, Question, Reloaded, Selection, Status};
use crate::routing::Explanation;
pub(super) use api::Api;

const EXPLAIN_EXAMPLE: &str = "\
Nothing is sent, and no limit is spent.

Example:
  caliper route explain -c broker.toml --from nas.visited.example AAR User-Name=alice@home.example";

const ASSOCIATIONS: &[Column] = &[
    ("DIRECTION", "direction", 9),
    ("REALM", "realm", 20),
    ("HOST", "host", 28),
    ("SUITE", "suite", 6),
    ("EXPIRES", "expires", 20),
    ("REQUESTS", "requests", 0),
];

const BINDINGS: &[Column] = &[
    ("ROLE", "role", 13),
    ("NAI", "nai", 24),
    ("HOME ADDRESS", "home_address", 15),
    ("CARE-OF", "care_of_address", 15),
    ("HOME AGENT", "home_agent", 15),
    ("EXPIRES", "expires", 0),
];

const CONTEXTS: &[Column] = &[
    ("IMSI", "imsi", 16),
    ("NSAPI", "nsapi", 5),
    ("APN", "apn", 14),
    ("USER", "user", 24),
    ("SGSN", "sgsn", 15),
    ("ADDRESS", "address", 15),
    ("PREFIX", "prefix", 0),
];

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a running node's state, and its members' traffic
    Status(Api),
    /// List a running node's peers, with state, traffic and last error
    Peers(Api),
    /// List a running node's CMS security associations
    Associations(Api),
    /// List the bindings of a running foreign or home agent
    Bindings(Api),
    /// List a running GGSN's PDP contexts
    Contexts(Api),
    /// Take a peer of a running node out of service, or back in
    #[command(subcommand)]
    Peer(Switch),
    /// Have a running node read its configuration again
    Reload(Api),
    /// Ask a running node about its routing
    #[command(subcommand)]
    Route(Route),
    /// Have a running home server end a subscriber's sessions, with an ASR for each
    Disconnect {
        #[command(flatten)]
        sessions: Sessions,
        /// End them in the store even if their client cannot be reached
        #[arg(long)]
        force: bool,
    },
    /// Have a running home server ask their clients to authorise a subscriber's sessions again
    Reauthorize(Sessions),
}

#[derive(Args)]
pub(super) struct Sessions {
    /// The subscriber, with or without our realm
    #[arg(required_unless_present = "session", conflicts_with = "session")]
    name: Option<String>,
    /// One session, by its Session-Id
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    #[command(flatten)]
    api: Api,
}

#[derive(Subcommand)]
pub(super) enum Switch {
    /// Let it connect again
    Enable(Peer),
    /// Drain its link and keep it away, until it is enabled or the node restarts
    Disable(Peer),
}

#[derive(Args)]
pub(super) struct Peer {
    /// Its name, as `caliper peers` shows it
    identity: String,
    #[command(flatten)]
    api: Api,
}

#[derive(Subcommand)]
pub(super) enum Route {
    /// Show the rules, the route and the verdict on each peer for one request
    #[command(after_help = EXPLAIN_EXAMPLE)]
    Explain(Explain),
}

#[derive(Args)]
pub(super) struct Explain {
    /// A name such as AAR or ACR, or a command code
    command: String,
    /// Name=value, as for `caliper send`
    #[arg(value_name = "AVP")]
    avps: Vec<String>,
    /// The peer that sends it, connected or not [default: the node itself]
    #[arg(long, value_name = "HOST")]
    from: Option<String>,
    /// The request's application: a name, a number or VENDOR:NUMBER
    #[arg(long, value_name = "ID")]
    application: Option<String>,
    #[command(flatten)]
    api: Api,
}

impl Command {
    pub fn run(self, output: &mut Output) -> anyhow::Result<()> {
        match self {
            Self::Status(api) => {
                let status = api.get("/api/status")?;
                output.report(&status, views::status(&Status::deserialize(&status)?))
            }
            Self::Peers(api) => {
                let peers = Vec::deserialize(api.get("/api/peers")?)?;
                peers.iter().try_for_each(|peer| output.report_json_only(peer))?;
                output.remark(views::peers(&peers))
            }
            Self::Associations(api) => api.list("/api/cms/associations", ASSOCIATIONS, output),
            Self::Bindings(api) => api.list("/api/mip/bindings", BINDINGS, output),
            Self::Contexts(api) => api.list("/api/ggsn/contexts", CONTEXTS, output),
            Self::Peer(Switch::Enable(peer)) => peer.switch("enable", output),
            Self::Peer(Switch::Disable(peer)) => peer.switch("disable", output),
            Self::Disconnect { sessions, force } => sessions.demand("disconnect", force, output),
            Self::Reauthorize(sessions) => sessions.demand("reauthorize", false, output),
            Self::Reload(api) => {
                let reloaded = api.post("/api/reload", &json!({}))?;
                let Reloaded { peers, routes, members, warnings } =
                    Reloaded::deserialize(&reloaded)?;
                warnings
                    .iter()
                    .for_each(|warning| output::note(format_args!("warning: {warning}")));
                output.report(
                    &reloaded,
                    format_args!("reloaded: peers: {peers}, routes: {routes}, members: {members}"),
                )
            }
            Self::Route(Route::Explain(Explain { command, avps, from, application, api })) => {
                let is_own = from.is_none();
                let explanation =
                    api.post("/api/route/explain", &Question { from, command, application, avps })?;
                if is_own {
                    output
                        .remark("As the node's own request; --from PEER shows one from a peer.")?;
                }
                output.report(
                    &explanation,
                    views::explanation(&Explanation::deserialize(&explanation)?),
                )
            }
        }
    }
}

impl Peer {
    fn switch(&self, verb: &str, output: &mut Output) -> anyhow::Result<()> {
        // A peer that is given by its realm goes by its URL.
        let segment: String = self.identity.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let switched = self.api.post(&format!("/api/peers/{segment}/{verb}"), &json!({}))?;
        output.report(&switched, format_args!("{} is {verb}d", self.identity))
    }
}

impl Sessions {
    fn demand(self, verb: &str, force: bool, output: &mut Output) -> anyhow::Result<()> {
        let selection = Selection { subscriber: self.name, session_id: self.session, force };
        let outcomes = Vec::<Demanded>::deserialize(
            self.api.post(&format!("/api/sessions/{verb}"), &selection)?,
        )?;
        outcomes.iter().try_for_each(|outcome| output.report(outcome, views::demanded(outcome)))?;
        let failed = outcomes
            .iter()
            .filter(|outcome| !outcome.ended && !matches!(outcome.result_code, Some(2000..3000)))
            .count();
        anyhow::ensure!(
            failed == 0,
            "{failed} of {} sessions could not be reached, or refused",
            outcomes.len()
        );
        Ok(())
    }
}
