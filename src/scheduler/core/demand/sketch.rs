//! Counts accesses to any number of IDs in 8 MiB: a count-min sketch.
//!
//! An estimate is never too low. Periodic halving keeps IDs seen only once from saturating the counters.

use crate::routing::table::{Column, PAGE};

const PAGES: usize = 1 << 15;
const PROBES: u64 = 4;
/// Halving after this many additions keeps the estimate of an ID seen once in single digits.
const HALVING_PERIOD: usize = PAGES * PAGE / 2;

#[derive(Clone, Default)]
pub struct Sketch {
    counters: Column<u8>,
    /// Since the last halving.
    additions: usize,
    is_used: bool,
}

impl Sketch {
    /// Returns the ID's new count, which saturates at 255.
    pub fn add(&mut self, hash: u64, accesses: u64) -> u8 {
        if self.additions >= HALVING_PERIOD {
            self.halve();
        }
        (self.additions, self.is_used) = (self.additions + 1, true);
        let least = probes(hash).map(|at| *self.counters.get(at)).min().unwrap_or(0);
        let count = least.saturating_add(accesses.try_into().unwrap_or(u8::MAX));
        // Conservative update: raising only the lowest counters limits overestimates.
        for at in probes(hash) {
            if *self.counters.get(at) < count {
                *self.counters.get_mut(at) = count;
            }
        }
        count
    }

    pub fn halve(&mut self) {
        self.additions = 0;
        if !std::mem::take(&mut self.is_used) {
            return;
        }
        for page in 0..PAGES {
            if self.counters.page(page) != &[0; PAGE] {
                self.counters.page_mut(page).iter_mut().for_each(|count| *count /= 2);
                self.is_used = true;
            }
        }
    }
}

/// All probes fall on one table page, so that an addition looks up only one.
fn probes(hash: u64) -> impl Iterator<Item = usize> {
    let page = (hash >> 32) as usize % PAGES;
    (0..PROBES).map(move |probe| page * PAGE + usize::from((hash >> (8 * probe)) as u8) % PAGE)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_scan_neither_looks_hot_nor_hides_what_is() {
        let (mut sketch, mut rng) = (Sketch::default(), StdRng::seed_from_u64(1));
        // Table pages are independent, so this is what each sees of a scan of 33 million IDs.
        let (mut scanned, mut hot, period) = (0, 0, HALVING_PERIOD / PAGES);
        for step in 1..=8 * period {
            scanned = scanned.max(sketch.add(rng.random::<u32>().into(), 1));
            hot = sketch.add(7, u64::from(step % 4 == 0));
            if step % period == 0 {
                sketch.halve();
            }
        }
        assert!(scanned < 10 && hot > 50, "scanned {scanned}, hot {hot}");
    }
}
