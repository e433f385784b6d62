//! The body of a write, on its way from the client to the source.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use axum::body::{Body, BodyDataStream};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use http::{HeaderMap, header};

/// What is left of it when it is dropped is read and thrown away. Most clients send the whole body
/// before they look for a response, and would otherwise see a broken connection in place of a refusal.
pub struct Upload {
    body: Option<BodyDataStream>,
    /// After `Expect: 100-continue`, the client sends nothing until the first read.
    is_coming: bool,
}

impl Upload {
    pub fn new(headers: &HeaderMap, body: Body) -> Self {
        let has_body = !http_body::Body::is_end_stream(&body);
        Self {
            body: has_body.then(|| body.into_data_stream()),
            is_coming: !headers.contains_key(header::EXPECT),
        }
    }
}

impl Stream for Upload {
    type Item = io::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.is_coming = true;
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let piece = ready!(body.poll_next_unpin(cx));
        if !matches!(piece, Some(Ok(_))) {
            self.body = None;
        }
        Poll::Ready(piece.map(|piece| piece.map_err(io::Error::other)))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take().filter(|_| self.is_coming) {
            tokio::spawn(async move { while let Some(Ok(_)) = body.next().await {} });
        }
    }
}
