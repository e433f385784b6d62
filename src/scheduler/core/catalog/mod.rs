//! The IDs that the scheduler knows, with each one's content and listing.
//!
//! Besides the catalog proper there are orphans, removed chunks that workers may still have, and
//! the on-demand objects that are hot or reserved. Every edit records a [`Change`], which the other
//! owners must be given before they read the catalog again.

mod chunk_map;
mod chunk_set;
mod drift;
mod orphans;
mod removals;

use std::{collections::HashMap, sync::Arc};

use self::orphans::Orphans;
pub use self::{
    chunk_map::ChunkMap,
    chunk_set::ChunkSet,
    drift::{Drift, MAX_REWRITTEN},
    removals::{Purge, Removals, StoredRemovals},
};
use crate::{
    api::{
        Chunk, SourceChange, content::Content, dataset::first_match, id::check_id, stripe::Stripe,
    },
    routing::table::{ChunkIx, DatasetIx, Entry, Listing, Note, Origin, RUN, Table},
    scheduler::core::policy::{Bytes, Config, Dataset, PoolIx, Time},
};

#[derive(Clone, Copy)]
pub struct Change {
    pub chunk: ChunkIx,
    pub before: Entry,
    pub after: Entry,
    /// Existing copies may have the wrong content, and must be dropped.
    pub outdates_copies: bool,
}

/// A worker's listed IDs, resolved to chunks.
pub struct Held<'a> {
    /// The chunks whose listed content matches the catalog.
    pub matching: Vec<ChunkIx>,
    /// The rest, each with its listed content.
    pub others: Vec<(ChunkIx, Content<'a>)>,
}

/// A count of chunks, and the size of one copy of each.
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
    /// `pools` and `totals` are indexed by dataset.
    pools: Vec<PoolIx>,
    totals: Vec<Totals>,
    objects: ChunkSet,
    /// Covers only the objects whose size is known.
    object_totals: Totals,
    removed: ChunkSet,
    orphans: Orphans,
    removals: Removals,
    drift: Drift,
    changes: Vec<Change>,
}

impl Catalog {
    pub fn new(config: Arc<Config>) -> Self {
        let (pools, (table, objects, object_totals, removed, orphans, removals, drift)) =
            (config.policy.pools(), Default::default());
        let totals = vec![Totals::default(); pools.len()];
        Self {
            config,
            table,
            pools,
            totals,
            objects,
            object_totals,
            removed,
            orphans,
            removals,
            drift,
            changes: Vec::new(),
        }
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub fn entry(&self, chunk: ChunkIx) -> &Entry {
        self.table.entry(chunk)
    }

    pub fn id(&self, chunk: ChunkIx) -> String {
        self.table.id(chunk)
    }

    /// The chunk's size, digest and version, including what was learned from copies.
    #[inline]
    pub fn content(&self, chunk: ChunkIx) -> Content<'_> {
        self.table.content(chunk)
    }

    /// The chunk as it was added, without what was learned from copies.
    pub fn chunk(&self, chunk: ChunkIx) -> Chunk {
        self.given(chunk).to_chunk(self.id(chunk))
    }

    #[inline]
    pub fn generation(&self, chunk: ChunkIx) -> u64 {
        self.table.note(chunk).generation
    }

    /// Whether `held` is a valid copy of the chunk, on a worker whose cleared mark is `cleared`.
    pub fn matches(&self, chunk: ChunkIx, held: &Content, cleared: u64) -> bool {
        let content = self.content(chunk);
        match self.entry(chunk).listing {
            // An orphan's content comes from its first holder alone, so any difference counts.
            Listing::Orphan => content == *held,
            Listing::Unsized => false,
            _ if self.generation(chunk) > cleared => content.is_proven_by(held),
            _ => content.agrees_with(held),
        }
    }

    /// Whether adding the chunk again with `content` would give it a digest or a version.
    pub fn would_gain(&self, chunk: ChunkIx, content: &Content) -> bool {
        let given = self.given(chunk);
        (content.digest.is_some() && given.digest.is_none())
            || (content.version.is_some() && content.version != given.version)
    }

    /// Ignores orphans, removed chunks and on-demand objects.
    pub fn find_listed(&self, id: &str) -> Option<ChunkIx> {
        self.table.find(id).filter(|&chunk| self.entry(chunk).in_catalog())
    }

    /// A batched lookup, which prefetches to overlap cache misses.
    pub fn find_each<T>(&self, items: &[T], id: impl Fn(&T) -> &str) -> Vec<Option<ChunkIx>> {
        let mut found = Vec::with_capacity(items.len());
        for run in items.chunks(RUN) {
            self.table.preload_ids(run.iter().map(&id));
            found.extend(run.iter().map(|item| self.table.find(id(item))));
        }
        found
    }

