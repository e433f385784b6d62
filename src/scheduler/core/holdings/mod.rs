//! What workers hold: their inventories and reports, merged into the copies.
//!
//! Other owners edit copies only through an [`IntentEditor`] or a [`StateEditor`].

mod account;
mod checkpoint;
mod comparison;
mod copies;
mod editors;
mod inventories;
mod inventory;
mod mismatches;
mod recalled;
mod report;

use std::mem;

use self::mismatches::{Mismatch, Mismatches};
pub use self::{
    account::Account,
    checkpoint::checkpoint,
    copies::{Copies, Row},
    editors::{IntentEditor, StateEditor},
    inventories::{Inventories, SumsAnswer},
    report::ResolvedReport,
};
use crate::{
    api::content::Content,
    routing::table::{ChunkCopy, ChunkIx, Intent, Listing, RUN, State, WorkerIx},
    scheduler::core::{
        catalog::{Catalog, Change, ChunkSet},
        fleet::{Fleet, Tier},
        policy::{Bytes, Config, Rejection},
    },
};

/// What workers' messages have revealed, for placement and delivery to act on.
#[derive(Default, PartialEq)]
pub struct Discoveries {
    /// Copies that were not on record. They are outside the plan until it adopts them.
    pub unknown: Vec<(ChunkIx, WorkerIx)>,
    /// Evicted copies that their workers turn out to have still.
    pub regained: Vec<(ChunkIx, WorkerIx)>,
    /// Mismatches, whose drops must be sent at once.
    pub wrong: Vec<(ChunkIx, WorkerIx)>,
    /// Chunks whose plan must be reviewed.
    pub review: Vec<ChunkIx>,
}

#[derive(Default)]
pub struct Holdings {
    copies: Copies,
    mismatches: Mismatches,
    discoveries: Discoveries,
    churn: u64,
}

impl Holdings {
    /// A cheap clone of the copies only.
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

    /// Passes `follow` the chunks whose entry or copies have changed since the last call.
    pub fn drain_changes(&mut self, follow: impl FnOnce(&ChunkSet)) {
        follow(&self.copies.changed);
        self.churn += self.copies.changed.len() as u64;
        self.copies.changed.clear();
    }

    pub fn has_discoveries(&self) -> bool {
        self.discoveries != Discoveries::default()
    }

    pub fn take_discoveries(&mut self) -> Discoveries {
        mem::take(&mut self.discoveries)
    }

    /// The total number of changes drained.
    pub fn churn(&self) -> u64 {
        self.churn
    }

    /// Whether the chunk has no copy, planned or held, and no mismatch.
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

    /// Records up to a [`RUN`] of valid copies, except where a mismatch has been listed since.
    pub fn confirm_each(&mut self, catalog: &Catalog, run: &[(ChunkIx, WorkerIx)]) {
        self.copies.preload(catalog, run.iter().map(|(chunk, _)| chunk));
        for &(chunk, worker) in run {
            if self.mismatches.get(chunk, worker).is_none() {
                self.confirm(catalog, chunk, worker);
            }
        }
    }

    /// Records the answer to a fetch. Returns false if the fetch isn't open, as after a cancel.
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

    /// Records a fetched copy with the wrong `content` as a mismatch, to be dropped.
    pub fn reject_fetched(
        &mut self,
        catalog: &Catalog,
        fleet: &Fleet,
        (chunk, worker): (ChunkIx, WorkerIx),
        content: &Content,
    ) {
        self.reject(catalog, chunk, worker, content);
        self.drop_mismatches(catalog, fleet, chunk);
    }

    /// Records that the worker has `dropped` the chunk, or else lost it. Returns whether that answers a
    /// drop, which a loss never does.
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

    pub fn follow_catalog(&mut self, catalog: &Catalog, fleet: &Fleet, change: &Change) {
        let chunk = change.chunk;
        self.copies.rebook(catalog, change);
        if self.mismatches.len() == 0 && !change.outdates_copies {
            return;
        }
        let outdated = change.outdates_copies.then(|| self.copies.of(chunk).to_vec());
        for copy in outdated.iter().flatten() {
            self.copies.remove(catalog, chunk, copy.worker);
        }
        for (worker, Mismatch { listed, dropping, .. }) in self.mismatches.of(chunk) {
            let cleared = fleet.workers()[worker].marks.cleared;
            let content = listed.as_deref().and_then(|listed| Content::of(listed).ok());
            if !dropping && content.is_some_and(|held| catalog.matches(chunk, &held, cleared)) {
                self.confirm(catalog, chunk, worker);
            }
        }
        for copy in outdated.into_iter().flatten().filter(|copy| copy.state.is_on_disk()) {
            let (size, dropping) = (change.before.size, copy.state == State::Dropping);
            self.set_mismatch(chunk, copy.worker, Some(Mismatch { size, listed: None, dropping }));
        }
        self.drop_mismatches(catalog, fleet, chunk);
    }

