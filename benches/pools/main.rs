//! Durable allocations from a pool of a million addresses, against FreeRADIUS's sqlippool.
//! docs/performance.md gives the method.
//!
//!     cargo bench --bench pools

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/radius_load.rs"]
mod load;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::net::Ipv4Addr;
use std::process::{Command, ExitCode};
use std::time::Duration;

use rusqlite::{Connection, params};

use load::{Script, Shape};
use support::node::Lab;
use support::process::Process;
use support::radius::{Packet, SECRET, kind};

const SIZE: u32 = 1_000_000;
const FIRST: u32 = Ipv4Addr::new(10, 64, 0, 1).to_bits();
/// Nearly all that are free at 99%, and enough for a checkpoint of the log.
const LOGINS: u32 = 9984;
const ROUNDS: usize = 7;
const FAR_FUTURE: i64 = 4_000_000_000;

/// A server with its store, which each round starts from afresh.
struct Contender {
    name: &'static str,
    lab: Lab,
    store: &'static str,
    is_ours: bool,
}

/// Those who log in lie among those who have had the addresses.
fn newcomer(number: u32) -> String {
    format!("user{:07}n", number * 7919 % SIZE)
}

/// Each address's number, last holder and end. The free ones were freed in the order of their use.
fn history(percent: u32) -> impl Iterator<Item = (Ipv4Addr, String, i64)> {
    let mut random = fastrand::Rng::with_seed(2131);
    (0..SIZE).map(move |number| {
        let ends = if number >= SIZE - SIZE / 100 * percent {
            FAR_FUTURE
        } else {
            1_700_000_000 + i64::from(number / 50 + random.u32(..60))
        };
        (
            (FIRST + number).into(),
            format!("user{:07}", u64::from(number) * 104_729 % u64::from(SIZE)),
            ends,
        )
    })
}

