//! What can go wrong with a store, in words for an operator.

use std::path::PathBuf;

use super::FORMAT;

/// `place` is a file's path, or a prefix in etcd.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the data directory {} is in use by another chunkherd process", .0.display())]
    InUse(PathBuf),
    #[error(
        "the store at {place} has format {found}, which is newer than this chunkherd's \
         (format {FORMAT}): upgrade chunkherd"
    )]
    NewerFormat { place: String, found: u64 },
    #[error(
        "the store at {place} is corrupt ({detail}): start on an empty one and run \
         `chunkherd restore`"
    )]
    Corrupt { place: String, detail: String },
    #[error("the store at {place} is out of space: {detail}")]
    Full { place: String, detail: String },
    #[error("cannot use the store at {place}: {detail}")]
    Unavailable { place: String, detail: String },
    #[cfg(feature = "etcd")]
    #[error("no access to the store at {place}: {detail}")]
    Denied { place: String, detail: String },
    #[cfg(feature = "etcd")]
    #[error("this scheduler no longer leads")]
    Deposed,
}
