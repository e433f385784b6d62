//! The IDs that the scheduler knows, what each stands for, and why it knows them.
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

/// One chunk's entry has changed.
#[derive(Clone, Copy)]
pub struct Change {
    pub chunk: ChunkIx,
    pub before: Entry,
    pub after: Entry,
    /// The copies so far can't be trusted to be what the ID now stands for.
    pub outdates_copies: bool,
}

/// The chunks for what a worker holds.
pub struct Held<'a> {
    /// Those of which it has a true copy, by what the catalog knew already.
    pub matching: Vec<ChunkIx>,
    /// The rest, with what it has under their IDs.
    pub others: Vec<(ChunkIx, Content<'a>)>,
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

    /// All that is known of the chunk's bytes, which is what a fetch asks for.
    #[inline]
    pub fn content(&self, chunk: ChunkIx) -> Content<'_> {
        self.table.content(chunk)
    }

    /// The chunk as operators have given it, without what has been learned from its copies.
    pub fn chunk(&self, chunk: ChunkIx) -> Chunk {
        self.given(chunk).to_chunk(self.id(chunk))
    }

    #[inline]
    pub fn generation(&self, chunk: ChunkIx) -> u64 {
        self.table.note(chunk).generation
    }

    /// Whether what a worker holds is a copy of the chunk. The worker is known to have nothing
    /// outdated up to the generation `cleared`.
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

    /// Whether adding the chunk again, with content that agrees, would give it a digest or a
    /// version.
    pub fn would_gain(&self, chunk: ChunkIx, content: &Content) -> bool {
        let given = self.given(chunk);
        (content.digest.is_some() && given.digest.is_none())
            || (content.version.is_some() && content.version != given.version)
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

    /// Takes out of what a worker has `listed` the true copies that tell nothing new of their
    /// content, and returns their chunks. A list with a bad entry is left whole, for the error to
    /// say where that is.
    pub fn take_familiar(&self, listed: &mut Vec<Chunk>, cleared: u64) -> Vec<ChunkIx> {
        let Ok(contents) = Content::of_each("", listed) else { return Vec::new() };
        let mut found = self.find_each(listed, |chunk| &chunk.id);
        for (found, held) in found.iter_mut().zip(&contents) {
            *found = found.filter(|&chunk| {
                self.matches(chunk, held, cleared) && !held.says_more_than(&self.content(chunk))
            });
        }
        let mut is_unfamiliar = found.iter().map(Option::is_none);
        listed.retain(|_| is_unfamiliar.next() == Some(true));
        found.into_iter().flatten().collect()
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

    pub fn removals(&self) -> &Removals {
        &self.removals
    }

    pub fn drift(&self) -> &Drift {
        &self.drift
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

    pub fn has_on_demand_under(&self, prefix: &str) -> bool {
        self.config.policy.has_on_demand_under(prefix)
    }

    /// The changes that the other owners have yet to be given.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// Puts a chunk in the catalog proper. One that is there already is replaced by a later
    /// `generation`, and is otherwise only amended, which changes no entry.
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
            // A worker of the minimal protocol checks a digest that its fetch names, and nothing else.
            Listing::Catalog | Listing::Removed => {
                let was_checked = note.digest_origin == Origin::Added && old.digest.is_some();
                was_checked && (old.size, old.digest) == (content.size, content.digest)
            }
            _ if generation > 0 => old.is_proven_by(&content),
            _ => old.agrees_with(&content),
        };
        // The copies that stay are the first, so later ones are held to them.
        let first = keeps_copies.then(|| old.to_chunk(id));
        self.edit(chunk, Listing::Catalog, content, generation, !keeps_copies);
        if let Some(Ok(first)) = first.as_ref().map(Content::of) {
            self.learn(chunk, &first);
        }
    }

    /// Marks any ID as removed on purpose, so that workers drop what they hold of it.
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

    /// Outdates all that workers have of some on-demand objects, and of their stripes.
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
        purged.into_iter().for_each(|(chunk, generation)| self.unpin(chunk, generation));
    }

    /// Takes what a read has found out about the source. An on-demand object that is out of date
    /// loses its version, and with it its planned copies.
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
            Listing::OnDemand => self.unpin(chunk, self.generation(chunk)),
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

    /// The rewritten keys that the log has yet to be told of.
    pub fn take_unsaved(&mut self) -> Vec<String> {
        self.drift.take_unsaved()
    }

    pub fn end_epoch(&mut self, now: Time) {
        self.drift.expire(now);
    }

    /// Forgets which version an on-demand object stands for, so that it is measured again.
    pub fn unpin(&mut self, chunk: ChunkIx, generation: u64) {
        self.edit(chunk, Listing::Unsized, Content::default(), generation, true);
    }

    pub fn restore_removals(&mut self, stored: StoredRemovals) {
        self.removals.restore(stored);
    }

    /// Holds later copies of the chunk to the digest and the version of a true one.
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

    /// Finds what a worker has `listed`, which has nothing outdated up to the generation `cleared`.
    /// An ID that is new enters as an on-demand object or as an orphan.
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

    /// The chunk that a reservation claims, entered if need be. `None` if it can't be claimed.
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
            // The log doesn't say when an object was forgotten, and with it a size that may have
            // been wrong. So until there is a copy, the latest claim decides.
            _ => Some(self.enter_object(id, size.map(Content::sized))),
        }
    }

    /// Enters an on-demand object that it doesn't know, or gives one that it knows another size.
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

    /// Pins an object whose size wasn't known to `content`. Any other chunk stays as it is.
    pub fn set_size(&mut self, chunk: ChunkIx, content: Content) {
        if self.entry(chunk).listing == Listing::Unsized {
            self.edit(chunk, Listing::OnDemand, content, self.generation(chunk), false);
        }
    }

    /// Keeps the orphans for as long as their `bytes` are too large a share of those `on_disks`.
    pub fn weigh_orphans(&mut self, bytes: Bytes, on_disks: Bytes, now: Time) {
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

    /// Objects aren't stored, so one that has been purged is taken to have been purged last.
    fn generation_of_object(&self, id: &str) -> u64 {
        let object = Stripe::parse(id).map_or(id, |stripe| stripe.object);
        match self.removals.may_include(object) {
            true => self.removals.latest_purge(),
            false => self.removals.latest_prefix_purge(),
        }
    }

    /// Takes over the digest and the version of `content`, as far as it has them.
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
