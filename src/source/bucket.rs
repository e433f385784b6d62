//! A source in S3 or a compatible store, Google Cloud Storage, or Azure Blob Storage.

use std::{fmt, ops::Range, sync::Arc};

use futures::{
    StreamExt, TryFutureExt, TryStreamExt, future,
    stream::{self, BoxStream},
};
use object_store::{
    ClientOptions, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, ObjectStoreScheme,
    RetryConfig,
    aws::AmazonS3Builder,
    azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder,
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};
use tracing::warn;
use url::Url;

use super::{
    Credentials, Download, Entry, Error, Key, Meta, credentials,
    retry::Retry,
    store_error::{failed, failed_on},
    version,
};
use crate::net::provider;

const PROBES_AT_ONCE: usize = 16;

/// The objects under one prefix.
#[derive(Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    /// The same store, as one that lists a page at a time.
    pages: Arc<dyn PaginatedListStore>,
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
            .with_allow_http(credentials.names_plain_endpoint());
        // The library's retries would multiply with those of `Retry`.
        let retry = RetryConfig { max_retries: 0, ..Default::default() };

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
                let store = Arc::new(store.map_err(|error| invalid(&error.to_string()))?);
                (Arc::clone(&store) as _, store as _)
            }};
        }
        let (store, pages) = match scheme {
            ObjectStoreScheme::AmazonS3 => connect!(AmazonS3Builder, credentials::AWS),
            ObjectStoreScheme::GoogleCloudStorage => {
                connect!(GoogleCloudStorageBuilder, credentials::GOOGLE)
            }
            ObjectStoreScheme::MicrosoftAzure => {
                connect!(MicrosoftAzureBuilder, credentials::AZURE)
            }
            _ => return Err(unknown()),
        };
        Ok(Self { store, pages, prefix, location: location.into() })
    }

    #[cfg(test)]
    pub fn over(
        store: Arc<dyn ObjectStore>,
        pages: Arc<dyn PaginatedListStore>,
        prefix: &str,
    ) -> Self {
        Self { location: store.to_string().into(), store, pages, prefix: prefix.into() }
    }

    pub(super) fn list(
        &self,
        folder: Option<&Key>,
        retry: Retry,
    ) -> BoxStream<'static, Result<Entry, Error>> {
        let start = match folder.map_or_else(|| Ok(self.prefix.clone()), |key| self.path(key)) {
            Ok(start) => start,
            Err(error) => return stream::iter([Err(error)]).boxed(),
        };
        let bucket = self.clone();
        self.objects(&start, retry.clone())
            .try_filter(move |object| future::ready(object.location != start))
            .map_ok(move |object| bucket.clone().entry(object, retry.clone()))
            .try_buffered(PROBES_AT_ONCE)
            .try_filter_map(future::ok)
            .boxed()
    }

    /// Each page is a request of its own, so a failure repeats only that page.
    fn objects(
        &self,
        folder: &Path,
        retry: Retry,
    ) -> BoxStream<'static, Result<ObjectMeta, Error>> {
        let prefix = (!folder.as_ref().is_empty()).then(|| format!("{folder}/"));
        let store = Arc::clone(&self.pages);
        let pages = stream::try_unfold(Some(PaginatedListOptions::default()), move |options| {
            let (store, prefix, retry) = (Arc::clone(&store), prefix.clone(), retry.clone());
            async move {
                let Some(options) = options else { return Ok(None) };
                let request =
                    || store.list_paginated(prefix.as_deref(), options.clone()).map_err(failed);
                let page = retry.run(request).await?;
                // Azure ends a listing with an empty token.
                let page_token = page.page_token.filter(|token| !token.is_empty());
                let next =
                    page_token.is_some().then_some(PaginatedListOptions { page_token, ..options });
                Ok::<_, Error>(Some((stream::iter(page.result.objects).map(Ok), next)))
            }
        });
        pages.try_flatten().boxed()
    }

    pub(super) async fn stat(&self, key: &Key) -> Result<Meta, Error> {
        match self.head(key).await {
            // Only a response with a body says whether the object or the bucket is missing.
            Err(Error::NotFound(_)) => Ok(self.get(key, None, "").await?.meta),
            other => other,
        }
    }

    async fn head(&self, key: &Key) -> Result<Meta, Error> {
        let about = self.store.head(&self.path(key)?).await;
        Ok(meta(&about.map_err(failed_on(key))?))
    }

    /// Makes one request.
    pub(super) async fn get(
        &self,
        key: &Key,
        part: Option<Range<u64>>,
        version: &str,
    ) -> Result<Download, Error> {
        let options = GetOptions::new().with_range(part).with_if_match(version::as_etag(version));
        let got = self.store.get_opts(&self.path(key)?, options).await.map_err(failed_on(key))?;
        let meta = meta(&got.meta);
        // Some stores and proxies ignore the condition.
        if version::differ(version, &meta.version) {
            return Err(Error::Changed(key.clone().into()));
        }
        Ok(Download { meta, body: got.into_stream().map_err(failed).boxed() })
    }

    async fn entry(self, object: ObjectMeta, retry: Retry) -> Result<Option<Entry>, Error> {
        let path = object.location.as_ref();
        let relative = path.strip_prefix(self.prefix.as_ref()).unwrap_or(path);
        let Ok(key) = Key::parse(relative.trim_start_matches('/')) else {
            warn!(?path, "skipped: a chunk ID is at most 1,024 bytes without control characters");
            return Ok(None);
        };
        // Consoles mark a folder with an empty object "name/", which is listed as "name". Only
        // asking for it tells it from an empty file.
        if object.size == 0 {
            match retry.run(|| self.head(&key)).await {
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

impl fmt::Debug for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Bucket").field(&self.location).finish()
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
