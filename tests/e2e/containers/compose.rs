//! A Compose project of a test's own, which is removed when it is dropped.

use std::{
    env,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Port, eventually, run};

pub struct Project {
    name: String,
    file: PathBuf,
    variables: Vec<(String, String)>,
    /// `docker compose`, or else the older `docker-compose`.
    tool: &'static [&'static str],
    dir: TempDir,
}

pub fn deploy(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(path)
}

pub async fn docker(args: &[&str]) -> String {
    let mut command = Command::new("docker");
    command.args(args);
    run(command).await.ok().trim().to_owned()
}

/// Lets the containers' user read a file, or a directory.
pub fn share(path: &Path) {
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
}

impl Project {
    /// `DATA` and `SECRETS` are the paths `data` and `secrets`.
    pub fn new(file: &str) -> Self {
        assert!(env::var_os("CHUNKHERD_IMAGE").is_some(), "run this through .ci/containers");
        let plugin = Command::new("docker").args(["compose", "version"]).output().unwrap();
        let mut project = Self {
            name: format!("chunkherd-test-{:08x}", rand::random::<u32>()),
            file: deploy(file),
            variables: Vec::new(),
            tool: if plugin.status.success() {
                &["docker", "compose"]
            } else {
                &["docker-compose"]
            },
            dir: TempDir::new().unwrap(),
        };
        for name in ["data", "secrets"] {
            let path = project.path(name).display().to_string();
            project.variables.push((name.to_uppercase(), path));
        }
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Sets `variable` to a free port.
    pub fn port(&mut self, variable: &str) -> Port {
        let port = Port::reserve();
        self.variables.push((variable.to_owned(), port.number().to_string()));
        port
    }

    /// Starts every service, and returns their names.
    pub async fn up(&self) -> Vec<String> {
        let listed = run(self.compose(&["config", "--services"])).await.ok();
        let mut services: Vec<_> = listed.lines().map(str::to_owned).collect();
        services.sort();
        // The name of a stopped container must not be asked of the machine's own resolver.
        let isolated = services.iter().map(|name| (name.clone(), json!({ "dns": "127.0.0.1" })));
        let overrides = json!({ "services": serde_json::Map::from_iter(isolated) });
        fs::write(self.path("overrides.json"), overrides.to_string()).unwrap();
        run(self.compose(&["up", "--detach", "--no-build"])).await.ok();
        for service in &services {
            self.until_healthy(service).await;
        }
        services
    }

    pub fn network(&self) -> String {
        format!("{}_default", self.name)
    }

    pub async fn container(&self, service: &str) -> String {
        let project = format!("--filter=label=com.docker.compose.project={}", self.name);
        let service = format!("--filter=label=com.docker.compose.service={service}");
        docker(&["ps", "--all", "--quiet", &project, &service]).await
    }

    /// By the image's own health check, if it has one.
    pub async fn until_healthy(&self, service: &str) {
        let container = self.container(service).await;
        let format = "--format={{if .State.Health}}{{.State.Health.Status}}{{else}}healthy{{end}}";
        eventually(&format!("{service} is healthy"), async || {
            tokio::time::sleep(super::POLL).await;
            docker(&["inspect", format, &container]).await == "healthy"
        })
        .await;
    }

    fn compose(&self, args: &[&str]) -> Command {
        let mut command = Command::new(self.tool[0]);
        command.args(&self.tool[1..]).args(["--project-name", &self.name]);
        for file in [&self.file, &self.path("overrides.json")] {
            if file.exists() {
                command.arg("--file").arg(file);
            }
        }
        command.args(args).envs(self.variables.iter().cloned());
        command
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking()
            && let Ok(logs) = self.compose(&["logs", "--no-color", "--tail=20"]).output()
        {
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
        let removed = self.compose(&["down", "--volumes", "--timeout=0"]).output();
        if !removed.as_ref().is_ok_and(|output| output.status.success()) {
            eprintln!("the project {} is left behind: {removed:?}", self.name);
        }
    }
}
