//! A thread that carries conversations forward, one request at a time.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::desk::{Errand, Inquiry, Report};
use super::table::{Entry, Table};
use super::{EapCounts, EapPolicy, Fetched};
use crate::diameter::{Avps, Message, MessageBuilder, avp, result};
use crate::dictionary::Refusal;
use crate::eap::{self, Conversation, Denial, Finding, Reply};
use crate::home::sessions::check_session_id;
use crate::home::{handover, worker};
use crate::routing::{Originate, Request};
use crate::session::kept_text;
use crate::text::Printable;
use crate::throttle::{Throttle, warn_throttled};

const TICK: Duration = Duration::from_millis(250);
const MAX_PARKED: usize = 4;
/// What every link carries: RFC 3748 section 3.1.
const SAFE_MTU: usize = 1020;
/// Of 802.1X, which Framed-MTU includes: RFC 4072 section 2.6.
const LINK_HEADER_LEN: usize = 4;

pub(super) enum Job {
    Serve(u128, Request),
    Resume(Box<Inquiry>, Report),
    Reconfigure(Arc<EapPolicy>),
    Stop,
}

pub(super) struct Talker {
    policy: Arc<EapPolicy>,
    threads: usize,
    worker: Sender<worker::Job>,
    originate: Originate,
    own_jobs: Sender<Job>,
    counts: Arc<EapCounts>,
    table: Table,
    serial: u64,
    now: Instant,
    refusals: Throttle,
    notices: Throttle,
}

impl Talker {
    pub fn spawn(
        policy: Arc<EapPolicy>,
        threads: usize,
        worker: Sender<worker::Job>,
        originate: Originate,
        counts: Arc<EapCounts>,
    ) -> std::io::Result<Sender<Job>> {
        let ((jobs, waiting), (table, serial, refusals, notices)) =
            (mpsc::channel(), Default::default());
        let (own_jobs, now) = (jobs.clone(), Instant::now());
        let talker = Self {
            policy,
            threads,
            worker,
            originate,
            own_jobs,
            counts,
            table,
            serial,
            now,
            refusals,
            notices,
        };
        std::thread::Builder::new()
            .name("caliper-eap".into())
            .spawn(move || talker.run(&waiting))?;
        Ok(jobs)
    }

    fn run(mut self, jobs: &Receiver<Job>) {
        loop {
            let job = jobs.recv_timeout(if self.table.is_empty() { Duration::MAX } else { TICK });
            let before = self.table.len();
            self.now = Instant::now();
            match job {
                Ok(Job::Serve(key, request)) => self.serve(key, request),
                Ok(Job::Resume(inquiry, report)) => self.resume(inquiry, report),
                Ok(Job::Reconfigure(policy)) => self.policy = policy,
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {}
            }
            self.counts.add_in_progress(self.table.len() as isize - before as isize);
            self.trim();
        }
    }

    fn capacity(&self) -> usize {
        self.policy.settings.conversations.div_ceil(self.threads)
    }

    fn trim(&mut self) {
        for entry in self.table.take_silent(self.policy.settings.timeout, self.now) {
            self.counts.add_in_progress(-1);
            self.abandon(&entry, "its peer fell silent");
        }
        // Conversations fall to the threads unevenly.
        let limit = self.policy.settings.conversations as isize;
        while let Some(entry) =
            self.table.take_excess(self.capacity(), self.counts.in_progress() <= limit)
        {
            self.counts.add_in_progress(-1);
            self.counts.count(entry.conversation.method(), "displaced");
            warn_throttled!(
                self.notices,
                self.now,
                "an EAP conversation was dropped to make room; see home.eap.conversations"
            );
        }
    }

    fn abandon(&mut self, entry: &Entry, reason: &str) {
        if entry.is_condemned {
            return;
        }
        let method = entry.conversation.method();
        self.counts.count(method, "abandoned");
        if let Some(suppressed) = self.notices.admit(self.now) {
            let (user, method) = (Printable::of(&entry.user), method.map(tracing::field::display));
            tracing::info!(suppressed, %user, method, "an EAP conversation is unfinished: {reason}");
        }
    }

