//! How memory and time grow at ten times the usual peers, subscribers and sessions.
//! docs/performance.md gives the method.
//!
//!     cargo bench --bench scale

#[expect(dead_code, reason = "it has no target to judge")]
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/radius_load.rs"]
mod load;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::fmt::Write;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use load::{Script, Shape};
use support::node::{Lab, Node};
use support::process::Process;
use support::radius::{Packet, SECRET, kind, status};
use support::wait_for;
use support::wire::Wire;

const SERVER: &str = "server.home.example";

fn main() {
    common::isolate();
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    println!("| Peers | Members | Realms | Start | Reload | Memory | CPU for a transaction |");
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    [1000, 10_000].into_iter().for_each(broker);
    println!(
        "\n| Subscribers | Import | Its memory | Store | Sessions | CPU for a login | Memory | Bytes for a session, a record |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    [1_000_000, 10_000_000].into_iter().for_each(home);
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let started = Instant::now();
    (work(), started.elapsed().as_secs_f64())
}

fn mib(node: &Node) -> u64 {
    node.process.memory_kib("VmRSS") >> 10
}

/// Each member has ten peers, and a roaming agreement with all the others.
fn broker(peers: usize) {
    let (lab, members, realms) = (Lab::default(), peers / 10, peers * 10);
    let server = Process::spawn(&mut lab.command("bench serve --listen tcp://127.0.0.1:3869"));
    server.wait_for_line("answering on");
    let member = |name: &str, peers: &str| {
        format!(
            "[[member]]\nname = '{name}'\nrealms = ['{name}.example', '*.{name}.example']\npeers = ['{peers}']\nroams_with = ['*']\n"
        )
    };
    let peer = |name: &str| format!("[[peer]]\nidentity = '{name}'\nplain_from = ['127.0.0.1']\n");
    let names: Vec<_> =
        (0..peers).map(|number| format!("nas{number}.m{}.example", number % members)).collect();
    let width = (realms - 1).to_string().len();
    let mut rest = format!("[[peer]]\nidentity = '{SERVER}'\nconnect = 'tcp://127.0.0.1:3869'\n");
    rest.extend([
        member("home", SERVER),
        member("visited", "*.visited.example"),
        peer("*.visited.example"),
    ]);
    rest.extend(names.iter().map(|name| peer(name)));
    rest.extend(
        (0..members).map(|number| member(&format!("m{number}"), &format!("*.m{number}.example"))),
    );
    rest.extend((0..realms).map(|number| {
        format!("[[route]]\nrealm = 'r{number:0width$}.home.example'\npeers = ['{SERVER}']\n")
    }));
    let file = lab.configure("relay.broker.example", &["tcp://127.0.0.1:3868"], &rest);

    let (node, start) = timed(|| lab.run(&file));
    let _idle: Vec<_> = names.iter().map(|name| Wire::open(node.address(), name)).collect();
    node.wait_for_peer(SERVER, "open");
    let (_, reload) = timed(|| lab.caliper(&format!("reload --admin {}", node.admin)));
    let before = node.process.cpu_seconds();
    let shape = format!("--connections 16 --window 64 --duration 5s --realms {realms}");
    let load = format!(
        "bench load --json --connect {} --identity nas.visited.example {shape}",
        node.urls[0]
    );
    let report = lab.caliper(&load).json().remove(0);
    assert_eq!(report["results"]["2001"], report["sent"], "{report}");
    let cpu = (node.process.cpu_seconds() - before) * 1e6 / report["sent"].as_f64().unwrap();
    println!(
        "| {peers} | {members} | {realms} | {start:.2} s | {reload:.2} s | {} MiB | {cpu:.2} µs |",
        mib(&node)
    );
}

/// A tenth of the subscribers log in, and each of those sends a record.
fn home(subscribers: u64) {
    let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
    let client =
        format!("client = [{{ name = 'nas', address = '127.0.0.1', secret = '{SECRET}' }}]");
    let file = lab.configure(
        SERVER,
        &[],
        &format!("[home]\n[radius]\nauth = '127.0.0.1:1812'\nacct = '127.0.0.1:1813'\n{client}"),
    );
    let (name, mut rows) = (|number: u64| format!("user{number:08}"), "name,password\n".to_owned());
    (0..subscribers).for_each(|number| writeln!(rows, "{},a-password", name(number)).unwrap());
    lab.write("all.csv", rows);
    let (peak_kib, import) = timed(|| {
        let (mut import, mut peak) =
            (Process::spawn(&mut lab.command(&format!("subscriber import all.csv -c {file}"))), 0);
        let status = format!("/proc/{}/status", import.id());
        wait_for("the import", || {
            let text = std::fs::read_to_string(&status).unwrap_or_default();
            peak = peak.max(
                text.split("VmHWM:")
                    .nth(1)
                    .and_then(|rest| rest.split_whitespace().next()?.parse().ok())
                    .unwrap_or(0u64),
            );
            import.has_ended().then(|| assert!(import.wait().success())).map(|()| peak)
        })
    });
    let stored = || {
        let store = rusqlite::Connection::open(lab.dir().join("state/home.sqlite")).unwrap();
        let sql = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()";
        store.query_row(sql, [], |row| row.get::<_, i64>(0)).unwrap() as u64
    };

    let (node, sessions, of_subscribers) = (lab.run(&file), subscribers / 10, stored());
    let send = |make: &dyn Fn(&str, u64) -> Packet| {
        let at_nas = |serial: u64| {
            make(&name(serial * 7919 % subscribers), serial)
                .with(kind::NAS_IP_ADDRESS, [192, 0, 2, 1])
                .number(kind::NAS_PORT, serial as u32)
        };
        let (script, size, before) =
            (Script::new(16, sessions as usize, at_nas), stored(), node.process.cpu_seconds());
        let (count, _) = load::run(
            Shape { sockets: 16, window: 64, duration: Duration::from_secs(600), repeats: false },
            &script,
        );
        ((node.process.cpu_seconds() - before) * 1e6 / count, (stored() - size) / sessions)
    };
    let (cpu, of_session) = send(&|user, _| Packet::login(user, "a-password"));
    let memory = mib(&node);
    let (_, of_record) =
        send(&|user, serial| Packet::record(status::START, user, &format!("{serial:016X}")));
    println!(
        "| {subscribers} | {import:.1} s | {} MiB | {} MiB | {sessions} | {cpu:.1} µs | {memory} MiB | {of_session}, {of_record} |",
        peak_kib >> 10,
        of_subscribers >> 20,
    );
}
