//! A profile in `~/.aws/config` and `~/.aws/credentials`, as the variables that it stands for.

use std::{
    collections::BTreeMap,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use super::{Credentials, aws_helper::Helper, credentials::is_true};
use crate::net::text;

/// A setting that is indented under another is named `outer.inner`.
type Section = BTreeMap<String, String>;

/// With any of these, only the AWS CLI knows how to get keys.
const LOGINS: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "login_session"];
const KEYS: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];
const WEB_IDENTITY: [&str; 3] = ["web_identity_token_file", "role_arn", "role_session_name"];

pub struct Profile {
    /// Variables win over the profile.
    pub credentials: Credentials,
    /// Where keys come from, if neither has them.
    pub helper: Option<Helper>,
}

impl Profile {
    pub fn read(given: &Credentials) -> Result<Self, String> {
        let variable = |name: &str| given.variables.get(name);
        let has_keys = variable("AWS_ACCESS_KEY_ID").is_some()
            || variable("AWS_WEB_IDENTITY_TOKEN_FILE").is_some()
            || is_true(variable("AWS_SKIP_SIGNATURE").cloned());
        let named = variable("AWS_PROFILE").or(variable("AWS_DEFAULT_PROFILE"));
        // Whoever gives other credentials and names no profile may not know that there is one.
        if named.is_none() && (has_keys || given.instance) {
            return Ok(Self { credentials: given.clone(), helper: None });
        }
        let name = named.map_or("default", String::as_str);
        let settings = match settings_of(given, name) {
            Ok(Some(settings)) => settings,
            Ok(None) if named.is_some() && !has_keys => {
                return Err(format!("there is no AWS profile {name:?} in ~/.aws"));
            }
            Err(problem) if !has_keys => return Err(problem),
            Ok(None) | Err(_) => Section::new(),
        };

        let mut credentials = given.clone();
        let mut fill = |setting: &str, variables: &[&str]| {
            if let Some(value) = settings.get(setting)
                && variables.iter().all(|it| !credentials.variables.contains_key(*it))
            {
                credentials.variables.insert(variables[0].into(), value.clone());
            }
        };
        fill("region", &["AWS_REGION", "AWS_DEFAULT_REGION"]);
        fill("ca_bundle", &["AWS_CA_BUNDLE"]);
        let opt_out = variable("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS")
            .or(settings.get("ignore_configured_endpoint_urls"));
        if !is_true(opt_out.cloned()) {
            for setting in ["s3.endpoint_url", "endpoint_url"] {
                fill(setting, &["AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AWS_ENDPOINT_URL_S3"]);
            }
        }
        let (has, mut helper) = (|setting: &str| settings.contains_key(setting), None);
        if has_keys {
            // The profile adds only its settings.
        } else if has(WEB_IDENTITY[0]) {
            WEB_IDENTITY.iter().for_each(|it| fill(it, &[&format!("AWS_{}", it.to_uppercase())]));
        } else if LOGINS.into_iter().any(has) {
            helper = Some(Helper::aws_cli(name, given));
        } else if has(KEYS[0]) {
            KEYS.iter().for_each(|it| fill(it, &[&it.to_uppercase()]));
        } else {
            helper = settings.get("credential_process").map(|line| Helper::shell(line, given));
        }
        Ok(Self { credentials, helper })
    }
}

/// From both files, with those for S3 that the profile's `services` section has.
fn settings_of(given: &Credentials, name: &str) -> Result<Option<Section>, String> {
    let read = |variable: &str, file: &str| {
        let home = given.variables.get(if cfg!(windows) { "USERPROFILE" } else { "HOME" });
        let usual = home.map(|home| Path::new(home).join(".aws").join(file));
        let Some(path) = given.variables.get(variable).map(PathBuf::from).or(usual) else {
            return Ok(BTreeMap::new());
        };
        match text::read(&path) {
            Ok(text) => Ok(sections(&text)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeMap::new()),
            Err(error) => Err(format!("{}: {error}", path.display())),
        }
    };
    let mut config = read("AWS_CONFIG_FILE", "config")?;
    let parts = [
        config.remove("default").filter(|_| name == "default"),
        config.remove(&format!("profile {name}")),
        read("AWS_SHARED_CREDENTIALS_FILE", "credentials")?.remove(name),
    ];
    let is_there = parts.iter().any(Option::is_some);
    let mut settings: Section = parts.into_iter().flatten().flatten().collect();
    let services = settings.get("services").and_then(|it| config.remove(&format!("services {it}")));
    settings.extend(services.into_iter().flatten());
    Ok(is_there.then_some(settings))
}

