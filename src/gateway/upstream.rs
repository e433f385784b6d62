//! One attempt to read from one place: a worker, or the source.

use std::{fmt, time::Duration};

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use http::{Method, StatusCode, header};

use crate::{
    client::Spare,
    net::{FileError, bearer::Bearer, client_tls::ClientTls, root_cause},
    reads::{self, ABSENT_FROM_SOURCE, About, ContentRange, Read},
    source::{self, Source, is_folder},
};

/// Shorter than a worker keeps an idle connection, so that none is closed under a request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, Clone)]
pub enum Upstream {
    /// By its address.
    Worker(String, Ask),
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

/// A response that has begun.
pub struct Opened {
    pub about: About,
    /// Where in the file the next byte of `body` belongs.
    pub position: u64,
    pub body: BoxStream<'static, Result<Bytes, Miss>>,
}

/// Why an attempt failed.
#[derive(Debug, thiserror::Error)]
pub enum Miss {
    #[error("does not have it")]
    NotHeld,
    /// It has the folder, so no other place needs to be asked.
    #[error("has no such file")]
    NoSuchFile,
    /// The source lacks it, so no other place needs to be asked.
    #[error("found no such object in the source")]
    NoSuchObject,
    #[error("was silent for {}", humantime::format_duration(*.0))]
    Silent(Duration),
    #[error("answered {0}")]
    Status(StatusCode),
    #[error("{0}")]
    Protocol(&'static str),
    #[error("failed: {}", root_cause(.0))]
    Worker(#[from] reqwest::Error),
    #[error("failed: {0}")]
    Source(source::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Tls(#[from] FileError),
    #[error("cannot set up an HTTP client")]
    Client(#[from] reqwest::Error),
}

/// An HTTP client for workers' data ports.
#[derive(Clone)]
pub struct Workers {
    client: reqwest::Client,
    bearer: Option<Bearer>,
}

impl Workers {
    /// `tls` applies to the workers whose address starts with `https://`.
    pub fn new(tls: &ClientTls, bearer: Option<Bearer>) -> Result<Self, SetupError> {
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.config()?)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build()?;
        Ok(Self { client, bearer })
    }

    /// Reads a path of `chunk` from the worker at `address`.
    pub async fn open(&self, address: &str, chunk: &str, read: &Read) -> Result<Opened, Miss> {
        let response = self.send(address, read).await?;
        let text = |name| response.headers().get(name)?.to_str().ok();
        let range = match response.status() {
            StatusCode::OK => text(header::CONTENT_LENGTH)
                .and_then(|length| length.parse().ok())
                .map(|size_bytes| ContentRange { part: 0..size_bytes, size_bytes }),
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE => {
                text(header::CONTENT_RANGE).and_then(ContentRange::parse)
            }
            StatusCode::NOT_FOUND if text(ABSENT_FROM_SOURCE.0) == Some(ABSENT_FROM_SOURCE.1) => {
                return Err(Miss::NoSuchObject);
            }
            StatusCode::NOT_FOUND if read.path != chunk => {
                let folder = Read {
                    path: chunk.to_owned(),
                    head: true,
                    only_if_cached: true,
                    ..Read::default()
                };
                let held = self.send(address, &folder).await?.status().is_success();
                return Err(if held { Miss::NoSuchFile } else { Miss::NotHeld });
            }
            StatusCode::NOT_FOUND => return Err(Miss::NotHeld),
            other => return Err(Miss::Status(other)),
        };
        let ContentRange { part, size_bytes } = range.ok_or(Miss::Protocol("gave no size"))?;
        let about = About::from_headers(size_bytes, response.headers());
        // An empty part comes with an error text at most, which is no part of the file.
        let pieces = if part.is_empty() { 0 } else { usize::MAX };
        let body = response.bytes_stream().take(pieces).err_into().boxed();
        Ok(Opened { about, position: part.start, body })
    }

    async fn send(&self, address: &str, read: &Read) -> reqwest::Result<reqwest::Response> {
        let method = if read.head { Method::HEAD } else { Method::GET };
        let mut request = self.client.request(method, reads::url(address, &read.path));
        if let Some(bearer) = &self.bearer {
            request = request.header(header::AUTHORIZATION, bearer.header());
        }
        if let Some(range) = read.range {
            request = request.header(header::RANGE, range.to_string());
        }
        request = request.headers(read.conditions.if_range());
        if let Some(version) = reads::version_header(&read.version) {
            request = request.header(reads::VERSION, version);
        }
        if read.only_if_cached {
            request = request.header(header::CACHE_CONTROL, reads::ONLY_IF_CACHED);
        }
        request.send().await
    }
}

/// Reads a path of `chunk` from the source.
pub async fn open_source(source: &Source, chunk: &str, read: &Read) -> Result<Opened, Miss> {
    let opened = if read.path == chunk && is_folder(chunk) {
        list_folder(source, chunk).await
    } else {
        read_file(source, read).await
    };
    match opened {
        Err(source::Error::NotFound(_) | source::Error::Outside(_)) => {
            let held = read.path != chunk && source.has(chunk).await.map_err(Miss::Source)?;
            Err(if held { Miss::NoSuchFile } else { Miss::NotHeld })
        }
        other => other.map_err(Miss::Source),
    }
}

async fn list_folder(source: &Source, chunk: &str) -> Result<Opened, source::Error> {
    let files = source.files_of(chunk).await?;
    let listing = reads::listing(files.iter().map(|file| (file.name_in(chunk), file.size_bytes)));
    let about = About { size_bytes: listing.len() as u64, ..About::default() };
    Ok(Opened { about, position: 0, body: stream::iter([Ok(listing)]).boxed() })
}

async fn read_file(source: &Source, read: &Read) -> Result<Opened, source::Error> {
    let download = reads::from_source(source, read).await?;
    let about = About::from(download.meta);
    let position = read.wanted(&about).start;
    Ok(Opened { about, position, body: download.body.map_err(Miss::Source).boxed() })
}

impl fmt::Display for Upstream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Worker(address, _) => write!(formatter, "the worker at {address}"),
            Self::Source(_) => formatter.write_str("the source"),
        }
    }
}
