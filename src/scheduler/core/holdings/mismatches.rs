//! Mismatches: data on a worker's disk with a chunk's ID, but other or outdated content.
//!
//! A mismatch takes room, and blocks the fetch of the real chunk, until it is dropped. A mismatch of an
//! orphan is kept, since either content may be the right one.

use std::collections::BTreeMap;

use super::copies::Copies;
use crate::{
    api::Chunk,
    routing::table::{ChunkIx, WorkerIx},
};

#[derive(Clone)]
pub struct Mismatch {
    pub size: u64,
    /// The content that the worker listed. `None` for an outdated copy, which can never match again.
    pub listed: Option<Box<Chunk>>,
    pub dropping: bool,
}

#[derive(Default)]
pub struct Mismatches(BTreeMap<(ChunkIx, WorkerIx), Mismatch>);

impl Mismatches {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn get(&self, chunk: ChunkIx, worker: WorkerIx) -> Option<&Mismatch> {
        self.0.get(&(chunk, worker))
    }

    pub fn of(&self, chunk: ChunkIx) -> Vec<(WorkerIx, Mismatch)> {
        let range = self.0.range((chunk, WorkerIx(0))..=(chunk, WorkerIx(u16::MAX)));
        range.map(|(&(_, worker), mismatch)| (worker, mismatch.clone())).collect()
    }

    /// The chunks of which the worker has a mismatch.
    pub fn on(&self, copies: &Copies, worker: WorkerIx) -> Vec<ChunkIx> {
        let its = self.0.keys().filter(|(_, holder)| *holder == worker).map(|&(chunk, _)| chunk);
        its.take(copies.account(worker).mismatches as usize).collect()
    }

    /// Inserts, replaces or removes a mismatch, and updates the worker's account.
    pub fn set(&mut self, copies: &mut Copies, at: (ChunkIx, WorkerIx), new: Option<Mismatch>) {
        let booking = |mismatch: &Mismatch| (mismatch.size, mismatch.dropping);
        let booked = new.as_ref().map(booking);
        let old = match new {
            Some(new) => self.0.insert(at, new),
            None => self.0.remove(&at),
        };
        for (mismatch, sign) in [(old.as_ref().map(booking), -1), (booked, 1)] {
            if let Some((size, dropping)) = mismatch {
                copies.account_mut(at.1).book_mismatch(size, dropping, sign);
                copies.changed.insert(at.0);
            }
        }
    }
}