    /// Removes from `listed` the valid copies that add no digest or version, and returns their chunks.
    /// If any entry is invalid, removes nothing, so that the error has the right position.
    pub fn take_known_copies(&self, listed: &mut Vec<Chunk>, cleared: u64) -> Vec<ChunkIx> {
        let Ok(contents) = Content::of_each("", listed) else { return Vec::new() };
        let mut found = self.find_each(listed, |chunk| &chunk.id);
        for (found, held) in found.iter_mut().zip(&contents) {
            *found = found.filter(|&chunk| {
                self.matches(chunk, held, cleared) && !held.says_more_than(&self.content(chunk))
            });
        }
        let mut is_unknown = found.iter().map(Option::is_none);
        listed.retain(|_| is_unknown.next() == Some(true));
        found.into_iter().flatten().collect()
    }

    pub fn listed(&self) -> impl Iterator<Item = (ChunkIx, &Entry)> {
        self.table.entries().filter(|(_, entry)| entry.in_catalog())
    }

    /// By dataset. Counts only catalog chunks.
    pub fn totals(&self) -> &[Totals] {
        &self.totals
    }

    pub fn total(&self) -> Totals {
        let (chunks, bytes) =
            (self.totals.iter().map(|t| t.chunks), self.totals.iter().map(|t| t.bytes));
        Totals { chunks: chunks.sum(), bytes: bytes.sum() }
    }

    /// The known on-demand objects.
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

    pub fn removals(&self) -> &Removals {
        &self.removals
    }

    pub fn drift(&self) -> &Drift {
        &self.drift
    }

    pub fn orphans(&self) -> &ChunkSet {
        &self.orphans.chunks
    }

    /// Whether the orphans are so many that only an operator may drop them.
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

    pub fn has_on_demand_under(&self, prefix: &str) -> bool {
        self.config.policy.has_on_demand_under(prefix)
    }

    /// The changes that have yet to be propagated.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// Adds a chunk. A later `generation` replaces an existing one. Otherwise that only gains a digest
    /// or a version, which records no [`Change`].
    pub fn add(&mut self, id: &str, content: Content, generation: u64) {
        self.removals.reach(generation);
        let Some(chunk) = self.table.find(id) else {
            self.insert(id, Listing::Catalog, content, generation);
            return;
        };
        let (old, note) = (self.content(chunk), self.table.note(chunk));
        let keeps_copies = match self.entry(chunk).listing {
            Listing::Catalog if generation <= note.generation => {
                return self.fill_in(chunk, &content, Origin::Completed);
            }
            // A minimal-protocol worker verifies only the digest that its fetch names.
            Listing::Catalog | Listing::Removed => {
                let was_checked = note.digest_origin == Origin::Added && old.digest.is_some();
                was_checked && (old.size, old.digest) == (content.size, content.digest)
            }
            _ if generation > 0 => old.is_proven_by(&content),
            _ => old.agrees_with(&content),
        };
        // Later copies must match the copies that are kept.
        let first = keeps_copies.then(|| old.to_chunk(id));
        self.edit(chunk, Listing::Catalog, content, generation, !keeps_copies);
        if let Some(Ok(first)) = first.as_ref().map(Content::of) {
            self.learn(chunk, &first);
        }
    }

    /// Marks the ID as removed, even if it is unknown, so that workers drop it.
    pub fn remove(&mut self, id: &str) {
        self.removals.insert(id);
        self.drift.forget_rewritten(id, |key| key == id);
        // An on-demand object can still be read through, so its copies must not wait out the drop delay.
        let outdates_copies = self.dataset_of(id).on_demand;
        match self.table.find(id) {
            Some(chunk) => self.relist(chunk, Listing::Removed, outdates_copies),
            None => _ = self.insert(id, Listing::Removed, Content::default(), 0),
        }
    }

    /// Invalidates every copy of some on-demand objects, and of their stripes.
    pub fn purge(&mut self, purges: Vec<Purge>) {
        if purges.is_empty() {
            return;
        }
        let by_id: HashMap<_, _> = purges.iter().map(|purge| (&*purge.id, purge)).collect();
        let by_prefix: Vec<_> = purges.iter().filter(|purge| purge.is_prefix).collect();
        let purged = self.objects.iter().filter_map(|chunk| {
            let id = self.id(chunk);
            let id = Stripe::parse(&id).map_or(&*id, |stripe| stripe.object);
            let covering = by_id.get(id).into_iter().chain(&by_prefix).filter(|it| it.covers(id));
            Some((chunk, covering.map(|purge| purge.generation).max()?))
        });
        let purged: Vec<_> = purged.collect();
        for purge in purges {
            self.drift.forget_rewritten(&purge.id, |key| purge.covers(key));
            self.removals.purge(purge);
        }
        purged.into_iter().for_each(|(chunk, generation)| self.forget_version(chunk, generation));
    }

