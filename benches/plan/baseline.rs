//! Plain rendezvous hashing: one XXH3 of eight bytes per chunk and worker, and the best few kept.
//! It has no weights, zones or bounds, and stores nothing but its picks.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_64;

use crate::Case;

pub fn rank_all(case: Case) -> Duration {
    let hash = |id: String| xxh3_64(id.as_bytes());
    let chunks: Vec<_> = case.catalog(0..case.chunks).map(|chunk| hash(chunk.id)).collect();
    let workers: Vec<_> = (0..case.workers).map(|at| hash(case.hello(at).worker_id)).collect();
    let copies = usize::from(case.copies);
    let mut picks = vec![(0, 0); chunks.len() * copies];

    let started = Instant::now();
    picks.par_chunks_mut(copies).zip(&chunks).for_each(|(best, chunk)| {
        for (worker, worker_hash) in workers.iter().enumerate() {
            let score = xxh3_64(&(chunk ^ worker_hash).to_le_bytes());
            // `best` is sorted from the lowest score, so most workers cost one comparison.
            if score > best[0].0 {
                let place = best.partition_point(|&(other, _)| other < score) - 1;
                best.copy_within(1..=place, 0);
                best[place] = (score, worker as u16);
            }
        }
    });
    black_box(&picks);
    started.elapsed()
}
