//! A source in S3 or a compatible store, Google Cloud Storage, or Azure Blob Storage.

use std::{collections::HashSet, fmt, sync::Arc};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::{HeaderMap, StatusCode};
use object_store::{
    GetOptions, GetRange, GetResult, ObjectMeta, ObjectStore, client::HttpConnector,
    list::PaginatedListOptions, path::Path,
};
use tracing::warn;
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Credentials, Download, Entry, Error, Get, Headers, Key, Object, Page, PageRequest,
    aws::Forwarder,
    clients::Clients,
    connector::{Answer, Exchange, Purpose},
    exact_names::unescape,
    retry::Retry,
    store_error::{failed, refused},
    version,
};
use crate::net::range::ByteRange;

/// The objects under one prefix.
#[derive(Clone)]
pub struct Bucket {
    clients: Arc<Clients>,
    /// Empty for all the buckets of an endpoint, whose names then start the keys.
    name: Arc<str>,
    /// Empty, or a path with a slash after it.
    prefix: Arc<str>,
    location: Arc<str>,
}

impl Bucket {
    pub(super) fn open(
        url: &Url,
        credentials: &Credentials,
        network: Arc<dyn HttpConnector>,
    ) -> Result<Self, Error> {
        let location =
            format!("{}://{}{}", url.scheme(), url.host_str().unwrap_or_default(), url.path());
        let (clients, prefix) = Clients::open(url, &location, credentials, network)?;
        let (name, prefix) = (name_in(url, &prefix).into(), with_slash(prefix.as_ref()));
        Ok(Self { clients: Arc::new(clients), name, prefix, location: location.into() })
    }

    pub(super) fn forwarder(&self) -> Option<&Arc<Forwarder>> {
        self.clients.forwarder.as_ref()
    }

    pub(super) fn name_and_prefix(&self) -> (&str, &str) {
        (&self.name, &self.prefix)
    }

    pub(super) fn url(&self) -> &str {
        if self.name.is_empty() { &self.location } else { self.location.trim_end_matches('/') }
    }

