//! What workers have confirmed: their inventories and reports, merged into the copies.
//!
//! Other owners edit copies only through an [`IntentEditor`] or a [`StateEditor`].

mod account;
mod checkpoint;
mod comparison;
mod copies;
mod editors;
mod inventory;
mod mismatches;
mod recalled;
mod report;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use rayon::prelude::*;

pub use self::{
    account::Account,
    checkpoint::checkpoint,
    comparison::Comparison,
    copies::{Copies, Row},
    editors::{IntentEditor, StateEditor},
    report::ResolvedReport,
};
use self::{
    comparison::{Compared, Vouched},
    inventory::PartialInventory,
    mismatches::{Mismatch, Mismatches},
    recalled::Recalled,
};
use crate::{
    api::{Chunk, Inventory, InventorySums, content::Content},
    routing::table::{ChunkCopy, ChunkIx, Intent, Listing, RUN, State, Sums, WorkerIx},
    scheduler::core::{
        catalog::{Catalog, Change, ChunkSet, Held},
        fleet::{self, Fleet, Progress, Worker},
        policy::{Bytes, Config, Rejection},
    },
};

/// A thread looks up this many chunks at a time, so short inventories stay on the caller's.
const CHUNKS_PER_TASK: usize = 2048;

/// What a merge leaves for other owners to act on.
#[must_use]
#[derive(Default)]
pub struct Findings {
    /// Copies that nobody knew of. They are out of the plan until it adopts them.
    pub discovered: Vec<(ChunkIx, WorkerIx)>,
    /// Evicted copies that their workers turn out to have still.
    pub regained: Vec<(ChunkIx, WorkerIx)>,
    /// Mismatches whose drops must be sent at once.
    pub wrong: Vec<(ChunkIx, WorkerIx)>,
    /// Chunks whose plan must be looked at again.
    pub review: Vec<ChunkIx>,
}

/// What a worker's sums leave for other owners to act on.
#[must_use]
pub struct SumsAnswer {
    pub worker: WorkerIx,
    /// The buckets that it must list, in ascending order, and the spares that it was thought to
    /// have in them.
    pub buckets: Vec<u32>,
    pub doubted_spares: Vec<ChunkIx>,
    /// What they have vouched for.
    pub progress: Progress,
    pub findings: Findings,
}

#[derive(Default)]
pub struct Holdings {
    copies: Copies,
    mismatches: Mismatches,
    inventories: BTreeMap<WorkerIx, PartialInventory>,
    recalled: Recalled,
    churn: u64,
}

impl Holdings {
    /// The copies alone, which is cheap.
    pub fn snapshot(&self) -> Self {
        Self { copies: self.copies.clone(), ..Self::default() }
    }

    #[inline]
    pub fn copies(&self) -> &Copies {
        &self.copies
    }

    pub fn intents<'a>(&'a mut self, catalog: &'a Catalog) -> IntentEditor<'a> {
        IntentEditor { catalog, copies: &mut self.copies }
    }

    pub fn states<'a>(&'a mut self, catalog: &'a Catalog) -> StateEditor<'a> {
        StateEditor { catalog, copies: &mut self.copies, mismatches: &self.mismatches }
    }

    /// Hands over the chunks whose entry, plan or holdings have changed since the last call.
    pub fn drain_changes(&mut self, follow: impl FnOnce(&ChunkSet)) {
        follow(&self.copies.changed);
        self.churn += self.copies.changed.len() as u64;
        self.copies.changed.clear();
    }

    /// How many changes have been handed over in all.
    pub fn churn(&self) -> u64 {
        self.churn
    }

    /// Takes a [`checkpoint`], before any worker has connected.
    pub fn recall(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        pages: impl Iterator<Item = Vec<u8>> + Send,
    ) {
        self.recalled = Recalled::new(catalog, fleet.workers(), pages);
    }

    /// Whether no worker has anything under the chunk's ID, or is planned to.
    pub fn has_nothing_of(&self, chunk: ChunkIx) -> bool {
        self.copies.of(chunk).is_empty() && self.mismatches.of(chunk).is_empty()
    }

