//! What the source itself last said of each object, in a listing or to a read.
//!
//! A copy that disagrees is stale, and a client that has just listed an object gets what it saw.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::source::Meta;

/// At least the latest this many are remembered, and at most twice as many.
const KEPT: usize = 200_000;

#[derive(Clone)]
pub enum Sighting {
    Present(Meta),
    Absent,
}

#[derive(Default)]
pub struct Sightings {
    hasher: RandomState,
    /// By the hash of the key, the newer first.
    generations: Mutex<[HashMap<u64, Sighting>; 2]>,
}

impl Sightings {
    pub fn note(&self, key: &str, sighting: Sighting) {
        let [newer, older] = &mut *self.lock();
        if newer.len() >= KEPT {
            *older = mem::take(newer);
        }
        newer.insert(self.hasher.hash_one(key), sighting);
    }

    pub fn of(&self, key: &str) -> Option<Sighting> {
        let hash = self.hasher.hash_one(key);
        self.lock().iter().find_map(|generation| generation.get(&hash)).cloned()
    }

    fn lock(&self) -> MutexGuard<'_, [HashMap<u64, Sighting>; 2]> {
        self.generations.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
