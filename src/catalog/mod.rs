//! The IDs that the scheduler knows, what each stands for, and why it knows them.
//!
//! Besides the catalog proper there are orphans, removed chunks that workers may still have, and
//! the on-demand objects that are hot or reserved. Every edit returns a [`Change`], which the other
//! owners must follow before they read the catalog again.

mod chunk_map;
mod chunk_set;
mod facts;
mod orphans;

use std::sync::Arc;

use self::orphans::Orphans;
pub use self::{
    chunk_map::ChunkMap,
    chunk_set::ChunkSet,
    facts::{Facts, MAX_CHUNK_BYTES},
};
use crate::{
    api::Chunk,
    policy::{Bytes, Config, Dataset, PoolIx, Time},
    table::{ChunkIx, DatasetIx, Entry, Listing, RUN, Table},
};

/// One chunk's entry has changed.
#[must_use]
#[derive(Clone, Copy)]
pub struct Change {
    pub chunk: ChunkIx,
    pub before: Entry,
    pub after: Entry,
    /// What the ID stood for until now, if its copies can't be trusted to be the new content.
    pub replaced: Option<Facts>,
}

/// Some chunks, and the size of one copy of each.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub chunks: u64,
    pub bytes: Bytes,
}

/// A clone is a cheap snapshot.
#[derive(Clone)]
pub struct Catalog {
    config: Arc<Config>,
    table: Table,
    /// Both by dataset.
    pools: Vec<PoolIx>,
    totals: Vec<Totals>,
    objects: ChunkSet,
    /// Of the on-demand objects whose size is known.
    object_totals: Totals,
    removed: ChunkSet,
    orphans: Orphans,
}

