//! The conditional headers of a read, evaluated as in section 13 of RFC 9110.

use std::iter;

use headers::{
    ETag, Header, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfUnmodifiedSince,
    LastModified,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::About;
use crate::api::content::Version;

/// The conditions that can stop a read.
const REFUSING: [HeaderName; 4] = [
    header::IF_MATCH,
    header::IF_UNMODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
];

#[derive(Debug, Clone, Default)]
pub struct Conditions {
    refusing: HeaderMap,
    if_range: Option<HeaderValue>,
}

impl Conditions {
    /// Picks them out of a request's headers.
    pub fn new(headers: &HeaderMap) -> Self {
        let refusing = headers.iter().filter(|(name, _)| REFUSING.contains(name));
        Self {
            refusing: refusing.map(|(name, value)| (name.clone(), value.clone())).collect(),
            if_range: headers.get(header::IF_RANGE).cloned(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.refusing.is_empty() && self.if_range.is_none()
    }

    /// Those that can stop a read, as they came.
    pub fn refusing(&self) -> &HeaderMap {
        &self.refusing
    }

    pub fn without_if_range(&self) -> Self {
        Self { refusing: self.refusing.clone(), if_range: None }
    }

    /// The one strong ETag that `If-Match` names, without its quotes.
    pub(super) fn named_version(&self) -> Option<Version> {
        let tag = self.refusing.get(header::IF_MATCH)?.to_str().ok()?;
        Version::new(tag.strip_prefix('"')?.strip_suffix('"').filter(|tag| !tag.contains('"'))?)
    }

    /// The 412 or 304 that is answered instead of the bytes, if any. A date that can't be read is
    /// ignored.
    pub(super) fn refusal(&self, about: &About) -> Option<StatusCode> {
        if self.refusing.is_empty() {
            return None;
        }
        let (headers, modified) = (&self.refusing, about.last_modified());
        let tags = || about.tags().filter_map(|tag| decode::<ETag>(&tag));
        let is_expected = match headers.typed_get::<IfMatch>() {
            Some(listed) => listed.is_any() || tags().any(|tag| listed.precondition_passes(&tag)),
            None => (headers.typed_get::<IfUnmodifiedSince>().zip(modified))
                .is_none_or(|(since, modified)| since.precondition_passes(modified)),
        };
        let is_known = match headers.typed_get::<IfNoneMatch>() {
            Some(listed) => {
                listed == IfNoneMatch::any() || tags().any(|tag| !listed.precondition_passes(&tag))
            }
            None => (headers.typed_get::<IfModifiedSince>().zip(modified))
                .is_some_and(|(since, modified)| !since.is_modified(modified)),
        };
        match is_expected {
            true => is_known.then_some(StatusCode::NOT_MODIFIED),
            false => Some(StatusCode::PRECONDITION_FAILED),
        }
    }

    /// Whether the reader's range is of this content. If not, it gets the whole. The `headers` crate
    /// would also take a later date, where the RFC asks for the very same.
    pub(super) fn allow_range(&self, about: &About) -> bool {
        let Some(validator) = &self.if_range else { return true };
        match decode::<LastModified>(validator) {
            Some(date) => Some(date) == about.last_modified().map(LastModified::from),
            None => {
                !validator.as_bytes().starts_with(b"W/") && about.tags().any(|it| it == validator)
            }
        }
    }
}

fn decode<H: Header>(value: &HeaderValue) -> Option<H> {
    H::decode(&mut iter::once(value)).ok()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use axum::body::Body;

    use super::{super::Read, *};
    use crate::source::Object;

    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    fn known() -> About {
        let modified = Some(UNIX_EPOCH + Duration::from_millis(784_111_777_500));
        let object = Object { size_bytes: 9, version: Version::new("v1"), modified, headers: None };
        About { object: object.into(), etag: Some(HeaderValue::from_static("\"a,b\"")) }
    }

    /// The status of a read of bytes 2 and 3, whose wanted bytes must agree with it.
    fn status(about: About, headers: &[(&'static str, &'static str)]) -> u16 {
        let header =
            |&(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
        let conditions = Conditions::new(&headers.iter().map(header).collect());
        let read = Read { range: Some((2..4).into()), conditions, ..Read::default() };
        let wanted = read.wanted(&about);
        let status = read.respond(&about, Body::empty()).status().as_u16();
        let expected = [(200, 0..9), (206, 2..4), (304, 0..0), (412, 0..0)];
        assert!(expected.contains(&(status, wanted)), "{headers:?}");
        status
    }

    #[test]
    fn each_condition_is_honoured() {
        for (name, value, expected) in [
            ("if-match", "\"a,b\"", 206),
            ("if-match", "\"x\", \"a,b\"", 206),
            ("if-match", "\"v1\"", 206),
            ("if-match", "*", 206),
            ("if-match", "W/\"a,b\"", 412),
            ("if-match", "\"a\", \"b\"", 412),
            ("if-match", "\"a,b", 412),
            ("if-none-match", "\"x\", W/\"a,b\"", 304),
            ("if-none-match", "*", 304),
            ("if-none-match", "\"x\"", 206),
            ("if-modified-since", THEN, 304),
            ("if-modified-since", "Sun Nov  6 08:49:38 1994", 304),
            ("if-modified-since", BEFORE, 206),
            ("if-modified-since", "yesterday", 206),
            ("if-unmodified-since", THEN, 206),
            ("if-unmodified-since", BEFORE, 412),
            ("if-range", "\"a,b\"", 206),
            ("if-range", THEN, 206),
            ("if-range", "W/\"a,b\"", 200),
            ("if-range", "\"x\"", 200),
            ("if-range", BEFORE, 200),
        ] {
            assert_eq!(status(known(), &[(name, value)]), expected, "{name}: {value}");
        }
    }

    #[test]
    fn tags_come_before_dates_and_412_before_304() {
        for (headers, expected) in [
            ([("if-match", "*"), ("if-unmodified-since", BEFORE)], 206),
            ([("if-none-match", "\"x\""), ("if-modified-since", THEN)], 206),
            ([("if-match", "\"x\""), ("if-none-match", "*")], 412),
            ([("if-none-match", "\"x\""), ("if-none-match", "\"v1\"")], 304),
            ([("if-none-match", "*"), ("if-range", "\"x\"")], 304),
        ] {
            assert_eq!(status(known(), &headers), expected, "{headers:?}");
        }
    }

    #[test]
    fn without_validators_no_tag_matches_and_dates_are_ignored() {
        for (header, expected) in [
            (("if-match", "\"\""), 412),
            (("if-match", "*"), 206),
            (("if-unmodified-since", BEFORE), 206),
            (("if-modified-since", THEN), 206),
            (("if-range", THEN), 200),
        ] {
            let about =
                About { object: Object { size_bytes: 9, ..Object::default() }.into(), etag: None };
            assert_eq!(status(about, &[header]), expected, "{header:?}");
        }
    }
}
