//! The HTTP protocol by which chunks are read. The worker and the gateway both speak it.
//!
//! `GET /chunks/PATH` names a chunk, a folder chunk's [`listing`], or a file inside such a folder.

mod about;
mod answer;
mod app;
mod caller;
mod conditions;
mod local;
mod metrics;
mod read;
mod runs;

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

pub use self::{
    about::{About, VERSION},
    answer::{Answer, Declined, Mark, Pieces, SourceTag},
    app::{app, only_for},
    caller::{Caller, IDENTITY},
    conditions::Conditions,
    local::LocalWorker,
    metrics::ReadMetrics,
    read::{By, Read},
    runs::Runs,
};

/// What the target of a [`Read`] starts with.
const PREFIX: &str = "/chunks/";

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_travels_as_one_segment() {
        assert_eq!(url("w:1", "../a b?é"), "http://w:1/chunks/..%2Fa%20b%3F%C3%A9");
        assert_eq!(url("https://w:1/", "a.b"), "https://w:1/chunks/a.b");
    }
}
