//! Ends a gRPC response whose caller's token no longer allows what it did.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};
use tonic::Status;

use super::tokens::{Grant, Tokens};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// What a call was admitted with.
pub struct Pass {
    pub tokens: Tokens,
    pub token: Vec<u8>,
    pub grant: Grant,
}

pub struct Revocable {
    /// `None` once it has been ended.
    body: Option<Body>,
    pass: Pass,
    /// Made when the body first has to wait, so that a brief call needs no timer.
    checks: Option<Interval>,
}

impl Revocable {
    pub fn new(body: Body, pass: Pass) -> Self {
        Self { body: Some(body), pass, checks: None }
    }

    fn is_revoked(&mut self, cx: &mut Context<'_>) -> bool {
        let Pass { tokens, token, grant } = &self.pass;
        while self.checks.as_mut().is_some_and(|checks| checks.poll_tick(cx).is_ready()) {
            if tokens.grant(token).as_ref() != Some(grant) {
                return true;
            }
        }
        false
    }
}

impl http_body::Body for Revocable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if self.is_revoked(cx) {
            (self.body, self.checks) = (None, None);
            let mut trailers = HeaderMap::new();
            let added =
                Status::unauthenticated("the token has been revoked").add_header(&mut trailers);
            return Poll::Ready(Some(
                added.map(|()| Frame::trailers(trailers)).map_err(axum::Error::new),
            ));
        }
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let frame = Pin::new(body).poll_frame(cx);
        if frame.is_pending() && self.checks.is_none() {
            let checks = interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
            self.checks.insert(checks).set_missed_tick_behavior(MissedTickBehavior::Delay);
            // The next poll starts the timer.
            cx.waker().wake_by_ref();
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }
}
