//! The part of a response that comes from one place.

use std::{mem, ops::Range, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::time::Instant;

use super::{
    cost,
    patience::Patience,
    upstream::{Miss, Upstream},
    workers::Workers,
};
use crate::{
    client::Attempt,
    data::reads::{About, Answer},
    net::{listener::Budget, root_cause},
};

/// Unless it has missed, it counts as its worker's success when it ends.
pub struct Leg {
    pub upstream: Upstream,
    /// Its part starts with the next byte of its body.
    answer: Answer,
    /// What has yet to come from upstream, and what has come but hasn't been taken.
    rest: Range<u64>,
    piece: Bytes,
    received: u64,
    /// For the pieces after the first.
    waited: Duration,
    received_at: Instant,
    /// The reader has paused for so long that the worker may have ended the response.
    has_stalled: bool,
    attempt: Option<Attempt>,
}

impl Leg {
    /// It brings as much of the start of `wanted` as the answer has, which may be nothing.
    pub fn new(
        upstream: Upstream,
        answer: Answer,
        wanted: Range<u64>,
        attempt: Option<Attempt>,
    ) -> Self {
        let end = if answer.part.contains(&wanted.start) {
            wanted.end.min(answer.part.end)
        } else {
            wanted.start
        };
        Self {
            upstream,
            answer,
            rest: wanted.start..end,
            piece: Bytes::new(),
            received: 0,
            waited: Duration::ZERO,
            received_at: Instant::now(),
            has_stalled: false,
            attempt,
        }
    }

    pub fn about(&self) -> &About {
        &self.answer.about
    }

    pub fn is_miss(&self) -> bool {
        self.answer.is_miss
    }

    /// Whether more is to come from upstream.
    pub fn is_open(&self) -> bool {
        !self.rest.is_empty()
    }

    /// The bytes that have come, and how long the worker has kept the gateway waiting for them.
    pub fn pace(&self) -> (u64, Duration) {
        (self.received, self.waited)
    }

    /// What has yet to be taken.
    pub fn rest(&self) -> Range<u64> {
        self.rest.start - self.piece.len() as u64..self.rest.end
    }

    /// Waits until there is a piece to [`take`](Self::take), or nothing is left to come.
    pub async fn receive(&mut self, patience: Patience, workers: &Workers) -> Result<(), Miss> {
        while self.piece.is_empty() && !self.rest.is_empty() {
            let (began, step) = (Instant::now(), next_piece(&mut self.answer, &self.rest));
            self.has_stalled |= began - self.received_at >= Budget::SHORTEST_STALL;
            let piece = patience.wait(&self.upstream, step, |at| workers.is_alive(at)).await;
            self.piece = piece.inspect_err(|miss| {
                miss.blame(self.attempt.take().filter(|_| !self.has_stalled))
            })?;
            self.received_at = Instant::now();
            if self.received > 0 && !self.is_miss() {
                self.waited += self.received_at - began;
            }
            self.rest.start += self.piece.len() as u64;
            self.received += self.piece.len() as u64;
        }
        self.attempt.iter_mut().for_each(Attempt::answered);
        if self.rest.is_empty() {
            self.end();
        }
        Ok(())
    }

    pub fn take(&mut self) -> Bytes {
        mem::take(&mut self.piece)
    }

    fn end(&mut self) {
        if let Some(mut attempt) = self.attempt.take() {
            attempt.waited(self.waited);
            attempt.succeeded(Some(cost::of_bytes(self.received)));
        }
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        self.end();
    }
}

/// What the next piece has of `wanted`. A worker that ignores ranges sends more than that.
async fn next_piece(answer: &mut Answer, wanted: &Range<u64>) -> Result<Bytes, Miss> {
    let piece = answer.body.try_next().await.map_err(|error| {
        error.downcast().unwrap_or_else(|other| Miss::BrokeOff(root_cause(&other).to_string()))
    })?;
    let piece = piece.ok_or(Miss::Protocol("stopped early"))?;
    let offset = |at: u64| (at - answer.part.start).min(piece.len() as u64) as usize;
    let part = piece.slice(offset(wanted.start)..offset(wanted.end));
    answer.part.start += piece.len() as u64;
    Ok(part)
}
