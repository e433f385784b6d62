//! The HTTP protocol by which chunks are read. The worker and the gateway both speak it.
//!
//! `GET /chunks/PATH` names a chunk, a folder chunk's [`listing`], or a file inside such a folder.

mod about;
mod app;
mod caller;
mod conditions;
mod metrics;
mod pages;
mod range;

use std::ops::Range;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

pub use self::{
    about::{About, VERSION, version_header},
    app::app,
    caller::{Caller, Pieces},
    conditions::Conditions,
    metrics::{ReadMetrics, Sampled},
    pages::{PAGE_BYTES, page_span},
    range::{ByteRange, ContentRange},
};
use crate::source::{
    Download, Key, Source, is_folder, {self},
};

/// What the target of a [`Read`] starts with.
const PREFIX: &str = "/chunks/";

/// In `Cache-Control`, it keeps a worker from reading through.
pub const ONLY_IF_CACHED: &str = "only-if-cached";

/// The header (RFC 9211) of a 404 that is the source's word, and not only a worker's.
pub const ABSENT_FROM_SOURCE: (HeaderName, &str) =
    (HeaderName::from_static("cache-status"), "chunkherd; fwd=uri-miss; fwd-status=404");

/// Slashes too, or a client would resolve `a/../b` before sending it.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Where the worker at `address` serves `path`.
pub fn url(address: &str, path: &str) -> String {
    origin(address) + &target(path)
}

/// What a request for `path` names.
pub fn target(path: &str) -> String {
    let mut target = String::with_capacity(PREFIX.len() + 2 * path.len());
    target.extend([PREFIX].into_iter().chain(utf8_percent_encode(path, ESCAPED)));
    target
}

/// The URL that the routes of the worker at `address` start with.
fn origin(address: &str) -> String {
    let scheme = if address.contains("://") { "" } else { "http://" };
    format!("{scheme}{}", address.trim_end_matches('/'))
}

/// What reading a folder chunk returns: the name and size of each of its files.
pub fn listing<'a>(files: impl Iterator<Item = (&'a str, u64)>) -> Bytes {
    let files: Vec<_> =
        files.map(|(name, size)| json!({"name": name, "size_bytes": size})).collect();
    format!("{}\n", json!({ "files": files })).into()
}

/// Opens the [`wanted`](Read::wanted) bytes of one file of a source, in the version asked for.
pub async fn from_source(source: &Source, read: &Read) -> Result<Download, source::Error> {
    let key = Key::parse(&read.path)?;
    if read.is_plain() {
        return source.read(&key, None, &read.version).await;
    }
    let meta = source.stat(&key).await?;
    if !read.allows_version(&meta.version) {
        return Err(source::Error::Changed(read.path.clone()));
    }
    match read.wanted(&meta.clone().into()) {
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
    pub conditions: Conditions,
    /// Unless it is empty, content that is known to be another version is refused with 412.
    pub version: String,
    pub only_if_cached: bool,
}

impl Read {
    pub fn new(path: String, head: bool, headers: &HeaderMap) -> Self {
        // HTTP defines ranges for GET alone, and lets a server ignore any that it doesn't take.
        let range = headers.get(header::RANGE).filter(|_| !head);
        let range = range.and_then(|range| ByteRange::parse(range.to_str().ok()?));
        let conditions = Conditions::new(headers);
        let version = about::version_in(headers);
        let only_if_cached = (headers.get_all(header::CACHE_CONTROL).iter())
            .flat_map(|value| value.to_str().unwrap_or_default().split(','))
            .any(|directive| directive.trim().eq_ignore_ascii_case(ONLY_IF_CACHED));
        Self { path, head, range, conditions, version, only_if_cached }
    }

    /// Whether it wants every byte whatever the content, so that a source need not be asked for
    /// the facts first.
    pub fn is_plain(&self) -> bool {
        !self.head && self.range.is_none() && self.conditions.is_empty()
    }

    /// Whether the answer is 200 or 206.
    pub fn succeeds(&self, about: &About) -> bool {
        self.refusal(about).is_none()
            && self.content_range(about).is_none_or(|range| !range.part.is_empty())
    }

    /// The bytes that the response carries.
    pub fn wanted(&self, about: &About) -> Range<u64> {
        match self.content_range(about) {
            _ if self.head || self.refusal(about).is_some() => 0..0,
            Some(range) => range.part,
            None => 0..about.size_bytes,
        }
    }

    /// The response, whose `body` yields the [`wanted`](Self::wanted) bytes.
    pub fn respond(&self, about: About, body: Body) -> Response {
        let mut headers = about.headers();
        if let Some(status) = self.refusal(&about) {
            // Left alone, the framework would say 0, which a cache may take for the stored length.
            let unchanged = status == StatusCode::NOT_MODIFIED;
            headers.extend(unchanged.then(|| (header::CONTENT_LENGTH, about.size_bytes.into())));
            return (status, headers).into_response();
        }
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
        headers.insert(header::CONTENT_LENGTH, length.into());
        let range = range.and_then(|range| range.to_string().try_into().ok());
        headers.extend(range.map(|range| (header::CONTENT_RANGE, range)));
        headers.extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }

    /// The 412 or 304 that is answered instead of the bytes, if any.
    pub fn refusal(&self, about: &About) -> Option<StatusCode> {
        if !self.allows_version(&about.version) {
            return Some(StatusCode::PRECONDITION_FAILED);
        }
        self.conditions.refusal(about)
    }

    fn allows_version(&self, version: &str) -> bool {
        self.version.is_empty() || version.is_empty() || self.version == version
    }

    /// `None` when the answer is the whole.
    fn content_range(&self, about: &About) -> Option<ContentRange> {
        let current = self.conditions.allow_range(about);
        self.range.filter(|_| current).map(|range| range.within(about.size_bytes))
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
    fn a_read_of_one_version_is_refused_any_other() {
        let read = Read { version: "a".into(), ..Read::default() };
        for (version, wanted, status) in [("a", 0..9, 200), ("", 0..9, 200), ("b", 0..0, 412)] {
            let about = About { size_bytes: 9, version: version.into(), ..About::default() };
            assert_eq!(read.wanted(&about), wanted);
            assert_eq!(read.respond(about, Body::empty()).status(), status);
        }
    }
}
