//! The requests that a worker has been sent and hasn't answered, and how long each has been silent.

use std::{collections::BTreeMap, mem, time::Duration};

use crate::{
    routing::table::{ChunkIx, Urgency},
    scheduler::core::policy::Time,
};

#[derive(Default)]
pub struct Window {
    /// When each request was sent or last progressed (`None` once stalled), and the urgency that the
    /// worker knows.
    open: BTreeMap<ChunkIx, (Option<Time>, Urgency)>,
    /// A lower bound on the times in `open`, which makes the deadline O(1).
    oldest: Option<Time>,
    /// The start of the current wait for any answer, and for any answer or progress.
    unanswered_since: Time,
    silent_since: Time,
}

impl Window {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn contains(&self, chunk: ChunkIx) -> bool {
        self.open.contains_key(&chunk)
    }

    /// When the window as a whole will have been silent for `timeout`.
    pub fn silent_at(&self, timeout: Duration) -> Option<Time> {
        (!self.open.is_empty()).then(|| self.silent_since.saturating_add(timeout))
    }

    /// The earliest time at which a request may stall.
    pub fn stalls_at(&self, timeout: Duration) -> Option<Time> {
        self.oldest.filter(|_| !self.open.is_empty()).map(|at| at.saturating_add(timeout))
    }

    pub fn send(&mut self, chunk: ChunkIx, urgency: Urgency, now: Time) {
        if self.open.is_empty() {
            (self.unanswered_since, self.silent_since, self.oldest) = (now, now, None);
        }
        self.oldest.get_or_insert(now);
        self.open.insert(chunk, (Some(now), urgency));
    }

    /// Whether no open request is more urgent than `urgency`, and some are less.
    pub fn is_overtaken_by(&self, urgency: Urgency) -> bool {
        let open = || self.open.values().map(|&(_, urgency)| urgency);
        open().all(|it| it >= urgency) && open().any(|it| it > urgency)
    }

    /// Makes an open request most urgent. Returns whether that changed it.
    pub fn hurry(&mut self, chunk: ChunkIx) -> bool {
        let most = Urgency::Unavailable;
        self.open.get_mut(&chunk).is_some_and(|(_, urgency)| mem::replace(urgency, most) > most)
    }

    pub fn progress(&mut self, chunk: ChunkIx, now: Time) {
        if let Some((heard_at, _)) = self.open.get_mut(&chunk) {
            (*heard_at, self.silent_since) = (heard_at.and(Some(now)), now);
        }
    }

    /// Returns how long the window had waited for an answer.
    pub fn answer(&mut self, chunk: ChunkIx, now: Time) -> Duration {
        self.cancel(chunk);
        self.silent_since = now;
        now.saturating_sub(mem::replace(&mut self.unanswered_since, now))
    }

    pub fn cancel(&mut self, chunk: ChunkIx) {
        self.open.remove(&chunk);
    }

    /// Whether the window has been silent for `timeout`. If so, restarts the timer.
    pub fn take_silence(&mut self, timeout: Duration, now: Time) -> bool {
        let is_silent = self.silent_at(timeout).is_some_and(|at| at <= now);
        if is_silent {
            self.silent_since = now;
        }
        is_silent
    }

    /// The requests that have just been silent for `timeout`. They stay open.
    pub fn take_stalled(&mut self, timeout: Duration, now: Time) -> Vec<ChunkIx> {
        if self.stalls_at(timeout).is_none_or(|at| now < at) {
            return Vec::new();
        }
        let stalled = self.open.iter_mut().filter_map(|(&chunk, (heard_at, _))| {
            heard_at.take_if(|at| at.saturating_add(timeout) <= now).map(|_| chunk)
        });
        let stalled = stalled.collect();
        self.oldest = self.open.values().filter_map(|(heard_at, _)| *heard_at).min();
        stalled
    }
}
