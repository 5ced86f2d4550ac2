//! The console and the HTML ladder, driven by the keyboard alone.

mod browser;

use std::process::Command;

use serde_json::Value;

use crate::support::capture::{Ends, exchange, pcap};
use crate::support::cms::{HOME, LISTEN};
use crate::support::node::Lab;
use crate::support::process::Process;
use browser::{Browser, DOWN, ENTER};

fn go_to(browser: &Browser, view: &str, texts: &[&str]) {
    browser.tab_to(&format!("nav [href='#{view}']"), ENTER);
    browser.wait_for(texts);
    browser.screenshot(view);
}

pub fn demo() {
    let lab = Lab::default();
    let demo = Process::spawn(lab.command("demo --json").env("TMPDIR", lab.dir()));
    let offer: Value = serde_json::from_str(&demo.wait_for_line("\"consoles\"")).unwrap();
    let [home, broker, visited] = [0, 1, 2].map(|at| offer["consoles"][at].as_str().unwrap());
    let run = |part: &str, edit: &dyn Fn(&str) -> String| {
        let line = offer["try"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_str)
            .find(|line| line.contains(part));
        Command::new("sh").args(["-c", &edit(line.unwrap())]).output().unwrap()
    };

    let browser = Browser::start();
    browser.open(broker);
    browser.wait_for(&["ready", "2 of 2", "SUCCESS"]);
    assert!(run("bench load", &str::to_owned).status.success());
    run(" send ", &|line| line.replace("looking-glass", "wrong"));
    browser.wait_for(&["AUTHENTICATION_REJECTED"]);
    let widths = browser.evaluate("[...document.querySelectorAll('.line.good, .line.accent')].map((line) => line.getBBox().width)");
    assert!(
        widths.as_array().unwrap().iter().filter(|width| width.as_f64() > Some(0.0)).count() == 2,
        "{widths}"
    );
    browser.screenshot("overview");
    go_to(&browser, "peers", &[HOME, "aaa.visited.example", "open", "tls://"]);
    go_to(&browser, "routes", &["home.example", "relay"]);
    browser.tab_to("nav [href='#sessions']", ENTER);
    browser.wait_for(&["this node has no [home]"]);

    browser.open(home);
    go_to(&browser, "associations", &["aaa.visited.example", "incoming", "modern"]);
    go_to(&browser, "sessions", &["nas.visited.example"]);

    browser.open(visited);
    go_to(&browser, "trace", &["from now on"]);
    browser.tab_to("[name=command]", &format!("AAX{ENTER}"));
    browser.wait_for(&["No trace: "]);
    browser.evaluate("document.getElementById('trace-search').reset()");
    browser.tab_to("[name=user]", &format!("bob{ENTER}"));
    browser.wait_for(&["Waiting for messages"]);
    assert!(run("radclient", &str::to_owned).status.success());
    run(" send ", &|line| line.replace("looking-glass", "wrong"));
    browser.wait_for(&[
        "Access-Accept",
        "encrypted",
        "4001 AUTHENTICATION_REJECTED",
        "Messages: 10",
    ]);
    browser.tab_to("summary", &format!("{DOWN}{ENTER}"));
    browser.wait_for(&["User-Password(hidden)", "Destination-Realmhome.example"]);
    assert!(!browser.text().contains("looking-glass"));
    browser.press(&format!("{ENTER}{}{ENTER}", DOWN.repeat(8)));
    browser.wait_for(&["Result-Code4001"]);
    browser.screenshot("trace");

    let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    let light = background();
    browser.tab_to("#theme", "D");
    assert_ne!(background(), light);
    browser.screenshot("trace-dark");
    let sources =
        browser.evaluate("performance.getEntriesByType('resource').map((entry) => entry.name)");
    assert!(
        sources
            .as_array()
            .unwrap()
            .iter()
            .all(|source| source.as_str().unwrap().starts_with(visited)),
        "{sources}"
    );
    browser.assert_no_errors();
    drop(demo);
    browser.wait_for(&["The node does not answer"]);
}

pub fn token() {
    let lab = Lab::default();
    let file = lab.configure(
        HOME,
        LISTEN,
        "[[peer]]\nidentity = 'away.example'\nconnect = 'tcp://127.0.0.1:1'\n",
    );
    let text = std::fs::read_to_string(lab.dir().join(&file)).unwrap();
    lab.write(&file, text.replace("[admin]\n", "[admin]\ntoken = 'a-long-enough-token'\n"));
    let (node, browser) = (lab.run(&file), Browser::start());
    browser.open(&format!("http://{}/#peers", node.admin));
    browser.wait_for(&["needs its admin token"]);
    browser.press(&format!("a-guess{ENTER}"));
    browser.wait_for(&["does not take that token"]);
    assert!(!browser.text().contains(".example"));
    browser.press(&format!("a-long-enough-token{ENTER}"));
    browser.wait_for(&[HOME, "not ready", "away.example", "refused"]);
    browser.screenshot("peer-error");
    browser.assert_no_errors();
}

pub fn page() {
    const NAME: &str = "</script><img src=x onerror=alert(1)>";
    let (lab, ends) = (Lab::default(), Ends::new("192.0.2.1:40000", "192.0.2.2:3868"));
    let [request, answer] = exchange(1, NAME, 4001);
    lab.write("input", pcap(1, &[ends.tcp(0, &request), ends.back().tcp(0, &answer)]));
    lab.caliper("trace input --html page.html");
    let browser = Browser::start();
    browser.open(&format!("file://{}/page.html", lab.dir().display()));
    browser.tab_to("summary", ENTER);
    browser.wait_for(&["192.0.2.2", NAME, "4001 AUTHENTICATION_REJECTED", "edge.visited.example"]);
    assert_eq!(
        browser
            .evaluate("document.images.length + performance.getEntriesByType('resource').length"),
        0
    );
    browser.screenshot("page");
    browser.assert_no_errors();
}
