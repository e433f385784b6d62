//! Notices reads that start where an earlier one of the same object ended.

use std::{
    ops::Range,
    sync::{Mutex, PoisonError},
};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Each remembers where one read ended. A run that loses its slot only starts anew.
const SLOTS: usize = 4096;

/// Reads that follow on from each other.
#[derive(Clone, Copy, Default)]
pub struct Run {
    pub bytes: u64,
    /// The pages before this one may be on the disk only because of this run.
    pub downloaded_until: u64,
}

pub struct Runs(Box<[Mutex<(u64, Run)>]>);

impl Default for Runs {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

impl Runs {
    /// The run that a read of `id` from `start` continues, which is empty if there is none.
    pub fn before(&self, id: &str, start: u64) -> Run {
        self.with_slot(id, start, |key, slot| if slot.0 == key { slot.1 } else { Run::default() })
    }

    /// Adds the read of `part` to `run`.
    pub fn extend(&self, id: &str, part: &Range<u64>, run: Run) {
        let run = Run { bytes: run.bytes + (part.end - part.start), ..run };
        self.with_slot(id, part.end, |key, slot| *slot = (key, run));
    }

    fn with_slot<T>(&self, id: &str, at: u64, work: impl FnOnce(u64, &mut (u64, Run)) -> T) -> T {
        let key = xxh3_64_with_seed(id.as_bytes(), at);
        work(key, &mut self.0[key as usize % SLOTS].lock().unwrap_or_else(PoisonError::into_inner))
    }
}
