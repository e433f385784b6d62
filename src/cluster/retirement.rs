//! The drop delay: the time between a copy's leaving `replicas` and its drop.

use std::collections::VecDeque;

use super::{Cluster, Time};
use crate::table::{ChunkCopy, ChunkIx, Column, State};

/// Chunks that had a copy retired in one step.
#[derive(Clone, Default)]
struct Cohort {
    number: u32,
    chunks: Vec<ChunkIx>,
}

#[derive(Clone, Default)]
pub(super) struct Retirements {
    /// Its delay starts at the next step, when the routes without it have been published.
    open: Cohort,
    waiting: VecDeque<(Time, Cohort)>,
    /// Each chunk's latest cohort. Only that one ends its copies' delay, so a copy that comes back
    /// and is retired again waits in full, and no timer is ever cancelled.
    latest: Column<u32>,
}

impl Retirements {
    pub fn deadline(&self) -> Option<Time> {
        let next = self.waiting.front().map(|&(due, _)| due);
        if self.open.chunks.is_empty() { next } else { Some(Time::ZERO) }
    }
}

impl Cluster {
    pub(super) fn retire(&mut self, chunk: ChunkIx, copy: ChunkCopy) {
        self.set_state(chunk, copy, State::Retiring);
        let Retirements { open, latest, .. } = &mut self.retirements;
        *latest.get_mut(chunk.index()) = open.number;
        if open.chunks.last() != Some(&chunk) {
            open.chunks.push(chunk);
        }
    }

    /// Condemns the copies whose delay is over.
    pub(super) fn end_retirements(&mut self, now: Time) {
        let Retirements { open, waiting, .. } = &mut self.retirements;
        if !open.chunks.is_empty() {
            let next = Cohort { number: open.number.wrapping_add(1), chunks: Vec::new() };
            let due = now.saturating_add(self.config.drop_delay);
            waiting.push_back((due, std::mem::replace(open, next)));
        }
        while let Some((_, cohort)) = self.retirements.waiting.pop_front_if(|(due, _)| *due <= now)
        {
            for chunk in cohort.chunks {
                if *self.retirements.latest.get(chunk.index()) == cohort.number {
                    self.condemn(chunk);
                }
            }
        }
    }

    fn condemn(&mut self, chunk: ChunkIx) {
        for at in 0..self.table().copies(chunk).len() {
            let copy = self.table().copies(chunk)[at];
            if copy.state == State::Retiring {
                self.set_state(chunk, copy, State::Condemned);
                self.planner.ledger.touched.insert(chunk);
            }
        }
    }
}