impl Contender {
    fn caliper(name: &'static str, percent: Option<u32>) -> Self {
        let (lab, last) = (
            Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref()),
            Ipv4Addr::from(FIRST + SIZE - 1),
        );
        let config = format!(
            "node = {{ identity = 'server.home.example', realm = 'home.example' }}
            home.pool = [{{ name = 'main', range = '10.64.0.1-{last}' }}]
            radius = {{ auth = '127.0.0.1:1812', client = [{{ name = 'nas', address = '127.0.0.1', secret = '{SECRET}' }}] }}"
        );
        lab.write("home.toml", config);
        lab.write(
            "users.csv",
            (0..LOGINS).fold("name,password,pool\n".to_owned(), |text, number| {
                text + &newcomer(number) + ",secret,main\n"
            }),
        );
        lab.caliper("subscriber import users.csv -c home.toml");
        let (contender, mapped) =
            (Self { name, lab, store: "state/home.sqlite", is_ours: true }, |address: Ipv4Addr| {
                address.to_ipv6_mapped().octets()
            });
        contender.prepare(|store| {
            let Some(percent) = percent else { return };
            let sql = "INSERT INTO lease VALUES (?1, 32, 'main', ?2, 'server.home.example;1700000000;1234567', \
                'home.example nas.home.example', ?3, NULL, NULL)";
            let mut insert = store.prepare(sql).unwrap();
            history(percent).for_each(|(address, user, ends)| _ = insert.execute(params![&mapped(address)[..], user, ends]).unwrap());
            store.execute("INSERT INTO holder SELECT subscriber, address FROM lease", []).unwrap();
            store.execute("INSERT INTO span VALUES (?1, ?2, 'main', 32, ?2)", params![&mapped(FIRST.into())[..], &mapped(last)[..]]).unwrap();
        })
    }

    fn freeradius(name: &'static str) -> Self {
        let lab = Lab::in_folder(env!("CARGO_TARGET_TMPDIR").as_ref());
        lab.write("radiusd.conf", include_str!("radiusd.conf"));
        lab.write(
            "users",
            (0..LOGINS)
                .map(|number| {
                    newcomer(number) + " Cleartext-Password := \"secret\", Pool-Name := main\n"
                })
                .collect::<String>(),
        );
        Self { name, lab, store: "freeradius.sqlite", is_ours: false }.prepare(|store| {
            store.execute_batch("CREATE TABLE lease (address TEXT PRIMARY KEY, holder, nas, station, ends INTEGER)").unwrap();
            let mut insert = store.prepare("INSERT INTO lease VALUES (?1, ?2, '192.0.2.1', '46701234567', ?3)").unwrap();
            history(1).for_each(|(address, user, ends)| _ = insert.execute(params![address.to_string(), user, ends]).unwrap());
            store.execute_batch("CREATE INDEX by_age ON lease (ends); CREATE INDEX by_holder ON lease (holder)").unwrap();
        })
    }

    fn prepare(self, fill: impl FnOnce(&Connection)) -> Self {
        let path = self.lab.dir().join(self.store);
        let store = Connection::open(&path).unwrap();
        store
            .execute_batch("PRAGMA journal_mode = WAL; PRAGMA cache_size = -200000; BEGIN")
            .unwrap();
        fill(&store);
        store
            .execute_batch("COMMIT")
            .and_then(|()| store.close().map_err(|(_, error)| error))
            .unwrap();
        std::fs::rename(path, self.lab.dir().join("template")).unwrap();
        self
    }

    /// Gives the rate, and the CPU for each in µs.
    fn round(&self, script: &Script) -> [f64; 2] {
        let path = self.lab.dir().join(self.store);
        for suffix in ["-wal", "-shm"] {
            let _ = std::fs::remove_file(format!("{}{suffix}", path.display()));
        }
        std::fs::copy(self.lab.dir().join("template"), &path)
            .and_then(|_| std::fs::File::open(&path)?.sync_all())
            .unwrap();
        let process =
            if self.is_ours { self.lab.run("home.toml").process } else { self.start_freeradius() };
        let before = process.cpu_seconds();
        let (count, seconds) = load::run(
            Shape { sockets: 16, window: 64, duration: Duration::from_secs(5), repeats: false },
            script,
        );
        let cpu = process.cpu_seconds() - before;
        drop(process);
        let sql =
            format!("SELECT COUNT(*) FROM lease WHERE ends > unixepoch() AND ends < {FAR_FUTURE}");
        assert_eq!(
            Connection::open(&path)
                .unwrap()
                .query_row(&sql, [], |row| row.get::<_, i64>(0))
                .unwrap() as f64,
            count
        );
        [count / seconds, cpu * 1e6 / count]
    }

    fn start_freeradius(&self) -> Process {
        let process = Process::spawn(
            Command::new("/usr/sbin/freeradius")
                .args(["-ft", "-l", "stdout", "-d"])
                .arg(self.lab.dir()),
        );
        process.wait_for_line("Ready to process requests");
        process
    }
}

fn main() -> ExitCode {
    common::isolate();
    let script = Script::new(16, LOGINS as usize, |serial| {
        Packet::login(&newcomer(serial as u32), "secret")
            .with(kind::NAS_IP_ADDRESS, [192, 0, 2, 1])
            .with(31, format!("4670{serial:07}"))
    });
    let contenders = [
        Contender::caliper("Caliper, never used", None),
        Contender::caliper("Caliper, 1% full", Some(1)),
        Contender::caliper("Caliper, 99% full", Some(99)),
        Contender::freeradius("FreeRADIUS, 1% full"),
    ];
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|_| contenders.each_ref().map(|contender| contender.round(&script)))
        .collect();
    let median = |at: usize, figure: usize| {
        common::median(rounds.iter().map(|round| round[at][figure])).unwrap()
    };
    println!("| Server and pool | Allocations a second | CPU for each |\n| --- | --- | --- |");
    for (at, contender) in contenders.iter().enumerate() {
        println!("| {} | {:.0} | {:.0} µs |", contender.name, median(at, 0), median(at, 1));
    }
    let all_met = common::judge(&[
        (
            "Our rate of allocations over FreeRADIUS's",
            Some(median(1, 0) / median(3, 0)),
            "at least",
            10.0,
        ),
        (
            "Our rate at 99% full over that at 1%",
            Some(median(2, 0) / median(1, 0)),
            "at least",
            1.0,
        ),
    ]);
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