    /// Records that a read found the source changed. An outdated on-demand object loses its version and
    /// its planned copies.
    pub fn observe_source_change(&mut self, found: &SourceChange, now: Time) {
        if !found.deleted {
            self.note_rewritten(&found.key);
        }
        let Some(outdated) = &found.outdated else { return };
        let (Some(chunk), Ok(content)) = (self.table.find(&outdated.id), Content::of(outdated))
        else {
            return;
        };
        match self.entry(chunk).listing {
            // The report may be older than a replacement.
            _ if !self.content(chunk).agrees_with(&content) => {}
            Listing::Catalog => self.drift.note_changed(chunk, now),
            Listing::OnDemand => self.forget_version(chunk, self.generation(chunk)),
            _ => {}
        }
    }

    /// Does nothing unless `key` matches a `write_once` pattern.
    pub fn note_rewritten(&mut self, key: &str) {
        if check_id("", key).is_ok() && first_match(&self.dataset_of(key).write_once, key).is_some()
        {
            self.drift.note_rewritten(key);
        }
    }

    /// The rewritten keys that are not in the log yet.
    pub fn take_unsaved(&mut self) -> Vec<String> {
        self.drift.take_unsaved()
    }

    pub fn end_epoch(&mut self, now: Time) {
        self.drift.expire(now);
    }

    /// Invalidates an on-demand object's version and copies, so that it is measured again.
    pub fn forget_version(&mut self, chunk: ChunkIx, generation: u64) {
        self.edit(chunk, Listing::Unsized, Content::default(), generation, true);
    }

    pub fn restore_removals(&mut self, stored: StoredRemovals) {
        self.removals.restore(stored);
    }

    /// Takes a missing digest or version from a valid copy. Later copies must match it.
    pub fn learn(&mut self, chunk: ChunkIx, copy: &Content) {
        let known = self.content(chunk);
        // A copy that doesn't name the chunk's version may have been fetched without regard to it.
        let is_credible = known.version.is_none() || known.version == copy.version;
        let version = copy.version.filter(|_| known.version.is_none());
        let digest = copy.digest.filter(|_| known.digest.is_none());
        if is_credible && self.entry(chunk).is_routed() {
            self.fill_in(chunk, &Content { digest, version, ..*copy }, Origin::Learned);
        }
    }

