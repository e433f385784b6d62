//! The headers that a bucket keeps with an object, such as its type and its user metadata.

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

/// What the names of those headers start with.
const KEPT: [&str; 16] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
    "x-amz-expiration",
    "x-amz-meta-",
    "x-amz-object-lock-",
    "x-amz-replication-status",
    "x-amz-restore",
    "x-amz-server-side-encryption",
    "x-amz-storage-class",
    "x-amz-tagging-count",
    "x-amz-version-id",
    "x-amz-website-redirect-location",
];
/// The other clouds' user metadata goes by S3's names.
const OTHER_METADATA: [&str; 2] = ["x-goog-meta-", "x-ms-meta-"];
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'&');

/// As one line of `name=value&…`, which is how they are stored and sent between processes. Only the
/// S3 endpoint spells them out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Headers(HeaderValue);

impl Headers {
    pub const NONE: Self = Self(HeaderValue::from_static(""));

    /// Picks them out of a bucket's response.
    pub fn of_response(headers: &HeaderMap) -> Self {
        let pairs = headers.iter().filter_map(|(name, value)| {
            let renamed = OTHER_METADATA.iter().find_map(|it| name.as_str().strip_prefix(it));
            let name = renamed.map_or(name.to_string(), |rest| format!("x-amz-meta-{rest}"));
            let [escaped_name, value] =
                [name.as_bytes(), value.as_bytes()].map(|text| percent_encode(text, ESCAPED));
            is_kept(&name).then(|| format!("{escaped_name}={value}"))
        });
        let mut pairs: Vec<_> = pairs.collect();
        pairs.sort();
        Self::parse(pairs.join("&").as_bytes()).unwrap_or(Self::NONE)
    }

    /// The reverse of [`line`](Self::line).
    pub fn parse(line: &[u8]) -> Option<Self> {
        HeaderValue::from_bytes(line).ok().map(Self)
    }

    pub fn line(&self) -> &HeaderValue {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let decode = |text: &'_ str| Vec::from_iter(percent_decode(text.as_bytes()));
        self.0.to_str().unwrap_or_default().split('&').filter_map(move |pair| {
            let (name, value) = pair.split_once('=').filter(|(name, _)| is_kept(name))?;
            Some((decode(name).try_into().ok()?, decode(value).try_into().ok()?))
        })
    }
}

fn is_kept(name: &str) -> bool {
    KEPT.iter().any(|start| name.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_objects_headers_survive_as_one_line_and_a_responses_own_do_not() {
        let map = |pairs: &[(&'static str, &str)]| {
            let header = |&(name, value): &(_, &str)| {
                (HeaderName::from_static(name), HeaderValue::from_bytes(value.as_bytes()).unwrap())
            };
            HeaderMap::from_iter(pairs.iter().map(header))
        };
        let kind = ("content-type", "text/plain; charset=utf-8");
        let sent = map(&[kind, ("x-goog-meta-a&b", "é &=%20"), ("set-cookie", "a"), ("date", "b")]);
        let stored = Headers::parse(Headers::of_response(&sent).line().as_bytes()).unwrap();
        assert_eq!(
            HeaderMap::from_iter(stored.iter()),
            map(&[kind, ("x-amz-meta-a&b", "é &=%20")])
        );
    }
}
