//! Accesses to on-demand objects that the table doesn't have, and so has no counter for.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use super::cost::Usage;
use crate::rendezvous::hash_id;

/// Lookups on different cores seldom meet in one shard.
const SHARDS: usize = 32;
const BYTES_PER_SHARD: usize = (16 << 20) / SHARDS;
/// What an ID costs beside its text: its slot in the map, and its allocation.
const BYTES_PER_ID: usize = 96;

/// Counts by ID, in bounded memory. Once it is full, it counts only the IDs that it has. Popular
/// ones come early, so it is mostly the one-off accesses that go uncounted.
#[derive(Default)]
pub struct Unlisted([Mutex<Shard>; SHARDS]);

#[derive(Default)]
struct Shard {
    counts: HashMap<String, Usage>,
    bytes: usize,
}

impl Unlisted {
    /// A count stops at its maximum.
    pub fn count(&self, id: &str, usage: Usage) {
        let mut shard = lock(&self.0[hash_id(id.as_bytes()) as usize % SHARDS]);
        if let Some(count) = shard.counts.get_mut(id) {
            *count += usage;
        } else if shard.bytes < BYTES_PER_SHARD && usage.queries > 0 {
            shard.bytes += id.len() + BYTES_PER_ID;
            shard.counts.insert(id.to_owned(), usage);
        }
    }

    /// Takes what was counted since the last call, in order of ID.
    pub fn take(&self) -> Vec<(String, Usage)> {
        let shards = self.0.iter().map(|shard| std::mem::take(&mut *lock(shard)));
        let mut taken: Vec<_> = shards.flat_map(|shard| shard.counts).collect();
        taken.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        taken
    }
}

fn lock(shard: &Mutex<Shard>) -> MutexGuard<'_, Shard> {
    shard.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_buffer_takes_no_new_id_and_still_counts_those_it_has() {
        let unlisted = Unlisted::default();
        for number in 0..40_000 {
            unlisted.count("hot", 1.into());
            unlisted.count(&format!("{number:01000}"), 1.into());
        }
        let taken = unlisted.take();
        assert_eq!(taken.last(), Some(&("hot".to_owned(), 40_000.into())));
        assert!((14_000..16_000).contains(&taken.len()), "{}", taken.len());
        assert_eq!(unlisted.take(), []);
    }
}