    pub fn open_accounts(&mut self, catalog: &Catalog, fleet: &Fleet) {
        self.copies.open_accounts(catalog, fleet.roster().slots());
    }

    pub fn forget_workers(&mut self, catalog: &Catalog, fleet: &Fleet, gone: &[WorkerIx]) {
        for chunk in self.copies.chunks_on(catalog, gone) {
            for copy in self.copies.of(chunk).to_vec() {
                if fleet.roster().member(copy.worker).tier == Tier::Gone {
                    self.copies.remove(catalog, chunk, copy.worker);
                }
            }
            self.discoveries.review.push(chunk);
        }
        for &worker in gone {
            for chunk in self.mismatches.on(&self.copies, worker) {
                self.set_mismatch(chunk, worker, None);
            }
        }
    }

    /// For previews: marks planned copies held, and removes those that they replace. Returns whether any
    /// room was freed.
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

    /// Records each of `held` as a copy or as a mismatch, given the worker's `cleared` mark.
    fn judge_each(
        &mut self,
        catalog: &Catalog,
        (worker, cleared): (WorkerIx, u64),
        held: &[(ChunkIx, Content)],
    ) {
        for run in held.chunks(RUN) {
            self.copies.preload(catalog, run.iter().map(|(chunk, _)| chunk));
            for &(chunk, ref content) in run {
                // A copy that is known to be on the disk was fetched or proven in this generation.
                let is_known = self.copies.get(chunk, worker).is_some_and(|c| c.state.is_on_disk());
                if catalog.matches(chunk, content, if is_known { u64::MAX } else { cleared }) {
                    self.confirm(catalog, chunk, worker);
                } else {
                    self.reject(catalog, chunk, worker, content);
                }
            }
        }
    }

    /// Records that the worker has a valid copy.
    fn confirm(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx) {
        self.set_mismatch(chunk, worker, None);
        let Some(copy) = self.copies.get(chunk, worker) else {
            self.discoveries.unknown.push((chunk, worker));
            let copy = ChunkCopy { worker, intent: Intent::Surplus, state: State::Held };
            return self.copies.put(catalog, chunk, copy);
        };
        let state = match copy.state {
            _ if copy.intent == Intent::Evicted => {
                self.discoveries.regained.push((chunk, worker));
                State::Held
            }
            state if state.is_confirmed() => return,
            State::Dropping => State::Expired,
            _ => State::Held,
        };
        self.copies.put(catalog, chunk, ChunkCopy { state, ..copy });
    }

    /// Records a mismatch in place of the worker's copy.
    fn reject(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx, content: &Content) {
        self.vacate(catalog, chunk, worker);
        let listed = Some(content.to_chunk(catalog.id(chunk)).into());
        let mismatch = Mismatch { size: content.size, listed, dropping: false };
        self.set_mismatch(chunk, worker, Some(mismatch));
    }

    /// Marks the copy absent. A planned one will be fetched again.
    fn vacate(&mut self, catalog: &Catalog, chunk: ChunkIx, worker: WorkerIx) {
        if let Some(copy) = self.copies.get(chunk, worker) {
            self.copies.put(catalog, chunk, ChunkCopy { state: State::Absent, ..copy });
        }
    }

    /// Orders serving workers to drop their mismatches of the chunk, unless it is an orphan.
    fn drop_mismatches(&mut self, catalog: &Catalog, fleet: &Fleet, chunk: ChunkIx) {
        for (worker, mismatch) in self.mismatches.of(chunk) {
            let is_wrong = catalog.entry(chunk).listing != Listing::Orphan;
            if is_wrong && !mismatch.dropping && fleet.workers()[worker].is_serving() {
                self.set_mismatch(chunk, worker, Some(Mismatch { dropping: true, ..mismatch }));
                self.discoveries.wrong.push((chunk, worker));
            }
        }
    }

    fn is_fetching(&self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        self.copies.get(chunk, worker).is_some_and(|copy| copy.state == State::Fetching)
    }

    fn set_mismatch(&mut self, chunk: ChunkIx, worker: WorkerIx, mismatch: Option<Mismatch>) {
        self.mismatches.set(&mut self.copies, (chunk, worker), mismatch);
    }

    /// Recomputes the worker's account from its copies and mismatches.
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
