//! Reads from workers, and what their answers mean.

use std::io;

use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::upstream::{Miss, Opened};
use crate::{
    net::root_cause,
    reads::{
        ABSENT_FROM_SOURCE, About, Caller, ContentRange, Pieces, Read, {self},
    },
};

const MAX_REASON_BYTES: usize = 300;

#[derive(Clone)]
pub struct Workers(pub Caller);

impl Workers {
    /// Reads a path of `chunk` from the worker at `address`. Of the read's conditions it passes on
    /// `If-Range` alone, and leaves the others to the caller.
    pub async fn open(&self, address: &str, chunk: &str, read: &Read) -> Result<Opened, Miss> {
        match self.open_path(address, read).await {
            Err(Miss::NotHeld) if read.path != chunk => {}
            outcome => return outcome,
        }
        Box::pin(self.open_in_folder(address, chunk, read)).await
    }

    /// Tells a file that a folder lacks from a folder that the worker lacks.
    async fn open_in_folder(
        &self,
        address: &str,
        chunk: &str,
        read: &Read,
    ) -> Result<Opened, Miss> {
        let folder =
            Read { path: chunk.to_owned(), head: true, only_if_cached: true, ..Read::default() };
        let folder = self.open_path(address, &folder).await?;
        // The folder may have arrived since the file was asked for.
        match self.open_path(address, read).await {
            Err(Miss::NotHeld) => Err(Miss::NoSuchFile(folder.about.etag)),
            outcome => outcome,
        }
    }

    /// Whether the worker's process answers. One without this route says so with its 404.
    pub async fn is_alive(&self, address: &str) -> bool {
        let request = self.0.send(address, Method::HEAD, "/healthz", HeaderMap::new());
        Box::pin(request).await.is_ok_and(|response| !response.status().is_server_error())
    }

    async fn open_path(&self, address: &str, read: &Read) -> Result<Opened, Miss> {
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
            StatusCode::NOT_FOUND => return Err(Miss::NotHeld),
            StatusCode::PRECONDITION_FAILED => return Err(Miss::OtherContent),
            StatusCode::BAD_GATEWAY => return Err(Miss::BadGateway(reason(response).await)),
            other => return Err(Miss::Status(other)),
        };
        let ContentRange { part, size_bytes } = range.ok_or(Miss::Protocol("gave no size"))?;
        let about = About::from_headers(size_bytes, response.headers());
        // An empty part comes with an error text at most, which is no part of the file.
        let pieces = if part.is_empty() { 0 } else { usize::MAX };
        let body = response.into_body().take(pieces);
        let body = body.map_err(|error| Miss::BrokeOff(root_cause(&error).to_string()));
        Ok(Opened { about, position: part.start, body: body.boxed() })
    }

    async fn send(&self, address: &str, read: &Read) -> io::Result<Response<Pieces>> {
        let mut headers = HeaderMap::new();
        if let Some(range) = read.range.and_then(|range| range.to_string().try_into().ok()) {
            headers = read.conditions.if_range();
            headers.insert(header::RANGE, range);
        }
        if let Some(version) = reads::version_header(&read.version) {
            headers.insert(reads::VERSION, version);
        }
        if read.only_if_cached {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static(reads::ONLY_IF_CACHED));
        }
        let method = if read.head { Method::HEAD } else { Method::GET };
        self.0.send(address, method, &reads::target(&read.path), headers).await
    }
}

/// The start of an error's text.
async fn reason(response: Response<Pieces>) -> String {
    let mut text = response.into_body().try_next().await.ok().flatten().unwrap_or_default();
    text.truncate(MAX_REASON_BYTES);
    let text = String::from_utf8_lossy(&text);
    let line = text.split(char::is_control).next().filter(|line| !line.is_empty());
    line.unwrap_or("no reason was given").to_owned()
}
