//! Keys from a program that prints them in the format of AWS's `credential_process`.

use std::{
    fmt,
    process::Stdio,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use object_store::{CredentialProvider, aws::AwsCredential};
use serde::Deserialize;
use tokio::{process::Command, sync::Mutex, time::Instant};
use tracing::warn;

use super::{Credentials, credentials::fits_in_header};

/// Keys are renewed this long before they expire.
const MARGIN: Duration = Duration::from_mins(5);
/// The program is run at most this often, whatever comes of it.
const PAUSE: Duration = Duration::from_secs(10);

pub struct Helper {
    /// What errors call it. A command line may have secrets in it.
    name: &'static str,
    state: Mutex<State>,
}

struct State {
    command: Command,
    last_run: Option<Instant>,
    /// Or else why the last run gave none.
    keys: Result<Keys, String>,
}

struct Keys {
    credential: Arc<AwsCredential>,
    expiry: Option<SystemTime>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Helper {
    pub fn shell(line: &str, given: &Credentials) -> Self {
        let [shell, flag] = if cfg!(windows) { ["cmd", "/C"] } else { ["/bin/sh", "-c"] };
        Self::new("the profile's credential_process", shell, &[flag, line], given)
    }

    pub fn aws_cli(profile: &str, given: &Credentials) -> Self {
        let args = ["configure", "export-credentials", "--format", "process", "--profile", profile];
        Self::new(
            "`aws configure export-credentials` (of the AWS CLI, version 2)",
            "aws",
            &args,
            given,
        )
    }

    fn new(name: &'static str, program: &str, args: &[&str], given: &Credentials) -> Self {
        let mut command = Command::new(program);
        command.args(args).stdin(Stdio::null()).kill_on_drop(true);
        if !given.instance {
            command.env("AWS_EC2_METADATA_DISABLED", "true");
        }
        Self {
            name,
            state: Mutex::new(State { command, last_run: None, keys: Err(String::new()) }),
        }
    }
}

#[tonic::async_trait]
impl CredentialProvider for Helper {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let State { command, last_run, keys } = &mut *self.state.lock().await;
        let lasts = |keys: &Result<Keys, _>, margin| {
            keys.as_ref().is_ok_and(|it| it.expiry.is_none_or(|at| SystemTime::now() + margin < at))
        };
        if !lasts(keys, MARGIN) && last_run.is_none_or(|at| at.elapsed() >= PAUSE) {
            match run(command).await {
                Err(problem) if lasts(keys, Duration::ZERO) => {
                    warn!("{} gave no new keys: {problem}", self.name);
                }
                renewed => *keys = renewed,
            }
            *last_run = Some(Instant::now());
        }
        keys.as_ref().map(|it| Arc::clone(&it.credential)).map_err(|problem| {
            let source = format!("{} gave no keys: {problem}", self.name).into();
            object_store::Error::Generic { store: "S3", source }
        })
    }
}

impl fmt::Debug for Helper {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}

/// Readers may see the error, so it quotes nothing that the program printed. Its complaints go to
/// this process's standard error.
async fn run(command: &mut Command) -> Result<Keys, String> {
    let output = async { command.stdout(Stdio::piped()).spawn()?.wait_with_output().await };
    let output = output.await.map_err(|error| error.to_string())?;
    if !output.status.success() {
        return Err(output.status.to_string());
    }
    let printed: Printed =
        serde_json::from_slice(&output.stdout).or(Err("it printed something else"))?;
    let expiry = printed.expiration.map(|text| text.parse::<jiff::Timestamp>()).transpose();
    let expiry = expiry.or(Err("its Expiration is not a time"))?;
    let expiry =
        expiry.map(|at| UNIX_EPOCH + Duration::from_secs(at.as_second().max(0).unsigned_abs()));
    let Printed {
        access_key_id: key_id, secret_access_key: secret_key, session_token: token, ..
    } = printed;
    if token.iter().chain([&key_id]).any(|text| !text.chars().all(fits_in_header)) {
        return Err("its keys are not printable ASCII".into());
    }
    Ok(Keys { credential: Arc::new(AwsCredential { key_id, secret_key, token }), expiry })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn keys_are_renewed_early_and_outlast_a_failure_to_do_so() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("keys");
        let expiry = jiff::Timestamp::now() + MARGIN - PAUSE;
        let issue = |id| {
            let keys = serde_json::json!({
                "AccessKeyId": id, "SecretAccessKey": "s", "Expiration": expiry.to_string(),
            });
            fs::write(&file, keys.to_string()).unwrap();
        };
        let helper = Helper::shell(&format!("cat '{}'", file.display()), &Credentials::default());
        let key_after = async |time| {
            tokio::time::advance(time).await;
            helper.get_credential().await.unwrap().key_id.clone()
        };
        issue("first");
        assert_eq!(key_after(Duration::ZERO).await, "first");
        issue("line\n");
        assert_eq!(key_after(PAUSE).await, "first");
        issue("second");
        assert_eq!([key_after(Duration::ZERO).await, key_after(PAUSE).await], ["first", "second"]);
    }
}
