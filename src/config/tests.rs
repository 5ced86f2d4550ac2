use super::*;

const NODE: &str = "[node]\nidentity = \"relay.broker.example\"\nrealm = \"broker.example\"\n";

const TLS: &str = "[tls]\ncert = 'a'\nkey = 'b'\nca = 'c'";

#[test]
fn each_mistake_is_reported_with_its_line_and_cause() {
    let peer = "[[peer]]\nidentity = \"server.home.example\"\n";
    let route = "[[route]]\nrealm = \"home.example\"\n";
    for (rest, expected) in [
        ("lisen = []", "4: unknown key `lisen`; the nearest valid key is `listen`"),
        ("[[peers]]", "4: unknown key `peers`; the nearest valid key is `peer`"),
        ("listen = [\"udp://a:1\"]", "4: \"udp://a:1\" must start with"),
        ("listen = [\n\"tls://a:1\"]", "5: tls://a:1 needs a [tls] section"),
        ("[timers]\nreconnect = 30", "5: \"30\" is not a duration such as"),
        ("[timers]\nwatchdog = \"5s\"", "5: watchdog must be at least 6s"),
        ("[limits]\nmessage_size = \"16MiB\"", "5: message_size must be from 4096 to"),
        (&format!("{peer}plain_from = [\"10.0.0.0/33\"]"), "6: \"10.0.0.0/33\" is not an address"),
        (&format!("{peer}{peer}"), "7: [[peer]] server.home.example is there twice"),
        (
            "[sctp]\nrto_min = \"2s\"",
            "4: rto_initial (1s) must lie from rto_min (2s) to rto_max (5s)",
        ),
        (
            &format!("{peer}connect = \"tcp://a\"\nbind = [\"::1\", \"::2\"]"),
            "7: bind goes with connect",
        ),
        (&format!("{peer}inband_tls = true"), "6: inband_tls needs a [tls] section"),
        (
            &format!("{peer}inband_tls = true\nplain_from = [\"::1\"]\n{TLS}"),
            "6: inband_tls rules out clear text",
        ),
        (
            &format!("{peer}inband_tls = true\nconnect = \"sctp://a\"\n{TLS}"),
            "6: inband_tls starts on a tcp://",
        ),
        (&format!("{route}action = \"discover\""), "6: discovery needs a [tls] section"),
        (route, "4: the route for home.example has no peers"),
        ("[[peer]]\nidentity = \"*.a\"\nconnect = \"tcp://a\"", "6: a wildcard such as *.a cannot"),
        (
            &format!("{peer}{route}peers = [\"sever.home.example\"]"),
            "8: the route for home.example names sever.home.example, which no [[peer]] matches; \
             the nearest is server.home.example",
        ),
        (
            &format!("{peer}{route}peers = [{{ identity = \"server.home.example\", wieght = 2 }}]"),
            "8: unknown key `wieght`; the nearest valid key is `weight`",
        ),
        (
            &format!("{peer}{route}peers = [\"*\"]\n{route}peers = [\"*\"]"),
            "10: realm home.example has two routes",
        ),
    ] {
        let error = format!("{NODE}{rest}").parse::<Config>().unwrap_err().to_string();
        assert!(error.starts_with(&format!("configuration:{expected}")), "{error}");
    }
}

#[test]
fn paths_are_relative_to_the_file() {
    let text = format!("{NODE}[tls]\ncert = \"a.pem\"\nkey = \"/keys/a.key\"\nca = \"ca.pem\"");
    let settings = Settings::parse("file", &text, Path::new("/etc/caliper")).unwrap();
    assert_eq!(settings.node.state_dir, Path::new("/etc/caliper/state"));
    let tls = settings.tls.unwrap();
    assert_eq!(
        (tls.cert.to_str(), tls.key.as_ref().unwrap().to_str()),
        (Some("/etc/caliper/a.pem"), Some("/keys/a.key"))
    );
}

#[test]
fn a_peer_with_no_way_in_draws_a_warning() {
    let config: Config =
        format!("{NODE}listen = [\"tcp://0.0.0.0\"]\n[[peer]]\nidentity = \"a\"").parse().unwrap();
    assert!(config.0.warnings()[0].starts_with("[[peer]] a can never connect"));
}

#[test]
fn mistakes_in_members_rules_and_redirects_are_reported_likewise() {
    let member = |name: &str, rest: &str| {
        format!("[[member]]\nname = '{name}'\nrealms = ['{name}.example']\n{rest}\n")
    };
    let route = |rest: &str| format!("[[peer]]\nidentity = 'a'\n[[route]]\nrealm = 'r'\n{rest}");
    let rule = |rest: &str| route(&format!("action = 'proxy'\n[[route.rule]]\n{rest}"));
    for (rest, line, expected) in [
        (member("home", "").repeat(2), 9, "[[member]] home is there twice"),
        (member("home", "roams_with = ['hone']"), 7, "which is no [[member]]; the nearest is home"),
        (
            member("a", "peers = ['x']") + &member("b", "hosts = ['x']"),
            11,
            "x cannot belong to both a and b",
        ),
        (
            member("a", "roams_with = [{ member = '*', from = 2031-01-01, until = 2030-01-01 }]"),
            7,
            "ends before it starts",
        ),
        (
            member("a", "roams_with = [{ member = '*', until = 2030-01-01T10:00:00 }]"),
            7,
            "is not a date such as",
        ),
        (member("a", "hide_with_key = 1234567"), 7, "a secret is a string"),
        ("[[peer]]\nrealm = 'r'".to_owned(), 5, "given by its realm needs connect"),
        ("[overload]\ncapacity = 5".to_owned(), 5, "[overload] needs report"),
        (route("peers = ['a']\nrule = [{ reject = 5003 }]"), 9, "rule needs action = \"proxy\""),
        (route("action = 'redirect'"), 8, "a redirect names hosts"),
        (route("action = 'redirect'\nredirect_hosts = ['a.example']"), 9, "is not a URI"),
        (rule("when = [{ avp = 'User-Nam', present = true }]\nreject = 5003"), 10, "User-Name"),
        (rule("when = [{ avp = 'User-Name', regex = '(' }]\nreject = 5003"), 10, "unclosed group"),
        (
            rule("name = 'x'\nset = { Session-Timeout = 'soon' }"),
            11,
            "rule \"x\" of the route for r",
        ),
        (rule("reject = 2001"), 10, "reject takes an error code"),
        (rule("peers = ['b']"), 10, "which no [[peer]] matches"),
        (rule("command = 'AAR'"), 9, "it does nothing"),
    ] {
        let error = format!("{NODE}{rest}").parse::<Config>().unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("configuration:{line}: ")) && error.contains(expected),
            "{error}"
        );
    }
}

#[test]
fn a_short_secret_is_refused_without_being_shown() {
    let text = format!("{NODE}[admin]\nlisten = '127.0.0.1:0'\ntoken = 'hush'");
    let mut settings = text.parse::<Config>().unwrap().0;
    assert!(!format!("{settings:?}").contains("hush"));
    assert_eq!(
        format!("{:#}", settings.resolve_secrets().unwrap_err()),
        "admin.token: the secret must have at least 16 characters"
    );
}
