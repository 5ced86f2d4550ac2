//! Holds the modules of `src/` to the layers of docs/architecture.md.

use std::path::Path;

/// Lowest first. A module may import only those before it, which also rules out cycles.
#[rustfmt::skip]
const ORDER: &[&str] = &[
    "testing", "error", "text", "throttle", "secret", "random", "ip", "lock", "fair_map", "fair_queue", "tls_errors", // Shared helpers
    "diameter", "dictionary", "radius", "x509", "eap", "mip", "gprs", "session", // Formats
    "transport", "dhcp", "discovery", "pki", "store", // Foundations
    "peer", "policy", "routing", "client", // Base protocol
    "home", "gateway", "mobility", "cms", "ggsn", // Applications
    "trace", "config", "admin", "node", "cli", "fuzzing", // Assembly
];

/// Those that must work on any clock and with no socket.
const PURE: &[&str] = &[
    "diameter",
    "dictionary",
    "radius",
    "eap",
    "mip",
    "gprs",
    "session",
    "peer",
    "policy",
    "routing",
    "gateway",
    "mobility",
];

fn sources(path: &Path) -> Vec<(String, String)> {
    if path.is_dir() {
        return path
            .read_dir()
            .unwrap()
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    vec![(path.to_string_lossy().into_owned(), code.join("\n"))]
}

fn module_of(path: &str) -> &str {
    path.split(['/', '.']).nth(1).unwrap()
}

/// The first name of each `crate::` path, in lower case so that `Error` stands for `error`.
fn imports(code: &str) -> Vec<String> {
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split_once('}').unwrap().0.split(',').collect(),
        None => vec![rest],
    });
    let first_name = |path: &str| {
        path.trim()
            .split(|found: char| !found.is_alphanumeric() && found != '_')
            .next()
            .unwrap()
            .to_lowercase()
    };
    paths.map(first_name).collect()
}

#[test]
fn a_module_imports_only_from_below() {
    let rank = |module: &str| {
        ORDER
            .iter()
            .position(|known| *known == module)
            .unwrap_or_else(|| panic!("{module} is in no layer"))
    };
    let mut checked = 0;
    for (path, code) in sources(Path::new("src"))
        .iter()
        .filter(|(path, _)| !["lib", "main"].contains(&module_of(path)))
    {
        for import in imports(code) {
            assert!(rank(&import) <= rank(module_of(path)), "{path} imports {import}");
            checked += 1;
        }
    }
    assert!(checked > 100);
}

#[test]
fn protocol_logic_reads_no_clock_and_opens_no_socket() {
    for (path, code) in sources(Path::new("src")) {
        let is_test = ["tests", "rig.rs", "simulation"].iter().any(|name| path.contains(name));
        if PURE.contains(&module_of(&path)) && !is_test {
            let code = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
            for forbidden in ["Instant::now", "TcpStream", "tokio::net"] {
                assert!(!code.contains(forbidden), "{path} uses {forbidden}");
            }
        }
    }
}