    fn serve(&mut self, key: u128, request: Request) {
        let message = request.message();
        if let Err(refusal) = check_session_id(message) {
            return request.refuse(&refusal);
        }
        if request.is_overdue(self.now) {
            return request.reject(result::TOO_BUSY, "the request has waited too long");
        }
        let payload = message.get(avp::EAP_PAYLOAD).unwrap_or_default();
        let mut entry = match self.table.take(key) {
            Some(mut entry) if entry.parked.is_some() => {
                match entry.parked.as_mut().filter(|parked| parked.len() < MAX_PARKED) {
                    Some(parked) => parked.push(request),
                    None => {
                        request.reject(result::TOO_BUSY, "the last response is still being served")
                    }
                }
                entry.heard = self.now;
                return self.table.put(key, entry);
            }
            Some(entry) if entry.is_overdue(self.policy.settings.timeout, self.now) => {
                self.abandon(&entry, "it took too long");
                return self.serve(key, request);
            }
            Some(entry) if entry.conversation.is_restarted_by(payload) => {
                self.abandon(&entry, "its peer began anew");
                self.begin(key, &request)
            }
            Some(entry) => entry,
            None => {
                match (self.table.last_answer(key, payload), Conversation::check_opening(payload)) {
                    (_, Ok(true)) => self.begin(key, &request),
                    (Some(avps), _) => {
                        let mut answer = MessageBuilder::answer(message.header());
                        Avps::new(avps).iter().for_each(|avp| _ = answer.copy(avp));
                        return request.reply(answer);
                    }
                    (None, opening) => {
                        let unknown = "there is no such EAP conversation: it has timed out, or began on another server";
                        let denial = opening.err().unwrap_or(unknown.to_owned()).into();
                        self.condemn(&request, None, &denial);
                        let answer = refusal(&request, &denial);
                        return request.reply(answer);
                    }
                }
            }
        };
        entry.link_mtu = message.get(avp::FRAMED_MTU).or(entry.link_mtu);
        let reply = entry.conversation.receive(payload, self.mtu(&entry));
        self.act(key, entry, request, reply);
    }

    fn begin(&mut self, key: u128, request: &Request) -> Box<Entry> {
        let user = request.message().avps().first(avp::USER_NAME.id());
        self.table.forget_last_answer(key);
        self.serial += 1;
        Box::new(Entry {
            conversation: Conversation::new(self.policy.offer.clone()),
            owner: request.sender().owner(),
            serial: self.serial,
            parked: None,
            is_condemned: false,
            user: kept_text(user.map(|name| name.data())).to_owned(),
            link_mtu: None,
            began: self.now,
            heard: self.now,
        })
    }

    fn mtu(&self, entry: &Entry) -> usize {
        let of_link = entry.link_mtu.map(|mtu| (mtu as usize).saturating_sub(LINK_HEADER_LEN));
        of_link.unwrap_or(SAFE_MTU).min(self.policy.settings.packet_size)
    }

    fn act(&mut self, key: u128, mut entry: Box<Entry>, request: Request, reply: Reply) {
        let (payload, packet) = match reply {
            Reply::Request(packet) => (avp::EAP_PAYLOAD, packet),
            Reply::Reissue { request: packet, reason } => {
                if let Some(suppressed) = self.notices.admit(self.now) {
                    tracing::info!(suppressed, user = %Printable::of(&entry.user), "an EAP packet was ignored: {reason}");
                }
                (avp::EAP_REISSUED_PAYLOAD, packet)
            }
            Reply::Ask(question) => {
                return self.inquire(key, entry, request, Errand::Ask(question));
            }
            Reply::Success { packet, proven } => {
                let has_exchanged = proven.sim.as_ref().is_some_and(|sim| sim.has_exchanged);
                for neighbour in self.policy.settings.handover.iter().filter(|_| has_exchanged) {
                    let news =
                        handover::news_of_exchange(neighbour, &proven.name, &self.policy.origin);
                    (self.originate)(news, Box::new(drop));
                }
                return self.inquire(key, entry, request, Errand::Admit(packet, proven));
            }
            Reply::Failure(denial) => {
                return self.inquire(key, entry, request, Errand::Dismiss(denial));
            }
        };
        // Many peers stop at the news, and never come for the Failure.
        if let Some(denial) = entry.conversation.denial().filter(|_| !entry.is_condemned) {
            self.condemn(&request, entry.conversation.method(), denial);
            entry.is_condemned = true;
        }
        let mut answer = request.answer(result::MULTI_ROUND_AUTH);
        answer.put(payload, &packet);
        // The NAS waits this long before it repeats a request, which suits only a person's typing.
        if entry.conversation.method().is_some_and(eap::Kind::prompts) {
            answer.put(avp::MULTI_ROUND_TIME_OUT, self.policy.settings.timeout.as_secs() as u32);
        }
        request.reply(answer);
        entry.heard = self.now;
        self.table.put(key, entry);
    }

    fn inquire(&mut self, key: u128, mut entry: Box<Entry>, request: Request, errand: Errand) {
        let inquiry = Inquiry {
            request,
            errand,
            verdict: None,
            from_dhcp: None,
            fetched: Fetched::NotAsked,
            conversation: (key, entry.serial),
            back: self.own_jobs.clone(),
        };
        (entry.parked, entry.heard) = (Some(Vec::new()), self.now);
        self.table.put(key, entry);
        let _ = self.worker.send(worker::Job::Inquire(Box::new(inquiry)));
    }

