//! Things on a worker's disk that have a chunk's ID, and another size or digest.
//!
//! A mismatch is no copy. It takes room until it has been dropped, and the worker isn't asked for
//! the real chunk before that. One that differs only from an orphan is kept, since nobody knows
//! which of the two is right.

use std::collections::BTreeMap;

use super::copies::Copies;
use crate::{
    catalog::Facts,
    table::{ChunkIx, WorkerIx},
};

#[derive(Clone, Copy)]
pub struct Mismatch {
    pub facts: Facts,
    /// Its drop has been sent.
    pub dropping: bool,
}

#[derive(Default)]
pub struct Mismatches(BTreeMap<(ChunkIx, WorkerIx), Mismatch>);

impl Mismatches {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn get(&self, chunk: ChunkIx, worker: WorkerIx) -> Option<Mismatch> {
        self.0.get(&(chunk, worker)).copied()
    }

    pub fn of(&self, chunk: ChunkIx) -> Vec<(WorkerIx, Mismatch)> {
        let range = self.0.range((chunk, WorkerIx(0))..=(chunk, WorkerIx(u16::MAX)));
        range.map(|(&(_, worker), &mismatch)| (worker, mismatch)).collect()
    }

    /// The chunks of which the worker has a mismatch.
    pub fn on(&self, copies: &Copies, worker: WorkerIx) -> Vec<ChunkIx> {
        let its = self.0.keys().filter(|(_, holder)| *holder == worker).map(|&(chunk, _)| chunk);
        its.take(copies.account(worker).mismatches as usize).collect()
    }

    /// Enters, replaces or removes a mismatch, and books it in the worker's account.
    pub fn set(&mut self, copies: &mut Copies, at: (ChunkIx, WorkerIx), new: Option<Mismatch>) {
        let old = match new {
            Some(new) => self.0.insert(at, new),
            None => self.0.remove(&at),
        };
        for (mismatch, sign) in [(old, -1), (new, 1)] {
            if let Some(Mismatch { facts, dropping }) = mismatch {
                copies.account_mut(at.1).book_mismatch(facts.size, dropping, sign);
                copies.changed.insert(at.0);
            }
        }
    }
}
