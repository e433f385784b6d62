//! A source in S3 or a compatible store, Google Cloud Storage, or Azure Blob Storage.

use std::{fmt, ops::Range, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future, stream::BoxStream};
use object_store::{
    ClientOptions, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, ObjectStoreScheme,
    RetryConfig, aws::AmazonS3Builder, azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder, path::Path,
};
use tracing::warn;
use url::Url;

use super::{Credentials, Download, Entry, Error, Key, Meta, credentials, version};
use crate::net::{provider, root_cause};

/// How long a store may stay silent, and how long one request is tried again.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRIES: usize = 3;
const PROBES_AT_ONCE: usize = 16;

/// The objects under one prefix.
#[derive(Debug, Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    location: Arc<str>,
}

impl Bucket {
    pub(super) fn open(url: &Url, credentials: &Credentials) -> Result<Self, Error> {
        let location =
            format!("{}://{}{}", url.scheme(), url.host_str().unwrap_or_default(), url.path());
        let invalid = |reason: &str| Error::Location {
            location: location.clone(),
            reason: reason.to_owned(),
        };
        if url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err(invalid("its URL takes no password, query or fragment"));
        }
        let unknown = || invalid("use a directory, or an s3://, gs:// or az:// URL");
        let (scheme, prefix) = ObjectStoreScheme::parse(url).map_err(|_| unknown())?;

        // The store's client takes the process's provider. One that is there already serves as well.
        let _ = Arc::unwrap_or_clone(provider()).install_default();
        // The default timeout covers the whole body, and so would limit a chunk's size.
        let client = ClientOptions::new()
            .with_timeout_disabled()
            .with_read_timeout(PATIENCE)
            .with_allow_http(credentials.names_plain_endpoint());
        let retry =
            RetryConfig { max_retries: RETRIES, retry_timeout: PATIENCE, ..Default::default() };

        // The three builders have the same methods, but no trait in common.
        macro_rules! connect {
            ($builder:ty, $cloud:expr) => {{
                let mut builder = <$builder>::new().with_client_options(client).with_retry(retry);
                for (key, value) in credentials.settings($cloud.prefix) {
                    builder = builder.with_config(key, value);
                }
                if !credentials.instance && !($cloud.is_named)(&builder, credentials) {
                    return Err(Error::NoCredentials { location, variables: $cloud.variables });
                }
                let store = builder.with_url(url.as_str()).build();
                Arc::new(store.map_err(|error| invalid(&error.to_string()))?)
            }};
        }
        let store: Arc<dyn ObjectStore> = match scheme {
            ObjectStoreScheme::AmazonS3 => connect!(AmazonS3Builder, credentials::AWS),
            ObjectStoreScheme::GoogleCloudStorage => {
                connect!(GoogleCloudStorageBuilder, credentials::GOOGLE)
            }
            ObjectStoreScheme::MicrosoftAzure => {
                connect!(MicrosoftAzureBuilder, credentials::AZURE)
            }
            _ => return Err(unknown()),
        };
        Ok(Self { store, prefix, location: location.into() })
    }

    #[cfg(test)]
    pub fn over(store: Arc<dyn ObjectStore>, prefix: &str) -> Self {
        Self { location: store.to_string().into(), store, prefix: prefix.into() }
    }

    pub(super) fn list(&self, folder: Option<&Key>) -> BoxStream<'static, Result<Entry, Error>> {
        let start = match folder.map_or_else(|| Ok(self.prefix.clone()), |key| self.path(key)) {
            Ok(start) => start,
            Err(error) => return futures::stream::iter([Err(error)]).boxed(),
        };
        let bucket = self.clone();
        let objects = self.store.list(Some(&start)).map_err(failed);
        objects
            .try_filter(move |object| future::ready(object.location != start))
            .map_ok(move |object| bucket.clone().entry(object))
            .try_buffered(PROBES_AT_ONCE)
            .try_filter_map(future::ok)
            .boxed()
    }

    pub(super) async fn stat(&self, key: &Key) -> Result<Meta, Error> {
        let about = self.store.head(&self.path(key)?).await;
        Ok(meta(&about.map_err(failed_on(key))?))
    }

    pub(super) async fn read(
        &self,
        key: &Key,
        part: Option<Range<u64>>,
        version: &str,
    ) -> Result<Download, Error> {
        let pin = (!version.is_empty()).then(|| format!("\"{version}\""));
        let options = GetOptions::new().with_range(part).with_if_match(pin);
        let got = self.store.get_opts(&self.path(key)?, options).await.map_err(failed_on(key))?;
        let meta = meta(&got.meta);
        // Some stores and proxies ignore the condition.
        if version::differ(version, &meta.version) {
            return Err(Error::Changed(key.clone().into()));
        }
        Ok(Download { meta, body: got.into_stream().map_err(failed).boxed() })
    }

    async fn entry(self, object: ObjectMeta) -> Result<Option<Entry>, Error> {
        let path = object.location.as_ref();
        let relative = path.strip_prefix(self.prefix.as_ref()).unwrap_or(path);
        let Ok(key) = Key::parse(relative.trim_start_matches('/')) else {
            warn!(?path, "skipped: a chunk ID is at most 1,024 bytes without control characters");
            return Ok(None);
        };
        // Consoles mark a folder with an empty object "name/", which is listed as "name". Only
        // asking for it tells it from an empty file.
        if object.size == 0 {
            match self.stat(&key).await {
                Err(Error::NotFound(_)) => return Ok(None),
                other => other?,
            };
        }
        let Meta { size_bytes, version, .. } = meta(&object);
        Ok(Some(Entry { key, size_bytes, version }))
    }

    fn path(&self, key: &Key) -> Result<Path, Error> {
        Path::parse(format!("{}/{}", self.prefix, key.as_str()))
            .map_err(|_| Error::Outside(key.clone().into()))
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.location.fmt(formatter)
    }
}

fn meta(object: &ObjectMeta) -> Meta {
    // The library gives the epoch for a missing Last-Modified.
    let modified = (object.last_modified.timestamp() > 0).then(|| object.last_modified.into());
    Meta { size_bytes: object.size, version: version::of_etag(object.e_tag.as_deref()), modified }
}

/// The library's own text has timings and request IDs, and hides the cause at its end.
fn failed(error: object_store::Error) -> Error {
    if let object_store::Error::InvalidPath { source } = &error {
        return Error::Store(format!(
            "a key is not a plain path, so rename or delete it: {source}"
        ));
    }
    let cause = root_cause(&error).to_string();
    let element = |name| {
        let (_, rest) = cause.split_once(&format!("<{name}>"))?;
        rest.split(['<', '\n']).next()
    };
    let said = element("Code").zip(element("Message"));
    Error::Store(said.map_or_else(|| cause.clone(), |(code, message)| format!("{code}: {message}")))
}

fn failed_on(key: &Key) -> impl FnOnce(object_store::Error) -> Error {
    |error| match error {
        object_store::Error::NotFound { .. } => Error::NotFound(key.clone().into()),
        object_store::Error::Precondition { .. } => Error::Changed(key.clone().into()),
        other => failed(other),
    }
}
