//! A request for the bytes of one path, and the response that an object gives it.

use std::{ops::Range, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::{
    About, Conditions,
    about::{VERSION, version_header, version_in},
};
use crate::{
    api::content::Version,
    net::range::{ByteRange, ContentRange},
    source::is_folder,
};

/// In `Cache-Control`, it keeps a worker from reading through.
const ONLY_IF_CACHED: &str = "only-if-cached";
const BY: HeaderName = HeaderName::from_static("chunkherd-read");

#[derive(Debug, Clone, Default)]
pub struct Read {
    pub path: String,
    pub head: bool,
    pub range: Option<ByteRange>,
    pub conditions: Conditions,
    /// Content that is known to be another version is refused with 412.
    pub version: Option<Version>,
    pub only_if_cached: bool,
    /// What a gateway means by it. Without this, a worker goes by the path's dataset.
    pub by: Option<By>,
}

/// Which content a path stands for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum By {
    /// The chunk that the worker was given.
    Chunk,
    /// What the source has, as fresh as the dataset asks for, and never older than `max_age`.
    Key { max_age: Option<Duration>, with_headers: bool },
    /// The read's `version`, which has been confirmed already.
    Version,
    /// The same, but the bytes are only to be cached, for a read that is expected.
    Prefetch,
}

impl Read {
    pub fn new(path: String, head: bool, headers: &HeaderMap) -> Self {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        // HTTP defines ranges for GET alone, and lets a server ignore any that it doesn't take.
        let range = text(header::RANGE).filter(|_| !head).and_then(ByteRange::parse);
        let only_if_cached = (headers.get_all(header::CACHE_CONTROL).iter())
            .flat_map(|value| value.to_str().unwrap_or_default().split(','))
            .any(|directive| directive.trim().eq_ignore_ascii_case(ONLY_IF_CACHED));
        let (conditions, version) = (Conditions::new(headers), version_in(headers));
        Self {
            path,
            head,
            range,
            conditions,
            version,
            only_if_cached,
            by: text(BY).and_then(By::parse),
        }
    }

    /// The reverse of [`new`](Self::new), but for `If-Range`.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = self.conditions.refusing().clone();
        let all = [
            (header::RANGE, self.range.and_then(|range| range.to_string().try_into().ok())),
            (VERSION, self.version.as_ref().and_then(version_header)),
            (
                header::CACHE_CONTROL,
                self.only_if_cached.then_some(HeaderValue::from_static(ONLY_IF_CACHED)),
            ),
            (BY, self.by.and_then(By::header)),
        ];
        headers.extend(all.into_iter().filter_map(|(name, value)| Some((name, value?))));
        headers
    }

    /// The one version that a `GET` would accept, if it names one.
    pub fn named_version(&self) -> Option<Version> {
        self.version.clone().or_else(|| self.conditions.named_version()).filter(|_| !self.head)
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
            None => 0..about.size_bytes(),
        }
    }

    /// The response, whose `body` yields the [`wanted`](Self::wanted) bytes.
    pub fn respond(&self, about: &About, body: Body) -> Response {
        let (mut headers, size_bytes) = (about.headers(), about.size_bytes());
        if let Some(status) = self.refusal(about) {
            // Left alone, the framework would say 0, which a cache may take for the stored length.
            let unchanged = status == StatusCode::NOT_MODIFIED;
            headers.extend(unchanged.then(|| (header::CONTENT_LENGTH, size_bytes.into())));
            return (status, headers).into_response();
        }
        let kind =
            if is_folder(&self.path) { "application/json" } else { "application/octet-stream" };
        let fixed = [
            (header::ACCEPT_RANGES, "bytes"),
            (header::CONTENT_TYPE, kind),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        let range = self.content_range(about);
        let (status, length) = match &range {
            None => (StatusCode::OK, size_bytes),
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
        if about.object.contradicts(self.version.as_ref()) {
            return Some(StatusCode::PRECONDITION_FAILED);
        }
        self.conditions.refusal(about)
    }

    /// `None` when the answer is the whole.
    fn content_range(&self, about: &About) -> Option<ContentRange> {
        let current = self.range.filter(|_| self.conditions.allow_range(about));
        current.map(|range| range.within(about.size_bytes()))
    }
}

impl By {
    /// `chunk`, `version`, `prefetch`, `key` or `key-and-headers`. The last two may have `;` and a
    /// maximum age in milliseconds after them.
    fn parse(text: &str) -> Option<Self> {
        let (name, max_age) = match text.split_once(';') {
            Some((name, millis)) => (name, Some(Duration::from_millis(millis.parse().ok()?))),
            None => (text, None),
        };
        match name {
            "chunk" => Some(Self::Chunk),
            "key" | "key-and-headers" => Some(Self::Key { max_age, with_headers: name != "key" }),
            "version" => Some(Self::Version),
            "prefetch" => Some(Self::Prefetch),
            _ => None,
        }
    }

    fn header(self) -> Option<HeaderValue> {
        let (name, max_age) = match self {
            Self::Chunk => ("chunk", None),
            Self::Key { max_age, with_headers: false } => ("key", max_age),
            Self::Key { max_age, with_headers: true } => ("key-and-headers", max_age),
            Self::Version => ("version", None),
            Self::Prefetch => ("prefetch", None),
        };
        match max_age {
            Some(max_age) => format!("{name};{}", max_age.as_millis()).try_into().ok(),
            None => Some(HeaderValue::from_static(name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::source::Object;

    #[test]
    fn a_read_of_one_version_is_refused_any_other() {
        let read = Read { version: Version::new("a"), ..Read::default() };
        for (version, wanted, status) in [("a", 0..9, 200), ("", 0..9, 200), ("b", 0..0, 412)] {
            let object =
                Object { size_bytes: 9, version: Version::new(version), ..Object::default() };
            let about = Arc::new(object).into();
            assert_eq!(read.wanted(&about), wanted);
            assert_eq!(read.respond(&about, Body::empty()).status(), status);
        }
    }

    #[test]
    fn what_a_gateway_means_survives_the_trip() {
        let limited = By::Key { max_age: Some(Duration::from_millis(1500)), with_headers: true };
        let plain = By::Key { max_age: None, with_headers: false };
        for by in [By::Chunk, By::Version, By::Prefetch, limited, plain] {
            let sent = Read { by: Some(by), ..Read::default() };
            assert_eq!(Read::new(String::new(), false, &sent.headers()).by, Some(by));
        }
    }
}
