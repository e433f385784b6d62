//! What `~/.aws` and a web identity add to the variables, as AWS's own library reads them.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use aws_config::{
    profile::{self, ProfileFileCredentialsProvider, ProfileSet},
    provider_config::ProviderConfig,
    web_identity_token::{StaticConfiguration, WebIdentityTokenCredentialsProvider},
};
use aws_credential_types::{
    credential_fn::provide_credentials_fn, provider::error::CredentialsError,
};
use aws_runtime::env_config::{
    EnvConfigValue,
    file::{EnvConfigFileKind, EnvConfigFiles},
};
use aws_types::{
    os_shim_internal::{Env, Fs},
    region::Region,
};
use futures::FutureExt;
use object_store::client::HttpClient;

use super::{renewal::Renewing, sdk_client::sdk_client};
use crate::{
    net::{root_cause, text},
    source::{Credentials, credentials::is_true},
};

/// A profile with none of these has only settings.
const SOURCES_OF_KEYS: [&str; 6] = [
    "aws_access_key_id",
    "credential_process",
    "role_arn",
    "sso_session",
    "sso_start_url",
    "login_session",
];
/// The values of `credential_source` that call a metadata address.
const METADATA_SERVICES: [&str; 2] = ["Ec2InstanceMetadata", "EcsContainer"];

pub struct Profile {
    /// The variables, and the profile's settings where they are silent.
    pub credentials: Credentials,
    /// Set if the keys are to come from the profile with this name.
    keys: Option<(EnvConfigFiles, String)>,
}

impl Profile {
    pub fn read(given: &Credentials) -> Result<Self, String> {
        let variable = |name: &str| given.variables.get(name);
        let has_keys = variable("AWS_ACCESS_KEY_ID").is_some()
            || variable("AWS_WEB_IDENTITY_TOKEN_FILE").is_some()
            || is_true(variable("AWS_SKIP_SIGNATURE").cloned());
        let named = variable("AWS_PROFILE").or(variable("AWS_DEFAULT_PROFILE"));
        let mut this = Self { credentials: given.clone(), keys: None };
        // Whoever gives other credentials and names no profile may not know that there is one.
        if named.is_none() && (has_keys || given.instance) {
            return Ok(this);
        }
        let name = named.map_or("default", String::as_str);
        let (files, profiles) = match load(given, name) {
            Err(_) if has_keys => return Ok(this),
            loaded => loaded?,
        };
        if named.is_some() && !has_keys && profiles.get_profile(name).is_none() {
            return Err(format!("there is no AWS profile {name:?} in ~/.aws"));
        }
        this.fill(profiles.get("region"), &["AWS_REGION", "AWS_DEFAULT_REGION"]);
        this.fill(profiles.get("ca_bundle"), &["AWS_CA_BUNDLE"]);
        let opt_out = variable("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS").map(String::as_str);
        if !is_true(opt_out.or(profiles.get("ignore_configured_endpoint_urls")).map(String::from)) {
            let setting = EnvConfigValue::new().profile("endpoint_url").service_id("s3");
            let no_variables = Env::from_slice(&[]);
            let endpoint = setting.load(&no_variables, Some(&profiles));
            this.fill(
                endpoint.as_ref().map(|(url, _)| &**url),
                &["AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AWS_ENDPOINT_URL_S3"],
            );
        }
        let gives_keys = !has_keys && SOURCES_OF_KEYS.iter().any(|it| profiles.get(it).is_some());
        Ok(Self { keys: gives_keys.then(|| (files, name.to_owned())), ..this })
    }

