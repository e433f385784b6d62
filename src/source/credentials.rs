//! What a bucket may be opened with.
//!
//! Left without credentials, each cloud's client asks the machine's metadata address for some.
//! The checks here mirror how each client chooses, so that this happens only by request.

use std::{collections::BTreeMap, env, fs, path::Path, str::FromStr, time::Duration};

use http::Uri;
use object_store::{
    Certificate, ClientOptions,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureConfigKey, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorageBuilder, GoogleConfigKey},
};

use crate::net::root_cause;

/// It includes the lookup of a name, in which a resolver waits 5 s for a nameserver that is down.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// The clouds' usual environment variables, and whether the machine's identity may stand in.
#[derive(Clone, Default)]
pub struct Credentials {
    pub(super) variables: BTreeMap<String, String>,
    pub(super) instance: bool,
}

impl Credentials {
    /// Reads the process's environment. `instance` allows calls to the cloud's metadata address.
    pub fn from_env(instance: bool) -> Self {
        let variables = env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(_, value)| !value.is_empty());
        Self { variables: variables.collect(), instance }
    }

    /// The variables that start with `prefix` and mean something to that cloud's client.
    pub(super) fn settings<K: FromStr>(&self, prefix: &str) -> impl Iterator<Item = (K, &str)> {
        // Azure's App Service and Container Apps say there where an identity can be had. It comes
        // first, so that a variable with the prefix wins.
        let identity = self.variables.get_key_value("IDENTITY_ENDPOINT");
        let named = self.variables.iter().filter(move |(name, _)| name.starts_with(prefix));
        let named = identity.filter(|_| prefix == AZURE.prefix).into_iter().chain(named);
        named.filter_map(|(name, value)| Some((name.to_lowercase().parse().ok()?, value.as_str())))
    }

    /// For the client of the cloud with this `prefix`. The error says which variable is wrong.
    pub(super) fn client_options(&self, prefix: &str) -> Result<ClientOptions, String> {
        self.endpoint_problem(prefix)
            .or_else(|| self.header_problem(prefix))
            .map_or(Ok(()), Err)?;
        // Whoever writes an `http://` endpoint means it, and needs no second setting to say so.
        let is_plain = self.endpoints().any(|(_, endpoint)| endpoint.starts_with("http://"));
        // The default timeout covers the whole body, and so would limit a chunk's size.
        let options = ClientOptions::new().with_timeout_disabled().with_allow_http(is_plain);
        let options = options.with_connect_timeout(CONNECT_TIMEOUT);
        let bundle = self.ca_bundle(Certificate::from_pem_bundle);
        let authorities = if prefix == AWS.prefix && !is_plain { bundle? } else { Vec::new() };
        Ok(authorities.into_iter().fold(options, ClientOptions::with_root_certificate))
    }

    /// A client like the one that those options give, which follows no redirect and repeats nothing.
    pub(super) fn aws_client(&self) -> Result<reqwest::Client, String> {
        let mut builder = reqwest::Client::builder().http1_only().connect_timeout(CONNECT_TIMEOUT);
        builder =
            builder.redirect(reqwest::redirect::Policy::none()).retry(reqwest::retry::never());
        builder = match self.endpoints().any(|(_, endpoint)| endpoint.starts_with("http://")) {
            true => builder.tls_certs_only([]),
            false => {
                builder.tls_certs_merge(self.ca_bundle(reqwest::Certificate::from_pem_bundle)?)
            }
        };
        if let Some(proxy) = self.variables.get("AWS_PROXY_URL") {
            builder = builder.proxy(reqwest::Proxy::all(proxy).or(Err("AWS_PROXY_URL is no URL"))?);
        }
        builder.build().map_err(|error| root_cause(&error).to_string())
    }

    pub(super) fn aws_region(&self) -> &str {
        let region = self.variables.get("AWS_REGION").or(self.variables.get("AWS_DEFAULT_REGION"));
        region.map_or("us-east-1", String::as_str)
    }

    fn ca_bundle<C, E>(&self, parse: fn(&[u8]) -> Result<Vec<C>, E>) -> Result<Vec<C>, String> {
        let Some(path) = self.variables.get("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
        let pem = fs::read(path).map_err(|error| format!("AWS_CA_BUNDLE: {path}: {error}"))?;
        let authorities = parse(&pem).ok().filter(|it| !it.is_empty());
        authorities.ok_or(format!("AWS_CA_BUNDLE: {path} holds no PEM certificate"))
    }

    /// What is wrong with an endpoint of the cloud with this `prefix`. Its client would panic at that.
    fn endpoint_problem(&self, prefix: &str) -> Option<String> {
        let is_url = |text: &str| {
            let uri = text.parse::<Uri>().ok().filter(|_| url::Url::parse(text).is_ok());
            uri.is_some_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        };
        let (name, _) =
            self.endpoints().find(|(name, it)| name.starts_with(prefix) && !is_url(it))?;
        Some(format!("{name} must be a URL that starts with http:// or https://"))
    }

    /// It would also panic at a value that can't go in a header, or in a host's name.
    fn header_problem(&self, prefix: &str) -> Option<String> {
        const IN_HOST: [&str; 3] =
            ["AWS_REGION", "AWS_DEFAULT_REGION", "AZURE_STORAGE_ACCOUNT_NAME"];
        const IN_HEADER: [&str; 5] = [
            "AWS_ACCESS_KEY_ID",
            "AWS_SESSION_TOKEN",
            "AWS_TOKEN",
            "AZURE_STORAGE_TOKEN",
            "GOOGLE_BEARER_TOKEN",
        ];
        let has_endpoint = self.endpoints().any(|(name, _)| name.starts_with(prefix));
        let names = IN_HOST.into_iter().chain(IN_HEADER);
        names.filter(|name| name.starts_with(prefix)).find_map(|name| {
            let fits = |it: char| match IN_HOST.contains(&name) && !has_endpoint {
                true => it.is_ascii_alphanumeric() || it == '-',
                false => fits_in_header(it),
            };
            let flaw = self.variables.get(name)?.chars().find(|&it| !fits(it))?;
            Some(format!("{name} can't have {flaw:?} in it"))
        })
    }

    fn endpoints(&self) -> impl Iterator<Item = (&str, &String)> {
        const NAMES: [&str; 6] = [
            "AWS_ENDPOINT",
            "AWS_ENDPOINT_URL",
            "AWS_ENDPOINT_URL_S3",
            "AZURE_ENDPOINT",
            "AZURE_STORAGE_ENDPOINT",
            "GOOGLE_BASE_URL",
        ];
        NAMES.into_iter().filter_map(|name| Some((name, self.variables.get(name)?)))
    }
}

