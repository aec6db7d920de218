//! A headless Chromium, driven over the WebDriver protocol.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Process, free_port};

pub struct Browser {
    /// The URL of the WebDriver session.
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (port, profile, mut command) =
            (free_port(), TempDir::new().unwrap(), Command::new("chromedriver"));
        command.arg(format!("--port={port}"));
        let mut driver = Process::spawn(command);
        driver.wait_for("started successfully");
        let arguments = [
            "--headless",
            // The sandbox does not work for root, and the browser sees only the test's own page.
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--no-proxy-server",
            &format!("--user-data-dir={}", profile.path().display()),
        ];
        let options = json!({
            "goog:chromeOptions": { "args": arguments },
            "goog:loggingPrefs": { "browser": "ALL" },
        });
        let sessions = format!("http://127.0.0.1:{port}/session");
        let session = post(&sessions, json!({ "capabilities": { "alwaysMatch": options } }));
        let session = format!("{sessions}/{}", session["sessionId"].as_str().unwrap());
        Self { session, _driver: driver, _profile: profile }
    }

    fn command(&self, path: &str, body: Value) -> Value {
        post(&format!("{}/{path}", self.session), body)
    }

    pub fn open(&self, url: &str) {
        self.command("url", json!({ "url": url }));
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.command(
            "execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// The text that a visitor sees in the first element that `selector` matches.
    pub fn text(&self, selector: &str) -> String {
        let find = format!("document.querySelector({})", json!(selector));
        let text = self.evaluate(&format!("{find}?.checkVisibility() ? {find}.innerText : ''"));
        text.as_str().unwrap().to_owned()
    }

    /// Types `text` into a field, and presses Enter.
    pub fn enter(&self, selector: &str, text: &str) {
        let found = self.command("element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.command(&format!("element/{id}/value"), json!({ "text": format!("{text}\u{e007}") }));
    }

    /// What has been written to the console since the last call, such as errors of scripts.
    pub fn console(&self) -> Value {
        self.command("se/log", json!({ "type": "browser" }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // This makes Chromium end its own child processes.
        let _ = curl().args(["-X", "DELETE", &self.session]).output();
    }
}

fn curl() -> Command {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--max-time", "120"]);
    curl
}

fn post(url: &str, body: Value) -> Value {
    let output = curl().args(["--json", &body.to_string(), url]).output().unwrap();
    let value = serde_json::from_slice::<Value>(&output.stdout).unwrap()["value"].take();
    assert!(value.get("error").is_none(), "{value}");
    value
}
