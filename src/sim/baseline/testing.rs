//! Measures a scheme on its own.

use super::{Chunk, Scheme, rehash};
use crate::sim::setup::Worker;

pub const CHUNKS: usize = 10_000;

pub fn workers(count: usize) -> Vec<Worker> {
    (0..count).map(|number| Worker { number, weight: 1.0 }).collect()
}

pub fn chunks(copies: usize) -> Vec<Chunk> {
    let chunk = |number| Chunk { hash: rehash(number, 0), size: 1, copies, ..Chunk::default() };
    (0..CHUNKS as u64).map(chunk).collect()
}

/// The holders of each chunk.
pub fn place(scheme: &mut impl Scheme, workers: &[Worker], chunks: &[Chunk]) -> Vec<Vec<usize>> {
    scheme.set_workers(workers);
    scheme.review(chunks);
    let place = |chunk: &Chunk| {
        let mut holders = Vec::new();
        scheme.place(chunk, &mut holders);
        holders.sort_unstable();
        holders.dedup();
        assert_eq!(holders.len(), chunk.copies);
        holders
    };
    chunks.iter().map(place).collect()
}

/// The sum of `amount` over each worker's chunks, by worker number.
pub fn totals(placement: &[Vec<usize>], amount: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut totals = vec![0.0; placement.iter().flatten().max().unwrap() + 1];
    for (chunk, holders) in placement.iter().enumerate() {
        holders.iter().for_each(|&worker| totals[worker] += amount(chunk));
    }
    totals
}

pub fn peak_over_mean(totals: &[f64]) -> f64 {
    totals.iter().copied().fold(0.0, f64::max) * totals.len() as f64 / totals.iter().sum::<f64>()
}

/// The fullest worker's chunks over the mean, at one copy each.
pub fn spread(mut scheme: impl Scheme, count: usize) -> f64 {
    peak_over_mean(&totals(&place(&mut scheme, &workers(count), &chunks(1)), |_| 1.0))
}

/// The old and the new owner of each chunk that a change of the fleet moves.
pub fn moves(mut scheme: impl Scheme, before: &[Worker], after: &[Worker]) -> Vec<(usize, usize)> {
    let before = place(&mut scheme, before, &chunks(1));
    let after = place(&mut scheme, after, &chunks(1));
    before.iter().zip(after).map(|(old, new)| (old[0], new[0])).filter(|(a, b)| a != b).collect()
}

/// Asserts that an eleventh worker takes about its share, and that nothing else moves.
#[track_caller]
pub fn assert_a_join_is_minimal(scheme: impl Scheme) {
    let moves = moves(scheme, &workers(10), &workers(11));
    assert!(moves.iter().all(|&(_, to)| to == 10));
    assert!(moves.len().abs_diff(CHUNKS / 11) < CHUNKS / 50, "{}", moves.len());
}
