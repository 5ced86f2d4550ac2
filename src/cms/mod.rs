//! End-to-end security with CMS, after draft-ietf-aaa-diameter-cms-sec-04. docs/cms-format.md has
//! the wire format. It runs on threads of its own, which yield to the I/O thread.

mod association;
mod credentials;
pub(crate) mod evidence;
mod gate;
mod initiator;
mod outbox;
mod proxy;
mod responder;
mod settings;
mod setup;
mod syntax;
mod tables;
mod vetting;
mod wire;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use crate::diameter::{AvpId, Message, avp, command, result};
use crate::dictionary::Refusal;
use crate::lock::lock;
use crate::routing::{Interest, Passage, Protector, Router, Side, Sighting, Way};
use crate::throttle::{Throttle, warn_throttled};
use outbox::Outbox;
use tables::Tables;

pub(crate) use association::AssociationStatus;
pub(crate) use settings::{CmsPolicy, CmsSettings, OcspDemand};
pub(crate) use syntax::Suite;
#[cfg(any(test, fuzzing))]
pub(crate) use syntax::fuzz;

const MAX_THREADS: usize = 16;
/// Enough that relayed traffic does not wait behind a signature.
const NICENESS: i32 = 10;

/// The draft's codes that mean something else outside its own commands.
mod own_result {
    pub const NO_CMS_THROUGH_PROXY: u32 = 4009;
    pub const CAN_ACT_AS_CMS_PROXY: u32 = 4010;
    pub const OCSP_NOT_SUPPORTED: u32 = 4011;
    pub const INVALID_AUTH: u32 = 4012;
    pub const MISSING_SIGNED_AVPS: u32 = 4013;
}

/// Has work done on the I/O thread.
pub(crate) type ToRouter = Box<dyn Fn(Box<dyn FnOnce(&mut Router) + Send>) + Send + Sync>;

/// The layer as the operator reaches it.
pub(crate) struct Cms {
    policy: Mutex<Arc<CmsPolicy>>,
    tables: Mutex<Tables>,
    outbox: Arc<Outbox>,
    complaints: Mutex<Throttle>,
}

/// The same as the router sees it. Its threads end when it is dropped.
struct Layer {
    cms: Arc<Cms>,
    runtime: Option<Runtime>,
}

impl Cms {
    pub fn start(
        policy: Arc<CmsPolicy>,
        to_router: ToRouter,
    ) -> std::io::Result<(Arc<Self>, Box<dyn Protector>)> {
        let outbox = Arc::new(Outbox::new(to_router));
        let when_idle = outbox.clone();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(
                std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS),
            )
            .thread_name("caliper-cms")
            // On Linux this is the calling thread's alone.
            .on_thread_start(|| _ = rustix::process::nice(NICENESS))
            .on_thread_park(move || when_idle.flush())
            .enable_all()
            .build()?;
        let (tables, complaints) = Default::default();
        let cms = Arc::new(Self { policy: policy.into(), tables, outbox, complaints });
        Ok((cms.clone(), Box::new(Layer { cms, runtime: Some(runtime) })))
    }

    /// Every association is set up again, so that new certificates and CRLs apply at once.
    pub fn reconfigure(&self, policy: Arc<CmsPolicy>) {
        let mut tables = self.tables();
        *lock(&self.policy) = policy;
        tables.forget_associations();
    }

    pub fn associations(&self) -> Vec<AssociationStatus> {
        self.tables().associations()
    }

    fn policy(&self) -> Arc<CmsPolicy> {
        lock(&self.policy).clone()
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        lock(&self.tables)
    }

    fn complain(&self, problem: std::fmt::Arguments<'_>) {
        warn_throttled!(lock(&self.complaints), Instant::now(), "{problem}");
    }

    /// Routes a request as it is. Its answer may be the router's own error.
    async fn send(&self, way: &Way, request: Vec<u8>) -> Result<Message, Refusal> {
        let way = way.clone();
        self.ask_router(move |router, reply| router.send_sealed(way, &request, reply)).await
    }

    async fn ask_router(
        &self,
        work: impl FnOnce(&mut Router, oneshot::Sender<Message>) + Send + 'static,
    ) -> Result<Message, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.outbox.post(Box::new(move |router| work(router, reply)));
        answer.await.map_err(|_| Refusal::new(result::TOO_BUSY, "the node is stopping"))
    }

    async fn carry(self: Arc<Self>, Passage { number, side, request, way }: Passage) {
        let (policy, header) = (self.policy(), request.header());
        let outcome = match (side, policy.is_own_command(&header).then_some(header.command)) {
            _ if way.deadline <= Instant::now() => {
                Err(Refusal::new(result::TOO_BUSY, "the request has waited too long"))
            }
            (Side::Departure, _) => self.protect(&policy, &request, &way).await,
            (Side::Arrival, None) => self.serve_protected(&policy, &request, way).await,
            (Side::Arrival, Some(command::DIAMETER_SECURITY_ASSOCIATION)) => {
                self.serve_setup(&policy, &request).await
            }
            (Side::Arrival, Some(_)) => self.serve_proxy_request(&policy, &request, &way).await,
        };
        self.outbox.post(Box::new(move |router| match outcome {
            Ok(answer) => router.finish_passage(number, answer),
            Err(refusal) => router.fail_passage(number, &refusal),
        }));
    }
}

impl Protector for Layer {
    fn wants(&self, side: Side, request: &Sighting<'_>) -> Result<Interest, Refusal> {
        let policy = self.cms.policy();
        match side {
            Side::Arrival => self.cms.wants_arrival(&policy, request).map(gate::taking_if),
            Side::Departure => self.cms.wants_departure(&policy, request),
        }
    }

    fn take(&self, passage: Passage) {
        if let Some(runtime) = &self.runtime {
            runtime.spawn(self.cms.clone().carry(passage));
        }
    }
}

impl Drop for Layer {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// What anyone can read in one of the layer's AVPs. Nothing for any other.
pub(crate) fn outline(id: AvpId, data: &[u8]) -> anyhow::Result<Vec<(&'static str, String)>> {
    match id {
        _ if id == avp::CMS_SIGNED_DATA.id() || id == avp::CA_CHAIN.id() => {
            syntax::outline::of_signed(data)
        }
        _ if id == avp::CMS_ENCRYPTED_DATA.id() => syntax::outline::of_enveloped(data),
        _ if id == avp::CMS_BINDING.id() => Ok(wire::Binding::outline(data).unwrap_or_default()),
        _ => Ok(Vec::new()),
    }
}

fn no_association(reason: impl Into<String>) -> Refusal {
    Refusal::new(result::NO_DSA_ESTABLISHED, reason)
}

/// For a failure of our own keys or encoders.
fn unable(error: impl std::fmt::Display) -> Refusal {
    Refusal::new(result::UNABLE_TO_COMPLY, format!("it cannot be protected: {error:#}"))
}

/// Whether a host is the realm's own.
fn lies_in(host: &str, realm: &str) -> bool {
    let (host, realm) = (host.to_ascii_lowercase(), realm.to_ascii_lowercase());
    host.strip_suffix(&realm).is_some_and(|name| name.is_empty() || name.ends_with('.'))
}
