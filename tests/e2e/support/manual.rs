//! The docs and the files in `deploy/`, for tests that hold them to what they say.

use std::{env, fs, path::Path, process::Command};

use super::Cluster;

/// The text of a file of the repository.
pub fn source_file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// The shell examples of a page of the docs, in order.
pub fn examples(page: &str) -> Vec<String> {
    let text = source_file(&format!("docs/{page}"));
    text.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0.into()).collect()
}

impl Cluster {
    /// Runs an example as a reader would, but with this cluster's ports for the default ones.
    pub fn shell(&self, example: &str) -> Command {
        let (grpc, http) = (self.scheduler.port.to_string(), self.http.to_string());
        let script = example.replace("127.0.0.1:7070", &grpc).replace("127.0.0.1:7071", &http);
        let built = Path::new(env!("CARGO_BIN_EXE_chunkherd")).parent().unwrap();
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", &script]).current_dir(self.path("")).env_clear();
        shell.env("PATH", format!("{}:{}", built.display(), env::var("PATH").unwrap()));
        shell.env("HOME", self.path("")).env("CHUNKHERD_SCHEDULER", &grpc);
        shell.env("CHUNKHERD_LISTEN", grpc).env("CHUNKHERD_HTTP_LISTEN", http);
        shell.env("REPOSITORY", env!("CARGO_MANIFEST_DIR"));
        shell
    }

    /// Gives the cluster's directory a copy of `deploy/`.
    pub async fn copy_deploy(&self) {
        let copy = r#"cp -R "$REPOSITORY/deploy" . && rm -rf deploy/kubernetes/base/secrets"#;
        super::run(self.shell(copy)).await.ok();
    }
}
