//! The ways in which a source fails.

use std::{io, time::Duration};

use crate::api::FailureCause;

/// Why a source couldn't be opened, listed or read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{location} is not a source: {reason}")]
    Location { location: String, reason: String },
    #[error(
        "no credentials for {location}: set {variables}, or allow the machine's own identity \
         with --instance-credentials (in [discovery]: instance_credentials = true)"
    )]
    NoCredentials { location: String, variables: &'static str },
    #[error("{0:?} is not a path inside the source")]
    Outside(String),
    #[error("{0:?} was not found in the source")]
    NotFound(String),
    #[error("{0:?} has changed in the source: it is not the version that was asked for")]
    Changed(String),
    #[error("the source stalled: nothing came for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    #[error("cannot read {path}: {cause}")]
    Io { path: String, cause: io::Error },
    #[error("cannot read the bucket: {0}")]
    Store(String),
    #[error("cannot read the bucket: {0}")]
    Unreachable(String),
    #[error("the bucket is failing: {0}")]
    Failing(String),
    #[error("the bucket is throttling requests: {0}")]
    Throttled(String),
    #[error("{0} is empty, and not the directory that it was: is it still mounted?")]
    Unmounted(String),
    #[error("cannot find the digest of {0:?}: {1}")]
    Undigested(String, Box<Self>),
    #[error("cannot read from a peer: {0}")]
    Peer(String),
    #[error("the read was interrupted")]
    Interrupted(#[from] tokio::task::JoinError),
}

impl Error {
    /// Whether the same request may go better a moment later.
    pub(super) fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Stalled(_) | Self::Unreachable(_) | Self::Failing(_) | Self::Throttled(_)
        )
    }

    /// What a worker tells the scheduler. None of these is the worker's own fault.
    pub fn cause(&self) -> FailureCause {
        match self {
            Self::NotFound(_) | Self::Outside(_) => FailureCause::Missing,
            Self::Changed(_) => FailureCause::Changed,
            _ => FailureCause::Source,
        }
    }
}
