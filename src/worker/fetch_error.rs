//! The ways in which a fetch fails.

use std::{
    io::{self, ErrorKind},
    time::Duration,
};

use crate::source;

/// Why a fetch failed. The scheduler shows the text to operators.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Source(#[from] source::Error),
    #[error("wrong size: expected {expected} bytes, but the source has {found}")]
    Size { expected: u64, found: u64 },
    #[error("wrong digest: expected SHA-256 {expected}, but the source has {found}")]
    Digest { expected: String, found: String },
    #[error("the download stalled: nothing came for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    #[error("the disk is full: {0}")]
    DiskFull(String),
    #[error("cannot write to the disk: {0}")]
    Disk(io::Error),
}

impl From<io::Error> for FetchError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::DiskFull(error.to_string()),
            _ => Self::Disk(error),
        }
    }
}