/// One cloud's way of naming credentials.
pub(super) struct Cloud<Builder> {
    pub prefix: &'static str,
    /// What to suggest when there are none.
    pub variables: &'static str,
    pub is_named: fn(&Builder, &Credentials) -> bool,
}

pub(super) const AWS: Cloud<AmazonS3Builder> = Cloud {
    prefix: "AWS_",
    variables: "AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY \
                (AWS_SKIP_SIGNATURE=true for a public bucket)",
    is_named: |builder, _| {
        use AmazonS3ConfigKey::{AccessKeyId, SkipSignature};
        builder.get_config_value(&AccessKeyId).is_some()
            || is_true(builder.get_config_value(&SkipSignature))
    },
};

pub(super) const GOOGLE: Cloud<GoogleCloudStorageBuilder> = Cloud {
    prefix: "GOOGLE_",
    variables: "GOOGLE_APPLICATION_CREDENTIALS (GOOGLE_SKIP_SIGNATURE=true for a public bucket)",
    is_named: |builder, credentials| {
        use GoogleConfigKey::{
            ApplicationCredentials, BearerToken, ServiceAccount, ServiceAccountKey, SkipSignature,
        };
        let has = |key| builder.get_config_value(&key).is_some();
        let login = ".config/gcloud/application_default_credentials.json";
        let home = credentials.variables.get("HOME").filter(|_| cfg!(unix));
        [ServiceAccount, ServiceAccountKey, ApplicationCredentials, BearerToken]
            .into_iter()
            .any(has)
            || is_true(builder.get_config_value(&SkipSignature))
            || home.is_some_and(|home| Path::new(home).join(login).exists())
    },
};

