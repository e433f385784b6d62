//! Keys that this gateway knows to have changed, whatever their datasets promise.

use std::{
    collections::HashMap,
    mem,
    sync::{PoisonError, RwLock},
    time::Duration,
};

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

/// At least the latest this many are told apart, and at most twice as many.
const KEPT: usize = 500_000;

#[derive(Default)]
pub struct Invalidations(RwLock<State>);

#[derive(Default)]
struct State {
    /// When each changed, by the hash of its key. The newer come first.
    generations: [HashMap<u64, Instant>; 2],
    /// When the latest of those changed that are no longer told apart. It holds for every key.
    forgotten: Option<Instant>,
}

impl Invalidations {
    pub fn add(&self, key: &str) {
        let mut state = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let State { generations: [newer, older], forgotten } = &mut *state;
        if newer.len() >= KEPT {
            *forgotten = mem::replace(older, mem::take(newer)).into_values().max().max(*forgotten);
        }
        newer.insert(xxh3_64(key.as_bytes()), Instant::now());
    }

    /// How old a confirmation of `key` may be, if it must be newer than some change.
    pub fn max_age(&self, key: &str) -> Option<Duration> {
        let state = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let hash = xxh3_64(key.as_bytes());
        let changed = state.generations.iter().find_map(|generation| generation.get(&hash));
        changed.or(state.forgotten.as_ref()).map(Instant::elapsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_key_that_is_no_longer_told_apart_still_needs_a_newer_confirmation() {
        let (invalidations, second) = (Invalidations::default(), Duration::from_secs(1));
        invalidations.add("first");
        tokio::time::advance(second).await;
        assert_eq!(
            [invalidations.max_age("first"), invalidations.max_age("other")],
            [Some(second), None]
        );
        (0..2 * KEPT).for_each(|number| invalidations.add(&number.to_string()));
        assert!(invalidations.max_age("first").is_some_and(|max_age| max_age <= second));
    }
}
