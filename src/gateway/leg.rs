//! The part of a response that comes from one place.

use std::{mem, ops::Range};

use bytes::Bytes;

use super::{
    cost,
    patience::Patience,
    upstream::{Miss, Opened, Upstream},
    workers::Workers,
};
use crate::{client::Attempt, reads::About};

/// Unless it has missed, it counts as its worker's success when it ends.
pub struct Leg {
    pub upstream: Upstream,
    opened: Opened,
    /// What has yet to come from upstream, and what has come but hasn't been taken.
    rest: Range<u64>,
    piece: Bytes,
    received: u64,
    attempt: Option<Attempt>,
}

impl Leg {
    pub fn new(
        upstream: Upstream,
        opened: Opened,
        wanted: Range<u64>,
        attempt: Option<Attempt>,
    ) -> Self {
        Self { upstream, opened, rest: wanted, piece: Bytes::new(), received: 0, attempt }
    }

    pub fn about(&self) -> &About {
        &self.opened.about
    }

    pub fn rest(&self) -> Range<u64> {
        self.rest.clone()
    }

    /// Waits until there is a piece to [`take`](Self::take), or nothing is left to come.
    pub async fn receive(&mut self, patience: Patience, workers: &Workers) -> Result<(), Miss> {
        while self.piece.is_empty() && !self.rest.is_empty() {
            let step = self.opened.next_of(&self.rest);
            let piece = patience.wait(&self.upstream, step, |at| workers.is_alive(at)).await;
            self.piece = piece.inspect_err(|miss| miss.blame(self.attempt.take()))?;
            self.rest.start += self.piece.len() as u64;
            self.received += self.piece.len() as u64;
        }
        self.attempt.iter_mut().for_each(Attempt::answered);
        if self.rest.is_empty() {
            self.end();
        }
        Ok(())
    }

    pub fn take(&mut self) -> Option<Bytes> {
        Some(mem::take(&mut self.piece)).filter(|piece| !piece.is_empty())
    }

    fn end(&mut self) {
        if let Some(attempt) = self.attempt.take() {
            attempt.succeeded(Some(cost::of_bytes(self.received)));
        }
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        self.end();
    }
}