    /// `None` if the keys are in variables, or are the machine's, or there are none.
    pub fn provider(&self, client: HttpClient) -> Option<Renewing> {
        let variable = |name: &str| self.credentials.variables.get(name).cloned();
        let region = Region::new(self.credentials.aws_region().to_owned());
        let config = ProviderConfig::without_region()
            .with_region(Some(region))
            .with_http_client(sdk_client(client));
        if let Some((files, name)) = self.keys.clone() {
            let mut builder = ProfileFileCredentialsProvider::builder()
                .configure(&config)
                .profile_files(files)
                .profile_name(name);
            for service in METADATA_SERVICES.into_iter().filter(|_| !self.credentials.instance) {
                let refuse = async || {
                    Err(CredentialsError::invalid_configuration(
                        "its credential_source needs --instance-credentials",
                    ))
                };
                builder = builder.with_custom_provider(service, provide_credentials_fn(refuse));
            }
            return Some(Renewing::new(builder.build()));
        }
        let identity = StaticConfiguration {
            web_identity_token_file: variable("AWS_WEB_IDENTITY_TOKEN_FILE")?.into(),
            role_arn: variable("AWS_ROLE_ARN")
                .filter(|_| variable("AWS_ACCESS_KEY_ID").is_none())?,
            session_name: variable("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "chunkherd".into()),
        };
        let builder = WebIdentityTokenCredentialsProvider::builder().configure(&config);
        Some(Renewing::new(builder.static_configuration(identity).build()))
    }

    /// Sets the first of `names`, unless one of them is set.
    fn fill(&mut self, value: Option<&str>, names: &[&str]) {
        let variables = &mut self.credentials.variables;
        if let Some(value) = value.filter(|_| names.iter().all(|it| !variables.contains_key(*it))) {
            variables.insert(names[0].into(), value.into());
        }
    }
}

fn load(given: &Credentials, name: &str) -> Result<(EnvConfigFiles, ProfileSet), String> {
    let home = given.variables.get(if cfg!(windows) { "USERPROFILE" } else { "HOME" });
    let mut files = EnvConfigFiles::builder();
    for (kind, variable, usual) in [
        (EnvConfigFileKind::Config, "AWS_CONFIG_FILE", ".aws/config"),
        (EnvConfigFileKind::Credentials, "AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"),
    ] {
        let usual = home.map(|home| Path::new(home).join(usual));
        let path = given.variables.get(variable).map(PathBuf::from).or(usual).unwrap_or_default();
        let contents = match text::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            contents => contents.map_err(|error| format!("{}: {error}", path.display()))?,
        };
        files = files.with_contents(kind, contents);
    }
    let (files, no_files, no_variables) =
        (files.build(), Fs::from_slice(&[]), Env::from_slice(&[]));
    let profiles = profile::load(&no_files, &no_variables, &files, Some(name.to_owned().into()));
    let profiles = profiles.now_or_never().ok_or("~/.aws could not be parsed at once")?;
    Ok((files, profiles.map_err(|error| format!("~/.aws: {}", root_cause(&error)))?))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use object_store::CredentialProvider;

    use super::*;
    use crate::source::testing::Bucket;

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
credential_process = echo 'a secret' >&2 && exit 7
"#;

    fn read(variables: &[(&str, &str)]) -> Result<Profile, String> {
        let home = tempfile::tempdir().unwrap();
        fs::create_dir(home.path().join(".aws")).unwrap();
        fs::write(home.path().join(".aws/config"), CONFIG).unwrap();
        let keys = "[default]\r\naws_access_key_id = a\r\naws_secret_access_key=s\r\n[lab]\r\nAWS_ACCESS_KEY_ID=b\r\naws_secret_access_key=s";
        fs::write(home.path().join(".aws/credentials"), keys).unwrap();
        let variables = [variables, &[("HOME", home.path().to_str().unwrap())]].concat();
        let variables = variables.into_iter().map(|(name, it)| (name.into(), it.into())).collect();
        Profile::read(&Credentials { variables, instance: false })
    }

    async fn key_of(profile: &Profile) -> Option<Result<String, String>> {
        let keys = profile.provider(HttpClient::new(Bucket::default()))?.get_credential().await;
        Some(keys.map(|it| it.key_id.clone()).map_err(|error| error.to_string()))
    }

    #[tokio::test]
    async fn a_profile_gives_what_the_variables_leave_open() {
        let names = ["AWS_REGION", "AWS_ENDPOINT_URL"];
        for (given, key, expected) in [
            (&[][..], Some("a"), ["eu-west-1", ""]),
            (&[("AWS_PROFILE", "lab")], Some("b"), ["", "http://127.0.0.1:2"]),
            (&[("AWS_PROFILE", "vault")], Some("made"), ["", ""]),
            (&[("AWS_DEFAULT_REGION", "r")], Some("a"), ["", ""]),
            (
                &[("AWS_PROFILE", "lab"), ("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "true")],
                Some("b"),
                ["", ""],
            ),
            (&[("AWS_ACCESS_KEY_ID", "own")], None, ["", ""]),
            (&[("AWS_ACCESS_KEY_ID", "own"), ("AWS_PROFILE", "default")], None, ["eu-west-1", ""]),
            (&[("AWS_ACCESS_KEY_ID", "own"), ("AWS_PROFILE", "typo")], None, ["", ""]),
        ] {
            let profile = read(given).unwrap();
            let found = &profile.credentials.variables;
            assert_eq!(names.map(|name| found.get(name).map_or("", String::as_str)), expected);
            assert_eq!(key_of(&profile).await.map(Result::unwrap).as_deref(), key);
        }
        assert!(read(&[("AWS_PROFILE", "typo")]).is_err_and(|it| it.contains("\"typo\"")));
    }

    #[tokio::test]
    async fn the_error_that_readers_see_quotes_nothing_of_a_credential_process() {
        let error =
            key_of(&read(&[("AWS_PROFILE", "broken")]).unwrap()).await.unwrap().unwrap_err();
        assert!(error.contains("no valid AWS keys") && !error.contains("a secret"), "{error}");
    }
}
