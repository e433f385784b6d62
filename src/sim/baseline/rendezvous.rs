//! Plain weighted rendezvous hashing (Thaler and Ravishankar, 1998), with chunkherd's own score.

use super::{Chunk, Scheme, Worker};
use crate::rendezvous::{Candidate, Ranker, Ranking, Simd, hash_id};

pub struct Rendezvous {
    ranker: Ranker<usize>,
    ranking: Ranking,
}

impl Rendezvous {
    pub fn new(workers: &[Worker]) -> Self {
        let candidates = workers.iter().map(|worker| Candidate {
            tag: worker.number,
            hash: hash_id(worker.id().as_bytes()),
            weight: worker.weight,
        });
        Self { ranker: Ranker::new(candidates, Simd::best()), ranking: Ranking::default() }
    }

    /// The numbers of all workers, best first.
    pub fn rank(&mut self, hash: u64, expected: usize) -> impl Iterator<Item = usize> {
        self.ranker.rank(hash, expected, &mut self.ranking)
    }
}

impl Scheme for Rendezvous {
    fn set_workers(&mut self, workers: &[Worker]) {
        *self = Self::new(workers);
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        holders.extend(self.rank(chunk.hash, chunk.copies).take(chunk.copies));
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    #[test]
    fn a_join_moves_only_the_newcomers_share() {
        assert_a_join_is_minimal(Rendezvous::new(&[]));
    }
}
