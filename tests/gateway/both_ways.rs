//! One node between a NAS and the RADIUS servers of two realms.

use super::*;

struct Span {
    nas: Station,
    /// Where the NAS takes commands.
    port: Station,
    /// Of a.example and b.example, which are also the realms of the APNs a and b.
    servers: [Station; 2],
    node: Node,
    lab: Lab,
}

impl Span {
    fn new() -> Self {
        let (lab, port, servers) =
            (Lab::default(), Station::default(), [(); 2].map(|()| Station::default()));
        let pools = ["a", "b"].into_iter().zip(&servers).map(|(name, server)| {
            format!(
                "[[route]]\nrealm = '{name}.example'\npeers = ['radius.{name}.example']\n\
                 [[radius.pool]]\nidentity = 'radius.{name}.example'\nrealm = '{name}.example'\ntimeout = '4m'\n{}",
                as_server(server, "")
            )
        });
        let keys = "coa = '127.0.0.1:0'\napn = { a = 'a.example', b = 'b.example' }";
        let radius = radius_section(keys, &format!("coa_port = {}", port.address().port()));
        let file = lab.configure(
            GATEWAY,
            &[],
            &format!("[timers]\n{SLOW_TIMERS}{radius}{}", pools.collect::<String>()),
        );
        Self { nas: Station::default(), port, servers, node: Self::start(&lab, &file), lab }
    }

    fn start(lab: &Lab, file: &str) -> Node {
        let node = lab.run(file);
        ["radius.a.example", "radius.b.example"]
            .iter()
            .for_each(|pool| drop(node.wait_for_peer(pool, "open")));
        node
    }

    /// Gives what the server was asked, and what the NAS was told.
    fn pass(
        &self,
        server: usize,
        request: &Packet,
        reply: impl FnOnce(&Packet) -> Packet,
    ) -> (Packet, Packet) {
        self.nas.send(
            self.node.radius(if request.code == code::ACCESS_REQUEST { "auth" } else { "acct" }),
            request,
        );
        (self.servers[server].serve(reply), self.nas.reply_to(request))
    }

    fn record(&self, server: usize, record: &Packet) -> Packet {
        self.pass(server, record, receipt).0
    }

    /// Gives what the NAS was asked.
    fn disconnect(&self, request: &Packet) -> Packet {
        self.servers[0].send(self.node.radius("coa"), request);
        let asked = self.port.serve(|request| request.reply(code::DISCONNECT_ACK));
        assert_eq!(self.servers[0].reply_to(request).code, code::DISCONNECT_ACK);
        asked
    }
}

fn receipt(request: &Packet) -> Packet {
    request.reply(code::ACCOUNTING_RESPONSE)
}

#[test]
fn each_record_goes_to_the_realm_of_its_login() {
    let mut span = Span::new();
    for (server, apn) in ["a", "b"].into_iter().enumerate() {
        span.pass(server, &Packet::login("web", "x").with(kind::CALLED_STATION_ID, apn), accept);
    }
    for (server, apn) in ["a", "b"].into_iter().enumerate() {
        span.record(
            server,
            &Packet::record(status::START, "web", apn).with(kind::CALLED_STATION_ID, apn),
        );
    }
    let latin = Packet::request(code::ACCESS_REQUEST)
        .with(kind::USER_NAME, b"j\xf6rg@b.example")
        .with(kind::USER_PASSWORD, "x");
    span.pass(1, &latin, accept);

    let (_, renamed) = span.pass(0, &Packet::login("anon@a.example", "x"), |request| {
        accept(request).with(kind::USER_NAME, "cust42@b.example")
    });
    span.node = Span::start(&span.lab, &format!("{GATEWAY}.toml"));
    let stop = span.record(
        0,
        &Packet::record(status::STOP, "cust42@b.example", "1").echoing(kind::CLASS, &renamed),
    );
    assert_eq!(stop.get(kind::CLASS), None);
}

