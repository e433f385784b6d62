//! The HTTP protocol by which chunks are read. The worker and the gateway both speak it.
//!
//! `GET /chunks/PATH` names a chunk, a folder chunk's [`listing`], or a file inside such a folder.

mod metrics;
mod range;

use std::ops::Range;

use axum::{
    body::Body,
    extract::{FromRequestParts, Path, rejection::PathRejection},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

pub use self::{
    metrics::{ReadMetrics, Sampled},
    range::{ByteRange, ContentRange},
};
use crate::source::{self, Download, Key, Source, is_folder};

/// The route of a [`Read`].
pub const ROUTE: &str = "/chunks/{*path}";

/// In `Cache-Control`, it keeps a worker from reading through.
pub const ONLY_IF_CACHED: &str = "only-if-cached";

/// The header (RFC 9211) of a 404 that is the source's word, and not only a worker's.
pub const ABSENT_FROM_SOURCE: (HeaderName, &str) =
    (HeaderName::from_static("cache-status"), "chunkherd; fwd=uri-miss; fwd-status=404");

/// Slashes too, or a client would resolve `a/../b` before sending it.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Where the worker at `address` serves `path`.
pub fn url(address: &str, path: &str) -> String {
    let scheme = if address.contains("://") { "" } else { "http://" };
    let (address, path) = (address.trim_end_matches('/'), utf8_percent_encode(path, ESCAPED));
    format!("{scheme}{address}/chunks/{path}")
}

/// What reading a folder chunk returns: the name and size of each of its files.
pub fn listing<'a>(files: impl Iterator<Item = (&'a str, u64)>) -> Bytes {
    let files: Vec<_> =
        files.map(|(name, size)| json!({"name": name, "size_bytes": size})).collect();
    format!("{}\n", json!({ "files": files })).into()
}

/// Opens the [`wanted`](Read::wanted) bytes of one file of a source.
pub async fn from_source(source: &Source, read: &Read) -> Result<Download, source::Error> {
    let key = Key::parse(&read.path)?;
    // A plain GET needs no request for the size first.
    if !read.head && read.range.is_none() {
        return source.read(&key, None, "").await;
    }
    let meta = source.stat(&key).await?;
    match read.wanted(&About { size_bytes: meta.size_bytes, etag: None }) {
        wanted if wanted.is_empty() => Ok(Download { meta, body: stream::empty().boxed() }),
        wanted => source.read(&key, Some(wanted), &meta.version).await,
    }
}

/// A request for the bytes of one path.
#[derive(Debug, Clone, Default)]
pub struct Read {
    pub path: String,
    pub head: bool,
    pub range: Option<ByteRange>,
    /// The range holds only if this is still the ETag.
    pub if_range: Option<HeaderValue>,
    pub only_if_cached: bool,
}

/// What is known of a path before its bytes.
#[derive(Debug, Clone)]
pub struct About {
    pub size_bytes: u64,
    pub etag: Option<HeaderValue>,
}

impl Read {
    /// The bytes that the response carries.
    pub fn wanted(&self, about: &About) -> Range<u64> {
        match self.content_range(about) {
            _ if self.head => 0..0,
            Some(range) => range.part,
            None => 0..about.size_bytes,
        }
    }

    /// The response, whose `body` yields the [`wanted`](Self::wanted) bytes.
    pub fn respond(&self, about: About, body: Body) -> Response {
        let kind =
            if is_folder(&self.path) { "application/json" } else { "application/octet-stream" };
        let fixed = [
            (header::ACCEPT_RANGES, "bytes"),
            (header::CONTENT_TYPE, kind),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        let range = self.content_range(&about);
        let (status, length) = match &range {
            None => (StatusCode::OK, about.size_bytes),
            Some(range) if range.part.is_empty() => (StatusCode::RANGE_NOT_SATISFIABLE, 0),
            Some(range) => (StatusCode::PARTIAL_CONTENT, range.part.end - range.part.start),
        };
        let mut headers = HeaderMap::from_iter([(header::CONTENT_LENGTH, length.into())]);
        headers.extend(about.etag.map(|etag| (header::ETAG, etag)));
        let range = range.map(|range| [(header::CONTENT_RANGE, range.to_string())]);
        (status, fixed, headers, range, body).into_response()
    }

    /// `None` when the answer is the whole.
    fn content_range(&self, about: &About) -> Option<ContentRange> {
        let current = self.if_range.is_none() || self.if_range == about.etag;
        self.range.filter(|_| current).map(|range| range.within(about.size_bytes))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Read {
    type Rejection = PathRejection;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, PathRejection> {
        let Path(path) = Path::from_request_parts(request, state).await?;
        let head = request.method == Method::HEAD;
        // HTTP defines ranges for GET alone, and lets a server ignore any that it doesn't take.
        let range = request.headers.get(header::RANGE).filter(|_| !head);
        let range = range.and_then(|range| ByteRange::parse(range.to_str().ok()?));
        let if_range = request.headers.get(header::IF_RANGE).cloned();
        let only_if_cached = (request.headers.get_all(header::CACHE_CONTROL).iter())
            .flat_map(|value| value.to_str().unwrap_or_default().split(','))
            .any(|directive| directive.trim().eq_ignore_ascii_case(ONLY_IF_CACHED));
        Ok(Self { path, head, range, if_range, only_if_cached })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_travels_as_one_segment() {
        assert_eq!(url("w:1", "../a b?é"), "http://w:1/chunks/..%2Fa%20b%3F%C3%A9");
        assert_eq!(url("https://w:1/", "a.b"), "https://w:1/chunks/a.b");
    }

    #[test]
    fn a_range_of_an_older_version_gets_the_whole() {
        let etag = |text| Some(HeaderValue::from_static(text));
        let read = Read { range: Some((2..4).into()), if_range: etag("\"a\""), ..Read::default() };
        for (etag, wanted) in [(etag("\"a\""), 2..4), (etag("\"b\""), 0..9), (None, 0..9)] {
            assert_eq!(read.wanted(&About { size_bytes: 9, etag }), wanted);
        }
    }
}