    /// Sees to what needs another node.
    fn resume(&mut self, mut inquiry: Box<Inquiry>, report: Report) {
        match report {
            Report::AskHss(asking) => {
                let request = asking.request(&self.policy);
                let on_answer = move |answer: Option<Message>| {
                    if let Some(answer) = answer {
                        inquiry.report(asking.read(&answer))
                    }
                };
                (self.originate)(request.into(), Box::new(on_answer));
            }
            Report::AskNeighbours(mut search) => match search.next_errand(&self.policy.origin) {
                Some(errand) => {
                    let on_answer =
                        move |answer: Option<Message>| inquiry.report(search.read(answer.as_ref()));
                    (self.originate)(errand, Box::new(on_answer));
                }
                None => self.resume(inquiry, Report::Fetched(Fetched::Nothing)),
            },
            Report::Fetched(fetched) => {
                inquiry.fetched = fetched;
                let _ = self.worker.send(worker::Job::Inquire(inquiry));
            }
            report => self.conclude(*inquiry, report),
        }
    }

    fn conclude(&mut self, inquiry: Inquiry, report: Report) {
        let Inquiry { request, errand, conversation: (key, serial), .. } = inquiry;
        let mut entry = match self.table.take(key) {
            Some(entry) if entry.serial == serial => entry,
            other => {
                other.into_iter().for_each(|entry| self.table.put(key, entry));
                // Its session is open, and so is owed the answer.
                return match report {
                    Report::Admitted(answer) => request.reply(answer),
                    _ => request.reject(result::TOO_BUSY, "the EAP conversation was dropped"),
                };
            }
        };
        let (parked, method) =
            (entry.parked.take().unwrap_or_default(), entry.conversation.method());
        match (errand, report) {
            (Errand::Dismiss(denial), _)
            | (Errand::Admit(..), Report::Found(Finding::Denied(denial))) => {
                if !entry.is_condemned {
                    self.condemn(&request, method, &denial);
                }
                let answer = refusal(&request, &denial);
                self.finish(key, request, answer);
            }
            (_, Report::Admitted(answer)) => {
                self.counts.count(method, "accepted");
                self.finish(key, request, answer);
            }
            (_, Report::Found(finding)) => {
                let reply = entry.conversation.learn(finding);
                self.act(key, entry, request, reply);
            }
            // The conversation stays as it is, and a repeat of this response asks again.
            (_, Report::Unavailable(reason)) => {
                warn_throttled!(self.notices, self.now, user = %Printable::of(&entry.user), "an EAP login must wait: {reason}");
                request.reject(result::TOO_BUSY, "the subscriber's data is not available");
                entry.heard = self.now;
                self.table.put(key, entry);
            }
            (
                _,
                Report::AskHss(_) | Report::AskNeighbours(_) | Report::Fetched(_) | Report::Done,
            ) => {}
        }
        parked.into_iter().for_each(|request| self.serve(key, request));
    }

    fn finish(&mut self, key: u128, request: Request, answer: MessageBuilder) {
        let response = request.message().get(avp::EAP_PAYLOAD).unwrap_or_default();
        let (owner, avps) = (request.sender().owner(), answer.avps().as_bytes());
        self.table.finish(owner, key, response, avps, self.capacity(), self.now);
        request.reply(answer);
    }

    fn condemn(&mut self, request: &Request, method: Option<eap::Kind>, denial: &Denial) {
        self.counts.count(method, "rejected");
        if let Some(suppressed) = self.refusals.admit(self.now) {
            let outer = request.message().get(avp::USER_NAME).unwrap_or_default();
            let user = Printable::of(denial.user.as_deref().unwrap_or(outer));
            let from = request.message().get(avp::ORIGIN_HOST).unwrap_or_default();
            let method = method.map(tracing::field::display);
            let code = denial
                .told
                .as_ref()
                .map_or(result::AUTHENTICATION_REJECTED, |told| told.result_code);
            tracing::info!(suppressed, %user, %from, method, code, "rejected: {}", Printable::of(&denial.reason));
        }
    }
}

fn refusal(request: &Request, denial: &Denial) -> MessageBuilder {
    let mut answer = request.refusal(&match &denial.told {
        Some(told) => Refusal::new(told.result_code, &told.text),
        None => Refusal::new(result::AUTHENTICATION_REJECTED, "authentication failed"),
    });
    let response = request.message().get(avp::EAP_PAYLOAD).unwrap_or_default();
    answer.put(avp::EAP_PAYLOAD, &eap::failure_for(response));
    answer
}