pub(super) const AZURE: Cloud<MicrosoftAzureBuilder> = Cloud {
    prefix: "AZURE_",
    variables: "AZURE_STORAGE_ACCOUNT_NAME, and AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_KEY",
    is_named: |builder, _| {
        use AzureConfigKey::{
            AccessKey, AuthorityId, ClientId, ClientSecret, CredentialType, FederatedTokenFile,
            SasKey, SkipSignature, Token, UseAzureCli, UseEmulator,
        };
        let value = |key| builder.get_config_value(&key);
        let has = |key| value(key).is_some();
        if let Some(kind) = value(CredentialType).filter(|kind| kind != "auto") {
            return kind != "managed_identity";
        }
        [AccessKey, SasKey, Token].into_iter().any(has)
            || (has(ClientId) && has(AuthorityId) && (has(ClientSecret) || has(FederatedTokenFile)))
            || [SkipSignature, UseAzureCli, UseEmulator].into_iter().map(value).any(is_true)
    },
};

/// Why a cloud's client can't be built.
pub(super) fn explain(error: &object_store::Error) -> String {
    match error.to_string() {
        text if text.contains("unknown variant") => {
            "Google's credentials must be a service account's key or a user's login. An \
             external_account or impersonated_service_account file is not supported"
                .into()
        }
        text => text,
    }
}

pub(super) fn fits_in_header(character: char) -> bool {
    matches!(character, ' '..='~')
}

pub(super) fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|value| matches!(&*value.to_lowercase(), "1" | "true" | "on" | "yes" | "y"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_outside_the_clients_own_lists_are_heeded() {
        let variables =
            [("IDENTITY_ENDPOINT", "http://127.0.0.1:9"), ("AWS_CA_BUNDLE", "Cargo.toml")];
        let variables = variables.map(|(name, value)| (name.into(), value.into())).into();
        let credentials = Credentials { variables, instance: false };
        assert!(
            credentials
                .settings(AZURE.prefix)
                .eq([(AzureConfigKey::MsiEndpoint, "http://127.0.0.1:9")])
        );
        assert!(credentials.client_options(AWS.prefix).is_err_and(|it| it.contains("no PEM")));
    }

    #[test]
    fn a_value_that_no_request_can_carry_is_named() {
        for (name, value, endpoint, is_bad) in [
            ("AWS_SESSION_TOKEN", "t==\n", true, true),
            ("AWS_SESSION_TOKEN", "t/+==", false, false),
            ("AWS_ACCESS_KEY_ID", "ｋey", true, true),
            ("GOOGLE_BEARER_TOKEN", "t\n", false, true),
            ("AZURE_STORAGE_ACCOUNT_NAME", "my account", false, true),
            ("AWS_REGION", "eu west", false, true),
            ("AWS_REGION", "default:lab", true, false),
            ("AWS_DEFAULT_REGION", "auto\r", true, true),
        ] {
            let endpoint = endpoint.then_some(("AWS_ENDPOINT_URL", "http://127.0.0.1:9"));
            let variables = endpoint.into_iter().chain([(name, value)]);
            let variables = variables.map(|(name, value)| (name.into(), value.into())).collect();
            let prefix = &name[..=name.find('_').unwrap()];
            let options = Credentials { variables, instance: false }.client_options(prefix);
            assert_eq!(options.is_err_and(|it| it.starts_with(name)), is_bad, "{value}");
        }
    }

    #[test]
    fn an_endpoint_that_is_no_url_is_named_for_its_own_cloud_alone() {
        for (endpoint, is_bad) in [
            ("127.0.0.1:9", true),
            ("minio", true),
            ("http://a b", true),
            ("http://127.0.0.1:9/", false),
        ] {
            let variables = [("AWS_ENDPOINT_URL".into(), endpoint.into())].into();
            let credentials = Credentials { variables, instance: false };
            let problem = credentials.endpoint_problem(AWS.prefix);
            assert_eq!(problem.is_some_and(|it| it.starts_with("AWS_ENDPOINT_URL ")), is_bad);
            assert_eq!(credentials.endpoint_problem(GOOGLE.prefix), None);
        }
    }
}
