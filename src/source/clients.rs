//! Builds the clients of a bucket, in whichever cloud it is.

use std::sync::Arc;

use object_store::{
    ClientOptions, ObjectStore, ObjectStoreScheme, RetryConfig,
    aws::AmazonS3Builder,
    azure::MicrosoftAzureBuilder,
    client::{HttpClient, HttpConnector},
    gcp::GoogleCloudStorageBuilder,
    list::PaginatedListStore,
    path::Path,
};
use url::Url;

use super::{
    Credentials, Error,
    aws::{Forwarder, Profile},
    connector::Connector,
    credentials::{self, AWS, AZURE, GOOGLE, is_true},
    store_error::failed,
};
use crate::net::provider;

pub struct Clients {
    pub objects: Arc<dyn ObjectStore>,
    lister: Lister,
    /// Only for S3, apart from its directory buckets, whose sessions the store's client keeps to itself.
    pub forwarder: Option<Arc<Forwarder>>,
}

enum Lister {
    OneBucket(Arc<dyn PaginatedListStore>),
    /// It lacks only a bucket's name.
    AnyBucket(Box<AmazonS3Builder>),
}

/// Gives every client the same connections.
#[derive(Debug)]
struct Shared(HttpClient);

/// The three builders have the same methods, but no trait in common.
macro_rules! configure {
    ($builder:expr, $cloud:expr, $credentials:expr, $connector:expr, $location:expr, $has_keys:expr) => {{
        let options = $credentials.client_options($cloud.prefix).map_err(invalid($location))?;
        // The library's retries would multiply with those of `Retry`.
        let retry = RetryConfig { max_retries: 0, ..Default::default() };
        let mut builder =
            $builder.with_client_options(options).with_retry(retry).with_http_connector($connector);
        for (key, value) in $credentials.settings($cloud.prefix) {
            builder = builder.with_config(key, value);
        }
        if !($credentials.instance || $has_keys || ($cloud.is_named)(&builder, $credentials)) {
            return Err(Error::NoCredentials {
                location: $location.into(),
                variables: $cloud.variables,
            });
        }
        builder
    }};
}

impl Clients {
    /// Returns the URL's prefix too. `location` is the URL as errors may show it.
    pub fn open(
        url: &Url,
        location: &str,
        credentials: &Credentials,
        network: Arc<dyn HttpConnector>,
    ) -> Result<(Self, Path), Error> {
        if url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err(invalid(location)("its URL takes no password, query or fragment".into()));
        }
        let unknown =
            || invalid(location)("use a directory, or an s3://, gs:// or az:// URL".into());
        let (scheme, prefix) = match location {
            "s3://" => (ObjectStoreScheme::AmazonS3, Path::default()),
            _ => ObjectStoreScheme::parse(url).map_err(|_| unknown())?,
        };
        // The store's client takes the process's provider. One that is there already serves as well.
        let _ = Arc::unwrap_or_clone(provider()).install_default();
        let connector =
            Connector { network, accepts_gzip: scheme == ObjectStoreScheme::GoogleCloudStorage };
        let clients = match scheme {
            ObjectStoreScheme::AmazonS3 => Self::of_s3(url, location, credentials, connector)?,
            ObjectStoreScheme::GoogleCloudStorage => {
                let builder = configure!(
                    GoogleCloudStorageBuilder::new(),
                    GOOGLE,
                    credentials,
                    connector,
                    location,
                    false
                );
                Self::of(builder.with_url(url.as_str()).build().map_err(unbuilt(location))?)
            }
            ObjectStoreScheme::MicrosoftAzure => {
                let builder = configure!(
                    MicrosoftAzureBuilder::new(),
                    AZURE,
                    credentials,
                    connector,
                    location,
                    false
                );
                Self::of(builder.with_url(url.as_str()).build().map_err(unbuilt(location))?)
            }
            _ => return Err(unknown()),
        };
        Ok((clients, prefix))
    }

    /// The client that lists the names with `prefix`, and the start of those that it doesn't know of.
    pub fn lister<'a>(
        &self,
        prefix: &'a str,
    ) -> Result<(Arc<dyn PaginatedListStore>, &'a str), Error> {
        match (&self.lister, prefix.find('/')) {
            (Lister::OneBucket(lister), _) => Ok((Arc::clone(lister), "")),
            (Lister::AnyBucket(builder), Some(slash)) if is_bucket_name(&prefix[..slash]) => {
                let lister = builder.clone().with_bucket_name(&prefix[..slash]).build();
                Ok((Arc::new(lister.map_err(failed)?), &prefix[..=slash]))
            }
            _ => Err(invalid("s3://")("to list it, name a bucket as the prefix".into())),
        }
    }

    fn of(store: impl ObjectStore + PaginatedListStore) -> Self {
        let store = Arc::new(store);
        Self { objects: Arc::clone(&store) as _, lister: Lister::OneBucket(store), forwarder: None }
    }

    fn of_s3(
        url: &Url,
        location: &str,
        given: &Credentials,
        connector: Connector,
    ) -> Result<Self, Error> {
        let profile = Profile::read(given).map_err(invalid(location))?;
        let credentials = &profile.credentials;
        let options = credentials.client_options(AWS.prefix).map_err(invalid(location))?;
        let client =
            connector.connect(&options.with_allow_http(true)).map_err(unbuilt(location))?;
        let keys = profile.provider(client.clone());
        let mut builder = configure!(
            AmazonS3Builder::new(),
            AWS,
            credentials,
            connector,
            location,
            keys.is_some()
        );
        if let Some(keys) = keys {
            builder = builder.with_credentials(Arc::new(keys));
        }
        let bucket = url.host_str().unwrap_or_default();
        let named = match bucket {
            "" => builder.clone().with_bucket_name("any"),
            _ => builder.clone().with_url(url.as_str()),
        };
        let store = named.build().map_err(unbuilt(location))?;
        if url.scheme() == "https" || is_true(credentials.variables.get("AWS_S3_EXPRESS").cloned())
        {
            return Ok(Self::of(store));
        }
        let keys = Arc::clone(store.credentials());
        let forwarder = Forwarder::new(bucket, credentials, Arc::clone(&keys), client.clone());
        let forwarder = Arc::new(forwarder.map_err(invalid(location))?);
        if !bucket.is_empty() {
            return Ok(Self { forwarder: Some(forwarder), ..Self::of(store) });
        }
        // A client that takes the endpoint for its bucket puts a whole `BUCKET/KEY` in the path.
        let builder = builder.with_credentials(keys).with_http_connector(Shared(client));
        let any = builder.clone().with_bucket_name("any").with_virtual_hosted_style_request(true);
        let objects = any.with_endpoint(forwarder.endpoint()).build().map_err(unbuilt(location))?;
        let lister = Lister::AnyBucket(builder.with_virtual_hosted_style_request(false).into());
        Ok(Self { objects: Arc::new(objects), lister, forwarder: Some(forwarder) })
    }
}

impl HttpConnector for Shared {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.0.clone())
    }
}

/// Other stores allow names that S3 doesn't. None of these changes the meaning of a URL.
pub fn is_bucket_name(name: &str) -> bool {
    name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it))
        && name.bytes().any(|it| it != b'.')
}

fn invalid(location: &str) -> impl FnOnce(String) -> Error {
    |reason| Error::Location { location: location.to_owned(), reason }
}

fn unbuilt(location: &str) -> impl FnOnce(object_store::Error) -> Error {
    |error| invalid(location)(credentials::explain(&error))
}
