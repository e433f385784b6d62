//! The score of a key and a worker.
//!
//! This is a frozen format: a change would move nearly every chunk of every fleet. It uses only
//! integer arithmetic and IEEE 754's exactly rounded operations, so every CPU agrees on it.

use xxhash_rust::xxh3::xxh3_64;

/// The hash of a chunk's or a worker's ID.
pub fn hash_id(id: &[u8]) -> u64 {
    xxh3_64(id)
}

/// How well a worker suits a key. The lowest ranks first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score {
    cost: u32,
    /// Breaks ties.
    worker_hash: u64,
}

impl Score {
    /// `weight` must be positive.
    pub fn new(key_hash: u64, worker_hash: u64, weight: f64) -> Self {
        let draw = draw(Halves::of_key(key_hash), Halves::of_worker(worker_hash));
        Self { cost: cost(draw, weight), worker_hash }
    }
}

/// A hash, split for [`draw`].
#[derive(Clone, Copy)]
pub(super) struct Halves {
    pub low: u32,
    pub high: u32,
}

impl Halves {
    // A key's high half is odd and a worker's even, so the multiplier in `draw` is always odd
    // and the product is uniform.
    pub fn of_key(hash: u64) -> Self {
        Self { low: hash as u32, high: (hash >> 32) as u32 | 1 }
    }

    pub fn of_worker(hash: u64) -> Self {
        Self { low: hash as u32, high: (hash >> 32) as u32 & !1 }
    }
}

/// A uniform number for the pair. One multiplication is enough because both inputs are hashes
/// already, and only the well-mixed high bits of the product decide a ranking.
#[inline]
pub(super) fn draw(key: Halves, worker: Halves) -> u32 {
    (key.low ^ worker.low).wrapping_mul(key.high ^ worker.high)
}

/// An exponential variate with rate `weight`, as the bits of an `f32`, which sort as the number
/// does. The least of such variates falls to each worker in proportion to its weight.
///
/// It never falls as `draw` rises, which is what lets a threshold on draws stand for one on costs.
#[inline]
pub(super) fn cost(draw: u32, weight: f64) -> u32 {
    let step = (draw >> STEP_BITS) as usize;
    let (from, to) = (i64::from(QUANTILES[step]), i64::from(QUANTILES[step + 1]));
    let variate = (from << STEP_BITS) + (to - from) * i64::from(draw & ((1 << STEP_BITS) - 1));
    ((variate as f64 / weight) as f32).to_bits()
}

/// The [`cost`] that a worker of weight 1 has on average.
pub(super) const MEAN_COST: f64 = QUANTILE_SCALE * (1u64 << STEP_BITS) as f64;

const STEPS: usize = 1024;
const STEP_BITS: u32 = u32::BITS - STEPS.ilog2();
const QUANTILE_SCALE: f64 = (1u64 << 24) as f64;

/// `round(-ln(1 - i / 1024) * 2^24)`. The last entry, which would be infinite, is the one before
/// plus `2 * 2^24`: that gives the last step the mean of the true tail.
static QUANTILES: [u32; STEPS + 1] = {
    let mut table = [0; STEPS + 1];
    let mut quantile = 0.0;
    let mut i = 1;
    while i < STEPS {
        quantile += ln_of_next_over((STEPS - i) as f64);
        table[i] = (quantile * QUANTILE_SCALE + 0.5) as u32;
        i += 1;
    }
    table[STEPS] = table[STEPS - 1] + 2 * QUANTILE_SCALE as u32;
    table
};

/// `ln((n + 1) / n)`, by the series of `2 atanh(1 / (2n + 1))`, to the precision of an `f64`.
const fn ln_of_next_over(n: f64) -> f64 {
    let z = 1.0 / (2.0 * n + 1.0);
    let (mut sum, mut power, mut divisor) = (0.0, z, 1.0);
    while divisor < 40.0 {
        sum += power / divisor;
        power *= z * z;
        divisor += 2.0;
    }
    2.0 * sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quantiles_are_those_of_the_documented_formula() {
        for (i, &quantile) in QUANTILES[..STEPS].iter().enumerate() {
            let exact = -(1.0 - i as f64 / 1024.0).ln() * QUANTILE_SCALE;
            assert_eq!(f64::from(quantile), exact.round(), "entry {i}");
        }
    }

    /// The vectors come from a separate implementation of the documented format, in Python.
    #[test]
    fn the_score_matches_its_test_vectors() {
        let vectors = [
            ("blocks/0000000000", "worker-1", 1.0, 0x09c4cc8e, 0x541f5c3d),
            ("blocks/0000000000", "worker-2", 1.0, 0xffcb0abf, 0x57e8d95d),
            ("blocks/0000000001", "worker-1", 2.5, 0x4c36c343, 0x5510c1b6),
            ("données/é.parquet", "eu-west-1a/7", 0.001, 0xb0e52204, 0x5b92cce7),
            ("x", "w", 1000.0, 0x195da2b8, 0x4fdad38a),
        ];
        for (key, worker, weight, expected_draw, expected_cost) in vectors {
            let (key, worker) = (hash_id(key.as_bytes()), hash_id(worker.as_bytes()));
            assert_eq!(draw(Halves::of_key(key), Halves::of_worker(worker)), expected_draw);
            assert_eq!(Score::new(key, worker, weight).cost, expected_cost);
        }
    }
}
