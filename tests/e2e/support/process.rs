//! Commands that run to their end, and servers that run until they are stopped.

use std::{
    env, fs,
    process::{Child, Command, ExitStatus, Stdio},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tempfile::NamedTempFile;

use super::{PATIENCE, Port, eventually, http};

/// The binary under test, with none of the settings or cloud credentials of whoever runs the tests.
pub fn chunkherd(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_chunkherd"));
    let harmless = ["PATH", "TMPDIR", "RUST_BACKTRACE", "LLVM_PROFILE_FILE"];
    let kept = harmless.into_iter().filter_map(|name| Some((name, env::var_os(name)?)));
    command.env_clear().envs(kept).args(args).stdin(Stdio::null());
    command
}

/// What a command left behind.
#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Runs any command to its end.
pub async fn run(command: Command) -> Finished {
    let mut command = tokio::process::Command::from(command);
    let output = tokio::time::timeout(PATIENCE, command.kill_on_drop(true).output()).await;
    let output = output.unwrap_or_else(|_| panic!("{command:?} did not end"));
    let output = output.unwrap_or_else(|error| panic!("{command:?} did not start: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Finished {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

impl Finished {
    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// The standard error of a command that must have exited with `code`.
    #[track_caller]
    pub fn failed(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self.stderr
    }
}

/// A server on a port of its own. If the test fails, the end of its log is printed.
pub struct Node {
    pub port: Port,
    /// What the next [`start`](Self::start) runs.
    pub command: Command,
    child: Option<Child>,
    log: NamedTempFile,
}

impl Node {
    /// Any server that will listen on `port`. It isn't started yet.
    pub fn new(port: Port, mut command: Command) -> Self {
        let log = tempfile::Builder::new().append(true).tempfile().unwrap();
        let to_log = || log.as_file().try_clone().unwrap();
        command.stdout(to_log()).stderr(to_log());
        Self { port, command, child: None, log }
    }

    /// `command` with `--listen` on a new port. It isn't started yet.
    pub fn listening(mut command: Command) -> Self {
        let port = Port::reserve();
        command.args(["--listen", &port.to_string()]);
        Self::new(port, command)
    }

    /// Starts it, or starts it again, and waits until its port is open.
    pub async fn start(&mut self) {
        assert!(self.child.is_none(), "it is running already");
        let spawned = self.command.spawn();
        let child =
            self.child.insert(spawned.unwrap_or_else(|e| panic!("{:?}: {e}", self.command)));
        eventually("the port opens", async || {
            assert_eq!(child.try_wait().unwrap(), None, "it exited at its start");
            self.port.is_open().await
        })
        .await;
    }

    pub fn id(&self) -> i32 {
        self.child.as_ref().expect("it is not running").id().try_into().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id()), signal).unwrap();
    }

    /// `kill -9`, if it is running.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    /// Sends SIGTERM and waits for the exit.
    pub async fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.exit().await
    }

    /// Waits for it to exit by itself.
    pub async fn exit(&mut self) -> ExitStatus {
        let child = self.child.as_mut().expect("it is not running");
        eventually("it exits", async || child.try_wait().unwrap().is_some()).await;
        self.child.take().unwrap().wait().unwrap()
    }

    /// The most bytes of memory that it has held at once.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> u64 {
        let id = self.child.as_ref().expect("it is not running").id();
        let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak.unwrap().trim().parse::<u64>().unwrap() * 1024
    }

    /// Everything that it has printed, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// `path` starts with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.port)
    }

    pub async fn get(&self, path: &str) -> reqwest::Response {
        http().get(self.url(path)).send().await.unwrap()
    }

    /// The bytes of a chunk, which it must serve.
    pub async fn read(&self, id: &str) -> Vec<u8> {
        let path = utf8_percent_encode(id, NON_ALPHANUMERIC);
        let response = self.get(&format!("/chunks/{path}")).await;
        let (status, body) = (response.status(), response.bytes().await.unwrap());
        assert_eq!(status, 200, "{id}: {}", String::from_utf8_lossy(&body));
        body.into()
    }

    /// One sample of its `/metrics`, by name and labels. Zero if there is none.
    pub async fn metric(&self, sample: &str) -> f64 {
        let text = self.get("/metrics").await.text().await.unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(sample)?.strip_prefix(' '));
        value.map_or(0.0, |value| value.parse().unwrap())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let args: Vec<_> = self.command.get_args().take(3).collect();
            eprintln!(
                "--- {args:?} on {}\n{}",
                self.port,
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
