//! Consistent hashing with bounded loads (Mirrokni, Thorup and Zadimoghaddam, 2018): the ring, but
//! a copy passes the workers that have `1 + imbalance` times their share of the bytes.
//!
//! As in the paper, chunks are placed in a fixed order, so the result doesn't depend on history.

use super::{Chunk, Ring, Scheme, Worker, take_distinct};

pub struct BoundedRing {
    ring: Ring,
    imbalance: f64,
    workers: Vec<Worker>,
    /// By worker number, the bytes left under its bound.
    room: Vec<f64>,
    /// The bytes that the bounds were set for, unless the workers have changed since.
    total_bytes: Option<f64>,
    placed: u64,
    passed: u64,
}

impl BoundedRing {
    pub fn new(virtual_nodes: usize, imbalance: f64) -> Self {
        let (ring, workers, room) = (Ring::new(virtual_nodes), Vec::new(), Vec::new());
        Self { ring, imbalance, workers, room, total_bytes: None, placed: 0, passed: 0 }
    }
}

impl Scheme for BoundedRing {
    fn set_workers(&mut self, workers: &[Worker]) {
        self.ring.set_workers(workers);
        self.workers = workers.to_vec();
        self.room = vec![0.0; workers.iter().map(|worker| worker.number + 1).max().unwrap_or(0)];
        self.total_bytes = None;
    }

    fn review(&mut self, chunks: &[Chunk]) -> bool {
        let total: f64 = chunks.iter().map(|chunk| chunk.size as f64 * chunk.copies as f64).sum();
        if self.total_bytes.replace(total) == Some(total) {
            return false;
        }
        let total_weight: f64 = self.workers.iter().map(|worker| worker.weight).sum();
        for worker in &self.workers {
            self.room[worker.number] =
                (1.0 + self.imbalance) * total * worker.weight / total_weight;
        }
        (self.placed, self.passed) = (0, 0);
        true
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        let clockwise = || self.ring.clockwise(chunk.hash).map(|(_, worker)| worker);
        let with_room = clockwise().filter(|&worker| {
            self.passed += u64::from(self.room[worker] <= 0.0);
            self.room[worker] > 0.0
        });
        // The number of copies comes before the bound, if too few workers have room.
        let all = with_room.chain(std::iter::once_with(clockwise).flatten());
        take_distinct(all, chunk.copies, holders);
        holders.iter().for_each(|&worker| self.room[worker] -= chunk.size as f64);
        self.placed += chunk.copies as u64;
    }

    fn passed_per_placement(&self) -> Option<f64> {
        Some(self.passed as f64 / self.placed as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    #[test]
    fn no_worker_exceeds_the_bound_and_a_tighter_one_passes_more() {
        let passed = [0.01, 0.1, 0.5].map(|imbalance| {
            let mut scheme = BoundedRing::new(2, imbalance);
            let held = totals(&place(&mut scheme, &workers(30), &chunks(2)), |_| 1.0);
            let bound = ((1.0 + imbalance) * 2.0 * CHUNKS as f64 / 30.0).ceil();
            assert_eq!(held.into_iter().fold(0.0, f64::max), bound);
            scheme.passed_per_placement().unwrap()
        });
        assert!(passed[0] > passed[1] && passed[1] > passed[2] && passed[2] > 0.0, "{passed:?}");
    }
}
