//! The owner of the inventory protocol, by which a worker that connects says what it holds.
//!
//! ```text
//! Hello -> pages that list everything ----------------------------> complete
//!       -> sums -> comparison -> pages of the buckets that differ -> complete
//! ```

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use rayon::prelude::*;

use super::{
    Account, Holdings,
    comparison::{Compared, Comparison, Vouched},
    inventory::PartialInventory,
    recalled::Recalled,
};
use crate::{
    api::{Chunk, Inventory, InventorySums, content::Content},
    routing::table::{ChunkCopy, ChunkIx, Intent, State, Sums, WorkerIx},
    scheduler::core::{
        catalog::{Catalog, Change, Held},
        fleet::{self, Fleet, Worker},
        policy::{Config, Rejection},
    },
};

/// Chunks per parallel task, so that short inventories stay on the calling thread.
const CHUNKS_PER_TASK: usize = 2048;

#[derive(Default)]
pub struct Inventories {
    partial: BTreeMap<WorkerIx, PartialInventory>,
    recalled: Recalled,
}

/// The result of comparing one worker's sums.
#[must_use]
pub struct SumsAnswer {
    pub worker: WorkerIx,
    /// The buckets that the worker must list, in ascending order, and its recorded spares in them.
    pub buckets: Vec<u32>,
    pub doubted_spares: Vec<ChunkIx>,
    /// How many copies the sums have confirmed.
    pub vouched: usize,
}

impl Inventories {
    /// Loads a [`checkpoint`](super::checkpoint). Call it before any worker connects.
    pub fn recall(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        pages: impl Iterator<Item = Vec<u8>> + Send,
    ) {
        self.recalled = Recalled::new(catalog, fleet.workers(), pages);
    }

    /// Resumes the downloads that the worker lists as `fetching`, if they are still wanted and have not
    /// stalled. Of those that an earlier leader ordered, it resumes at most `fetch_window`.
    pub fn begin(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        config: &Config,
        (worker, about): (WorkerIx, &Worker),
        fetching: &[String],
    ) {
        let mut resumed: BTreeSet<_> =
            catalog.find_each(fetching, |id| id).into_iter().flatten().collect();
        for &chunk in resumed.iter().take(if about.unseen { config.fetch_window } else { 0 }) {
            let is_current = catalog.entry(chunk).in_catalog()
                && catalog.generation(chunk) <= about.marks.cleared;
            if is_current && !self.has_heard_of(holdings, chunk, worker) {
                let copy = ChunkCopy { worker, intent: Intent::Surplus, state: State::Fetching };
                holdings.copies.put(catalog, chunk, copy);
                holdings.discoveries.unknown.push((chunk, worker));
            }
        }
        resumed.retain(|&chunk| holdings.is_fetching(chunk, worker));
        self.partial.insert(worker, PartialInventory::resuming(Vec::from_iter(resumed)));
    }

    /// The fetches resumed from an earlier stream. Empty once the worker is admitted.
    pub fn resumed(&self, worker: WorkerIx) -> &[ChunkIx] {
        self.partial.get(&worker).map_or(&[], |inventory| &inventory.resumed)
    }

    pub fn take_sums(&mut self, worker: WorkerIx, sums: InventorySums) -> Result<(), Rejection> {
        self.partial.entry(worker).or_default().take_sums(Sums::from_message(sums)?)
    }

    /// Compares all waiting sums with what their workers are thought to hold.
    pub fn compare_sums(
        &self,
        holdings: &Holdings,
        catalog: &Catalog,
        fleet: &Fleet,
        spares: impl Iterator<Item = (ChunkIx, WorkerIx)>,
    ) -> Option<Comparison> {
        let waiting = self.partial.iter().filter_map(|(&worker, inventory)| {
            let sums = inventory.sums_to_compare()?.clone();
            let cleared = fleet.workers()[worker].marks.cleared;
            Some(Compared::new(worker, cleared, self.recalled.awaits(worker), sums))
        });
        let waiting = Some(waiting.collect::<Vec<_>>()).filter(|it| !it.is_empty())?;
        let known = (&holdings.copies, &holdings.mismatches, &self.recalled);
        Some(Comparison::new(catalog, known, spares, waiting))
    }

