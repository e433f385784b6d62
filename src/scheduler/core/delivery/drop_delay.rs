//! The drop delay: the time between a copy's leaving `replicas` and its drop.

use std::{collections::VecDeque, time::Duration};

use crate::{
    routing::table::{ChunkIx, Column},
    scheduler::core::policy::Time,
};

/// Chunks that had a copy retired in one step.
#[derive(Default)]
struct Batch {
    number: u32,
    chunks: Vec<ChunkIx>,
}

#[derive(Default)]
pub struct DropDelays {
    /// This batch's delay starts at the next step, once routes without its copies are published.
    open: Batch,
    waiting: VecDeque<(Time, Batch)>,
    /// Each chunk's latest batch, the only one that ends its delay. So a copy that is retired again
    /// waits in full, and no timer needs cancelling.
    latest: Column<u32>,
}

impl DropDelays {
    pub fn deadline(&self) -> Option<Time> {
        let next = self.waiting.front().map(|&(due, _)| due);
        if self.has_started() { Some(Time::ZERO) } else { next }
    }

    /// Whether a copy has been retired in this step.
    pub fn has_started(&self) -> bool {
        !self.open.chunks.is_empty()
    }

    pub fn start(&mut self, chunk: ChunkIx) {
        *self.latest.get_mut(chunk.index()) = self.open.number;
        if self.open.chunks.last() != Some(&chunk) {
            self.open.chunks.push(chunk);
        }
    }

    /// The chunks whose retiring copies have waited long enough.
    pub fn take_expired(&mut self, delay: Duration, now: Time) -> Vec<ChunkIx> {
        if self.has_started() {
            let next = Batch { number: self.open.number.wrapping_add(1), chunks: Vec::new() };
            self.waiting
                .push_back((now.saturating_add(delay), std::mem::replace(&mut self.open, next)));
        }
        let mut expired = Vec::new();
        while let Some((_, Batch { number, chunks })) =
            self.waiting.pop_front_if(|(due, _)| *due <= now)
        {
            expired.extend(
                chunks.into_iter().filter(|chunk| *self.latest.get(chunk.index()) == number),
            );
        }
        expired
    }
}
