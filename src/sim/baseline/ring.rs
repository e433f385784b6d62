//! Consistent hashing (Karger and others, 1997): a chunk goes to the first distinct workers
//! clockwise from its hash. A worker has points on the ring in proportion to its weight.

use super::{Chunk, Scheme, Worker, rehash, take_distinct};
use crate::rendezvous::hash_id;

pub struct Ring {
    virtual_nodes: usize,
    /// Positions in order, each with its worker's number.
    points: Vec<(u64, usize)>,
}

impl Ring {
    /// `virtual_nodes` is the number of points for a weight of 1.
    pub fn new(virtual_nodes: usize) -> Self {
        Self { virtual_nodes, points: Vec::new() }
    }

    /// Once around the ring, from the first point at or after `hash`.
    pub fn clockwise(&self, hash: u64) -> impl Iterator<Item = (u64, usize)> {
        let (before, after) = self.points.split_at(self.points.partition_point(|p| p.0 < hash));
        after.iter().chain(before).copied()
    }
}

impl Scheme for Ring {
    fn set_workers(&mut self, workers: &[Worker]) {
        self.points.clear();
        for worker in workers {
            let hash = hash_id(worker.id().as_bytes());
            let points = (self.virtual_nodes as f64 * worker.weight).round().max(1.0) as u64;
            self.points.extend((0..points).map(|salt| (rehash(hash, salt), worker.number)));
        }
        self.points.sort_unstable();
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        take_distinct(self.clockwise(chunk.hash).map(|(_, worker)| worker), chunk.copies, holders);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    #[test]
    fn the_spread_shrinks_as_virtual_nodes_grow() {
        let [few, some, many] = [1, 16, 512].map(|nodes| spread(Ring::new(nodes), 20));
        assert!(few > 2.0 && few > some && some > many && many < 1.2, "{few} {some} {many}");
    }

    #[test]
    fn a_join_moves_only_the_newcomers_share() {
        assert_a_join_is_minimal(Ring::new(512));
    }

    #[test]
    fn shares_follow_weights() {
        let workers = [Worker { number: 0, weight: 1.0 }, Worker { number: 1, weight: 3.0 }];
        let held = totals(&place(&mut Ring::new(512), &workers, &chunks(1)), |_| 1.0);
        assert!((2.6..3.4).contains(&(held[1] / held[0])), "{held:?}");
    }
}
