//! A bit trie with a worker at each leaf. A join splits a shallowest leaf, and a leave merges a
//! deepest pair, so no worker has more than twice another's share.

use std::collections::{BTreeMap, HashSet};

use super::{Chunk, Scheme, Worker, hashes, take_distinct};

const ROOT: u64 = 1;

/// The leaves and their workers. A node is a 1 followed by the bits of its path, so the shallowest
/// is the least and siblings differ in the last bit.
#[derive(Default)]
pub struct Trie(BTreeMap<u64, usize>);

impl Trie {
    fn join(&mut self, worker: usize) {
        match self.0.pop_first() {
            Some((leaf, owner)) => self.0.extend([(2 * leaf, owner), (2 * leaf + 1, worker)]),
            None => self.0.extend([(ROOT, worker)]),
        }
    }

    /// A leaver that isn't at the deepest level hands its leaf to a worker that is.
    fn leave(&mut self, worker: usize) -> Option<()> {
        let (&leaf, _) = self.0.iter().find(|&(_, &owner)| owner == worker)?;
        let (&last, _) = self.0.last_key_value()?;
        let merged = if leaf.ilog2() == last.ilog2() { leaf } else { last };
        let (freed, sibling) = (self.0.remove(&merged)?, self.0.remove(&(merged ^ 1))?);
        self.0.insert(merged / 2, sibling);
        if merged != leaf {
            self.0.insert(leaf, freed);
        }
        Some(())
    }

    fn owner(&self, hash: u64) -> Option<usize> {
        let path = 1 << 63 | hash >> 1;
        (0..64).rev().find_map(|below| self.0.get(&(path >> below)).copied())
    }
}

impl Scheme for Trie {
    fn set_workers(&mut self, workers: &[Worker]) {
        let before: Vec<_> = self.0.values().copied().collect();
        let known: HashSet<_> = before.iter().copied().collect();
        let staying: HashSet<_> = workers.iter().map(|worker| worker.number).collect();
        for worker in workers.iter().filter(|worker| !known.contains(&worker.number)) {
            self.join(worker.number);
        }
        for worker in before.into_iter().filter(|worker| !staying.contains(worker)) {
            self.leave(worker);
        }
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        take_distinct(hashes(chunk).filter_map(|hash| self.owner(hash)), chunk.copies, holders);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    #[test]
    fn it_is_even_only_at_a_power_of_two() {
        assert!(spread(Trie::default(), 8) < 1.1);
        assert!((1.75..2.0).contains(&spread(Trie::default(), 15)));
    }

    #[test]
    fn a_join_splits_one_leaf_and_a_leave_merges_it_again() {
        let split = moves(Trie::default(), &workers(8), &workers(9));
        assert!(split.iter().all(|&moved| moved == (split[0].0, 8)));
        assert!(split.len().abs_diff(CHUNKS / 16) < 80);
        let merged = moves(Trie::default(), &workers(9), &workers(8));
        assert!(merged.into_iter().map(|(from, to)| (to, from)).eq(split));
    }

    #[test]
    fn any_leave_keeps_the_leaves_a_partition_within_two_levels() {
        let (mut trie, mut workers) = (Trie::default(), workers(21));
        while !workers.is_empty() {
            trie.set_workers(&workers);
            let depths: Vec<_> = trie.0.keys().map(|leaf| leaf.ilog2() as i32).collect();
            assert_eq!(depths.iter().map(|&depth| 0.5f64.powi(depth)).sum::<f64>(), 1.0);
            assert!(depths.len() == workers.len() && depths[depths.len() - 1] - depths[0] <= 1);
            workers.swap_remove(7 % workers.len());
        }
    }
}
