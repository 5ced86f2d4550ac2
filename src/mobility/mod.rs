//! The signalling of Mobile IPv4's foreign agent and home agent, as clients of RFC 4004. They
//! carry no user traffic. This module has no socket and no clock.

mod backlog;
mod desk;
mod expiring;
mod foreign;
mod home;
mod partners;
mod reports;
mod senders;
mod settings;
#[cfg(test)]
mod simulation;
mod status;

use std::net::SocketAddr;

use crate::diameter::name::split_nai;
use crate::diameter::values::termination_cause::{ADMIN_REBOOT, ADMINISTRATIVE};
use crate::diameter::{Message, avp, command, result};
use crate::dictionary::{Origin, Refusal};
use crate::routing::Request;
use desk::Desk;
use foreign::ForeignAgent;
use home::HomeAgent;
use senders::Sender;

pub(crate) use desk::{Clock, Order, Role, Ticket};
pub(crate) use settings::{AgentAddress, MobilitySettings};
pub(crate) use status::{Binding, MobilityCounts};

pub(crate) struct Agents {
    foreign: Option<ForeignAgent>,
    home: Option<HomeAgent>,
    desk: Desk,
}

impl Agents {
    pub fn new(settings: &MobilitySettings, origin: Origin, clock: Clock) -> Self {
        Self {
            foreign: settings
                .foreign_agent
                .clone()
                .map(|settings| ForeignAgent::new(settings, clock)),
            home: settings.home_agent.clone().map(HomeAgent::new),
            desk: Desk::new(origin, clock),
        }
    }

    pub fn reconfigure(
        &mut self,
        MobilitySettings { foreign_agent, home_agent, .. }: MobilitySettings,
    ) {
        self.foreign.iter_mut().zip(foreign_agent).for_each(|(agent, new)| agent.settings = new);
        self.home.iter_mut().zip(home_agent).for_each(|(agent, new)| agent.settings = new);
    }

    /// Sets the time for the events that follow, and ends what has run out by then.
    pub fn advance(&mut self, clock: Clock) {
        self.desk.clock = clock;
        self.foreign.iter_mut().for_each(|agent| agent.expire(&mut self.desk));
        self.home.iter_mut().for_each(|agent| agent.expire(&mut self.desk));
    }

    pub fn receive(&mut self, role: Role, from: SocketAddr, datagram: &[u8]) {
        let outcome = match (role, &mut self.foreign, &mut self.home) {
            (Role::Foreign, Some(agent), _) => agent.receive(from, datagram, &mut self.desk),
            (Role::Home, _, Some(agent)) => agent.receive(from, datagram, &mut self.desk),
            _ => Ok(()),
        };
        outcome.unwrap_or_else(|reason| self.desk.note_dropped(role, from, &reason));
    }

    pub fn answered(&mut self, ticket: Ticket, answer: &Message) {
        match (ticket, &mut self.foreign, &mut self.home) {
            (Ticket::Of(Role::Foreign, number), Some(agent), _) => {
                agent.answered(number, answer, &mut self.desk)
            }
            (Ticket::Of(Role::Home, number), _, Some(agent)) => {
                agent.answered(number, answer, &mut self.desk)
            }
            (Ticket::Report(number), ..) => {
                self.desk.reports.answered(number, answer, self.desk.clock.now)
            }
            _ => {}
        }
    }

    /// Takes a HAR or an ASR.
    pub fn serve(&mut self, request: Request) {
        let (header, desk) = (request.message().header(), &mut self.desk);
        let answer = match (header.command, &mut self.home) {
            (command::HOME_AGENT_MIP, Some(agent)) => agent.serve(&request, desk),
            (command::HOME_AGENT_MIP, None) => {
                request.refusal(&Refusal::unsupported_command(&header))
            }
            _ => {
                let id = request.message().get(avp::SESSION_ID).unwrap_or_default();
                let our_realm = &desk.origin.realm.clone();
                let trusted = self.home.as_ref().map(|agent| agent.settings.trusted_agents.clone());
                let trusted = &trusted.unwrap_or_default();
                let sender = Sender { verified: request.sender(), our_realm, trusted };
                let is_meant = |service: &reports::Service| {
                    service.session_id == id && sender.may_abort(&service.server)
                };
                match self.end_all(&is_meant, ADMINISTRATIVE) {
                    0 => request.refusal(&Refusal::new(
                        result::UNKNOWN_SESSION_ID,
                        "there is no such session",
                    )),
                    _ => request.answer(result::SUCCESS),
                }
            }
        };
        request.reply(answer);
    }

    /// Ends every registration, since none outlasts the process.
    pub fn leave(&mut self) {
        self.end_all(&|_| true, ADMIN_REBOOT);
        (self.foreign, self.home) = (None, None);
    }

    fn end_all(&mut self, is_meant: &dyn Fn(&reports::Service) -> bool, cause: i32) -> usize {
        let visitors =
            self.foreign.as_mut().map(|agent| agent.end_all(is_meant, cause, &mut self.desk));
        let nodes = self.home.as_mut().map(|agent| agent.end_all(is_meant, cause, &mut self.desk));
        visitors.into_iter().chain(nodes).sum()
    }

    /// Accounting records and STRs that have yet to be acknowledged.
    pub fn unreported(&self) -> usize {
        self.desk.reports.unacknowledged()
    }

    pub fn next_order(&mut self) -> Option<Order> {
        self.desk.next_order()
    }

    pub fn bindings(&self) -> Vec<Binding> {
        let visitors = self.foreign.iter().flat_map(|agent| agent.bindings(self.desk.clock));
        visitors.chain(self.home.iter().flat_map(|agent| agent.bindings(self.desk.clock))).collect()
    }

    pub fn counts(&self) -> MobilityCounts {
        let foreign = self.foreign.as_ref().map(|agent| (Role::Foreign, agent.len()));
        let home = self.home.as_ref().map(|agent| (Role::Home, agent.len()));
        MobilityCounts {
            mobile_nodes: foreign.into_iter().chain(home).collect(),
            unreported: self.unreported(),
            ..self.desk.counts.clone()
        }
    }
}

/// The name that a mobile node is filed under, however it spells its realm.
fn canonical(nai: &str) -> String {
    match split_nai(nai) {
        (user, Some(realm)) => format!("{user}@{}", realm.to_ascii_lowercase()),
        (user, None) => user.to_owned(),
    }
}