impl Catalog {
    pub fn new(config: Arc<Config>) -> Self {
        let (pools, (table, objects, object_totals, removed, orphans)) =
            (config.policy.pools(), Default::default());
        let totals = vec![Totals::default(); pools.len()];
        Self { config, table, pools, totals, objects, object_totals, removed, orphans }
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub fn entry(&self, chunk: ChunkIx) -> &Entry {
        self.table.entry(chunk)
    }

    pub fn id(&self, chunk: ChunkIx) -> &str {
        self.table.id(chunk)
    }

    pub fn facts(&self, chunk: ChunkIx) -> Facts {
        Facts { size: self.entry(chunk).size, digest: self.table.note(chunk).try_into().ok() }
    }

    /// The chunk as the wire contract gives it.
    pub fn chunk(&self, chunk: ChunkIx) -> Chunk {
        self.facts(chunk).to_chunk(self.id(chunk))
    }

    /// Whether something on a worker's disk with these facts is a copy of the chunk.
    pub fn matches(&self, chunk: ChunkIx, facts: &Facts) -> bool {
        match self.entry(chunk).listing {
            // Its facts are only its first holder's word, and must not hide another's digest.
            Listing::Orphan => self.facts(chunk) == *facts,
            _ => self.facts(chunk).agrees_with(facts),
        }
    }

    /// Finds an ID only if it is in the catalog proper.
    pub fn find_listed(&self, id: &str) -> Option<ChunkIx> {
        self.table.find(id).filter(|&chunk| self.entry(chunk).in_catalog())
    }

    /// Finds the ID of each item, far quicker than one after another.
    pub fn find_each<T>(&self, items: &[T], id: impl Fn(&T) -> &str) -> Vec<Option<ChunkIx>> {
        let mut found = Vec::with_capacity(items.len());
        for run in items.chunks(RUN) {
            self.table.preload_ids(run.iter().map(&id));
            found.extend(run.iter().map(|item| self.table.find(id(item))));
        }
        found
    }

    /// The chunks of the catalog proper.
    pub fn listed(&self) -> impl Iterator<Item = (ChunkIx, &Entry)> {
        self.table.entries().filter(|(_, entry)| entry.in_catalog())
    }

    /// Of the catalog proper, by dataset.
    pub fn totals(&self) -> &[Totals] {
        &self.totals
    }

    pub fn total(&self) -> Totals {
        let (chunks, bytes) =
            (self.totals.iter().map(|t| t.chunks), self.totals.iter().map(|t| t.bytes));
        Totals { chunks: chunks.sum(), bytes: bytes.sum() }
    }

    /// The on-demand objects that it knows.
    pub fn objects(&self) -> &ChunkSet {
        &self.objects
    }

    pub fn mean_object_size(&self) -> Option<u64> {
        let Totals { chunks, bytes } = self.object_totals;
        bytes.checked_div(chunks.into()).map(|size| size as u64)
    }

    pub fn removed(&self) -> &ChunkSet {
        &self.removed
    }

    pub fn orphans(&self) -> &ChunkSet {
        &self.orphans.chunks
    }

    /// Whether the orphans are too many to be dropped without an operator's word.
    pub fn keeps_orphans(&self) -> bool {
        self.orphans.brake.is_engaged()
    }

    pub fn next_orphan_sweep(&self) -> Option<Time> {
        self.orphans.next_sweep(self.config.orphan_grace)
    }

    #[inline]
    pub fn pool(&self, dataset: DatasetIx) -> PoolIx {
        self.pools[dataset.index()]
    }

    /// Each pool once, in order.
    pub fn pools(&self) -> impl Iterator<Item = PoolIx> + use<> {
        let firsts = self.pools.clone().into_iter().enumerate();
        firsts.filter_map(|(dataset, pool)| (pool.index() == dataset).then_some(pool))
    }

    pub fn dataset_of(&self, id: &str) -> &Dataset {
        self.config.policy.dataset(self.config.policy.dataset_of(id))
    }

    /// Puts a chunk in the catalog proper, unless its ID is there already.
    pub fn add(&mut self, id: &str, facts: Facts) -> Option<Change> {
        let Some(chunk) = self.table.find(id) else {
            return Some(self.insert(id, Listing::Catalog, facts));
        };
        let (old, listing) = (self.facts(chunk), self.entry(chunk).listing);
        // The copies of a removed chunk that had no digest were never checked against one.
        let is_unchecked = listing == Listing::Removed && old.digest.is_none();
        let is_same = old.agrees_with(&facts) && !(is_unchecked && facts.digest.is_some());
        let replaced = (!is_same).then_some(old);
        (listing != Listing::Catalog)
            .then(|| Change { replaced, ..self.edit(chunk, Listing::Catalog, facts) })
    }

    /// Marks any ID as removed on purpose, so that workers drop what they hold of it.
    pub fn remove(&mut self, id: &str) -> Change {
        match self.table.find(id) {
            Some(chunk) => self.relist(chunk, Listing::Removed),
            None => self.insert(id, Listing::Removed, Facts::default()),
        }
    }

    /// The chunks for what a worker holds. An ID that is new enters as an on-demand object or as
    /// an orphan.
    pub fn enter_held(
        &mut self,
        held: &[Chunk],
        facts: &[Facts],
        now: Time,
    ) -> (Vec<ChunkIx>, Vec<Change>) {
        let (mut chunks, mut changes) = (Vec::with_capacity(held.len()), Vec::new());
        for (run, facts) in held.chunks(RUN).zip(facts.chunks(RUN)) {
            self.table.preload_ids(run.iter().map(|chunk| &chunk.id));
            for (Chunk { id, .. }, &facts) in run.iter().zip(facts) {
                if let Some(chunk) = self.table.find(id) {
                    changes.extend(self.set_size(chunk, facts));
                    chunks.push(chunk);
                    continue;
                }
                let listing =
                    if self.dataset_of(id).on_demand { Listing::OnDemand } else { Listing::Orphan };
                let chunk = changes.push_mut(self.insert(id, listing, facts)).chunk;
                if listing == Listing::Orphan {
                    self.orphans.start_grace(chunk, now);
                }
                chunks.push(chunk);
            }
        }
        (chunks, changes)
    }

    /// The chunk that a reservation claims, entered if need be. `None` if it can't be claimed.
    pub fn enter_claimed(
        &mut self,
        id: &str,
        size: Option<u64>,
        has_copies: impl Fn(ChunkIx) -> bool,
    ) -> Option<(ChunkIx, Option<Change>)> {
        match self.table.find(id).map(|chunk| (chunk, self.entry(chunk).listing)) {
            Some((_, Listing::Removed | Listing::Orphan)) => None,
            None if !self.dataset_of(id).on_demand => None,
            Some((chunk, listing)) if listing == Listing::Catalog || has_copies(chunk) => {
                Some((chunk, None))
            }
            // The log doesn't say when an object was forgotten, and with it a size that may have
            // been wrong. So until there is a copy, the latest claim decides.
            _ => {
                let change = self.enter_object(id, size.map(|size| Facts { size, digest: None }));
                Some((change.chunk, Some(change)))
            }
        }
    }

    /// Enters an on-demand object that it doesn't know, or gives one that it knows another size.
    pub fn enter_object(&mut self, id: &str, facts: Option<Facts>) -> Change {
        let listing = if facts.is_some() { Listing::OnDemand } else { Listing::Unsized };
        match self.table.find(id) {
            Some(chunk) => self.edit(chunk, listing, facts.unwrap_or_default()),
            None => self.insert(id, listing, facts.unwrap_or_default()),
        }
    }

    /// Completes an object whose size wasn't known. Any other chunk stays as it is.
    pub fn set_size(&mut self, chunk: ChunkIx, facts: Facts) -> Option<Change> {
        let is_unsized = self.entry(chunk).listing == Listing::Unsized;
        is_unsized.then(|| self.edit(chunk, Listing::OnDemand, facts))
    }

    /// Removes the orphans whose grace period is over, unless their `bytes` are too large a share
    /// of those `on_disks`.
    pub fn expire_orphans(
        &mut self,
        bytes: Bytes,
        on_disks: Bytes,
        is_warming: bool,
        now: Time,
    ) -> Vec<Change> {
        self.orphans.brake.set(bytes as f64 > self.config.outage_share * on_disks as f64, now);
        let expired = (!is_warming).then(|| self.orphans.sweep(self.config.orphan_grace, now));
        expired.into_iter().flatten().map(|chunk| self.relist(chunk, Listing::Removed)).collect()
    }

    /// Frees the index of a chunk that nothing refers to any more.
    pub fn forget(&mut self, chunk: ChunkIx) -> Change {
        let change = self.relist(chunk, Listing::Vacant);
        self.table.forget(chunk);
        change
    }

    fn insert(&mut self, id: &str, listing: Listing, facts: Facts) -> Change {
        let chunk = self.table.insert(id);
        self.table.entry_mut(chunk).dataset = self.config.policy.dataset_of(id);
        self.edit(chunk, listing, facts)
    }

    fn relist(&mut self, chunk: ChunkIx, listing: Listing) -> Change {
        self.edit(chunk, listing, self.facts(chunk))
    }

    fn edit(&mut self, chunk: ChunkIx, listing: Listing, facts: Facts) -> Change {
        self.table.set_note(chunk, facts.digest.as_ref().map_or(&[], |digest| digest));
        let entry = self.table.entry_mut(chunk);
        let before = *entry;
        (entry.listing, entry.size) = (listing, facts.size);
        let after = *entry;
        self.count(chunk, &before, -1);
        self.count(chunk, &after, 1);
        Change { chunk, before, after, replaced: None }
    }

    /// Adds the entry to the sets and sums of its listing, or with a `sign` of -1 takes it out.
    fn count(&mut self, chunk: ChunkIx, entry: &Entry, sign: i64) {
        let (set, totals) = match entry.listing {
            Listing::Vacant => (None, None),
            Listing::Catalog => (None, Some(&mut self.totals[entry.dataset.index()])),
            Listing::Removed => (Some(&mut self.removed), None),
            Listing::Orphan => (Some(&mut self.orphans.chunks), None),
            Listing::OnDemand => (Some(&mut self.objects), Some(&mut self.object_totals)),
            Listing::Unsized => (Some(&mut self.objects), None),
        };
        if let Some(set) = set {
            set.set(chunk, sign > 0);
        }
        if let Some(totals) = totals {
            totals.chunks = totals.chunks.wrapping_add_signed(sign);
            totals.bytes += Bytes::from(entry.size as i64 * sign);
        }
    }
}
