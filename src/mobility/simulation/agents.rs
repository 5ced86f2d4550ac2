//! One agent, with a router that brings it the servers' requests.

use std::net::Ipv4Addr;
use std::sync::mpsc::{self, Receiver, Sender};

use super::REALMS;
use super::servers::origin_of;
use crate::diameter::{Message, MessageBuilder, application, avp, command};
use crate::dictionary::Origin;
use crate::mobility::{Agents, Clock};
use crate::peer::{ApplicationId, LinkId};
use crate::routing::rig::{self, Rig};
use crate::routing::{Application, Request};

/// The agents before it are foreign agents.
pub const HOME_AGENT: usize = 2;
const NAMES: [&str; 3] = ["fa1.visited.example", "fa2.visited.example", "ha.home.example"];

struct Inbox(Sender<Request>);

impl Application for Inbox {
    fn ids(&self) -> Vec<ApplicationId> {
        vec![ApplicationId::auth(application::MOBILE_IPV4)]
    }

    fn handle(&mut self, request: Request) {
        self.0.send(request).unwrap();
    }
}

pub struct Agent {
    pub agents: Agents,
    origin: Origin,
    rig: Rig,
    /// To the server of each realm.
    links: [LinkId; 2],
    inbox: Receiver<Request>,
}

impl Agent {
    pub fn address(index: usize) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, 1 + index as u8)
    }

    pub fn new(index: usize, clock: Clock) -> Self {
        let (address, origin) = (Self::address(index), rig::peer(NAMES[index], &[]).origin);
        // The range has no more addresses than there are guests, so they change hands.
        let settings = match index {
            HOME_AGENT => {
                format!("[home_agent]\nlisten = '{address}'\nrange = '10.2.0.1-10.2.0.3'")
            }
            _ => format!("[foreign_agent]\nlisten = '{address}'"),
        };
        let (sender, inbox) = mpsc::channel();
        let peers = "peer = [{ identity = '*.example', plain_from = ['127.0.0.1'] }]";
        let mut rig = Rig::new(NAMES[index], peers, vec![Box::new(Inbox(sender))]);
        let links = REALMS.map(|realm| rig.let_in(&origin_of(realm).host));
        let agents = Agents::new(&toml::from_str(&settings).unwrap(), origin.clone(), clock);
        Self { agents, origin, rig, links, inbox }
    }

    /// Begins a request of this realm's server to the agent.
    pub fn request(&self, realm: usize, command: u32, session_id: &str) -> MessageBuilder {
        let mut request = MessageBuilder::request(command, application::MOBILE_IPV4);
        origin_of(REALMS[realm]).write(request.put(avp::SESSION_ID, session_id));
        request
            .put(avp::DESTINATION_REALM, &self.origin.realm)
            .put(avp::DESTINATION_HOST, &self.origin.host)
            .put(avp::AUTH_APPLICATION_ID, application::MOBILE_IPV4);
        request
    }

    pub fn ask(&mut self, realm: usize, request: MessageBuilder) -> Message {
        self.rig.send_built(self.links[realm], request);
        match self.inbox.try_recv() {
            Ok(request) => self.agents.serve(request),
            Err(_) => panic!("{:?}", rig::outcome(&self.rig.one_sent(self.links[realm]))),
        }
        self.rig.one_sent(self.links[realm])
    }

    /// Gives the Result-Code for an ASR of this realm's server.
    pub fn abort(&mut self, realm: usize, session_id: &str) -> u32 {
        let request = self.request(realm, command::ABORT_SESSION, session_id);
        self.ask(realm, request).result_code().unwrap()
    }
}
