//! Finds the copies to give up when hot chunks exceed the budget.
//!
//! That is O(chunks), so one scan finds enough for many epochs. The order stays valid because all
//! estimates decay alike.

use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

use super::{needs::Needs, popularity::Heat};
use crate::{routing::table::ChunkIx, scheduler::core::policy::Bytes};

/// A chunk that can lose one copy, unless these fields are out of date.
#[derive(Clone, Copy, PartialEq)]
pub struct Donor {
    pub chunk: ChunkIx,
    pub hash: u64,
    pub target: u16,
    pub heat: Heat,
}

/// Sorted by load per byte, lowest first. A clone is cheap.
#[derive(Clone, Default)]
pub struct Donors {
    all: Arc<[Donor]>,
    taken: usize,
}

impl Donors {
    /// Finds donors worth `bytes`. A chunk appears once for each copy above its need.
    pub fn find(needs: &Needs, bytes: Bytes) -> Self {
        let (mut coldest, mut found) = (BinaryHeap::<(_, ChunkIx, Bytes)>::new(), 0);
        for (chunk, entry) in needs.table.entries().filter(|(_, e)| e.in_catalog() && e.size > 0) {
            let load_per_byte = needs.popularity.of(chunk).load / entry.size as f64;
            for remaining in (1..needs.targets.of(chunk)).rev() {
                let load = load_per_byte / f64::from(remaining);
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
        let donor = |((_, Reverse(remaining), hash), chunk, _)| Donor {
            chunk,
            hash,
            target: remaining + 1,
            heat: needs.popularity.heat(chunk),
        };
        Self { all: coldest.into_sorted_vec().into_iter().map(donor).collect(), taken: 0 }
    }

    pub fn pop(&mut self) -> Option<Donor> {
        self.all.get(self.taken).copied().inspect(|_| self.taken += 1)
    }
}
