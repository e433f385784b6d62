//! Ranks a fixed set of workers for many keys, scoring only the few that can come first.
//!
//! A cut-off on cost is, for each worker, a limit on its draw. The workers within their limits
//! are therefore exactly a prefix of the full ranking, and finding them takes one multiplication
//! and one comparison each.

use std::{collections::HashMap, sync::OnceLock};

use super::{
    score::{Halves, MEAN_COST, cost, draw},
    simd::{BLOCK, Block, SLACK, Simd},
};

/// How many workers pass each sieve, on average. After the last, all are scored.
const SIEVE_SIZES: [usize; 8] = [4, 8, 12, 20, 36, 64, 128, 512];
/// Beyond this many, the standard sort uses sorting networks itself.
const FEW: usize = 20;

/// A worker to be ranked. Rankings name it by `tag`.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<T> {
    pub tag: T,
    pub hash: u64,
    pub weight: f64,
}

/// Ranks its candidates in the order of their [`Score`](super::Score)s.
pub struct Ranker<T> {
    /// In order of hash, so that a position breaks ties as the score does.
    candidates: Vec<Candidate<T>>,
    sieves: [OnceLock<Vec<Block>>; SIEVE_SIZES.len()],
    simd: Simd,
}

/// Room for the work of [`Ranker::rank`], to be used again for the next key.
#[derive(Default)]
pub struct Ranking {
    positions: Vec<u32>,
    /// The cost in the high half and the position in the low one.
    ranked: Vec<u64>,
}

impl<T: Copy> Ranker<T> {
    pub fn new(candidates: impl IntoIterator<Item = Candidate<T>>, simd: Simd) -> Self {
        let mut candidates: Vec<_> = candidates.into_iter().collect();
        candidates.sort_by_key(|candidate| candidate.hash);
        Self { candidates, sieves: Default::default(), simd }
    }

    pub fn len(&self) -> usize {
        self.candidates.len()
    }

    /// Every candidate, best first. The work is done as the iterator advances, and is least when
    /// the caller takes about `expected` of them.
    pub fn rank<'a>(
        &'a self,
        key_hash: u64,
        expected: usize,
        ranking: &'a mut Ranking,
    ) -> impl Iterator<Item = T> + 'a {
        let key = Halves::of_key(key_hash);
        let mut sieve = sieve_for(expected);
        let mut taken = 0;
        ranking.ranked.clear();
        std::iter::from_fn(move || {
            while taken >= ranking.ranked.len() {
                if taken == self.len() {
                    return None;
                }
                ranking.ranked.clear();
                ranking
                    .ranked
                    .extend(self.sift(key, sieve, &mut ranking.positions).map(|(order, _)| order));
                sort(&mut ranking.ranked);
                sieve += 1;
            }
            taken += 1;
            Some(self.tag(ranking.ranked[taken - 1]))
        })
    }

    /// Some prefix of the ranking that usually has over `expected` candidates, in no order. Each
    /// comes with a number that sorts as its rank does.
    #[cfg(feature = "cli")]
    pub fn front<'a>(
        &'a self,
        key_hash: u64,
        expected: usize,
        ranking: &'a mut Ranking,
    ) -> impl Iterator<Item = (u64, T)> + 'a {
        self.sift(Halves::of_key(key_hash), sieve_for(expected), &mut ranking.positions)
    }

    /// The candidate that a number from [`front`](Self::front) stands for.
    pub fn tag(&self, order: u64) -> T {
        self.candidates[order as u32 as usize].tag
    }

    /// The candidates that pass a sieve, each as its number from [`front`](Self::front).
    #[inline]
    fn sift<'a>(
        &'a self,
        key: Halves,
        sieve: usize,
        positions: &'a mut Vec<u32>,
    ) -> impl Iterator<Item = (u64, T)> + 'a {
        let mut passed = self.len();
        match SIEVE_SIZES.get(sieve) {
            Some(&size) if size < self.len() => {
                let blocks = self.sieves[sieve].get_or_init(|| self.sieve(size));
                positions.resize(positions.len().max(blocks.len() * BLOCK + SLACK), 0);
                passed = self.simd.sift(key, blocks, positions);
                // The lanes that pad the last block pass on a draw of zero.
                while passed > 0 && positions[passed - 1] as usize >= self.len() {
                    passed -= 1;
                }
            }
            _ => {
                positions.clear();
                positions.extend(0..self.len() as u32);
            }
        }
        positions[..passed].iter().map(move |&position| {
            let candidate = &self.candidates[position as usize];
            let draw = draw(key, Halves::of_worker(candidate.hash));
            (u64::from(cost(draw, candidate.weight)) << 32 | u64::from(position), candidate.tag)
        })
    }

    fn sieve(&self, size: usize) -> Vec<Block> {
        let total_weight: f64 = self.candidates.iter().map(|candidate| candidate.weight).sum();
        let cut_off = ((size as f64 * MEAN_COST / total_weight) as f32).to_bits();
        let mut limits = HashMap::new();
        let empty = Block { low: [0; BLOCK], high: [0; BLOCK], limit: [0; BLOCK] };
        let mut blocks = vec![empty; self.len().div_ceil(BLOCK)];
        for (position, &Candidate { hash, weight, .. }) in self.candidates.iter().enumerate() {
            let (block, lane) = (&mut blocks[position / BLOCK], position % BLOCK);
            let halves = Halves::of_worker(hash);
            block.low[lane] = halves.low;
            block.high[lane] = halves.high;
            block.limit[lane] =
                *limits.entry(weight.to_bits()).or_insert_with(|| highest_draw(cut_off, weight));
        }
        blocks
    }
}

/// The highest draw that costs at most `cut_off`. A draw of zero always does.
fn highest_draw(cut_off: u32, weight: f64) -> u32 {
    (0..u32::BITS).rev().fold(0, |draw, bit| {
        let higher = draw | 1 << bit;
        if cost(higher, weight) <= cut_off { higher } else { draw }
    })
}

fn sieve_for(expected: usize) -> usize {
    SIEVE_SIZES.partition_point(|&size| size < expected + expected / 4 + 3)
}

/// Sorts a few values without a branch that depends on them. Scores are random, so an ordinary
/// sort mispredicts once for each.
fn sort(values: &mut [u64]) {
    if values.len() > FEW {
        return values.sort_unstable();
    }
    for next in 1..values.len() {
        let mut carried = values[next];
        for value in &mut values[..next] {
            (*value, carried) = (carried.min(*value), carried.max(*value));
        }
        values[next] = carried;
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::rendezvous::Score;

    #[test]
    fn every_path_ranks_as_sorting_all_scores_does() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut ranking = Ranking::default();
        for workers in [0, 1, 5, 63, 64, 65, 130, 700] {
            let weights = [1.0, 1.0, 2.5, 0.001, 1000.0];
            let kinds = rng.random_range(1..=weights.len());
            let mut candidates: Vec<_> = (0..workers)
                .map(|tag| Candidate { tag, hash: rng.random(), weight: weights[tag % kinds] })
                .collect();
            for simd in Simd::available() {
                candidates.shuffle(&mut rng);
                let ranker = Ranker::new(candidates.iter().copied(), simd);
                for expected in 0..40 {
                    let key = rng.random();
                    candidates.sort_by_cached_key(|c| Score::new(key, c.hash, c.weight));
                    let ranked = ranker.rank(key, expected, &mut ranking);
                    assert!(ranked.eq(candidates.iter().map(|c| c.tag)), "{}", simd.name());
                }
            }
        }
    }
}