    /// The bytes of orphans, and of everything, on the workers' disks.
    pub fn orphan_bytes(&self) -> (Bytes, Bytes) {
        let accounts = self.copies.accounts().iter();
        accounts.fold((0, 0), |(orphaned, used), a| (orphaned + a.orphaned, used + a.used.bytes))
    }

    /// Bounds the memory that IDs outside the catalog can take.
    pub fn check_room<'a>(
        &self,
        catalog: &Catalog,
        config: &Config,
        coming: impl ExactSizeIterator<Item = (&'a str, Content<'a>)>,
    ) -> Result<(), Rejection> {
        let limit = config.max_chunks;
        let taken = catalog.table().len() + self.mismatches.len();
        let room = limit.saturating_mul(2).saturating_sub(taken);
        let is_new = |(id, content): &(&str, Content)| {
            catalog.table().find(id).is_none_or(|chunk| !catalog.matches(chunk, content, u64::MAX))
        };
        if coming.len() > room && coming.filter(is_new).count() > room {
            let (what, setting) = ("orphans and removed chunks still on disks", "max_chunks");
            return Err(Rejection::Limit { what, setting, limit });
        }
        Ok(())
    }

    /// Of the IDs that the worker is `fetching`, those go on that are still wanted and haven't
    /// stalled. They keep their room on its disk. For what an earlier leader asked of it, its word
    /// is taken, up to one window.
    pub fn begin_inventory(
        &mut self,
        catalog: &Catalog,
        config: &Config,
        (worker, about): (WorkerIx, &Worker),
        fetching: &[String],
    ) -> Findings {
        let mut findings = Findings::default();
        let mut resumed: BTreeSet<_> =
            catalog.find_each(fetching, |id| id).into_iter().flatten().collect();
        for &chunk in resumed.iter().take(if about.unseen { config.fetch_window } else { 0 }) {
            let is_current = catalog.entry(chunk).in_catalog()
                && catalog.generation(chunk) <= about.marks.cleared;
            if is_current && !self.has_heard_of(chunk, worker) {
                let copy = ChunkCopy { worker, intent: Intent::Surplus, state: State::Fetching };
                self.copies.put(catalog, chunk, copy);
                findings.discovered.push((chunk, worker));
            }
        }
        resumed.retain(|&chunk| self.is_fetching(chunk, worker));
        self.inventories.insert(worker, PartialInventory::resuming(Vec::from_iter(resumed)));
        findings
    }

    /// The fetches of an earlier stream that go on, while the worker's inventory is on its way in.
    pub fn resumed(&self, worker: WorkerIx) -> &[ChunkIx] {
        self.inventories.get(&worker).map_or(&[], |inventory| &inventory.resumed)
    }

    pub fn take_sums(&mut self, worker: WorkerIx, sums: InventorySums) -> Result<(), Rejection> {
        self.inventories.entry(worker).or_default().take_sums(Sums::from_message(sums)?)
    }

    /// Compares the sums that have come, if any have, with what their workers were thought to have.
    pub fn compare_sums(
        &self,
        catalog: &Catalog,
        fleet: &Fleet,
        spares: impl Iterator<Item = (ChunkIx, WorkerIx)>,
    ) -> Option<Comparison> {
        let waiting = self.inventories.iter().filter_map(|(&worker, inventory)| {
            let sums = inventory.sums_to_compare()?.clone();
            let cleared = fleet.workers()[worker].marks.cleared;
            Some(Compared::new(worker, cleared, self.recalled.awaits(worker), sums))
        });
        let waiting = Some(waiting.collect::<Vec<_>>()).filter(|it| !it.is_empty())?;
        let known = (&self.copies, &self.mismatches, &self.recalled);
        Some(Comparison::new(catalog, known, spares, waiting))
    }

    /// Confirms the recalled copies of `chunks` that the comparison vouches for. Also returns the
    /// contents that the catalog is to learn from them.
    pub fn confirm_recalled(
        &mut self,
        catalog: &Catalog,
        comparison: &Comparison,
        chunks: &[ChunkIx],
    ) -> (Findings, Vec<(ChunkIx, Chunk)>) {
        let Vouched { chunks, workers, proven } =
            comparison.vouched(catalog, &self.recalled, chunks);
        self.copies.add_all(catalog, (Intent::Surplus, State::Held), &chunks, &workers);
        let mut discovered = Vec::with_capacity(workers.len());
        for (chunk, range) in chunks {
            discovered.extend(workers[range].iter().map(|&worker| (chunk, worker)));
        }
        (Findings { discovered, ..Findings::default() }, proven)
    }

    /// From now on, a bucket that agreed counts as listed.
    pub fn end_comparison(&mut self, catalog: &Catalog, comparison: Comparison) -> Vec<SumsAnswer> {
        comparison.into_workers().map(|compared| self.answer_sums(catalog, compared)).collect()
    }

    /// The worker has listed the buckets below `bucket`, so what it left out of them is not on its disk.
    pub fn end_buckets(&mut self, catalog: &Catalog, worker: WorkerIx, bucket: u32) -> Findings {
        let review = self.inventories.entry(worker).or_default().take_missing(catalog, bucket);
        for &chunk in &review {
            self.set_mismatch(chunk, worker, None);
            self.vacate(catalog, chunk, worker);
        }
        Findings { review, ..Findings::default() }
    }

    /// Checks a page of an inventory against the contract and the limits, and returns its contents.
    /// It has had `familiar` more chunks, which have been taken out of it.
    pub fn check_page<'a>(
        &mut self,
        catalog: &Catalog,
        config: &Config,
        worker: WorkerIx,
        page: &'a Inventory,
        familiar: usize,
    ) -> Result<Vec<Content<'a>>, Rejection> {
        let entries = familiar + page.chunks.len() + page.spares.len();
        self.recalled.forget_worker(worker);
        self.inventories.entry(worker).or_default().count_page(entries, config)?;
        let contents = Content::of_each("inventory.chunks", &page.chunks)?;
        let ids = page.chunks.iter().map(|chunk| &*chunk.id);
        self.check_room(catalog, config, ids.zip(contents.iter().copied()))?;
        Ok(contents)
    }

    /// Records what a page lists, except that its matching chunks are left to
    /// [`confirm_each`](Self::confirm_each).
    pub fn merge_page(
        &mut self,
        catalog: &Catalog,
        (worker, cleared): (WorkerIx, u64),
        Held { matching, others }: &Held,
    ) -> Findings {
        let listed = matching.iter().chain(others.iter().map(|(chunk, _)| chunk));
        self.inventories.entry(worker).or_default().add(catalog, listed);
        matching.iter().for_each(|&chunk| self.set_mismatch(chunk, worker, None));
        self.judge_each(catalog, (worker, cleared), others)
    }

    /// Records up to a [`RUN`] of true copies, unless their workers have since listed other content
    /// under the same IDs.
    pub fn confirm_each(&mut self, catalog: &Catalog, run: &[(ChunkIx, WorkerIx)]) -> Findings {
        let mut findings = Findings::default();
        self.copies.preload(catalog, run.iter().map(|(chunk, _)| chunk));
        for &(chunk, worker) in run {
            if self.mismatches.get(chunk, worker).is_none() {
                self.confirm(catalog, chunk, worker, &mut findings);
            }
        }
        findings
    }

    /// Takes the answer to a fetch, and returns whether that was open. An answer to any other has
    /// crossed the drop that cancelled it.
    pub fn answer_fetch(
        &mut self,
        catalog: &Catalog,
        chunk: ChunkIx,
        worker: WorkerIx,
        held: bool,
    ) -> bool {
        let open = self.copies.get(chunk, worker).filter(|copy| copy.state.is_fetching());
        let state = if held { State::Held } else { State::Absent };
        open.map(|copy| self.copies.put(catalog, chunk, ChunkCopy { state, ..copy })).is_some()
    }

    /// What a worker has just fetched turns out to be other `content`, and must be dropped.
    pub fn reject_fetched(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        (chunk, worker): (ChunkIx, WorkerIx),
        content: &Content,
    ) -> Findings {
        let mut findings = Findings::default();
        self.reject(catalog, chunk, worker, content);
        self.drop_mismatches(catalog, fleet, chunk, &mut findings);
        findings
    }

    /// The worker doesn't have the chunk, since it has `dropped` it or else lost it. Returns whether
    /// that answers a drop. One that is open stays so until its own answer comes.
    pub fn take_absence(
        &mut self,
        catalog: &Catalog,
        chunk: ChunkIx,
        worker: WorkerIx,
        dropped: bool,
    ) -> bool {
        let is_dropping = self.mismatches.get(chunk, worker).map(|mismatch| mismatch.dropping);
        if dropped || is_dropping == Some(false) {
            self.set_mismatch(chunk, worker, None);
        }
        let state = self.copies.get(chunk, worker).map_or(State::Absent, |copy| copy.state);
        let was_dropping = dropped && state == State::Dropping;
        if was_dropping || state.is_confirmed() {
            self.vacate(catalog, chunk, worker);
        }
        was_dropping || (dropped && is_dropping == Some(true))
    }

    pub fn follow_catalog(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        change: &Change,
    ) -> Findings {
        let (chunk, mut findings) = (change.chunk, Findings::default());
        self.copies.rebook(catalog, change);
        self.recalled.forget_chunk(chunk);
        if self.mismatches.len() == 0 && !change.outdates_copies {
            return findings;
        }
        let outdated = change.outdates_copies.then(|| self.copies.of(chunk).to_vec());
        for copy in outdated.iter().flatten() {
            self.copies.remove(catalog, chunk, copy.worker);
        }
        for (worker, Mismatch { listed, dropping, .. }) in self.mismatches.of(chunk) {
            let cleared = fleet.workers()[worker].marks.cleared;
            let content = listed.as_deref().and_then(|listed| Content::of(listed).ok());
            if !dropping && content.is_some_and(|held| catalog.matches(chunk, &held, cleared)) {
                self.confirm(catalog, chunk, worker, &mut findings);
            }
        }
        for copy in outdated.into_iter().flatten().filter(|copy| copy.state.is_on_disk()) {
            let (size, dropping) = (change.before.size, copy.state == State::Dropping);
            self.set_mismatch(chunk, copy.worker, Some(Mismatch { size, listed: None, dropping }));
        }
        self.drop_mismatches(catalog, fleet, chunk, &mut findings);
        findings
    }

    /// Also returns the fetches of earlier streams that are open on those that have begun to serve.
    pub fn follow_fleet(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        changes: &fleet::Changes,
    ) -> (Findings, Vec<(ChunkIx, WorkerIx)>) {
        self.copies.open_accounts(catalog, fleet.roster().slots());
        let mut findings = Findings::default();
        let resumed = changes
            .admitted
            .iter()
            .flat_map(|&at| self.resumed(at).iter().map(move |&it| (it, at)));
        let resumed = resumed.filter(|&(chunk, worker)| self.is_fetching(chunk, worker)).collect();
        self.complete_inventories(catalog, fleet, &changes.admitted, &mut findings);
        for chunk in self.copies.chunks_on(catalog, &changes.gone) {
            for copy in self.copies.of(chunk).to_vec() {
                if fleet.roster().member(copy.worker).standing == fleet::Standing::Gone {
                    self.copies.remove(catalog, chunk, copy.worker);
                }
            }
            findings.review.push(chunk);
        }
        for &worker in &changes.gone {
            self.inventories.remove(&worker);
            self.recalled.forget_worker(worker);
            for chunk in self.mismatches.on(&self.copies, worker) {
                self.set_mismatch(chunk, worker, None);
            }
        }
        (findings, resumed)
    }

    /// Skips to when the planned copies are held, and those that they replace are gone. Returns
    /// whether that freed any room.
    pub fn suppose_delivered(
        &mut self,
        catalog: &Catalog,
        minimum: impl Fn(ChunkIx) -> u16,
    ) -> bool {
        let mut freed = false;
        let is_moving = |copy: &ChunkCopy| !copy.is_planned() || !copy.state.is_confirmed();
        let moving =
            |_: &mut (), row: Row| row.entry.is_routed() && row.copies.iter().any(is_moving);
        for chunk in self.copies.select(catalog, moving) {
            let is_replaced = self.copies.planned(chunk).count() >= minimum(chunk).into();
            for copy in self.copies.of(chunk).to_vec().into_iter().filter(is_moving) {
                if copy.is_planned() {
                    self.copies.put(catalog, chunk, ChunkCopy { state: State::Held, ..copy });
                } else if is_replaced {
                    self.copies.remove(catalog, chunk, copy.worker);
                    freed = true;
                }
            }
        }
        freed
    }

    fn answer_sums(&mut self, catalog: &Catalog, mut compared: Compared) -> SumsAnswer {
        let (worker, mut spares) = (compared.worker, mem::take(&mut compared.spares));
        let doubted_spares =
            spares.extract_if(.., |it| !compared.vouches_for(catalog, *it)).collect();
        let Compared { cleared, remainder, mut doubted, relisted, .. } = compared;
        // A planned copy that isn't there yet casts no doubt on other content under its ID.
        let is_there: BTreeSet<_> = relisted.iter().map(|it| it.0).collect();
        doubted.retain(|chunk| !is_there.contains(chunk));
        let relisted = relisted.iter().filter_map(|(at, it)| Some((*at, Content::of(it).ok()?)));
        let findings = self.judge_each(catalog, (worker, cleared), &Vec::from_iter(relisted));

        let Account { copies, mismatches, .. } = *self.copies.account(worker);
        let vouched = ((copies + mismatches) as usize).saturating_sub(doubted.len());
        let new_copies = if self.recalled.awaits(worker) { vouched } else { 0 };
        let progress = Progress { copies: vouched, new_copies, is_complete: false };
        self.recalled.forget_worker(worker);
        let (buckets, inventory) = (remainder.buckets_left(), self.inventories.entry(worker));
        inventory.or_default().end_comparison(catalog, remainder, vouched + spares.len(), doubted);
        SumsAnswer { worker, buckets, doubted_spares, progress, findings }
    }

    /// An inventory is the whole truth, so whatever it didn't list isn't on the disk.
    fn complete_inventories(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        workers: &[WorkerIx],
        findings: &mut Findings,
    ) {
        // What each worker listed, for those that have a copy which they didn't list.
        let (mut lacking, mut summed) = (BTreeMap::new(), Vec::new());
        for &worker in workers {
            findings.review.extend(self.end_buckets(catalog, worker, u32::MAX).review);
            let Some(listed) = self.inventories.remove(&worker).and_then(|it| it.into_listed())
            else {
                summed.push(worker);
                continue;
            };
            for chunk in self.mismatches.on(&self.copies, worker) {
                if listed.binary_search(&chunk).is_err() {
                    self.set_mismatch(chunk, worker, None);
                }
            }
            self.copies.changed.extend(listed.iter().copied());
            findings.review.extend(&listed);
            let copies = listed.par_chunks(CHUNKS_PER_TASK).flatten_iter();
            let copies = copies.filter(|&&chunk| self.copies.get(chunk, worker).is_some());
            if copies.count() as u64 != self.copies.account(worker).copies {
                lacking.insert(worker, listed);
            }
        }
        let on_summed = self.copies.chunks_on(catalog, &summed);
        self.copies.changed.extend(on_summed.iter().copied());
        findings.review.extend(on_summed);
        for chunk in self.copies.chunks_on(catalog, &Vec::from_iter(lacking.keys().copied())) {
            for ChunkCopy { worker, .. } in self.copies.of(chunk).to_vec() {
                if lacking.get(&worker).is_some_and(|listed| listed.binary_search(&chunk).is_err())
                {
                    self.vacate(catalog, chunk, worker);
                    findings.review.push(chunk);
                }
            }
        }
        for &worker in workers {
            for chunk in self.mismatches.on(&self.copies, worker) {
                self.drop_mismatches(catalog, fleet, chunk, findings);
            }
        }
    }

    /// Records what the worker has under the ID of each chunk, as a copy or as a mismatch. It has
    /// nothing outdated up to the generation `cleared`.
    fn judge_each(
        &mut self,
        catalog: &Catalog,
        (worker, cleared): (WorkerIx, u64),
        held: &[(ChunkIx, Content)],
    ) -> Findings {
        let mut findings = Findings::default();
        for run in held.chunks(RUN) {
            self.copies.preload(catalog, run.iter().map(|(chunk, _)| chunk));
            for &(chunk, ref content) in run {
                // A copy that is known to be on the disk was fetched or proven in this generation.
                let is_known = self.copies.get(chunk, worker).is_some_and(|c| c.state.is_on_disk());
                if catalog.matches(chunk, content, if is_known { u64::MAX } else { cleared }) {
                    self.confirm(catalog, chunk, worker, &mut findings);
                } else {
                    self.reject(catalog, chunk, worker, content);
                }
            }
        }
        findings
    }

    /// The worker has a true copy of the chunk.
    fn confirm(
        &mut self,
        catalog: &Catalog,
        chunk: ChunkIx,
        worker: WorkerIx,
        findings: &mut Findings,
    ) {
        self.set_mismatch(chunk, worker, None);
        let Some(copy) = self.copies.get(chunk, worker) else {
            findings.discovered.push((chunk, worker));
            let copy = ChunkCopy { worker, intent: Intent::Surplus, state: State::Held };
            return self.copies.put(catalog, chunk, copy);
        };
        let state = match copy.state {
            _ if copy.intent == Intent::Evicted => {
                findings.regained.push((chunk, worker));
                State::Held
            }
            state if state.is_confirmed() => return,
            State::Dropping => State::Expired,
            _ => State::Held,
        };
        self.copies.put(catalog, chunk, ChunkCopy { state, ..copy });
    }

    /// The worker has `content` in place of a true copy.
    fn reject(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx, content: &Content) {
        self.vacate(catalog, chunk, worker);
        let listed = Some(content.to_chunk(catalog.id(chunk)).into());
        let mismatch = Mismatch { size: content.size, listed, dropping: false };
        self.set_mismatch(chunk, worker, Some(mismatch));
    }

    /// The copy isn't on its worker's disk. If it is planned, it will be fetched.
    fn vacate(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx) {
        if let Some(copy) = self.copies.get(chunk, worker) {
            self.copies.put(catalog, chunk, ChunkCopy { state: State::Absent, ..copy });
        }
    }

    /// Has the workers that serve drop their mismatches of the chunk, unless it is an orphan.
    fn drop_mismatches(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        chunk: ChunkIx,
        findings: &mut Findings,
    ) {
        for (worker, mismatch) in self.mismatches.of(chunk) {
            let is_wrong = catalog.entry(chunk).listing != Listing::Orphan;
            if is_wrong && !mismatch.dropping && fleet.workers()[worker].is_serving() {
                self.set_mismatch(chunk, worker, Some(Mismatch { dropping: true, ..mismatch }));
                findings.wrong.push((chunk, worker));
            }
        }
    }

    fn has_heard_of(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        self.copies.get(chunk, worker).is_some()
            || self.mismatches.get(chunk, worker).is_some()
            || (self.recalled.awaits(worker) && self.recalled.holders(chunk).contains(&worker))
    }

    fn is_fetching(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        self.copies.get(chunk, worker).is_some_and(|copy| copy.state == State::Fetching)
    }

    fn set_mismatch(&mut self, chunk: ChunkIx, worker: WorkerIx, mismatch: Option<Mismatch>) {
        self.mismatches.set(&mut self.copies, (chunk, worker), mismatch);
    }

    /// The worker's account, as its copies and mismatches add up.
    #[cfg(test)]
    pub fn audit(&self, catalog: &Catalog, worker: WorkerIx) -> Account {
        let mut account = Account::new(catalog.totals().len());
        for (chunk, entry) in catalog.table().entries() {
            if let Some(copy) = self.copies.get(chunk, worker) {
                account.book(entry, catalog.pool(entry.dataset), copy, 1);
            }
            if let Some(&Mismatch { size, dropping, .. }) = self.mismatches.get(chunk, worker) {
                account.book_mismatch(size, dropping, 1);
            }
        }
        account
    }
}
