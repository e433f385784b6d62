//! What a source says about its files.

use std::time::SystemTime;

use bytes::Bytes;
use futures::stream::BoxStream;

use super::{Error, Key};

/// One file of a listing.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: Key,
    pub size_bytes: u64,
    /// As in [`Meta`].
    pub version: String,
}

impl Entry {
    /// Its name inside the chunk `id`, which is empty if it is that chunk.
    pub fn name_in(&self, id: &str) -> &str {
        self.key.as_str().strip_prefix(id).unwrap_or_default()
    }
}

/// The facts of one file.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Meta {
    /// The size of the whole file, whatever part of it was asked for.
    pub size_bytes: u64,
    /// A bucket's ETag without its quotes. A directory has none, and leaves it empty.
    pub version: String,
    /// It differs between mounts, so it says nothing about the content.
    pub modified: Option<SystemTime>,
}

/// A file's bytes, on their way. They are of one version from the first to the last.
pub struct Download {
    pub meta: Meta,
    pub body: BoxStream<'static, Result<Bytes, Error>>,
}
