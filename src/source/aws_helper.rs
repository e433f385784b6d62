//! Keys from a program that prints them in the format of AWS's `credential_process`.

use std::{
    fmt,
    process::Stdio,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use object_store::{CredentialProvider, aws::AwsCredential};
use serde::Deserialize;
use tokio::{process::Command, sync::Mutex};

use super::Credentials;

/// Keys are renewed this long before they expire, but kept for at least the second time.
const MARGIN: Duration = Duration::from_mins(5);
const SHORTEST_USE: Duration = Duration::from_secs(10);

pub struct Helper {
    /// What errors call it. A command line may have secrets in it.
    name: &'static str,
    state: Mutex<(Command, Option<Keys>)>,
}

struct Keys {
    credential: Arc<AwsCredential>,
    renew_at: Option<SystemTime>,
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
        Self { name, state: Mutex::new((command, None)) }
    }
}

#[tonic::async_trait]
impl CredentialProvider for Helper {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let (command, kept) = &mut *self.state.lock().await;
        let keys =
            match kept.take().filter(|it| it.renew_at.is_none_or(|at| SystemTime::now() < at)) {
                Some(keys) => keys,
                None => run(command).await.map_err(|problem| {
                    let source = format!("{} gave no keys: {problem}", self.name).into();
                    object_store::Error::Generic { store: "S3", source }
                })?,
            };
        Ok(Arc::clone(&kept.insert(keys).credential))
    }
}

impl fmt::Debug for Helper {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}

/// No error quotes what it printed on standard output.
async fn run(command: &mut Command) -> Result<Keys, String> {
    let output = command.output().await.map_err(|error| error.to_string())?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(complaint
            .trim()
            .lines()
            .last()
            .map_or(output.status.to_string(), String::from));
    }
    let printed: Printed =
        serde_json::from_slice(&output.stdout).or(Err("it printed something else"))?;
    let expiry = printed.expiration.map(|text| text.parse::<jiff::Timestamp>()).transpose();
    let expiry = expiry.or(Err("its Expiration is not a time"))?;
    let expiry =
        expiry.map(|at| UNIX_EPOCH + Duration::from_secs(at.as_second().max(0).unsigned_abs()));
    let renew_at = expiry.map(|at| (at - MARGIN).max(SystemTime::now() + SHORTEST_USE));
    let Printed {
        access_key_id: key_id, secret_access_key: secret_key, session_token: token, ..
    } = printed;
    Ok(Keys { credential: Arc::new(AwsCredential { key_id, secret_key, token }), renew_at })
}
