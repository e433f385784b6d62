//! What a response says of a file before its bytes, and the headers that carry it.

use std::{
    borrow::Cow,
    iter,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use headers::{HeaderMapExt, LastModified};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

use crate::{
    api::content::{Content, Digest, Version},
    source::{Headers, Object},
};

/// The source's version, percent-encoded. In a request it asks for that version only.
pub const VERSION: HeaderName = HeaderName::from_static("chunkherd-content-version");
/// The [`Headers`] that the source keeps with the object.
pub(super) const SOURCE_HEADERS: HeaderName = HeaderName::from_static("chunkherd-source-headers");

/// What an entity tag cannot hold, and the sign that escapes it.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

/// Room for all that a response has.
const RESPONSE_HEADERS: usize = 12;

/// An HTTP date has four digits for its year.
const YEAR_10000: Duration = Duration::from_secs(253_402_300_800);

/// What is known of a path before its bytes.
#[derive(Debug, Clone, Default)]
pub struct About {
    pub object: Arc<Object>,
    /// The quoted SHA-256 of a chunk, or a tag that a worker has made up. Without it, the quoted
    /// version is the ETag.
    pub etag: Option<HeaderValue>,
}

impl About {
    pub fn with_digest(object: Arc<Object>, digest: Option<Digest>) -> Self {
        let etag = digest.and_then(|digest| format!("\"{}\"", hex::encode(digest)).try_into().ok());
        Self { object, etag }
    }

    /// The reverse of [`headers`](Self::headers).
    pub fn from_headers(size_bytes: u64, headers: &HeaderMap) -> Self {
        let object = Object {
            size_bytes,
            version: version_in(headers),
            modified: headers.typed_get::<LastModified>().map(SystemTime::from),
            headers: headers.get(SOURCE_HEADERS).and_then(|line| Headers::parse(line.as_bytes())),
        };
        let (about, etag) = (Self::from(Arc::new(object)), headers.get(header::ETAG));
        Self {
            etag: etag.filter(|&etag| Some(etag) != about.version_tag().as_ref()).cloned(),
            ..about
        }
    }

    pub fn size_bytes(&self) -> u64 {
        self.object.size_bytes
    }

    /// What can be compared with a route.
    pub fn content(&self) -> Content<'_> {
        let digest = self.strong_tag().and_then(|hex| hex::FromHex::from_hex(hex).ok());
        Content { digest, ..self.object.content() }
    }

    /// What can be compared with another answer, or with the source's. A worker that gives no version
    /// may have given the source's ETag, or a tag of its own that it will give again.
    pub fn validators(&self) -> Content<'_> {
        let content = self.content();
        let tag = || self.strong_tag().filter(|_| content.digest.is_none());
        Content { version: content.version.or_else(tag), ..content }
    }

    /// Whether another answer could be proven to have the same bytes.
    pub fn has_validator(&self) -> bool {
        self.validators().says_more_than(&Content::default())
    }

    /// Its validators.
    pub fn headers(&self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(RESPONSE_HEADERS);
        let version = self.object.version.as_ref().and_then(version_header);
        let tags = [(header::ETAG, self.tags().next()), (VERSION, version)];
        map.extend(tags.into_iter().filter_map(|(name, value)| Some((name, value?))));
        self.last_modified().inspect(|&time| map.typed_insert(LastModified::from(time)));
        map
    }

    /// The entity tags that name this content, the one to send first.
    pub(super) fn tags(&self) -> impl Iterator<Item = HeaderValue> {
        self.etag.clone().into_iter().chain(iter::once_with(|| self.version_tag()).flatten())
    }

    /// RFC 9110 allows no time in the future.
    pub fn last_modified(&self) -> Option<SystemTime> {
        let printable = UNIX_EPOCH..UNIX_EPOCH + YEAR_10000;
        let modified = self.object.modified.filter(|time| printable.contains(time))?;
        Some(modified.min(SystemTime::now()))
    }

    fn strong_tag(&self) -> Option<&str> {
        let tag = self.etag.as_ref()?.to_str().ok()?.strip_prefix('"')?.strip_suffix('"')?;
        Some(tag).filter(|tag| !tag.is_empty())
    }

    fn version_tag(&self) -> Option<HeaderValue> {
        let version = Cow::from(utf8_percent_encode(self.object.version.as_ref()?, ESCAPED));
        ["\"", &version, "\""].concat().try_into().ok()
    }
}

impl From<Arc<Object>> for About {
    fn from(object: Arc<Object>) -> Self {
        Self { object, etag: None }
    }
}

/// The value of [`VERSION`].
pub(super) fn version_header(version: &Version) -> Option<HeaderValue> {
    Cow::from(utf8_percent_encode(version, ESCAPED)).as_ref().try_into().ok()
}

pub(super) fn version_in(headers: &HeaderMap) -> Option<Version> {
    Version::new(&percent_decode(headers.get(VERSION)?.as_bytes()).decode_utf8_lossy())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn about(version: &str, modified: SystemTime) -> About {
        let (version, modified) = (Version::new(version), Some(modified));
        Arc::new(Object { version, modified, ..Object::default() }).into()
    }

    #[test]
    fn any_version_survives_the_trip_and_stands_in_for_a_missing_etag() {
        let sent = about("a \"é\"\n%", UNIX_EPOCH + Duration::from_secs(784_111_777));
        let headers = sent.headers();
        assert_eq!(headers[header::ETAG], "\"a%20%22%C3%A9%22%0A%25\"");
        assert_eq!(headers[header::LAST_MODIFIED], "Sun, 06 Nov 1994 08:49:37 GMT");
        let got = About::from_headers(0, &headers);
        assert_eq!((got.etag, got.object), (None, sent.object));
    }

    #[test]
    fn a_time_in_the_future_is_given_as_now() {
        let said = about("", SystemTime::now() + Duration::from_hours(24)).last_modified().unwrap();
        assert!(said <= SystemTime::now());
    }

    #[test]
    fn a_time_that_http_cannot_write_is_left_out() {
        for time in [UNIX_EPOCH - Duration::from_secs(1), UNIX_EPOCH + YEAR_10000] {
            assert!(about("", time).headers().is_empty());
        }
    }
}
