//! What a bucket may be opened with.
//!
//! Left without credentials, each cloud's client asks the machine's metadata address for some.
//! The checks here mirror how each client chooses, so that this happens only by request.

use std::{collections::BTreeMap, env, path::Path, str::FromStr};

use http::Uri;
use object_store::{
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::{AzureConfigKey, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorageBuilder, GoogleConfigKey},
};

/// The clouds' usual environment variables, and whether the machine's identity may stand in.
#[derive(Default)]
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
        let named = self.variables.iter().filter(move |(name, _)| name.starts_with(prefix));
        named.filter_map(|(name, value)| Some((name.to_lowercase().parse().ok()?, value.as_str())))
    }

    /// Whoever writes an `http://` endpoint means it, and needs no second setting to say so.
    pub(super) fn names_plain_endpoint(&self) -> bool {
        self.endpoints().any(|(_, endpoint)| endpoint.starts_with("http://"))
    }

    /// What is wrong with an endpoint of the cloud with this `prefix`. Its client would panic at that.
    pub(super) fn endpoint_problem(&self, prefix: &str) -> Option<String> {
        let is_url = |text: &str| {
            let uri = text.parse::<Uri>().ok().filter(|_| url::Url::parse(text).is_ok());
            uri.is_some_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        };
        let (name, _) =
            self.endpoints().find(|(name, it)| name.starts_with(prefix) && !is_url(it))?;
        Some(format!("{name} must be a URL that starts with http:// or https://"))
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
    variables: "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY (AWS_SKIP_SIGNATURE=true for a public \
                bucket)",
    is_named: |builder, _| {
        use AmazonS3ConfigKey::{AccessKeyId, RoleArn, SkipSignature, WebIdentityTokenFile};
        let has = |key| builder.get_config_value(&key).is_some();
        has(AccessKeyId)
            || (has(WebIdentityTokenFile) && has(RoleArn))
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

fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|value| matches!(&*value.to_lowercase(), "1" | "true" | "on" | "yes" | "y"))
}

#[cfg(test)]
mod tests {
    use super::*;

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
