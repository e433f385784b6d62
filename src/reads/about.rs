//! What a response says of a file before its bytes, and the headers that carry it.

use std::{
    borrow::Cow,
    iter,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use http::{HeaderMap, HeaderName, HeaderValue, header};
use httpdate::HttpDate;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

use crate::source::Meta;

/// The source's version, percent-encoded. In a request it asks for that version only.
pub const VERSION: HeaderName = HeaderName::from_static("chunkherd-content-version");

/// What an entity tag cannot hold, and the sign that escapes it.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

/// Room for all that a response has.
const RESPONSE_HEADERS: usize = 12;

/// An HTTP date has four digits for its year.
const YEAR_10000: Duration = Duration::from_secs(253_402_300_800);

/// What is known of a path before its bytes.
#[derive(Debug, Clone, Default)]
pub struct About {
    pub size_bytes: u64,
    /// The quoted SHA-256 of a complete copy. Without it, the quoted version is the ETag.
    pub etag: Option<HeaderValue>,
    /// The source's name for this content, or empty.
    pub version: String,
    pub modified: Option<SystemTime>,
}

impl About {
    /// The reverse of [`headers`](Self::headers).
    pub fn from_headers(size_bytes: u64, headers: &HeaderMap) -> Self {
        let version = version_in(headers);
        let modified = date_in(headers, header::LAST_MODIFIED).map(SystemTime::from);
        let about = Self { size_bytes, etag: None, version, modified };
        let etag = headers.get(header::ETAG).cloned();
        Self { etag: etag.filter(|etag| Some(etag) != about.version_tag().as_ref()), ..about }
    }

    pub fn headers(&self) -> HeaderMap {
        let modified = self.last_modified().and_then(|date| date.to_string().try_into().ok());
        let headers = [
            (header::ETAG, self.tags().next()),
            (VERSION, version_header(&self.version)),
            (header::LAST_MODIFIED, modified),
        ];
        let mut map = HeaderMap::with_capacity(RESPONSE_HEADERS);
        map.extend(headers.into_iter().filter_map(|(name, value)| Some((name, value?))));
        map
    }

    /// The entity tags that name this content, the one to send first. A reader that met an object
    /// while it was being read through knows it by its version, which must go on matching.
    pub(super) fn tags(&self) -> impl Iterator<Item = HeaderValue> {
        self.etag.clone().into_iter().chain(iter::once_with(|| self.version_tag()).flatten())
    }

    /// In whole seconds, as a reader sees it. RFC 9110 allows no time in the future.
    pub fn last_modified(&self) -> Option<HttpDate> {
        let printable = UNIX_EPOCH..UNIX_EPOCH + YEAR_10000;
        let modified = self.modified.filter(|time| printable.contains(time))?;
        Some(modified.min(SystemTime::now()).into())
    }

    fn version_tag(&self) -> Option<HeaderValue> {
        format!("\"{}\"", version_header(&self.version)?.to_str().ok()?).try_into().ok()
    }
}

impl From<Meta> for About {
    fn from(Meta { size_bytes, version, modified }: Meta) -> Self {
        Self { size_bytes, etag: None, version, modified }
    }
}

/// The value of [`VERSION`], unless there is no version.
pub fn version_header(version: &str) -> Option<HeaderValue> {
    let text = Cow::from(utf8_percent_encode(version, ESCAPED));
    (!text.is_empty()).then(|| text.as_ref().try_into().ok())?
}

pub(super) fn version_in(headers: &HeaderMap) -> String {
    let escaped = headers.get(VERSION).map(HeaderValue::as_bytes).unwrap_or_default();
    percent_decode(escaped).decode_utf8_lossy().into_owned()
}

/// `None` for anything but one well-formed date.
pub(super) fn date_in(headers: &HeaderMap, name: HeaderName) -> Option<HttpDate> {
    let mut values = headers.get_all(name).iter();
    let only = values.next().filter(|_| values.next().is_none())?;
    only.to_str().ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_version_survives_the_trip_and_stands_in_for_a_missing_etag() {
        let modified = Some(UNIX_EPOCH + Duration::from_secs(784_111_777));
        let sent = About { version: "a \"é\"\n%".into(), modified, ..About::default() };
        let headers = sent.headers();
        assert_eq!(headers[header::ETAG], "\"a%20%22%C3%A9%22%0A%25\"");
        assert_eq!(headers[header::LAST_MODIFIED], "Sun, 06 Nov 1994 08:49:37 GMT");
        let got = About::from_headers(0, &headers);
        assert_eq!((got.etag, got.version, got.modified), (None, sent.version, modified));
    }

    #[test]
    fn a_time_in_the_future_is_given_as_now() {
        let modified = Some(SystemTime::now() + Duration::from_hours(24));
        let said = About { modified, ..About::default() }.last_modified().unwrap();
        assert!(said <= SystemTime::now().into());
    }

    #[test]
    fn a_time_that_http_cannot_write_is_left_out() {
        for time in [UNIX_EPOCH - Duration::from_secs(1), UNIX_EPOCH + YEAR_10000] {
            assert!(About { modified: Some(time), ..About::default() }.headers().is_empty());
        }
    }
}
