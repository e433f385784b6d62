//! The places that a read can come from, and what an attempt at one of them yields.

use std::{fmt, io, ops::Range, time::Duration};

use bytes::Bytes;
use futures::{TryStreamExt, stream::BoxStream};
use http::{HeaderValue, StatusCode};

use crate::{
    api::Endpoint,
    client::{Attempt, Spare},
    net::root_cause,
    reads::About,
    source::{
        Source, {self},
    },
};

#[derive(Debug, Clone)]
pub enum Upstream {
    Worker(Endpoint, Ask),
    Source(Source),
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
}

impl Upstream {
    /// Whether it goes to the source for what it has no copy of.
    pub fn reads_source(&self) -> bool {
        matches!(self, Self::Source(_) | Self::Worker(_, Ask::ReadThrough))
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Worker(worker, _) => write!(formatter, "the worker at {}", worker.address),
            Self::Source(_) => formatter.write_str("the gateway"),
        }
    }
}

/// A response that has begun.
pub struct Opened {
    pub about: About,
    /// Where in the file the next byte of `body` belongs.
    pub position: u64,
    pub body: BoxStream<'static, Result<Bytes, Miss>>,
}

impl Opened {
    /// What the next piece has of `wanted`. A worker that ignores ranges sends more than that.
    pub async fn next_of(&mut self, wanted: &Range<u64>) -> Result<Bytes, Miss> {
        if self.position > wanted.start {
            return Err(Miss::Protocol("sent the wrong range"));
        }
        let piece = self.body.try_next().await?.ok_or(Miss::Protocol("stopped early"))?;
        let offset = |at: u64| (at - self.position).min(piece.len() as u64) as usize;
        let part = piece.slice(offset(wanted.start)..offset(wanted.end));
        self.position += piece.len() as u64;
        Ok(part)
    }
}

/// Why an attempt failed.
#[derive(Debug, thiserror::Error)]
pub enum Miss {
    #[error("does not have it")]
    NotHeld,
    /// It has the folder, with this ETag if it is a worker.
    #[error("has no such file")]
    NoSuchFile(Option<HeaderValue>),
    #[error("found no such object in the source")]
    NoSuchObject,
    #[error("found other content than the read is for")]
    OtherContent,
    #[error("cannot show that it has the content that the response began with")]
    Unproven,
    #[error("could not read the source: {0}")]
    SourceTrouble(String),
    #[error("was silent for {}", humantime::format_duration(*.0))]
    Silent(Duration),
    /// A worker says this of its source, and a proxy of its worker.
    #[error("answered 502 Bad Gateway: {0}")]
    BadGateway(String),
    #[error("answered {0}")]
    Status(StatusCode),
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

    /// Whether a worker that misses in this way is likely to fail other reads too.
    pub fn is_workers_fault(&self) -> bool {
        match self {
            Self::NotHeld
            | Self::NoSuchFile(_)
            | Self::NoSuchObject
            | Self::OtherContent
            | Self::Unproven
            | Self::SourceTrouble(_) => false,
            // The path and `If-Range` are the reader's.
            Self::Status(
                StatusCode::BAD_REQUEST
                | StatusCode::URI_TOO_LONG
                | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            ) => false,
            Self::Silent(_)
            | Self::BadGateway(_)
            | Self::Status(_)
            | Self::Protocol(_)
            | Self::BrokeOff(_)
            | Self::Unreachable(_) => true,
        }
    }
}

impl From<source::Error> for Miss {
    fn from(error: source::Error) -> Self {
        match error {
            source::Error::NotFound(_) | source::Error::Outside(_) => Self::NoSuchObject,
            source::Error::Changed(_) => Self::OtherContent,
            other => Self::SourceTrouble(other.to_string()),
        }
    }
}
