//! The ways in which a source fails.

use std::{fmt, io, sync::Arc, time::Duration};

use http::StatusCode;

use crate::api::FailureCause;

/// Why a source couldn't be opened, listed or read.
#[derive(Clone, Debug, thiserror::Error)]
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
    /// A request's range or conditions leave nothing to send. A `HEAD` tells more.
    #[error("the source answered {0}")]
    NoBytes(StatusCode),
    #[error("cannot read the bucket: {0}")]
    Refused(Refusal),
    #[error("the source stalled: nothing came for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    #[error("cannot read {path}: {cause}")]
    Io { path: String, cause: Arc<io::Error> },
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
    Interrupted,
}

/// A bucket's answer that no further attempt would change, such as `AccessDenied`.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    /// These two are empty for an answer without a body.
    pub code: String,
    pub message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*self.code, &*self.message) {
            ("", "") => write!(formatter, "{}", self.status),
            ("", message) => write!(formatter, "{}: {message}", self.status),
            (code, message) => write!(formatter, "{code}: {message}"),
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(_: tokio::task::JoinError) -> Self {
        Self::Interrupted
    }
}

impl Error {
    /// Whether the same request may go better a moment later.
    pub fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Stalled(_) | Self::Unreachable(_) | Self::Failing(_) | Self::Throttled(_)
        )
    }

    /// Whether the source has said that it has nothing under the key.
    pub fn is_absence(&self) -> bool {
        matches!(self, Self::NotFound(_) | Self::Outside(_))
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
