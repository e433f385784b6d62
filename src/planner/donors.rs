//! Finds the copies to give up when hot chunks need more than the reserve holds.
//!
//! That takes a scan of the catalog, so one scan lines up enough for many epochs. Its order keeps:
//! all estimates age alike, so a chunk that nobody has asked for since is still among the coldest.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{Bytes, Planner, demand::Heat};
use crate::table::ChunkIx;

/// Beyond what is wanted now, a scan lines up one in this many of the catalog's bytes.
const AHEAD: Bytes = 64;

/// A chunk that can do with one copy less, if it is still as it was found.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Donor {
    chunk: ChunkIx,
    hash: u64,
    target: u16,
    heat: Heat,
}

impl Planner {
    /// Lowers the counts of the coldest chunks until `bytes` are free. None goes below its need,
    /// at this `scale`.
    pub(super) fn reclaim(&mut self, mut bytes: Bytes, scale: f64) {
        let mut scanned = false;
        while bytes > 0 {
            match self.donors.pop() {
                Some(donor) => {
                    let entry = *self.table().entry(donor.chunk);
                    if entry.in_catalog() && donor == self.donor(donor.chunk, entry.target) {
                        self.retarget(donor.chunk, entry.target - 1);
                        bytes -= Bytes::from(entry.size);
                    }
                }
                None if scanned => return,
                None => {
                    self.donors =
                        self.find_donors(bytes + self.ledger.catalog_bytes() / AHEAD, scale);
                    scanned = true;
                }
            }
        }
    }

    fn donor(&self, chunk: ChunkIx, target: u16) -> Donor {
        Donor { chunk, hash: self.table().entry(chunk).hash, target, heat: self.demand.heat(chunk) }
    }

    /// As many as make up `bytes`, the coldest last. A chunk is named once for each copy.
    fn find_donors(&self, bytes: Bytes, scale: f64) -> Vec<Donor> {
        let mut needs = self.needs();
        needs.scale = scale;
        let (mut coldest, mut found) = (BinaryHeap::<(_, ChunkIx, Bytes)>::new(), 0);
        for (chunk, entry) in self.table().catalog().filter(|(_, entry)| entry.size > 0) {
            let accesses = self.demand.accesses(chunk);
            for remaining in (1..entry.target).rev() {
                let load = accesses / f64::from(remaining);
                let key = (load.to_bits(), Reverse(remaining), entry.hash);
                let is_colder = found < bytes || coldest.peek().is_some_and(|&(top, ..)| key < top);
                if !is_colder || remaining < needs.of(chunk) {
                    break;
                }
                coldest.push((key, chunk, Bytes::from(entry.size)));
                found += Bytes::from(entry.size);
                while let Some(&(.., size)) = coldest.peek().filter(|top| found - top.2 >= bytes) {
                    found -= size;
                    coldest.pop();
                }
            }
        }
        let donors = coldest.into_sorted_vec().into_iter().rev();
        donors
            .map(|((_, Reverse(remaining), _), chunk, _)| self.donor(chunk, remaining + 1))
            .collect()
    }
}
