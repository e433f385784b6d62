//! A source in S3 or a compatible store, Google Cloud Storage, or Azure Blob Storage.

use std::{fmt, ops::Range, sync::Arc};

use futures::{
    StreamExt, TryStreamExt,
    stream::{
        BoxStream, {self},
    },
};
use object_store::{
    GetOptions, GetResult, ObjectMeta, ObjectStore, ObjectStoreScheme, RetryConfig,
    aws::AmazonS3Builder,
    azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder,
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};
use tracing::warn;
use url::Url;

use super::{
    Credentials, Download, Entry, Error, Key, Meta, Page, PageRequest,
    aws_profile::Profile,
    connector::{Connector, Purpose},
    credentials,
    exact_names::unescape,
    retry::Retry,
    store_error::{failed, failed_on},
    version,
};
use crate::net::provider;

/// The objects under one prefix.
#[derive(Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    /// The same store, as one that lists a page at a time.
    pages: Arc<dyn PaginatedListStore>,
    name: Arc<str>,
    /// Empty, or a path with a slash after it.
    prefix: Arc<str>,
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
        // The library's retries would multiply with those of `Retry`.
        let retry = RetryConfig { max_retries: 0, ..Default::default() };

        // The three builders have the same methods, but no trait in common.
        macro_rules! connect {
            ($builder:expr, $cloud:expr, $credentials:expr, $has_helper:expr) => {{
                let credentials: &Credentials = $credentials;
                let client =
                    credentials.client_options($cloud.prefix).map_err(|it| invalid(&it))?;
                let accepts_gzip = scheme == ObjectStoreScheme::GoogleCloudStorage;
                let mut builder = $builder.with_client_options(client).with_retry(retry);
                builder = builder.with_http_connector(Connector { accepts_gzip });
                for (key, value) in credentials.settings($cloud.prefix) {
                    builder = builder.with_config(key, value);
                }
                if !(credentials.instance
                    || $has_helper
                    || ($cloud.is_named)(&builder, credentials))
                {
                    return Err(Error::NoCredentials { location, variables: $cloud.variables });
                }
                let store = builder.with_url(url.as_str()).build();
                let store =
                    Arc::new(store.map_err(|error| invalid(&credentials::explain(&error)))?);
                (Arc::clone(&store) as _, store as _)
            }};
        }
        let (store, pages) = match scheme {
            ObjectStoreScheme::AmazonS3 => {
                let Profile { credentials, helper } =
                    Profile::read(credentials).map_err(|it| invalid(&it))?;
                let (has_helper, mut builder) = (helper.is_some(), AmazonS3Builder::new());
                if let Some(helper) = helper {
                    builder = builder.with_credentials(Arc::new(helper));
                }
                connect!(builder, credentials::AWS, &credentials, has_helper)
            }
            ObjectStoreScheme::GoogleCloudStorage => {
                connect!(GoogleCloudStorageBuilder::new(), credentials::GOOGLE, credentials, false)
            }
            ObjectStoreScheme::MicrosoftAzure => {
                connect!(MicrosoftAzureBuilder::new(), credentials::AZURE, credentials, false)
            }
            _ => return Err(unknown()),
        };
        let (name, prefix) = (name_in(url, &prefix).into(), with_slash(prefix.as_ref()));
        Ok(Self { store, pages, name, prefix, location: location.into() })
    }

    #[cfg(test)]
    pub fn over(
        store: Arc<dyn ObjectStore>,
        pages: Arc<dyn PaginatedListStore>,
        prefix: &str,
    ) -> Self {
        let (name, prefix) = ("bucket".into(), with_slash(prefix));
        Self { location: store.to_string().into(), store, pages, name, prefix }
    }

    pub(super) fn name_and_prefix(&self) -> (&str, &str) {
        (&self.name, &self.prefix)
    }

    /// Each page is a request of its own, so a failure repeats only that page.
    pub(super) fn list(
        &self,
        folder: Option<&Key>,
        retry: Retry,
    ) -> BoxStream<'static, Result<Entry, Error>> {
        let prefix = folder.map(|folder| format!("{}/", folder.as_str())).unwrap_or_default();
        let (bucket, first) = (self.clone(), PageRequest { prefix, ..PageRequest::default() });
        let pages = stream::try_unfold(Some(first), move |request| {
            let (bucket, retry) = (bucket.clone(), retry.clone());
            async move {
                let Some(request) = request else { return Ok(None) };
                let Page { files, next, .. } = retry.run(|| bucket.page(&request)).await?;
                let next = next.map(|token| PageRequest { token: Some(token), ..request });
                Ok::<_, Error>(Some((
                    stream::iter(files.into_iter().filter_map(entry).map(Ok)),
                    next,
                )))
            }
        });
        pages.try_flatten().boxed()
    }

    /// Makes one request.
    pub(super) async fn page(&self, request: &PageRequest) -> Result<Page, Error> {
        let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let mut options = PaginatedListOptions {
            offset: given(&request.after).map(|after| format!("{}{after}", self.prefix)),
            delimiter: given(&request.delimiter).map(Into::into),
            max_keys: request.most,
            page_token: request.token.clone(),
            ..PaginatedListOptions::default()
        };
        options.extensions.insert(Purpose::Listing);
        let prefix = given(&format!("{}{}", self.prefix, request.prefix));
        let page = self.pages.list_paginated(prefix.as_deref(), options).await.map_err(failed)?;
        let name = |path: &Path| unescape(path).strip_prefix(&*self.prefix).map(String::from);
        let objects = page.result.objects.iter();
        Ok(Page {
            files: objects.filter_map(|it| Some((name(&it.location)?, meta(it)))).collect(),
            folders: page.result.common_prefixes.iter().filter_map(name).collect(),
            // Azure ends a listing with an empty token.
            next: page.page_token.filter(|token| !token.is_empty()),
        })
    }

    pub(super) async fn stat(&self, key: &Key) -> Result<Meta, Error> {
        match self.head(key).await {
            // Only a response with a body says whether the object or the bucket is missing.
            Err(absent @ Error::NotFound(_)) => {
                // SeaweedFS gives an empty body for a folder.
                let meta = self.get(key, None, "").await?.meta;
                if meta.size_bytes > 0 { Ok(meta) } else { Err(absent) }
            }
            other => other,
        }
    }

    async fn head(&self, key: &Key) -> Result<Meta, Error> {
        Ok(meta(&self.request(key, GetOptions::new().with_head(true)).await?.meta))
    }

    /// Makes one request.
    pub(super) async fn get(
        &self,
        key: &Key,
        part: Option<Range<u64>>,
        version: &str,
    ) -> Result<Download, Error> {
        let options = GetOptions::new().with_range(part).with_if_match(version::as_etag(version));
        let got = self.request(key, options).await?;
        let meta = meta(&got.meta);
        // Some stores and proxies ignore the condition.
        if version::differ(version, &meta.version) {
            return Err(Error::Changed(key.clone().into()));
        }
        Ok(Download { meta, body: got.into_stream().map_err(failed).boxed() })
    }

    async fn request(&self, key: &Key, mut options: GetOptions) -> Result<GetResult, Error> {
        let path = Path::parse(format!("{}{}", self.prefix, key.as_str()));
        let path = path.map_err(|_| Error::Outside(key.clone().into()))?;
        options.extensions.insert(Purpose::Object);
        self.store.get_opts(&path, options).await.map_err(failed_on(key))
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

/// `None` for what is no file of a chunk. Consoles mark a folder with an object named like it.
fn entry((name, Meta { size_bytes, version, .. }): (String, Meta)) -> Option<Entry> {
    let key = Key::parse(&name).ok();
    if key.is_none() && !name.is_empty() && !name.ends_with('/') {
        warn!(name, "skipped: a chunk ID is a plain path of at most 1,024 bytes");
    }
    Some(Entry { key: key?, size_bytes, version })
}

fn name_in<'a>(url: &'a Url, prefix: &Path) -> &'a str {
    let host = url.host_str().unwrap_or_default();
    let mut parts = url.path().split('/').filter(|part| !part.is_empty());
    match url.scheme() {
        _ if !url.username().is_empty() => url.username(),
        "https" if parts.clone().count() > prefix.parts().count() => parts.next().unwrap_or(host),
        "https" => host.split('.').next().unwrap_or(host),
        _ => host,
    }
}

fn with_slash(prefix: &str) -> Arc<str> {
    if prefix.is_empty() { "".into() } else { format!("{prefix}/").into() }
}

fn meta(object: &ObjectMeta) -> Meta {
    // The library gives the epoch for a missing Last-Modified.
    let modified = (object.last_modified.timestamp() > 0).then(|| object.last_modified.into());
    Meta { size_bytes: object.size, version: version::of_etag(object.e_tag.as_deref()), modified }
}