#[test]
fn a_restart_that_one_realm_has_not_stored_is_repeated_to_that_realm_alone() {
    let span = Span::new();
    ["u@a.example", "u@b.example"]
        .iter()
        .enumerate()
        .for_each(|(server, user)| _ = span.pass(server, &Packet::login(user, "x"), accept));
    let on =
        || Packet::request(code::ACCOUNTING_REQUEST).number(kind::ACCT_STATUS_TYPE, status::ON);
    span.nas.send(span.node.radius("acct"), &on());
    let first = span.servers[0].serve(receipt);
    span.servers[1].serve(|request| receipt(request).number(kind::ERROR_CAUSE, 406));
    span.node.process.wait_for_line("it takes no accounting");
    // Its reply shows that the first realm's has been taken.
    span.pass(0, &Packet::login("later@a.example", "x"), accept);

    assert_eq!(span.record(1, &on()).get(kind::EVENT_TIMESTAMP), first.get(kind::EVENT_TIMESTAMP));
    let asked = span
        .disconnect(&Packet::request(code::DISCONNECT).with(kind::USER_NAME, "later@a.example"));
    assert_eq!(asked.text(kind::USER_NAME), Some("later@a.example"));
}

#[test]
fn a_disconnect_finds_a_session_without_class_and_each_context_of_one_that_has_several() {
    let (span, user) = (Span::new(), "u@a.example");
    for (kind, value) in [(kind::USER_NAME, user), (kind::ACCT_SESSION_ID, "plain")] {
        span.pass(0, &Packet::login(user, "x"), accept);
        span.record(0, &Packet::record(status::START, user, "plain"));
        let asked = span.disconnect(&Packet::request(code::DISCONNECT).with(kind, value));
        assert_eq!(asked.text(kind::ACCT_SESSION_ID), Some("plain"));
        span.record(0, &Packet::record(status::STOP, user, "plain"));
    }

    let (_, accepted) = span.pass(0, &Packet::login(user, "x"), accept);
    for context in ["p1", "p2"] {
        span.record(
            0,
            &Packet::record(status::START, user, context).echoing(kind::CLASS, &accepted),
        );
    }
    let teardown = [0, 0, 0x28, 0xaf, 19, 3, 1];
    for context in ["p1", "p2"] {
        let asked = span.disconnect(
            &Packet::request(code::DISCONNECT)
                .with(kind::ACCT_SESSION_ID, context)
                .with(kind::VENDOR_SPECIFIC, teardown),
        );
        assert_eq!(
            (asked.text(kind::ACCT_SESSION_ID), asked.get(kind::VENDOR_SPECIFIC)),
            (Some(context), Some(&teardown[..]))
        );
    }
}

#[test]
fn no_time_limit_stays_none_and_an_eap_reply_keeps_to_its_rules() {
    let span = Span::new();
    let (_, reply) = span.pass(0, &Packet::login("u@a.example", "x"), |request| {
        accept(request).number(kind::SESSION_TIMEOUT, 0).number(kind::TERMINATION_ACTION, 1)
    });
    assert_eq!(
        [kind::SESSION_TIMEOUT, kind::TERMINATION_ACTION].map(|kind| reply.integer(kind)),
        [Some(0), Some(1)]
    );

    for (code, last, expected) in [
        (code::ACCEPT, 3, code::ACCEPT),
        (code::ACCEPT, 4, code::REJECT),
        (code::REJECT, 4, code::REJECT),
    ] {
        let request = Packet::request(code::ACCESS_REQUEST)
            .with(kind::USER_NAME, "u@a.example")
            .with(kind::EAP_MESSAGE, [2, 9, 0, 5, 1]);
        let (_, reply) = span.pass(0, &request, |request| {
            request
                .reply(code)
                .with(kind::EAP_MESSAGE, [last, 9, 0, 4])
                .with(kind::REPLY_MESSAGE, "text")
        });
        assert_eq!(
            (reply.code, reply.get(kind::REPLY_MESSAGE), reply.get(kind::USER_NAME).is_some()),
            (expected, None, expected == code::ACCEPT)
        );
    }
}
