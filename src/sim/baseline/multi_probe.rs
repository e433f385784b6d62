//! Multi-probe consistent hashing (Appleton and O'Reilly, 2015): each worker has one point on the
//! ring, a chunk has several, and the worker that follows one of them most closely takes it.

use super::{Chunk, Ring, Scheme, Worker, hashes, rehash, take_distinct};

pub struct MultiProbe {
    ring: Ring,
    probes: u64,
}

impl MultiProbe {
    pub fn new(probes: usize) -> Self {
        // A ring gives every worker at least one point.
        Self { ring: Ring::new(0), probes: probes as u64 }
    }

    fn owner(&self, hash: u64) -> Option<usize> {
        let probes = (0..self.probes).map(|probe| rehash(hash, !probe));
        let successors = probes.filter_map(|probe| {
            let (position, worker) = self.ring.clockwise(probe).next()?;
            Some((position.wrapping_sub(probe), worker))
        });
        successors.min().map(|(_, worker)| worker)
    }
}

impl Scheme for MultiProbe {
    fn set_workers(&mut self, workers: &[Worker]) {
        self.ring.set_workers(workers);
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        take_distinct(hashes(chunk).filter_map(|hash| self.owner(hash)), chunk.copies, holders);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    /// With k probes the spread tends to k / (k - 1).
    #[test]
    fn the_spread_shrinks_as_probes_grow() {
        let [one, two, many] = [1, 2, 21].map(|probes| spread(MultiProbe::new(probes), 20));
        assert!(one > two && (1.4..2.4).contains(&two) && many < 1.2, "{one} {two} {many}");
    }

    #[test]
    fn a_join_moves_chunks_only_to_the_newcomer() {
        let moves = moves(MultiProbe::new(5), &workers(10), &workers(11));
        assert!(!moves.is_empty() && moves.iter().all(|&(_, to)| to == 10));
    }
}
