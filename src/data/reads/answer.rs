//! What a worker answers to a read, and how that looks in HTTP.

use std::{
    io, mem,
    ops::Range,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use xxhash_rust::xxh3::xxh3_64;

use super::{About, By, Read, about::SOURCE_HEADERS, caller};
use crate::{net::range::ContentRange, source::Source};

/// As in RFC 9211.
const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const MISS: &str = "chunkherd; fwd=miss";
const PARTLY_HELD: &str = "chunkherd; fwd=partial";
const ABSENT: &str = "chunkherd; fwd=uri-miss; fwd-status=404";
const REFUSED: &str = "chunkherd; fwd=uri-miss; detail=refused";
/// A [`Mark`]'s age in milliseconds, or `unknown`.
const CONFIRMED: HeaderName = HeaderName::from_static("chunkherd-confirmed");
const SOURCE: HeaderName = HeaderName::from_static("chunkherd-source");
const MAX_REASON_BYTES: usize = 300;

/// A response that has begun.
pub struct Answer {
    pub about: About,
    /// What `body` has of the file.
    pub part: Range<u64>,
    pub body: Pieces,
    pub mark: Option<Mark>,
    /// Some of it had to come from the source.
    pub is_miss: bool,
}

/// A worker's word that an answer by key is as fresh as it was asked to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    /// How long before the read's arrival the source was asked. `None` if it didn't have to be.
    pub age: Option<Duration>,
    pub source: SourceTag,
}

/// Tells whether two processes read the same bucket. All directories have the same, since one may
/// be mounted under many paths.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SourceTag(u64);

/// Why a worker has no [`Answer`].
#[derive(Debug, thiserror::Error)]
pub enum Declined {
    #[error("does not have it")]
    NotHeld,
    /// It has other parts of the same stripe.
    #[error("has only a part of it")]
    PartlyHeld,
    #[error("found no such object in the source")]
    Absent(Option<SourceTag>),
    #[error("found that the source has another version")]
    OtherVersion,
    #[error("was refused by the source: {0}")]
    SourceRefused(String),
    /// A worker says this of its source, and a proxy of its worker.
    #[error("answered 502 Bad Gateway: {0}")]
    BadGateway(String),
    #[error("answered {0}: {1}")]
    Status(StatusCode, String),
}

/// The bytes of an answer. Most are one piece, which needs no stream.
pub enum Pieces {
    Whole(Bytes),
    Stream(BoxStream<'static, io::Result<Bytes>>),
}

impl Answer {
    /// One whose `body` has the bytes that `read` wants.
    pub fn new(read: &Read, about: About, body: Pieces) -> Self {
        Self { part: read.wanted(&about), about, body, mark: None, is_miss: false }
    }

    pub fn into_response(self, read: &Read) -> Response {
        let Self { about, body, mark, is_miss, .. } = self;
        let mut response = read.respond(&about, body.into());
        // A gateway judges the conditions again, and so needs the size with a refusal too.
        let is_refusal = !response.status().is_success() && read.by.is_some();
        let size = is_refusal.then(|| ContentRange { part: 0..0, size_bytes: about.size_bytes() });
        let with_headers = matches!(read.by, Some(By::Key { with_headers: true, .. }));
        let source_headers = about.object.headers.as_ref().filter(|_| with_headers);
        let age = |mark: Mark| match mark.age {
            Some(age) => HeaderValue::from(age.as_nanos().div_ceil(1_000_000) as u64),
            None => HeaderValue::from_static("unknown"),
        };
        let further = [
            (header::CONTENT_RANGE, size.and_then(|size| size.to_string().try_into().ok())),
            (SOURCE_HEADERS, source_headers.map(|headers| headers.line().clone())),
            (CONFIRMED, mark.map(age)),
            (SOURCE, mark.map(|mark| mark.source.0.into())),
            (CACHE_STATUS, is_miss.then_some(HeaderValue::from_static(MISS))),
        ];
        let further = further.into_iter().filter_map(|(name, value)| Some((name, value?)));
        response.headers_mut().extend(further);
        response
    }

