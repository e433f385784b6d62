//! Notices reads that start where an earlier one of the same object ended, and says what to fetch
//! ahead of them.

use std::{
    ops::Range,
    sync::{Mutex, PoisonError},
};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::api::stripe::STRIPE_BYTES;

/// Each remembers where one read ended. A run that loses its slot only starts anew.
const SLOTS: usize = 4096;
/// A run is read ahead of by one in this many of its bytes, which bounds what its end can waste.
const AHEAD_PART: u64 = 4;
const MOST_AHEAD_BYTES: u64 = 8 * STRIPE_BYTES;

pub struct Runs(Box<[Mutex<Slot>]>);

#[derive(Clone, Copy, Default)]
struct Slot {
    /// The hash of an ID and of the position where its run has got to.
    key: u64,
    run_bytes: u64,
    prefetched_until: u64,
}

impl Default for Runs {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

impl Runs {
    /// Notes a read of `part` of an object. Returns what to prefetch now, which may be empty.
    pub fn follow(&self, id: &str, part: &Range<u64>, size_bytes: u64) -> Range<u64> {
        let length = part.end - part.start;
        if length == 0 || part.end == size_bytes {
            return 0..0;
        }
        let [start, end] = [part.start, part.end].map(|at| xxh3_64_with_seed(id.as_bytes(), at));
        let slot =
            |key: u64| self.0[key as usize % SLOTS].lock().unwrap_or_else(PoisonError::into_inner);
        let before = Some(*slot(start)).filter(|slot| slot.key == start).unwrap_or_default();
        let (run_bytes, from) = (before.run_bytes + length, before.prefetched_until.max(part.end));
        let until = match (run_bytes / AHEAD_PART).min(MOST_AHEAD_BYTES.max(length)) {
            // Less would only split the next read into two requests.
            ahead if ahead < length => from,
            ahead if ahead >= 2 * STRIPE_BYTES => (part.end + ahead) / STRIPE_BYTES * STRIPE_BYTES,
            // The next batch is due when this one is about to run out.
            ahead if from < part.end + length.max(ahead / 2) => part.end + ahead / length * length,
            _ => from,
        };
        let until = until.min(part.end + MOST_AHEAD_BYTES).min(size_bytes).max(from);
        *slot(end) = Slot { key: end, run_bytes, prefetched_until: until };
        from..until
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::stripe::stripes_of;

    #[test]
    fn a_run_is_read_ahead_of_in_few_requests_and_by_a_quarter_of_itself_at_most() {
        let (runs, length, size) = (Runs::default(), 128 << 10, 64 << 20);
        let (mut requests, mut covered) = (0, 0);
        for start in (0..size).step_by(length as usize) {
            requests += usize::from(covered < start + length);
            covered = covered.max(start + length);
            let ahead = runs.follow("a", &(start..start + length), size);
            if !ahead.is_empty() {
                assert!(ahead.start == covered && 4 * ahead.end <= 5 * (start + length));
                covered = ahead.end;
                requests += stripes_of(ahead).count();
            }
            assert!(runs.follow("b", &(2 * start..2 * start + length), 4 * size).is_empty());
        }
        assert!(requests <= 70, "{requests}");
    }
}
