//! The messages of a scripted peer.

use caliper::diameter::values::auth_request_type::AUTHORIZE_AUTHENTICATE;
use caliper::diameter::{Flags, Message, MessageBuilder, application, avp, command, result};

/// Makes messages in one host's name.
#[derive(Clone)]
pub struct Script {
    /// Our Origin-Host.
    pub identity: String,
}

impl Script {
    fn put_origin(&self, mut message: MessageBuilder) -> MessageBuilder {
        let realm = self.identity.split_once('.').unwrap().1;
        message.put(avp::ORIGIN_HOST, &self.identity).put(avp::ORIGIN_REALM, realm);
        message
    }

    /// The start of a CER, DWR or DPR.
    pub fn link_request(&self, command: u32) -> MessageBuilder {
        self.put_origin(start(command, application::COMMON, Flags::REQUEST))
    }

    /// A CER with these Auth-Application-Ids.
    pub fn cer(&self, applications: &[u32]) -> Message {
        capabilities(self.link_request(command::CAPABILITIES_EXCHANGE), applications)
    }

    /// A successful CEA with these Auth-Application-Ids.
    pub fn cea(&self, cer: &Message, applications: &[u32]) -> Message {
        capabilities(self.answer(cer, result::SUCCESS), applications)
    }

    /// The start of any routed request.
    pub fn request(
        &self,
        command: u32,
        application: u32,
        session: &str,
        realm: &str,
    ) -> MessageBuilder {
        let mut request = start(command, application, Flags::REQUEST | Flags::PROXIABLE);
        request.put(avp::SESSION_ID, session);
        let mut request = self.put_origin(request);
        request.put(avp::DESTINATION_REALM, realm);
        request
    }

    /// An AA-Request for home.example with its required AVPs.
    pub fn aar(&self, session: &str) -> MessageBuilder {
        let mut aar = self.request(command::AA, application::NASREQ, session, "home.example");
        aar.put(avp::AUTH_APPLICATION_ID, application::NASREQ)
            .put(avp::AUTH_REQUEST_TYPE, AUTHORIZE_AUTHENTICATE);
        aar
    }

    /// The start of an answer.
    pub fn answer(&self, request: &Message, code: u32) -> MessageBuilder {
        let mut answer = MessageBuilder::answer(request.header());
        if let Some(session) = request.get(avp::SESSION_ID) {
            answer.put(avp::SESSION_ID, session);
        }
        answer
            .add_flags(if code / 1000 == 3 { Flags::ERROR } else { Flags::NONE })
            .put(avp::RESULT_CODE, code);
        self.put_origin(answer)
    }
}

/// The End-to-End id is unique, and serves as the Hop-by-Hop id too.
fn start(command: u32, application: u32, flags: Flags) -> MessageBuilder {
    let mut header = MessageBuilder::request(command, application).build().unwrap().header();
    (header.flags, header.hop_by_hop) = (flags, header.end_to_end);
    MessageBuilder::new(header)
}

fn capabilities(mut message: MessageBuilder, applications: &[u32]) -> Message {
    message
        .put(avp::HOST_IP_ADDRESS, [127, 0, 0, 1].into())
        .put(avp::VENDOR_ID, 0)
        .put(avp::PRODUCT_NAME, "test");
    for &id in applications {
        message.put(avp::AUTH_APPLICATION_ID, id);
    }
    message.build().unwrap()
}
