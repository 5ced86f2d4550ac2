//! Headless Chromium, by the W3C WebDriver protocol.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::node::Lab;
use crate::support::process::Process;
use crate::support::{PATIENCE, wait_until};

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const DOWN: &str = "\u{e015}";

pub struct Browser {
    port: u16,
    session: String,
    _driver: Process,
    _profile: Lab,
}

impl Browser {
    pub fn start() -> Self {
        let (driver, profile) =
            (Process::spawn(Command::new("chromedriver").arg("--port=0")), Lab::default());
        let port = driver
            .wait_for_line("started successfully")
            .rsplit(' ')
            .next()
            .unwrap()
            .trim_end_matches('.')
            .parse()
            .unwrap();
        let options = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1400,1060";
        let mut arguments: Vec<_> = options.split(' ').map(String::from).collect();
        arguments.push(format!("--user-data-dir={}", profile.dir().display()));
        arguments.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".to_owned()));
        let mut browser = Self { port, session: String::new(), _driver: driver, _profile: profile };
        let wanted = json!({ "goog:chromeOptions": { "args": arguments }, "goog:loggingPrefs": { "browser": "ALL" } });
        let opened = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, method: &str, path: &str, body: &str) -> std::io::Result<Value> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        stream.set_read_timeout(Some(4 * PATIENCE))?;
        let head = format!(
            "{method} /session{}{path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {}",
            self.session,
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        let mut reader = BufReader::new(stream);
        let head: Vec<_> = reader
            .by_ref()
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let length = head.iter().find_map(|line| {
            line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok()
        });
        Ok(serde_json::from_reader::<_, Value>(reader.take(length.unwrap_or(0)))?["value"].take())
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let value = self.call("POST", path, &body.to_string()).unwrap();
        assert!(value.get("error").is_none(), "{path} {body}: {}", value["message"]);
        value
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What a person can see.
    pub fn text(&self) -> String {
        self.evaluate("document.body.innerText").as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for(&self, texts: &[&str]) {
        wait_until(&format!("the page to show {texts:?}"), || {
            let shown = self.text();
            texts.iter().all(|text| shown.contains(text))
        });
    }

    pub fn press(&self, keys: &str) {
        let strokes: Vec<_> = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })))
            .collect();
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": strokes }] }),
        );
    }

    /// Presses Tab until the focus is on such an element, and then these keys.
    #[track_caller]
    pub fn tab_to(&self, selector: &str, keys: &str) {
        let is_there =
            || self.evaluate(&format!("document.activeElement.matches({selector:?})")) == true;
        assert!(
            (0..60).any(|_| is_there() || (self.press(TAB), false).1),
            "Tab does not reach {selector}"
        );
        self.press(keys);
    }

    /// Into target/tmp/screenshots.
    pub fn screenshot(&self, name: &str) {
        let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        let image = data_encoding::BASE64
            .decode(self.call("GET", "/screenshot", "").unwrap().as_str().unwrap().as_bytes());
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(format!("{name}.png")), image.unwrap()).unwrap();
    }

    /// That no script has failed and no policy has been broken. The API's refusals are logged too.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        let log = self.post("/se/log", json!({ "type": "browser" }));
        let is_refusal = |entry: &Value| {
            entry["source"] == "network" && entry["message"].as_str().unwrap().contains("/api/")
        };
        assert!(
            log.as_array()
                .unwrap()
                .iter()
                .all(|entry| entry["level"] != "SEVERE" || is_refusal(entry)),
            "{log:#}"
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let text =
                json!({ "script": "return document.body.innerText", "args": [] }).to_string();
            eprintln!(
                "{:?}\n{:?}",
                self.call("POST", "/execute/sync", &text),
                self.call("POST", "/se/log", r#"{"type":"browser"}"#)
            );
        }
        let _ = self.call("DELETE", "", "");
    }
}
