//! Which blocks of a stripe are on the disk.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
};

use super::block_file::BLOCK_BYTES;
use crate::api::stripe::STRIPE_BYTES;

const WORDS: usize = (STRIPE_BYTES / BLOCK_BYTES / 64) as usize;

/// A bit for each. Blocks are only ever added. Positions are those in the object.
#[derive(Debug, Default)]
pub struct Blocks([AtomicU64; WORDS]);

impl Blocks {
    /// `part` starts with a block, and ends with one or with the object.
    pub fn insert(&self, part: Range<u64>) {
        for position in part.step_by(BLOCK_BYTES as usize) {
            let (word, bit) = self.bit_at(position);
            word.fetch_or(bit, Ordering::Release);
        }
    }

    pub fn contains(&self, position: u64) -> bool {
        let (word, bit) = self.bit_at(position);
        word.load(Ordering::Acquire) & bit != 0
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.load(Ordering::Acquire).count_ones())).sum()
    }

    /// The first position of `part` whose block `is_present`, or isn't. Its end if there is none.
    pub fn find(&self, part: Range<u64>, is_present: bool) -> u64 {
        let blocks =
            (part.start - part.start % BLOCK_BYTES..part.end).step_by(BLOCK_BYTES as usize);
        let mut found = blocks.filter(|&position| self.contains(position) == is_present);
        found.next().map_or(part.end, |position| position.max(part.start))
    }

    fn bit_at(&self, position: u64) -> (&AtomicU64, u64) {
        let block = position % STRIPE_BYTES / BLOCK_BYTES;
        (&self.0[block as usize / 64], 1 << (block % 64))
    }
}