    /// Confirms the recalled copies of `chunks` that the comparison vouches for. Returns the
    /// contents that the catalog is to learn from them.
    pub fn confirm_recalled(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        comparison: &Comparison,
        chunks: &[ChunkIx],
    ) -> Vec<(ChunkIx, Chunk)> {
        let Vouched { chunks, workers, proven } =
            comparison.vouched(catalog, &self.recalled, chunks);
        holdings.copies.add_all(catalog, (Intent::Surplus, State::Held), &chunks, &workers);
        for (chunk, range) in chunks {
            holdings
                .discoveries
                .unknown
                .extend(workers[range].iter().map(|&worker| (chunk, worker)));
        }
        proven
    }

    /// Ends the comparison. Buckets that agreed count as listed from now on.
    pub fn end_comparison(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        comparison: Comparison,
    ) -> Vec<SumsAnswer> {
        comparison
            .into_workers()
            .map(|compared| self.answer_sums(holdings, catalog, compared))
            .collect()
    }

    /// Marks absent whatever the worker omitted from the buckets below `bucket`, which are complete.
    pub fn end_buckets(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        worker: WorkerIx,
        bucket: u32,
    ) {
        let review = self.partial.entry(worker).or_default().take_missing(catalog, bucket);
        for &chunk in &review {
            holdings.set_mismatch(chunk, worker, None);
            holdings.vacate(catalog, chunk, worker);
        }
        holdings.discoveries.review.extend(review);
    }

