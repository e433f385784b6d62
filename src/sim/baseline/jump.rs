//! Jump consistent hashing (Lamping and Veach, 2014).
//!
//! It can only lose its last bucket. When another worker leaves, the last takes over its bucket,
//! which moves twice the minimum.

use super::{Chunk, Scheme, Worker, hashes, take_distinct};

#[derive(Default)]
pub struct Jump(Vec<Worker>);

impl Scheme for Jump {
    fn set_workers(&mut self, workers: &[Worker]) {
        self.0 = workers.to_vec();
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        let owners = hashes(chunk).map(|hash| self.0[bucket(hash, self.0.len())].number);
        take_distinct(owners, chunk.copies, holders);
    }
}

/// Follows the key from bucket to bucket as the fleet grows, skipping the sizes at which it stays.
fn bucket(key: u64, buckets: usize) -> usize {
    let (mut state, mut current) = (key, 0);
    loop {
        state = state.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let stretch = (1u64 << 31) as f64 / ((state >> 33) + 1) as f64;
        match ((current + 1) as f64 * stretch) as usize {
            next if next < buckets => current = next,
            _ => return current,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    /// The expected values are the output of PyPI's `jump-consistent-hash` 3.6.0.
    #[test]
    fn it_agrees_with_the_jump_consistent_hash_package() {
        for (key, buckets, expected) in [
            (0, 1, 0),
            (1, 10, 6),
            (42, 57, 43),
            (256, 1024, 520),
            (0xdead_beef, 100, 87),
            (0x0123_4567_89ab_cdef, 65_535, 33_301),
            (u64::MAX, 1000, 313),
        ] {
            assert_eq!(bucket(key, buckets), expected, "{key}");
        }
    }

    #[test]
    fn a_join_moves_only_the_newcomers_share() {
        assert_a_join_is_minimal(Jump::default());
    }
}
