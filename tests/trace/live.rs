//! Tracing running nodes, and sending a trace again.

use super::*;
use support::cms::*;
use support::node::Node;
use support::process::Process;
use support::radius::{Packet, SECRET, Station};
use support::wire::Wire;

fn start(lab: &Lab, nodes: &[&Node], options: &str) -> Process {
    let nodes: String = nodes.iter().map(|node| format!(" --admin {}", node.admin)).collect();
    let tracer = Process::spawn(&mut lab.command(&format!("trace{nodes} {options}")));
    tracer.wait_for_line("tracing; Ctrl-C stops");
    tracer
}

fn lines_of(mut tracer: Process) -> Vec<Value> {
    assert!(tracer.wait().success(), "{}", tracer.output());
    tracer.output().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

#[test]
fn one_user_is_followed_from_radius_through_tls_and_cms() {
    let lab = Lab::default();
    let [at_home, at_visited] = [HOME, VISITED]
        .map(|name| lab.certify("tls", name) + &section(&lab, "ca", name) + REQUIRED);
    let file =
        lab.configure(HOME, &["tls://127.0.0.1:0"], &format!("{OPEN_DOOR}[home]\n{at_home}"));
    lab.caliper(&format!("subscriber add alice --password {PASSWORD} -c {file}"));
    let home = lab.run(&file);
    let way =
        by_way_of(HOME, &format!("[[peer]]\nidentity = '{HOME}'\nconnect = '{}'\n", home.urls[0]));
    let radius = format!(
        "[radius]\nauth = '127.0.0.1:0'\n[[radius.client]]\nname = 'ggsn'\naddress = '127.0.0.1'\nsecret = '{SECRET}'\n"
    );
    let visited = lab.node(VISITED, LISTEN, &(way + &radius + &at_visited));
    visited.wait_for_peer(HOME, "open");

    let tracer = start(&lab, &[&visited, &home], "--json --user alice --count 8");
    for user in ["bob@home.example", "alice@home.example"] {
        Station::default().ask(visited.radius("auth"), &Packet::login(user, PASSWORD));
    }
    let lines = lines_of(tracer);
    let step = |line: &Value| {
        ["from", "command", "protection"]
            .map(|field| line[field].as_str().unwrap_or("-").split('.').next().unwrap())
            .join(" ")
    };
    let steps = [
        "ggsn Access-Request -",
        "aaa AAR decrypted",
        "aaa AAR encrypted",
        "aaa AAR decrypted",
        "server AAA decrypted",
        "server AAA encrypted",
        "home AAA decrypted",
        "aaa Access-Accept -",
    ];
    let in_order = |mut steps: Vec<String>| (steps.sort(), steps).1;
    assert_eq!(
        in_order(lines.iter().map(step).collect()),
        in_order(steps.map(String::from).into())
    );
    assert_has(
        &Value::from(lines.clone()).to_string(),
        &["AES-256-CBC", "RSA-PSS with SHA-256", "(hidden)"],
    );
    assert!(
        lines
            .iter()
            .all(|line| !line.to_string().contains(PASSWORD) && !line.to_string().contains("bob"))
    );
}

#[test]
fn secrets_need_a_token_and_a_trace_with_them_can_be_sent_again() {
    let lab = Lab::default();
    let open = home_server(&lab, HOME, "");
    assert_has(
        &lab.try_caliper(&format!("trace --admin {} --show-secrets", open.admin)).stderr,
        &["only if [admin] has a token"],
    );
    let text = std::fs::read_to_string(lab.dir().join(format!("{HOME}.toml"))).unwrap();
    lab.write("guarded.toml", text.replace("[admin]\n", "[admin]\ntoken = { file = 'token' }\n"));
    lab.write("token", "a-long-enough-token");
    drop(open);
    let home = lab.run("guarded.toml");
    for path in ["routes", "sessions", "traffic"] {
        assert_eq!(home.get(&format!("/api/{path}")).0, 401);
    }
    assert_has(
        &lab.try_caliper(&format!("trace --admin {}", home.admin)).stderr,
        &["needs the token"],
    );

    let tracers = ["", "--show-secrets"].map(|more| {
        start(&lab, &[&home], &format!("--token-file token --json --command AAR --count 2 {more}"))
    });
    let mut nas = Wire::open(home.address(), NAS);
    let request = good_login(&nas);
    nas.ask(&request);
    let [hidden, shown] = tracers.map(|tracer| {
        lab.write(
            "trace.json",
            lines_of(tracer).iter().map(|line| format!("{line}\n")).collect::<String>(),
        );
        lab.try_caliper(&format!(
            "send --connect {} --replay trace.json --json -v --show-secrets",
            home.urls[0]
        ))
    });
    assert_has(&hidden.stderr, &["trace.json:1: User-Password is hidden"]);
    let original = trace(hex::encode(request.as_bytes()), "--json --show-secrets").json();
    assert_eq!(
        (&shown.json()[0]["avps"], &shown.json()[1]["result_code"]),
        (&original[0]["avps"], &2001.into())
    );
}

#[test]
fn a_reader_that_stalls_loses_trace_and_holds_up_no_request() {
    let lab = Lab::default();
    let home = home_server(&lab, HOME, "");
    let tracer = start(&lab, &[&home], "--write /dev/null");
    tracer.signal(rustix::process::Signal::STOP);
    let mut nas = Wire::open(home.address(), NAS);
    for _ in 0..600 {
        let mut request = login(&nas, PASSWORD);
        request.put(avp::CLASS, &[7; 30_000]);
        assert_eq!(nas.ask(&request.build().unwrap()).result_code(), Some(2001));
    }
    tracer.signal(rustix::process::Signal::CONT);
    tracer.wait_for_line("messages out of the trace so far");
}

#[test]
fn tracers_are_bounded_and_a_place_is_free_when_one_leaves() {
    let lab = Lab::default();
    let home = home_server(&lab, HOME, "");
    let attempt = |options: &str| {
        lab.try_caliper(&format!("trace --admin {} --duration 1ms {options}", home.admin))
    };
    assert_has(&attempt("--avp User-Nmae").stderr, &["the nearest is User-Name"]);
    let mut tracers: Vec<_> = (0..4).map(|_| start(&lab, &[&home], "")).collect();
    assert_has(&attempt("").stderr, &["4 traces are running already"]);
    tracers.pop();
    support::wait_until("a free place", || attempt("").status == 0);
}

#[test]
fn the_api_lists_routes_sessions_and_traffic() {
    let mut rig = Rig::established(REQUIRED, REQUIRED);
    rig.exchange(&login(&rig.nas, "wrong").build().unwrap());
    let get = |node: &Node, path: &str| serde_json::from_str::<Value>(&node.get(path).1).unwrap();
    assert_eq!(get(&rig.visited, "/api/routes")[0]["peers"][0]["identity"], BROKER);
    assert_eq!(
        get(&rig.home, "/api/sessions?subscriber=alice%40home.example")[0]["address"],
        "10.64.0.7"
    );
    assert_eq!(get(&rig.home, "/api/sessions?subscriber=bob"), serde_json::json!([]));
    assert_eq!(
        [rig.visited.get("/api/sessions").0, rig.home.get("/api/sessions?x=1").0],
        [422, 400]
    );
    let traffic = get(&rig.home, "/api/traffic");
    assert_eq!(
        traffic["results"][1],
        serde_json::json!({ "code": 4001, "name": "AUTHENTICATION_REJECTED", "count": 1 })
    );
    assert_eq!(
        traffic["latency"]
            .as_array()
            .unwrap()
            .iter()
            .map(|bucket| bucket["count"].as_u64().unwrap())
            .sum::<u64>(),
        2
    );
}
