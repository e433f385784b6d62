//! The ways in which a fetch or a read fails.

use std::io::{self, ErrorKind};

use crate::{
    api::FailureCause,
    client::{StoreError, StoreFailure},
    source::{self, Source},
};

/// Why a fetch failed. The scheduler shows the text to operators.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Source(#[from] source::Error),
    #[error("wrong size: expected {expected} bytes, but the source has {found}")]
    Size { expected: u64, found: u64 },
    #[error("wrong digest: expected SHA-256 {expected}, but the source has {found}")]
    Digest { expected: String, found: String },
    #[error("the disk is full: {0}")]
    DiskFull(String),
    #[error("cannot write to the disk: {0}")]
    Disk(io::Error),
    #[error("cannot read from the disk: {0}")]
    Unreadable(io::Error),
    /// Only a read that may not download meets this.
    #[error("the disk lacks some of it")]
    NotHeld,
}

impl FetchError {
    /// Whether no other place to fetch from would do better.
    pub fn is_the_disks(&self) -> bool {
        matches!(self, Self::DiskFull(_) | Self::Disk(_) | Self::Unreadable(_))
    }

    /// The error for the scheduler, which says where the fault lies.
    pub fn with_cause(self, source: &Source) -> StoreError {
        let cause = match &self {
            Self::Source(error) => error.cause(),
            Self::Size { .. } | Self::Digest { .. } => FailureCause::Changed,
            _ => FailureCause::Unspecified,
        };
        match self {
            Self::Source(source::Error::NotFound(_)) => {
                StoreFailure::new(cause, format!("{self} {source}"))
            }
            _ => StoreFailure::new(cause, self),
        }
        .into()
    }
}

impl From<io::Error> for FetchError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::DiskFull(error.to_string()),
            _ => Self::Disk(error),
        }
    }
}

pub fn check_size(expected: u64, found: u64) -> Result<(), FetchError> {
    if found == expected { Ok(()) } else { Err(FetchError::Size { expected, found }) }
}
