//! The strategies that chunkherd is compared with.
//!
//! A [`Scheme`] says where a chunk belongs. [`Baseline`] does the rest for all of them: it keeps
//! the copies where the scheme says, counts what that takes, and routes the queries.

mod bounded_ring;
mod driver;
mod jump;
mod modulo;
mod multi_probe;
mod proportional;
mod rendezvous;
mod ring;
mod slots;
#[cfg(test)]
mod testing;
mod trie;

pub use bounded_ring::BoundedRing;
pub use driver::{Baseline, Copies};
pub use jump::Jump;
pub use modulo::Modulo;
pub use multi_probe::MultiProbe;
pub use rendezvous::Rendezvous;
pub use ring::Ring;
pub use slots::Slots;
pub use trie::Trie;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::setup::Worker;

#[derive(Clone, Copy, Debug, Default)]
pub struct Chunk {
    pub hash: u64,
    pub size: u64,
    /// From 1 to the number of workers.
    pub copies: usize,
    /// Accesses in the last epoch, and in all.
    pub recent: u64,
    pub all_time: u64,
}

pub trait Scheme: Send {
    /// There is at least one worker. A newcomer is last, and the last takes a leaver's position.
    fn set_workers(&mut self, workers: &[Worker]);

    /// Comes before each round of placements. True has every chunk placed again, in order.
    fn review(&mut self, _chunks: &[Chunk]) -> bool {
        false
    }

    /// Fills `holders`, which is empty, with the numbers of `chunk.copies` distinct workers.
    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>);

    fn passed_per_placement(&self) -> Option<f64> {
        None
    }
}

/// Another hash for each `salt`.
fn rehash(hash: u64, salt: u64) -> u64 {
    xxh3_64_with_seed(&hash.to_le_bytes(), salt)
}

/// The chunk's hash, then as many more as it takes to find distinct owners for its copies.
fn hashes(chunk: &Chunk) -> impl Iterator<Item = u64> {
    std::iter::once(chunk.hash).chain((1..).map(|salt| rehash(chunk.hash, salt)))
}

/// Takes workers that aren't among `holders` until there are `copies`.
fn take_distinct(workers: impl Iterator<Item = usize>, copies: usize, holders: &mut Vec<usize>) {
    for worker in workers {
        if !holders.contains(&worker) {
            holders.push(worker);
        }
        if holders.len() == copies {
            return;
        }
    }
}
