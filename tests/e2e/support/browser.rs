//! Headless Chromium, driven over its debugging pipe.

use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

use super::{PATIENCE, eventually};

const FLAGS: [&str; 9] = [
    "--headless",
    "--remote-debugging-pipe",
    // CI runs as root, where Chromium has no sandbox.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    // It reaches loopback, and nothing else.
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// One tab.
pub struct Browser {
    /// What the console has shown: refused resources, failed requests and uncaught exceptions.
    pub complaints: Vec<Value>,
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    _process: Child,
    _profile: TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let profile = TempDir::new().unwrap();
        let mut process = Command::new("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 >/dev/null 2>&1"#, "sh"])
            .args(FLAGS)
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut browser = Self {
            complaints: Vec::new(),
            requests: process.stdin.take().unwrap(),
            replies: BufReader::new(process.stdout.take().unwrap()),
            session: None,
            _process: process,
            _profile: profile,
        };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" })).await;
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session =
            Some(browser.call("Target.attachToTarget", attach).await["sessionId"].take());
        let window =
            json!({ "width": 1360, "height": 760, "deviceScaleFactor": 1, "mobile": false });
        browser.call("Emulation.setDeviceMetricsOverride", window).await;
        browser.call("Log.enable", json!({})).await;
        browser.call("Runtime.enable", json!({})).await;
        browser
    }

    pub async fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url })).await;
        self.until("document.readyState == 'complete' && location.protocol != 'about:'").await;
    }

    /// The value of a JavaScript expression.
    pub async fn value(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params).await["result"]["value"].take()
    }

    pub async fn until(&mut self, condition: &str) {
        eventually(condition, async || self.value(condition).await == true).await;
    }

    /// Waits until the page shows `text`.
    pub async fn shows(&mut self, text: &str) {
        self.until(&format!("document.body.innerText.includes({})", json!(text))).await;
    }

    /// Types into the search box with this name, and presses its button.
    pub async fn search(&mut self, name: &str, text: &str) {
        let input = format!("document.querySelector('input[name={name}]')");
        self.value(&format!("{input}.value = ''; {input}.focus()")).await;
        self.call("Input.insertText", json!({ "text": text })).await;
        self.value(&format!("{input}.form.querySelector('button').click()")).await;
        let asked =
            format!("new URLSearchParams(location.search).get('{name}') == {}", json!(text));
        self.until(&format!("{asked} && document.readyState == 'complete'")).await;
    }

    /// The window, as a PNG file.
    pub async fn screenshot(&mut self) -> Vec<u8> {
        let image = self.call("Page.captureScreenshot", json!({})).await;
        BASE64_STANDARD.decode(image["data"].as_str().unwrap()).unwrap()
    }

    /// Null if the call fails, as one does that meets a navigation.
    async fn call(&mut self, method: &str, params: Value) -> Value {
        let mut request = json!({ "id": 1, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.requests.write_all(format!("{request}\0").as_bytes()).await.unwrap();
        loop {
            let mut bytes = Vec::new();
            timeout(PATIENCE, self.replies.read_until(0, &mut bytes)).await.unwrap().unwrap();
            bytes.pop().expect("chromium is on the PATH, and stays running");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            match message["method"].as_str() {
                None => return message["result"].take(),
                Some("Log.entryAdded" | "Runtime.exceptionThrown") => self.complaints.push(message),
                Some(_) => {}
            }
        }
    }
}
