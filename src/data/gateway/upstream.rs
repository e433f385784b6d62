//! The places that a read can come from, and why an attempt at one of them fails.

use std::{fmt, io, time::Duration};

use http::StatusCode;

use crate::{
    api::Endpoint,
    client::{Attempt, Spare},
    data::reads::{About, Declined},
    net::root_cause,
    source,
};

#[derive(Debug, Clone)]
pub enum Upstream {
    Worker(Endpoint, Ask),
    /// The gateway's own.
    Source,
}

/// What a worker is asked for.
#[derive(Debug, Clone, Copy)]
pub enum Ask {
    /// A copy that it has.
    Held,
    /// The same, on the strength of a hint. How that went is reported.
    Probe(Spare),
    /// An on-demand object, which it fetches if need be.
    ReadThrough,
    /// Both of those in one request.
    ProbeOrReadThrough(Spare),
}

impl Upstream {
    /// Whether it goes to the source for what it has no copy of.
    pub fn reads_source(&self) -> bool {
        !matches!(self, Self::Worker(_, Ask::Held | Ask::Probe(_)))
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Worker(worker, _) => write!(formatter, "the worker at {}", worker.address),
            Self::Source => formatter.write_str("the gateway"),
        }
    }
}

/// Why an attempt failed.
#[derive(Debug, thiserror::Error)]
pub enum Miss {
    #[error(transparent)]
    Declined(#[from] Declined),
    /// It has the folder, with these validators.
    #[error("has no such file")]
    NoSuchFile(About),
    #[error("found other content than the read is for")]
    OtherContent,
    #[error("cannot show that it has the content that the read is for")]
    Unproven,
    /// The source is known to have this instead.
    #[error("has an outdated copy")]
    Outdated(About),
    /// The gateway has heard of other content since the worker last asked the source.
    #[error("may have an outdated copy")]
    Doubted,
    /// A worker's.
    #[error("could not read the source: {0}")]
    SourceTrouble(String),
    /// The gateway's own.
    #[error("could not read the source: {0}")]
    Source(#[from] source::Error),
    #[error("was silent for {}", humantime::format_duration(*.0))]
    Silent(Duration),
    #[error("sent its response far more slowly than others do")]
    Crawled,
    #[error("{0}")]
    Protocol(&'static str),
    #[error("broke off: {0}")]
    BrokeOff(String),
    #[error("failed: {}", root_cause(.0))]
    Unreachable(#[from] io::Error),
}

impl Miss {
    /// Ends the attempt that has missed in this way.
    pub fn blame(&self, attempt: Option<Attempt>) {
        if let Some(attempt) = attempt.filter(|_| self.is_workers_fault()) {
            attempt.failed();
        }
    }

    pub fn is_not_held(&self) -> bool {
        matches!(self, Self::Declined(Declined::NotHeld | Declined::PartlyHeld))
    }

    /// Whether the source has said that it has no such object.
    pub fn is_absence(&self) -> bool {
        match self {
            Self::Source(error) => error.is_absence(),
            miss => matches!(miss, Self::Declined(Declined::Absent(_))),
        }
    }

    /// Whether the source has said that it has another version than the one that was asked for.
    pub fn is_change(&self) -> bool {
        matches!(
            self,
            Self::Source(source::Error::Changed(_)) | Self::Declined(Declined::OtherVersion)
        )
    }

    /// Whether a worker that misses in this way is likely to fail other reads too.
    pub fn is_workers_fault(&self) -> bool {
        match self {
            // The path is the reader's.
            Self::Declined(Declined::Status(status, _)) => !matches!(
                *status,
                StatusCode::BAD_REQUEST
                    | StatusCode::URI_TOO_LONG
                    | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
            ),
            Self::Declined(Declined::BadGateway(_))
            | Self::Silent(_)
            | Self::Protocol(_)
            | Self::BrokeOff(_)
            | Self::Unreachable(_) => true,
            _ => false,
        }
    }
}