fn sections(text: &str) -> BTreeMap<String, Section> {
    let (mut sections, mut heading, mut outer) =
        (BTreeMap::<_, Section>::new(), String::new(), None);
    for line in text.lines().filter(|line| !line.trim_start().starts_with(['#', ';'])) {
        if let Some((name, _)) = line.trim().strip_prefix('[').and_then(|it| it.split_once(']')) {
            (heading, outer) =
                (name.replace('"', "").split_whitespace().collect::<Vec<_>>().join(" "), None);
            sections.entry(heading.clone()).or_default();
        } else if let Some((name, value)) = line.split_once('=') {
            let name = name.trim().to_lowercase();
            // A command is the shell's to read.
            let value =
                if name == "credential_process" { value } else { uncommented(value) }.trim();
            let name = match &outer {
                Some(outer) if line.starts_with([' ', '\t']) => format!("{outer}.{name}"),
                _ => {
                    outer = value.is_empty().then(|| name.clone());
                    name
                }
            };
            if !value.is_empty() {
                sections.entry(heading.clone()).or_default().insert(name, value.into());
            }
        }
    }
    sections
}

fn uncommented(value: &str) -> &str {
    let comments = [" #", "\t#", " ;", "\t;"].into_iter().filter_map(|mark| value.find(mark));
    &value[..comments.min().unwrap_or(value.len())]
}

#[cfg(test)]
mod tests {
    use std::fs;

    use object_store::CredentialProvider;

    use super::*;

    const CONFIG: &str = r#"
[default]
region = eu-west-1 # Ireland
# region = nowhere
[profile  lab]
services = own
endpoint_url = http://127.0.0.1:1
[services own]
s3 =
  endpoint_url = http://127.0.0.1:2
[profile vault]
credential_process = echo '{"Version": 1, "AccessKeyId": "made", "SecretAccessKey": "s"}'
[profile broken]
credential_process = echo 'a secret' >&2 ; exit 7
"#;

    fn read(variables: &[(&str, &str)]) -> Result<Profile, String> {
        let home = tempfile::tempdir().unwrap();
        fs::create_dir(home.path().join(".aws")).unwrap();
        fs::write(home.path().join(".aws/config"), CONFIG).unwrap();
        let keys = "[default]\r\naws_access_key_id = a\r\naws_session_token=t==\r\n[lab]\r\nAWS_ACCESS_KEY_ID=b";
        fs::write(home.path().join(".aws/credentials"), keys).unwrap();
        let variables = [variables, &[("HOME", home.path().to_str().unwrap())]].concat();
        let variables = variables.into_iter().map(|(name, it)| (name.into(), it.into())).collect();
        Profile::read(&Credentials { variables, instance: false })
    }

    #[test]
    fn a_profile_gives_what_the_variables_leave_open() {
        let names = ["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_ENDPOINT_URL"];
        for (given, expected) in [
            (&[][..], ["a", "t==", "eu-west-1", ""]),
            (&[("AWS_PROFILE", "lab")], ["b", "", "", "http://127.0.0.1:2"]),
            (&[("AWS_DEFAULT_REGION", "r")], ["a", "t==", "", ""]),
            (
                &[("AWS_PROFILE", "lab"), ("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")],
                ["b", "", "", ""],
            ),
            (&[("AWS_ACCESS_KEY_ID", "own")], ["own", "", "", ""]),
            (
                &[("AWS_ACCESS_KEY_ID", "own"), ("AWS_PROFILE", "default")],
                ["own", "", "eu-west-1", ""],
            ),
            (&[("AWS_ACCESS_KEY_ID", "own"), ("AWS_PROFILE", "typo")], ["own", "", "", ""]),
        ] {
            let found = read(given).unwrap().credentials.variables;
            assert_eq!(names.map(|name| found.get(name).map_or("", String::as_str)), expected);
        }
        assert!(read(&[("AWS_PROFILE", "typo")]).is_err_and(|it| it.contains("\"typo\"")));
    }

    #[tokio::test]
    async fn a_credential_process_gives_the_keys_or_an_error_that_readers_may_see() {
        let helper = |name| read(&[("AWS_PROFILE", name)]).unwrap().helper.unwrap();
        assert_eq!(helper("vault").get_credential().await.unwrap().key_id, "made");
        let error = helper("broken").get_credential().await.unwrap_err().to_string();
        assert!(error.contains("status: 7") && !error.contains("a secret"), "{error}");
    }
}
