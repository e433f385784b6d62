//! What a source is asked for, and what it says about its files.

use std::{
    ops::Range,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use futures::stream::BoxStream;
use http::HeaderMap;

use super::{Error, Headers, Key};
use crate::{
    api::content::{Content, Version},
    net::range::ByteRange,
};

/// One file of a listing.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: Key,
    pub size_bytes: u64,
    /// A directory lists none, since its versions differ between mounts.
    pub version: Option<Version>,
}

impl Entry {
    /// Its name inside the chunk `id`, which is empty if it is that chunk.
    pub fn name_in(&self, id: &str) -> &str {
        self.key.as_str().strip_prefix(id).unwrap_or_default()
    }
}

/// What a source has under one key at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Object {
    /// The size of the whole, whatever part of it was asked for.
    pub size_bytes: u64,
    /// A bucket's strong ETag without its quotes, or a file's time and size.
    pub version: Option<Version>,
    pub modified: Option<SystemTime>,
    /// `None` if they aren't known, as in a listing.
    pub headers: Option<Headers>,
}

impl Object {
    pub fn content(&self) -> Content<'_> {
        Content { size: self.size_bytes, digest: None, version: self.version.as_deref() }
    }

    /// Whether it is proven to have the bytes of `other`.
    pub fn is(&self, other: &Self) -> bool {
        self.content().is_proven_by(&other.content())
    }

    /// Its version, unless that is made of a file's time, on which mounts may disagree.
    pub fn shared_version(&self) -> Option<&Version> {
        let of_file = self.modified.and_then(|modified| file_version(self.size_bytes, modified));
        self.version.as_ref().filter(|version| !of_file.is_some_and(|it| version.starts_with(&*it)))
    }

    /// What can be compared between mounts.
    pub fn shared_content(&self) -> Content<'_> {
        Content { version: self.shared_version().map(|version| &**version), ..self.content() }
    }

    /// Whether it is known to be another version than `version`.
    pub fn contradicts(&self, version: Option<&Version>) -> bool {
        let ours = self.content();
        !ours.agrees_with(&Content { version: version.map(|it| &**it), ..ours })
    }
}

/// A request for a file's bytes.
#[derive(Debug, Clone, Default)]
pub struct Get {
    pub range: Option<ByteRange>,
    /// A file that has another is [`Error::Changed`].
    pub version: Option<Version>,
    /// A reader's conditional headers, by which a bucket may save itself the bytes. The caller must
    /// still judge them.
    pub conditions: HeaderMap,
}

/// A file's bytes, on their way. They are of one version from the first to the last.
pub struct Download {
    pub object: Arc<Object>,
    /// What `body` has of the object.
    pub part: Range<u64>,
    pub body: BoxStream<'static, Result<Bytes, Error>>,
}

/// The version of a directory's file. Mounts may disagree on it.
pub fn file_version(size_bytes: u64, modified: SystemTime) -> Option<Version> {
    let nanos = modified.duration_since(UNIX_EPOCH).unwrap_or_else(|it| it.duration()).as_nanos();
    Version::new(&format!("{nanos:x}-{size_bytes:x}"))
}