    /// The reverse of [`into_response`](Self::into_response), for any worker's.
    pub async fn from_response(
        response: http::Response<caller::Body>,
        head: bool,
    ) -> Result<Self, Declined> {
        let (http::response::Parts { status, headers, .. }, body) = response.into_parts();
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let range = match status.as_u16() {
            200 => (text(header::CONTENT_LENGTH).and_then(|length| length.parse().ok()))
                .map(|size_bytes| ContentRange { part: 0..size_bytes, size_bytes }),
            206 | 304 | 412 | 416 => text(header::CONTENT_RANGE).and_then(ContentRange::parse),
            _ => None,
        };
        let Some(ContentRange { part, size_bytes }) = range else {
            return Err(Box::pin(Declined::from_response(status, &headers, body)).await);
        };
        let part = if head { 0..0 } else { part };
        let mark = text(CONFIRMED)
            .zip(SourceTag::in_headers(&headers))
            .map(|(age, source)| Mark { age: age.parse().ok().map(Duration::from_millis), source });
        Ok(Self {
            about: About::from_headers(size_bytes, &headers),
            // An empty part comes with an error text at most, which is no part of the file.
            body: match part.is_empty() {
                true => Pieces::NONE,
                false => Pieces::Stream(body.map_err(io::Error::other).boxed()),
            },
            part,
            mark,
            is_miss: text(CACHE_STATUS) == Some(MISS),
        })
    }
}

impl SourceTag {
    const DIRECTORY: Self = Self(0);

    pub fn of(source: &Source) -> Self {
        if source.is_directory() { Self::DIRECTORY } else { Self(xxh3_64(source.url().as_bytes())) }
    }

    pub fn is_bucket(self) -> bool {
        self != Self::DIRECTORY
    }

    fn in_headers(headers: &HeaderMap) -> Option<Self> {
        headers.get(SOURCE)?.to_str().ok()?.parse().ok().map(Self)
    }
}

impl Declined {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::NotHeld | Self::PartlyHeld | Self::Absent(_) => StatusCode::NOT_FOUND,
            Self::OtherVersion => StatusCode::PRECONDITION_FAILED,
            Self::SourceRefused(_) | Self::BadGateway(_) => StatusCode::BAD_GATEWAY,
            Self::Status(status, _) => *status,
        }
    }

    async fn from_response(status: StatusCode, headers: &HeaderMap, body: caller::Body) -> Self {
        let cache_status = headers.get(CACHE_STATUS).and_then(|value| value.to_str().ok());
        match (status.as_u16(), cache_status) {
            (404, Some(ABSENT)) => Self::Absent(SourceTag::in_headers(headers)),
            (404, Some(PARTLY_HELD)) => Self::PartlyHeld,
            (404, _) => Self::NotHeld,
            (412, _) => Self::OtherVersion,
            (502, Some(REFUSED)) => Self::SourceRefused(reason(body).await),
            (502, _) => Self::BadGateway(reason(body).await),
            (200 | 206 | 416, _) => Self::Status(status, "it gave no size".into()),
            _ => Self::Status(status, reason(body).await),
        }
    }
}

impl IntoResponse for Declined {
    fn into_response(self) -> Response {
        let (cache_status, text) = match &self {
            Self::NotHeld => (None, "this worker does not hold it"),
            Self::PartlyHeld => (Some(PARTLY_HELD), "this worker holds only a part"),
            Self::Absent(_) => (Some(ABSENT), "it was not found in the source"),
            Self::OtherVersion => (None, "the source has another version"),
            Self::SourceRefused(why) => (Some(REFUSED), &**why),
            Self::BadGateway(why) | Self::Status(_, why) => (None, &**why),
        };
        let mut response = (self.status(), format!("{text}\n")).into_response();
        let headers = response.headers_mut();
        headers.extend(cache_status.map(|it| (CACHE_STATUS, HeaderValue::from_static(it))));
        if let Self::Absent(Some(source)) = self {
            headers.insert(SOURCE, source.0.into());
        }
        response
    }
}

impl Pieces {
    pub const NONE: Self = Self::Whole(Bytes::new());
}

impl Stream for Pieces {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.get_mut() {
            Self::Whole(all) => Poll::Ready((!all.is_empty()).then(|| Ok(mem::take(all)))),
            Self::Stream(pieces) => pieces.poll_next_unpin(cx),
        }
    }
}

impl From<Pieces> for Body {
    fn from(pieces: Pieces) -> Self {
        match pieces {
            Pieces::Whole(all) => all.into(),
            Pieces::Stream(pieces) => Self::from_stream(pieces),
        }
    }
}

/// Whether a 404 is the source's word, and not only a worker's.
pub(super) fn is_absence(headers: &HeaderMap) -> bool {
    headers.get(CACHE_STATUS).is_some_and(|value| value == ABSENT)
}

/// The start of an error's text.
async fn reason(mut body: caller::Body) -> String {
    let mut text = body.try_next().await.ok().flatten().unwrap_or_default();
    text.truncate(MAX_REASON_BYTES);
    let text = String::from_utf8_lossy(&text);
    let line = text.split(char::is_control).next().filter(|line| !line.is_empty());
    line.unwrap_or("no reason was given").to_owned()
}