    /// Resolves the IDs that a worker has `listed`, given its `cleared` mark. Unknown IDs are inserted
    /// as on-demand objects or as orphans.
    pub fn enter_held<'a>(
        &mut self,
        listed: &[Chunk],
        contents: &[Content<'a>],
        cleared: u64,
        now: Time,
    ) -> Held<'a> {
        let mut held = Held { matching: Vec::with_capacity(listed.len()), others: Vec::new() };
        for (run, contents) in listed.chunks(RUN).zip(contents.chunks(RUN)) {
            self.table.preload_ids(run.iter().map(|chunk| &chunk.id));
            for (Chunk { id, .. }, &content) in run.iter().zip(contents) {
                match self.table.find(id) {
                    Some(chunk) if self.matches(chunk, &content, cleared) => {
                        self.learn(chunk, &content);
                        held.matching.push(chunk);
                    }
                    Some(chunk) => {
                        if self.generation(chunk) <= cleared {
                            self.set_size(chunk, content);
                        }
                        held.others.push((chunk, content));
                    }
                    None => {
                        held.others.push((self.enter_unknown(id, content, cleared, now), content))
                    }
                }
            }
        }
        held
    }

    /// Finds or inserts the chunk that a reservation claims. `None` if it can't be claimed.
    pub fn enter_claimed(
        &mut self,
        id: &str,
        size: Option<u64>,
        has_copies: impl Fn(ChunkIx) -> bool,
    ) -> Option<ChunkIx> {
        match self.table.find(id).map(|chunk| (chunk, self.entry(chunk).listing)) {
            Some((_, Listing::Removed | Listing::Orphan)) => None,
            None if !self.dataset_of(id).on_demand => None,
            Some((chunk, listing)) if listing == Listing::Catalog || has_copies(chunk) => {
                Some(chunk)
            }
            Some((chunk, Listing::OnDemand)) if size == Some(self.entry(chunk).size) => Some(chunk),
            // The log doesn't record that an object was forgotten, so its old size may be wrong. Until
            // there is a copy, the latest claim sets the size.
            _ => Some(self.enter_object(id, size.map(Content::sized))),
        }
    }

    /// Inserts an on-demand object, or overwrites its content.
    pub fn enter_object(&mut self, id: &str, content: Option<Content>) -> ChunkIx {
        let listing = if content.is_some() { Listing::OnDemand } else { Listing::Unsized };
        let content = content.unwrap_or_default();
        match self.table.find(id) {
            Some(chunk) => {
                self.edit(chunk, listing, content, self.generation(chunk), false);
                chunk
            }
            None => self.insert(id, listing, content, self.generation_of_object(id)),
        }
    }

    /// Sets the content of an object of unknown size. Does nothing to other chunks.
    pub fn set_size(&mut self, chunk: ChunkIx, content: Content) {
        if self.entry(chunk).listing == Listing::Unsized {
            self.edit(chunk, Listing::OnDemand, content, self.generation(chunk), false);
        }
    }

    /// Stops orphans from expiring while their `bytes` exceed `outage_share` of those `on_disks`.
    pub fn update_orphan_brake(&mut self, bytes: Bytes, on_disks: Bytes, now: Time) {
        self.orphans.brake.set(bytes as f64 > self.config.outage_share * on_disks as f64, now);
    }

    /// Removes the orphans whose grace period is over.
    pub fn expire_orphans(&mut self, now: Time) {
        for chunk in self.orphans.sweep(self.config.orphan_grace, now) {
            self.relist(chunk, Listing::Removed, false);
        }
    }

    /// Frees the index of a chunk that nothing refers to any more.
    pub fn forget(&mut self, chunk: ChunkIx) {
        self.relist(chunk, Listing::Vacant, false);
        self.table.forget(chunk);
    }

    fn enter_unknown(&mut self, id: &str, held: Content, cleared: u64, now: Time) -> ChunkIx {
        if self.dataset_of(id).on_demand {
            let is_trusted = self.generation_of_object(id) <= cleared;
            return self.enter_object(id, is_trusted.then_some(held));
        }
        let chunk = self.insert(id, Listing::Orphan, held, 0);
        self.orphans.start_grace(chunk, now);
        chunk
    }

    fn given(&self, chunk: ChunkIx) -> Content<'_> {
        let note = self.table.note(chunk);
        Content {
            size: self.entry(chunk).size,
            digest: note.digest.filter(|_| note.digest_origin != Origin::Learned),
            version: note.version.filter(|_| note.version_origin != Origin::Learned),
        }
    }

    /// Objects aren't stored, so any that may have been purged gets the latest purge's generation.
    fn generation_of_object(&self, id: &str) -> u64 {
        let object = Stripe::parse(id).map_or(id, |stripe| stripe.object);
        match self.removals.may_include(object) {
            true => self.removals.latest_purge(),
            false => self.removals.latest_prefix_purge(),
        }
    }

    fn fill_in(&mut self, chunk: ChunkIx, content: &Content, origin: Origin) {
        if self.would_gain(chunk, content) {
            let mut note = self.table.note(chunk);
            if content.digest.is_some() && self.given(chunk).digest.is_none() {
                (note.digest, note.digest_origin) = (content.digest, origin);
            }
            if content.version.is_some() {
                (note.version, note.version_origin) = (content.version, origin);
            }
            self.table.set_note(chunk, &note.encode());
        }
    }

    fn insert(&mut self, id: &str, listing: Listing, content: Content, generation: u64) -> ChunkIx {
        let chunk = self.table.insert(id);
        self.table.entry_mut(chunk).dataset = self.config.policy.dataset_of(id);
        self.edit(chunk, listing, content, generation, false);
        chunk
    }

    fn edit(
        &mut self,
        chunk: ChunkIx,
        listing: Listing,
        content: Content,
        generation: u64,
        outdates_copies: bool,
    ) {
        self.table.set_note(chunk, &Note::new(content, generation).encode());
        self.set_entry(chunk, listing, content.size, outdates_copies);
    }

    fn relist(&mut self, chunk: ChunkIx, listing: Listing, outdates_copies: bool) {
        self.set_entry(chunk, listing, self.entry(chunk).size, outdates_copies);
    }

    fn set_entry(&mut self, chunk: ChunkIx, listing: Listing, size: u64, outdates_copies: bool) {
        let entry = self.table.entry_mut(chunk);
        let before = *entry;
        (entry.listing, entry.size) = (listing, size);
        let after = *entry;
        self.count(chunk, &before, -1);
        self.count(chunk, &after, 1);
        self.drift.forget_changed(chunk);
        self.changes.push(Change { chunk, before, after, outdates_copies });
    }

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
