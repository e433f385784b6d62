//! An inventory that is still arriving.

use std::collections::BTreeSet;

use crate::{
    routing::table::{ChunkIx, Sums},
    scheduler::core::{
        catalog::Catalog,
        policy::{Config, Rejection},
    },
};

#[derive(Default)]
pub struct PartialInventory {
    stage: Stage,
    /// The entries so far, spares included.
    entries: usize,
    /// The fetches resumed from an earlier stream, in index order.
    pub resumed: Vec<ChunkIx>,
}

#[derive(Default)]
enum Stage {
    #[default]
    Begun,
    /// With the chunks listed so far.
    ListingAll(Vec<ChunkIx>),
    /// The worker waits to hear which buckets differ.
    Comparing(Sums),
    ListingSome {
        sums: Sums,
        /// By bucket, what is on record for the worker, and neither vouched for nor listed yet.
        doubted: BTreeSet<(u32, ChunkIx)>,
    },
}

impl PartialInventory {
    pub fn resuming(resumed: Vec<ChunkIx>) -> Self {
        Self { resumed, ..Self::default() }
    }

    pub fn take_sums(&mut self, sums: Sums) -> Result<(), Rejection> {
        if !matches!(self.stage, Stage::Begun) {
            return Err(Rejection::OutOfOrder(
                "inventory_sums may come only once, and before any page",
            ));
        }
        self.stage = Stage::Comparing(sums);
        Ok(())
    }

    pub fn sums_to_compare(&self) -> Option<&Sums> {
        if let Stage::Comparing(sums) = &self.stage { Some(sums) } else { None }
    }

    /// Records that the sums vouch for `entries` entries, and not for `doubted`.
    pub fn end_comparison(
        &mut self,
        catalog: &Catalog,
        sums: Sums,
        entries: usize,
        doubted: Vec<ChunkIx>,
    ) {
        let doubted = doubted.into_iter().filter(|it| self.resumed.binary_search(it).is_err());
        let doubted = doubted.map(|it| (sums.bucket(catalog.entry(it).hash), it)).collect();
        (self.entries, self.stage) = (entries, Stage::ListingSome { sums, doubted });
    }

    pub fn count_page(&mut self, entries: usize, config: &Config) -> Result<(), Rejection> {
        match self.stage {
            Stage::Begun => self.stage = Stage::ListingAll(Vec::new()),
            Stage::Comparing(_) => {
                return Err(Rejection::OutOfOrder("inventory came before its sums were answered"));
            }
            Stage::ListingAll(_) | Stage::ListingSome { .. } => {}
        }
        self.entries += entries;
        let (what, limit) = ("chunks in one inventory", config.max_inventory);
        if self.entries > limit {
            return Err(Rejection::Limit { what, setting: "max_inventory", limit });
        }
        Ok(())
    }

    pub fn add<'a>(&mut self, catalog: &Catalog, chunks: impl Iterator<Item = &'a ChunkIx>) {
        match &mut self.stage {
            Stage::ListingAll(listed) => listed.extend(chunks),
            Stage::ListingSome { sums, doubted } => {
                for &chunk in chunks {
                    doubted.remove(&(sums.bucket(catalog.entry(chunk).hash), chunk));
                }
            }
            Stage::Begun | Stage::Comparing(_) => {}
        }
    }

    /// All that the worker holds or is fetching, in index order. `None` if it sent sums.
    pub fn into_listed(self) -> Option<Vec<ChunkIx>> {
        let Stage::ListingAll(mut listed) = self.stage else { return None };
        listed.extend(self.resumed);
        listed.sort_unstable();
        listed.dedup();
        Some(listed)
    }

    /// The recorded chunks that the worker omitted from the buckets below `bucket`.
    pub fn take_missing(&mut self, catalog: &Catalog, bucket: u32) -> Vec<ChunkIx> {
        let Stage::ListingSome { sums, doubted } = &mut self.stage else { return Vec::new() };
        let rest = doubted.split_off(&(bucket, ChunkIx(0)));
        // The index may have been reused for another ID.
        let is_same = |&(bucket, chunk): &_| sums.bucket(catalog.entry(chunk).hash) == bucket;
        std::mem::replace(doubted, rest).into_iter().filter(is_same).map(|it| it.1).collect()
    }
}