    /// Checks an inventory page against the contract and the limits, and returns its contents. `known`
    /// counts the chunks already removed from the page.
    pub fn check_page<'a>(
        &mut self,
        holdings: &Holdings,
        catalog: &Catalog,
        config: &Config,
        worker: WorkerIx,
        page: &'a Inventory,
        known: usize,
    ) -> Result<Vec<Content<'a>>, Rejection> {
        let entries = known + page.chunks.len() + page.spares.len();
        self.recalled.forget_worker(worker);
        self.partial.entry(worker).or_default().count_page(entries, config)?;
        let contents = Content::of_each("inventory.chunks", &page.chunks)?;
        let ids = page.chunks.iter().map(|chunk| &*chunk.id);
        holdings.check_room(catalog, config, ids.zip(contents.iter().copied()))?;
        Ok(contents)
    }

    /// Records what a page lists, except that its matching chunks are left to
    /// [`confirm_each`](Holdings::confirm_each).
    pub fn merge_page(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        (worker, cleared): (WorkerIx, u64),
        Held { matching, others }: &Held,
    ) {
        let listed = matching.iter().chain(others.iter().map(|(chunk, _)| chunk));
        self.partial.entry(worker).or_default().add(catalog, listed);
        matching.iter().for_each(|&chunk| holdings.set_mismatch(chunk, worker, None));
        holdings.judge_each(catalog, (worker, cleared), others);
    }

    pub fn follow_catalog(&mut self, change: &Change) {
        self.recalled.forget_chunk(change.chunk);
    }

    /// Completes the admitted workers' inventories, and returns their resumed fetches.
    pub fn follow_fleet(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        fleet: &Fleet,
        changes: &fleet::Changes,
    ) -> Vec<(ChunkIx, WorkerIx)> {
        let resumed = changes
            .admitted
            .iter()
            .flat_map(|&at| self.resumed(at).iter().map(move |&it| (it, at)));
        let resumed =
            resumed.filter(|&(chunk, worker)| holdings.is_fetching(chunk, worker)).collect();
        self.complete_inventories(holdings, catalog, fleet, &changes.admitted);
        for &worker in &changes.gone {
            self.partial.remove(&worker);
            self.recalled.forget_worker(worker);
        }
        resumed
    }

    fn answer_sums(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        mut compared: Compared,
    ) -> SumsAnswer {
        let (worker, mut spares) = (compared.worker, mem::take(&mut compared.spares));
        let doubted_spares =
            spares.extract_if(.., |it| !compared.vouches_for(catalog, *it)).collect();
        let Compared { cleared, remainder, mut doubted, relisted, .. } = compared;
        // The sums have confirmed a mismatch, so the missing planned copy of its ID needs no listing.
        let is_there: BTreeSet<_> = relisted.iter().map(|it| it.0).collect();
        doubted.retain(|chunk| !is_there.contains(chunk));
        let relisted = relisted.iter().filter_map(|(at, it)| Some((*at, Content::of(it).ok()?)));
        holdings.judge_each(catalog, (worker, cleared), &Vec::from_iter(relisted));

        let Account { copies, mismatches, .. } = *holdings.copies.account(worker);
        let vouched = ((copies + mismatches) as usize).saturating_sub(doubted.len());
        self.recalled.forget_worker(worker);
        let (buckets, inventory) = (remainder.buckets_left(), self.partial.entry(worker));
        inventory.or_default().end_comparison(catalog, remainder, vouched + spares.len(), doubted);
        SumsAnswer { worker, buckets, doubted_spares, vouched }
    }

    /// An inventory is authoritative: whatever it omits is not on the disk.
    fn complete_inventories(
        &mut self,
        holdings: &mut Holdings,
        catalog: &Catalog,
        fleet: &Fleet,
        workers: &[WorkerIx],
    ) {
        // `lacking` has the listing of each worker that omitted a recorded copy.
        let (mut lacking, mut summed) = (BTreeMap::new(), Vec::new());
        for &worker in workers {
            self.end_buckets(holdings, catalog, worker, u32::MAX);
            let Some(listed) = self.partial.remove(&worker).and_then(|it| it.into_listed()) else {
                summed.push(worker);
                continue;
            };
            for chunk in holdings.mismatches.on(&holdings.copies, worker) {
                if listed.binary_search(&chunk).is_err() {
                    holdings.set_mismatch(chunk, worker, None);
                }
            }
            holdings.copies.changed.extend(listed.iter().copied());
            holdings.discoveries.review.extend(&listed);
            let copies = listed.par_chunks(CHUNKS_PER_TASK).flatten_iter();
            let copies = copies.filter(|&&chunk| holdings.copies.get(chunk, worker).is_some());
            if copies.count() as u64 != holdings.copies.account(worker).copies {
                lacking.insert(worker, listed);
            }
        }
        let on_summed = holdings.copies.chunks_on(catalog, &summed);
        holdings.copies.changed.extend(on_summed.iter().copied());
        holdings.discoveries.review.extend(on_summed);
        for chunk in holdings.copies.chunks_on(catalog, &Vec::from_iter(lacking.keys().copied())) {
            for ChunkCopy { worker, .. } in holdings.copies.of(chunk).to_vec() {
                if lacking.get(&worker).is_some_and(|listed| listed.binary_search(&chunk).is_err())
                {
                    holdings.vacate(catalog, chunk, worker);
                    holdings.discoveries.review.push(chunk);
                }
            }
        }
        for &worker in workers {
            for chunk in holdings.mismatches.on(&holdings.copies, worker) {
                holdings.drop_mismatches(catalog, fleet, chunk);
            }
        }
    }

    fn has_heard_of(&self, holdings: &Holdings, chunk: ChunkIx, worker: WorkerIx) -> bool {
        holdings.copies.get(chunk, worker).is_some()
            || holdings.mismatches.get(chunk, worker).is_some()
            || (self.recalled.awaits(worker) && self.recalled.holders(chunk).contains(&worker))
    }
}
