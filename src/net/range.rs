//! The `Range` and `Content-Range` headers, for a single range of bytes.

use std::{fmt, ops::Range};

/// What a client asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ByteRange {
    /// Both ends are included. An open end is `u64::MAX`.
    Span { first: u64, last: u64 },
    /// This many bytes before the end.
    Tail(u64),
}

/// What it gets: an empty part if the range lies past the end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ContentRange {
    pub part: Range<u64>,
    pub size_bytes: u64,
}

impl ByteRange {
    /// `None` for anything but one well-formed range.
    pub fn parse(header: &str) -> Option<Self> {
        let (unit, range) = header.split_once('=')?;
        let range = match range.trim().split_once('-')? {
            ("", length) => Self::Tail(number(length)?),
            (first, "") => Self::Span { first: number(first)?, last: u64::MAX },
            (first, last) => Self::Span { first: number(first)?, last: number(last)? },
        };
        let backwards = matches!(range, Self::Span { first, last } if last < first);
        (unit.eq_ignore_ascii_case("bytes") && !backwards).then_some(range)
    }

    pub fn within(self, size_bytes: u64) -> ContentRange {
        let part = match self {
            Self::Span { first, .. } if first >= size_bytes => 0..0,
            Self::Span { first, last } => first..last.saturating_add(1).min(size_bytes),
            Self::Tail(length) => size_bytes.saturating_sub(length)..size_bytes,
        };
        ContentRange { part, size_bytes }
    }
}

impl From<Range<u64>> for ByteRange {
    fn from(part: Range<u64>) -> Self {
        Self::Span { first: part.start, last: part.end.saturating_sub(1) }
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Span { first, last: u64::MAX } => write!(formatter, "bytes={first}-"),
            Self::Span { first, last } => write!(formatter, "bytes={first}-{last}"),
            Self::Tail(length) => write!(formatter, "bytes=-{length}"),
        }
    }
}

impl ContentRange {
    pub fn parse(header: &str) -> Option<Self> {
        let (part, size) = header.strip_prefix("bytes ")?.split_once('/')?;
        let part = match part.split_once('-') {
            Some((first, last)) => number(first)?..number(last)?.checked_add(1)?,
            None => (part == "*").then_some(0..0)?,
        };
        Some(Self { part, size_bytes: number(size)? })
    }
}

impl fmt::Display for ContentRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { part, size_bytes } = self;
        if part.is_empty() {
            write!(formatter, "bytes */{size_bytes}")
        } else {
            write!(formatter, "bytes {}-{}/{size_bytes}", part.start, part.end - 1)
        }
    }
}

/// Digits alone. Too many of them mean "past any end".
fn number(text: &str) -> Option<u64> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_size() {
        for (asked, got) in [
            ("bytes=0-0", "bytes 0-0/10"),
            ("Bytes=4-", "bytes 4-9/10"),
            ("bytes=4-99999999999999999999999", "bytes 4-9/10"),
            ("bytes=-3", "bytes 7-9/10"),
            ("bytes=-30", "bytes 0-9/10"),
            ("bytes=10-", "bytes */10"),
            ("bytes=-0", "bytes */10"),
        ] {
            let range = ByteRange::parse(asked).unwrap();
            assert_eq!(ByteRange::parse(&range.to_string()), Some(range));
            assert_eq!(range.within(10).to_string(), got);
            assert_eq!(ContentRange::parse(got).unwrap().to_string(), got);
        }
    }

    #[test]
    fn any_other_header_is_no_range() {
        for header in
            ["", "bytes=", "bytes=-", "bytes=5-4", "bytes=0-1,3-4", "rows=0-1", "bytes=+1-"]
        {
            assert_eq!(ByteRange::parse(header), None, "{header}");
        }
    }
}