    /// Each page is a request of its own, so a failure repeats only that page.
    pub(super) fn list(
        &self,
        folder: Option<&Key>,
        retry: Retry,
    ) -> BoxStream<'static, Result<Entry, Error>> {
        let prefix = folder.map(|folder| format!("{}/", folder.as_str())).unwrap_or_default();
        let (bucket, first) = (self.clone(), PageRequest { prefix, ..PageRequest::default() });
        let pages =
            stream::try_unfold((Some(first), HashSet::new()), move |(request, mut tokens)| {
                let (bucket, retry) = (bucket.clone(), retry.clone());
                async move {
                    let Some(request) = request else { return Ok(None) };
                    let Page { files, next, .. } = retry.run(|| bucket.page(&request)).await?;
                    if next.as_ref().is_some_and(|token| !tokens.insert(xxh3_64(token.as_bytes())))
                    {
                        return Err(Error::Store("its listing goes round in circles".into()));
                    }
                    let next = next.map(|token| PageRequest { token: Some(token), ..request });
                    Ok::<_, Error>(Some((
                        stream::iter(files.into_iter().filter_map(entry).map(Ok)),
                        (next, tokens),
                    )))
                }
            });
        pages.try_flatten().boxed()
    }

    /// Makes one request.
    pub(super) async fn page(&self, request: &PageRequest) -> Result<Page, Error> {
        let prefix = format!("{}{}", self.prefix, request.prefix);
        let (lister, bucket) = self.clients.lister(&prefix)?;
        let inside =
            |name: &str| Some(name.strip_prefix(bucket)?.to_owned()).filter(|it| !it.is_empty());
        let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
        let mut options = PaginatedListOptions {
            offset: given(&request.after)
                .and_then(|after| inside(&format!("{}{after}", self.prefix))),
            delimiter: given(&request.delimiter).map(Into::into),
            max_keys: request.most,
            page_token: request.token.clone(),
            ..PaginatedListOptions::default()
        };
        let exchange = Exchange::new(Purpose::Listing);
        options.extensions.insert(Arc::clone(&exchange));
        let page = lister.list_paginated(inside(&prefix).as_deref(), options).await;
        let refusal = || refused(exchange.answer.get()?, None);
        let page = page.map_err(|error| refusal().unwrap_or_else(|| failed(error)))?;
        if page.page_token.is_some() && page.page_token == request.token {
            return Err(Error::Store("its listing gets no further".into()));
        }
        let name =
            |path: &Path| Some([bucket, unescape(path).strip_prefix(&*self.prefix)?].concat());
        let objects = page.result.objects.iter();
        Ok(Page {
            files: objects.filter_map(|it| Some((name(&it.location)?, object(it, None)))).collect(),
            folders: page.result.common_prefixes.iter().filter_map(name).collect(),
            // Azure ends a listing with an empty token.
            next: page.page_token.filter(|token| !token.is_empty()),
        })
    }

    /// Makes one request. Its answer has no body, and so doesn't say whether the object or the bucket
    /// is missing.
    pub(super) async fn stat(&self, key: &Key) -> Result<Object, Error> {
        Ok(self.request(key, GetOptions::new().with_head(true), HeaderMap::new()).await?.0)
    }

    /// Makes one request.
    pub(super) async fn get(&self, key: &Key, get: &Get) -> Result<Download, Error> {
        let range = get.range.map(|range| match range {
            ByteRange::Span { first, last: u64::MAX } => GetRange::Offset(first),
            ByteRange::Span { first, last } => GetRange::Bounded(first..last + 1),
            ByteRange::Tail(length) => GetRange::Suffix(length),
        });
        let pin = get.version.as_deref().and_then(version::as_etag);
        let conditions = if pin.is_some() { HeaderMap::new() } else { get.conditions.clone() };
        let options = GetOptions::new().with_range(range).with_if_match(pin);
        let changed = || Error::Changed(key.clone().into());
        let (object, got) = match self.request(key, options, conditions).await {
            Err(Error::NoBytes(StatusCode::PRECONDITION_FAILED)) if get.version.is_some() => {
                Err(changed())
            }
            // Some stores and proxies ignore the condition.
            Ok((object, _)) if object.contradicts(get.version.as_ref()) => Err(changed()),
            other => other,
        }?;
        let (object, part) = (Arc::new(object), got.range.clone());
        Ok(Download { object, part, body: got.into_stream().map_err(failed).boxed() })
    }

    async fn request(
        &self,
        key: &Key,
        mut options: GetOptions,
        further: HeaderMap,
    ) -> Result<(Object, GetResult), Error> {
        let path = Path::parse(format!("{}{}", self.prefix, key.as_str()));
        let path = path.map_err(|_| Error::Outside(key.clone().into()))?;
        let (exchange, has_range) =
            (Exchange::new(Purpose::Object(further)), options.range.is_some());
        options.extensions.insert(Arc::clone(&exchange));
        let (got, answer) =
            (self.clients.objects.get_opts(&path, options).await, exchange.answer.get());
        let got = got.map_err(|error| match (error, answer) {
            // Azure takes no range from the end, and some stores none of an empty object.
            (object_store::Error::NotSupported { .. }, _)
            | (_, Some(Answer { status: StatusCode::OK, .. }))
                if has_range =>
            {
                Error::NoBytes(StatusCode::RANGE_NOT_SATISFIABLE)
            }
            (error, _) => {
                answer.and_then(|it| refused(it, Some(key))).unwrap_or_else(|| failed(error))
            }
        })?;
        Ok((object(&got.meta, answer.map(|it| Headers::of_response(&it.headers))), got))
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
fn entry((name, Object { size_bytes, version, .. }): (String, Object)) -> Option<Entry> {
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

fn object(meta: &ObjectMeta, headers: Option<Headers>) -> Object {
    // The library gives the epoch for a missing Last-Modified.
    let modified = (meta.last_modified.timestamp() > 0).then(|| meta.last_modified.into());
    let version = version::of_etag(meta.e_tag.as_deref());
    Object { size_bytes: meta.size, version, modified, headers }
}
