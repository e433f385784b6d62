//! The conditional headers of a read, evaluated as in section 13 of RFC 9110.

use std::iter;

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::about::{About, date_in};

const NAMES: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_UNMODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_RANGE,
];

#[derive(Debug, Clone, Default)]
pub struct Conditions(HeaderMap);

#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Strong,
    Weak,
}

impl Conditions {
    /// Picks them out of a request's headers.
    pub fn new(headers: &HeaderMap) -> Self {
        let own = headers.iter().filter(|(name, _)| NAMES.contains(name));
        Self(own.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any of them can stop a read.
    pub fn may_refuse(&self) -> bool {
        self.0.keys().any(|name| name != header::IF_RANGE)
    }

    /// The one condition that every worker honours.
    pub fn if_range(&self) -> HeaderMap {
        self.0
            .get(header::IF_RANGE)
            .map(|value| (header::IF_RANGE, value.clone()))
            .into_iter()
            .collect()
    }

    /// The 412 or 304 that is answered instead of the bytes, if any.
    pub(super) fn refusal(&self, about: &About) -> Option<StatusCode> {
        let changed_since = |name| Some(date_in(&self.0, name)? < about.last_modified()?);
        let expected = (self.lists(header::IF_MATCH, about, Comparison::Strong))
            .or_else(|| changed_since(header::IF_UNMODIFIED_SINCE).map(|changed| !changed));
        if expected == Some(false) {
            return Some(StatusCode::PRECONDITION_FAILED);
        }
        let known = (self.lists(header::IF_NONE_MATCH, about, Comparison::Weak))
            .or_else(|| changed_since(header::IF_MODIFIED_SINCE).map(|changed| !changed));
        (known == Some(true)).then_some(StatusCode::NOT_MODIFIED)
    }

    /// Whether the reader's range is of this content. If not, it gets the whole.
    pub(super) fn allow_range(&self, about: &About) -> bool {
        let Some(validator) = self.0.get(header::IF_RANGE) else { return true };
        match date_in(&self.0, header::IF_RANGE) {
            Some(date) => Some(date) == about.last_modified(),
            None => {
                !validator.as_bytes().starts_with(b"W/") && about.tags().any(|t| t == validator)
            }
        }
    }

    /// Whether a list of entity tags names this content. `None` if the header is absent.
    fn lists(&self, name: HeaderName, about: &About, comparison: Comparison) -> Option<bool> {
        let is_ours = |theirs: Tag| {
            about.tags().any(|ours| tags(ours.as_bytes()).any(|ours| ours.is(theirs, comparison)))
        };
        let lines = self.0.get_all(name).into_iter().map(|line| line.as_bytes());
        lines.map(|line| line == b"*" || tags(line).any(is_ours)).reduce(|a, b| a || b)
    }
}

#[derive(Clone, Copy)]
struct Tag<'a> {
    weak: bool,
    opaque: &'a [u8],
}

impl Tag<'_> {
    fn is(self, other: Tag, comparison: Comparison) -> bool {
        self.opaque == other.opaque
            && (comparison == Comparison::Weak || !(self.weak || other.weak))
    }
}

/// A tag may hold a comma and never holds a quote, so the list is split at its quotes.
fn tags(list: &[u8]) -> impl Iterator<Item = Tag<'_>> {
    let mut parts = list.split_inclusive(|&byte| byte == b'"');
    iter::from_fn(move || {
        let weak = parts.next()?.ends_with(b"W/\"");
        Some(Tag { weak, opaque: parts.next()?.strip_suffix(b"\"")? })
    })
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use axum::body::Body;
    use http::HeaderValue;

    use super::{super::Read, *};

    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    fn known() -> About {
        About {
            size_bytes: 9,
            etag: Some(HeaderValue::from_static("\"a,b\"")),
            version: "v1".into(),
            modified: Some(UNIX_EPOCH + Duration::from_millis(784_111_777_500)),
        }
    }

    /// The status of a read of bytes 2 and 3, whose wanted bytes must agree with it.
    fn status(about: About, headers: &[(&'static str, &'static str)]) -> u16 {
        let header =
            |&(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
        let conditions = Conditions::new(&headers.iter().map(header).collect());
        let read = Read { range: Some((2..4).into()), conditions, ..Read::default() };
        let wanted = read.wanted(&about);
        let status = read.respond(about, Body::empty()).status().as_u16();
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
            let about = About { size_bytes: 9, ..About::default() };
            assert_eq!(status(about, &[header]), expected, "{header:?}");
        }
    }
}
