//! Which objects of on-demand datasets earn planned copies.
//!
//! Workers cache such objects as spares, outside the plan, and a sketch counts their accesses. An object
//! enters the hot set once it has enough, and leaves when they stop. A scan adds nothing to the set.

use std::cmp::Reverse;

use super::{
    popularity::{Amount, Popularity},
    sketch::Sketch,
};
use crate::{
    rendezvous::hash_id,
    routing::table::{ChunkIx, Table},
    scheduler::core::catalog::ChunkSet,
};

/// The decayed access counts at which an object enters and leaves the hot set.
pub const ENTRY_ACCESSES: f64 = 20.0;
const EXIT_ACCESSES: f64 = 3.0;
const MAX_HOT: usize = 100_000;
/// A full hot set is cut back to this at the end of an epoch, to let newcomers in.
const TRIMMED: usize = MAX_HOT / 10 * 9;

#[derive(Clone, Default)]
pub struct HotSet {
    pub members: ChunkSet,
    /// Accesses to the objects that the catalog doesn't know.
    sketch: Sketch,
}

impl HotSet {
    /// Counts accesses to an unknown object. Returns its total, if that admits it to the set.
    pub fn count_unknown(&mut self, id: &str, accesses: u64) -> Option<f64> {
        let estimate = self.sketch.add(hash_id(id.as_bytes()), accesses);
        self.admits(estimate.into()).then_some(accesses.max(estimate.into()) as f64)
    }

    /// Whether a known object with these accesses belongs in the set from now on.
    pub fn keeps(&self, chunk: ChunkIx, accesses: f64, may_leave: bool) -> bool {
        match self.members.contains(chunk) {
            true => !may_leave || accesses >= EXIT_ACCESSES,
            false => self.admits(accesses),
        }
    }

    /// Ages the sketch. If the set is full, resets the coldest members' estimates so that they leave.
    pub fn end_epoch(&mut self, table: &Table, popularity: &mut Popularity) {
        self.sketch.halve();
        if self.members.len() >= MAX_HOT {
            let mut members: Vec<_> = self.members.iter().collect();
            let key =
                |&c: &ChunkIx| Reverse((popularity.of(c).load.to_bits(), table.entry(c).hash));
            members.sort_by_cached_key(key);
            members[TRIMMED..].iter().for_each(|&chunk| popularity.set(chunk, Amount::default()));
        }
    }

    fn admits(&self, accesses: f64) -> bool {
        accesses >= ENTRY_ACCESSES && self.members.len() < MAX_HOT
    }
}
