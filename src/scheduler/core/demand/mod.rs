//! What each chunk wants: how many copies, how urgently, and in which zones.
//!
//! [`Demand`] estimates that from accesses, within the budget. [`Reservations`] hold the durable
//! promises to jobs. Neither knows where any copy is.
//!
//! Only a [hot](Needs::is_hot) chunk's count may need to change, and only accesses make a chunk hot. So
//! revising the counts is O(hot chunks).

mod bursts;
mod checkpoint;
mod donors;
mod hot_set;
mod needs;
mod origins;
mod popularity;
mod reservations;
mod sketch;
mod targets;

use std::{mem, time::Duration};

use prost::DecodeError;

use self::{
    bursts::Bursts,
    donors::{Donor, Donors},
    hot_set::{ENTRY_ACCESSES, HotSet},
    needs::{ACCESSES_PER_COPY, Scale},
    origins::Origins,
    popularity::{Amount, Popularity},
    targets::Targets,
};
pub use self::{checkpoint::Checkpoint, needs::Needs, reservations::*};
use crate::{
    routing::{
        MeanCost, Usage,
        table::{ChunkIx, DatasetIx, Entry},
    },
    scheduler::core::{
        catalog::{Catalog, Change, ChunkSet},
        fleet::Roster,
        policy::{Bytes, Policy, Time, Zone},
    },
};

/// A scan for donors finds extra ones for later, worth the catalog's bytes divided by this.
const DONORS_AHEAD: Bytes = 64;

#[derive(Clone, Copy)]
pub struct Want {
    pub copies: u16,
    /// Zero for an on-demand object, which can be read through.
    pub minimum: u16,
    /// Demand has raised the count above the dataset's base.
    pub is_hot: bool,
}

/// A clone is a cheap snapshot.
#[derive(Clone)]
pub struct Demand {
    policy: Policy,
    /// Over this epoch and the one before.
    mean_cost: MeanCost,
    popularity: Popularity,
    bursts: Bursts,
    targets: Targets,
    /// Every catalog chunk whose count may have to change, and some that have cooled since.
    hot: ChunkSet,
    /// The surging chunks, whose count should rise before the epoch ends.
    rising: Vec<ChunkIx>,
    donors: Donors,
    origins: Origins,
    hot_set: HotSet,
    /// The chunks whose count has changed, until they are [taken](Self::take_recounted).
    recounted: Vec<ChunkIx>,
    is_unsaved: bool,
}

impl Demand {
    pub fn new(policy: Policy) -> Self {
        let (hot, rising, donors, hot_set, recounted) = Default::default();
        let datasets = policy.datasets.len();
        let (popularity, targets) = (Popularity::new(datasets), Targets::new(datasets));
        Self {
            policy,
            mean_cost: MeanCost::default(),
            popularity,
            bursts: Bursts::default(),
            targets,
            hot,
            rising,
            donors,
            origins: Origins::default(),
            hot_set,
            recounted,
            is_unsaved: false,
        }
    }

    #[inline]
    pub fn want(&self, chunk: ChunkIx, entry: &Entry) -> Want {
        let copies = self.targets.of(chunk);
        let minimum =
            self.policy.dataset(entry.dataset).min_replicas * u16::from(entry.in_catalog());
        Want { copies, minimum, is_hot: copies > self.policy.base(entry.dataset) }
    }

    #[inline]
    pub fn targets(&self) -> &Targets {
        &self.targets
    }

    #[inline]
    pub fn popularity(&self) -> &Popularity {
        &self.popularity
    }

    #[inline]
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn needs<'a>(&'a self, catalog: &'a Catalog, roster: &Roster) -> Needs<'a> {
        let Self { policy, popularity, targets, .. } = self;
        let eligible_count =
            |dataset| roster.eligible_count(catalog.pool(DatasetIx(dataset as u8)));
        let workers = (0..policy.datasets.len()).map(eligible_count).collect();
        Needs { policy, table: catalog.table(), popularity, targets, workers, scale: Scale::FULL }
    }

    /// Converts usage to queries of mean cost.
    pub fn load(&self, usage: Usage) -> f64 {
        self.mean_cost.load(usage)
    }

    /// Whether a surge waits for [`raise_counts`](Self::raise_counts).
    pub fn has_surge(&self) -> bool {
        !self.rising.is_empty()
    }

    pub fn take_recounted(&mut self) -> Vec<ChunkIx> {
        mem::take(&mut self.recounted)
    }

    pub fn has_recounted(&self) -> bool {
        !self.recounted.is_empty()
    }

    /// Counts accesses to chunks that the catalog knows, and notices a surge. `download_time` says
    /// how long one more copy of a chunk would take.
    pub fn observe(
        &mut self,
        catalog: &Catalog,
        roster: &Roster,
        accesses: &[(ChunkIx, Usage)],
        download_time: impl Fn(ChunkIx) -> Duration,
        now: Time,
    ) {
        accesses.iter().for_each(|&(_, usage)| self.mean_cost.add(usage));
        let mean_cost = self.mean_cost;
        let of_kind = |is_in_catalog: bool| {
            move |chunk, usage: Usage| {
                let entry = catalog.entry(chunk);
                let counts = if is_in_catalog { entry.in_catalog() } else { entry.is_on_demand() };
                let amount = Amount { accesses: usage.queries as f64, load: mean_cost.load(usage) };
                (counts && usage.queries > 0).then_some((entry.dataset, amount))
            }
        };
        // Most chunks have too few accesses to justify a copy, and are skipped.
        let mut notable = Vec::new();
        self.popularity.count(accesses, of_kind(true), |chunk, sum| {
            notable.extend((sum >= ACCESSES_PER_COPY).then_some(chunk));
        });
        let loads = accesses.iter().map(|&(chunk, usage)| (chunk, mean_cost.load(usage)));
        self.bursts.observe(&mut self.popularity, loads, now);
        self.find_hot(catalog, roster, notable, download_time, now);
        if !catalog.objects().is_empty() {
            let mut objects = Vec::new();
            self.popularity.count(accesses, of_kind(false), |chunk, _| objects.push(chunk));
            self.revise_objects(catalog, roster, objects, false);
        }
    }

    /// Counts accesses to an on-demand object that the catalog doesn't know. If they earn it a
    /// place in the hot set, returns the accesses to [`make_hot`](Self::make_hot) with.
    pub fn observe_unknown(&mut self, id: &str, usage: Usage) -> Option<f64> {
        self.mean_cost.add(usage);
        let load = self.load(usage);
        self.popularity.count_in_total(Amount { accesses: usage.queries as f64, load });
        self.hot_set.count_unknown(id, usage.queries)
    }

    #[inline]
    pub fn origins(&self) -> &Origins {
        &self.origins
    }

    /// Notes where some accesses came from that have just been [observed](Self::observe).
    pub fn observe_origins(&mut self, accesses: &[(Zone, ChunkIx, u64)]) {
        for &(zone, chunk, count) in
            accesses.iter().filter(|(_, chunk, _)| self.hot.contains(*chunk))
        {
            self.origins.add(chunk, zone, count as f64);
        }
    }

    /// Puts an object in the hot set, with at least [`ENTRY_ACCESSES`].
    pub fn make_hot(&mut self, catalog: &Catalog, chunk: ChunkIx, accesses: f64) {
        self.popularity.set(chunk, Amount::even(accesses.max(ENTRY_ACCESSES)));
        self.retarget(catalog, chunk, 1);
    }

    /// Takes an object out of the hot set, until new accesses earn it a place again.
    pub fn make_cold(&mut self, catalog: &Catalog, chunk: ChunkIx) {
        self.popularity.set(chunk, Amount::default());
        self.retarget(catalog, chunk, 0);
    }

    /// Gives new chunks the share of load that their dataset's earlier new chunks drew.
    pub fn expect_arrivals(&mut self, catalog: &Catalog, roster: &Roster, added: &[ChunkIx]) {
        added.iter().for_each(|&chunk| self.popularity.arrive(chunk, catalog.entry(chunk).dataset));
        for &chunk in added {
            let share = self.popularity.expected_share(catalog.entry(chunk).dataset);
            self.popularity.raise_to(chunk, share);
        }
        let needs = self.needs(catalog, roster);
        let hot: Vec<_> = added.iter().copied().filter(|&chunk| needs.is_hot(chunk)).collect();
        let rises = |&chunk: &ChunkIx| needs.revised(chunk, false) > self.targets.of(chunk);
        let rising: Vec<_> = hot.iter().copied().filter(rises).collect();
        self.rising.extend(rising);
        self.hot.extend(hot);
    }

    /// Raises a chunk's count by one, for a copy that a worker has from before a restart.
    pub fn keep_extra_copy(&mut self, catalog: &Catalog, chunk: ChunkIx) {
        let entry = catalog.entry(chunk);
        let most = self.policy.dataset(entry.dataset).max_replicas;
        self.targets.set(chunk, entry, entry, self.targets.of(chunk).saturating_add(1).min(most));
        self.hot.insert(chunk);
    }

    /// Gives surging chunks their copies, or forgets the surge if movement `is_paused`.
    pub fn raise_counts(&mut self, catalog: &Catalog, roster: &Roster, is_paused: bool) {
        let rising = mem::take(&mut self.rising);
        if !rising.is_empty() && !is_paused {
            self.recount(catalog, roster, Some(rising));
        }
    }

    /// Revises every count unless movement `is_paused`, and ages the estimates.
    pub fn end_epoch(&mut self, catalog: &Catalog, roster: &Roster, is_paused: bool) {
        if !is_paused {
            self.recount(catalog, roster, None);
            self.hot_set.end_epoch(catalog.table(), &mut self.popularity);
            self.revise_objects(catalog, roster, self.hot_set.members.iter().collect(), true);
        }
        if self.popularity.epoch_accesses() > 0 {
            self.is_unsaved = true;
            self.bursts.end_epoch();
            self.origins.end_epoch();
        }
        self.mean_cost.end_period();
        self.popularity.end_epoch();
    }

    pub fn follow_catalog(&mut self, &Change { chunk, ref before, ref after, .. }: &Change) {
        let (old, base) = (self.targets.of(chunk), self.policy.base(after.dataset));
        // If the ID is added again, the checkpoint must not restore its old count.
        self.is_unsaved |= before.in_catalog() && old != base;
        let target = if after.in_catalog() { base } else { old * u16::from(after.is_on_demand()) };
        self.targets.set(chunk, before, after, target);
        self.hot_set.members.set(chunk, after.is_on_demand() && target > 0);
        if !after.in_catalog() && !after.is_on_demand() {
            self.bursts.forget(chunk);
            self.origins.forget(chunk);
            self.popularity.set(chunk, Amount::default());
        }
    }

    /// Changes the budget, as a restart with another setting would.
    pub fn set_replication_factor(&mut self, catalog: &Catalog, replication_factor: f64) {
        let old = self.policy.clone();
        self.policy.replication_factor = replication_factor;
        for (chunk, entry) in catalog.listed() {
            let target =
                self.rebased(entry.dataset, self.targets.of(chunk), old.base(entry.dataset));
            self.retarget(catalog, chunk, target);
        }
    }

    /// Whether counts or estimates have changed since the last checkpoint was taken.
    pub fn is_unsaved(&self) -> bool {
        self.is_unsaved
    }

    pub fn take_checkpoint(&mut self, catalog: &Catalog) -> Option<Checkpoint> {
        mem::take(&mut self.is_unsaved).then(|| self.checkpoint(catalog))
    }

    pub fn checkpoint(&self, catalog: &Catalog) -> Checkpoint {
        let (popularity, targets) = (self.popularity.clone(), self.targets.clone());
        Checkpoint {
            table: catalog.table().clone(),
            popularity,
            origins: self.origins.clone(),
            targets,
            policy: self.policy.clone(),
        }
    }

    /// Applies a checkpoint to the catalog, which may have changed since it was taken.
    pub fn restore(&mut self, catalog: &Catalog, bytes: &[u8]) -> Result<(), DecodeError> {
        let counts = checkpoint::restore(
            bytes,
            catalog.table(),
            &self.policy,
            &mut self.popularity,
            &mut self.origins,
        )?;
        for (chunk, target, base) in counts {
            let entry = catalog.entry(chunk);
            self.targets.set(chunk, entry, entry, self.rebased(entry.dataset, target, base));
            self.hot.insert(chunk);
        }
        Ok(())
    }

    fn find_hot(
        &mut self,
        catalog: &Catalog,
        roster: &Roster,
        notable: Vec<ChunkIx>,
        download_time: impl Fn(ChunkIx) -> Duration,
        now: Time,
    ) {
        let (needs, workers) = (self.needs(catalog, roster), roster.members().count());
        let (mut hot, mut bursting) = (Vec::new(), Vec::new());
        for chunk in notable {
            let recent = self.popularity.recent(chunk, workers);
            if needs.calls_for_more(chunk, recent.low()) {
                bursting.push((chunk, recent, needs.is_surge(chunk, recent.low())));
            }
            hot.extend(needs.is_hot(chunk).then_some(chunk));
        }
        self.hot.extend(hot);
        for (chunk, recent, is_surge) in bursting {
            self.bursts.note(chunk, self.popularity.of(chunk), recent, now);
            if is_surge && self.bursts.has_lasted(chunk, recent, || download_time(chunk), now) {
                self.popularity.raise_to(chunk, recent.low().share());
                self.hot.insert(chunk);
                self.rising.push(chunk);
            } else if is_surge {
                self.popularity.forget_recent(chunk);
            }
        }
        self.popularity.close_window_if_full(workers);
    }

    /// Revises the counts of `rising`, or of every hot chunk if that is `None`.
    fn recount(&mut self, catalog: &Catalog, roster: &Roster, rising: Option<Vec<ChunkIx>>) {
        let mut hot = self.hot.take();
        let (mut needs, (budget, minimum)) = (self.needs(catalog, roster), self.budget(catalog));
        hot.retain(|&chunk| needs.is_hot(chunk));
        needs.fit(hot.iter().copied(), budget - minimum);
        let listed =
            rising.as_ref().unwrap_or(&hot).iter().filter(|c| hot.binary_search(c).is_ok());
        let revised: Vec<_> = listed.map(|&c| (c, needs.revised(c, rising.is_none()))).collect();
        let scale = needs.scale;
        self.hot.extend(hot);
        revised.into_iter().for_each(|(chunk, target)| self.retarget(catalog, chunk, target));
        self.reclaim(catalog, roster, self.targets.total_bytes() - budget, scale);
    }

    /// Lowers the counts of the coldest chunks until `bytes` are free. None goes below its need,
    /// as scaled down by `scale`.
    fn reclaim(&mut self, catalog: &Catalog, roster: &Roster, mut bytes: Bytes, scale: Scale) {
        let mut has_scanned = false;
        while bytes > 0 {
            match self.donors.pop() {
                Some(Donor { chunk, hash, target, heat }) => {
                    let entry = catalog.entry(chunk);
                    let now = (entry.hash, self.targets.of(chunk), self.popularity.heat(chunk));
                    if entry.in_catalog() && now == (hash, target, heat) {
                        self.retarget(catalog, chunk, target - 1);
                        bytes -= Bytes::from(entry.size);
                    }
                }
                None if mem::replace(&mut has_scanned, true) => return,
                None => {
                    let needs = Needs { scale, ..self.needs(catalog, roster) };
                    self.donors =
                        Donors::find(&needs, bytes + catalog.total().bytes / DONORS_AHEAD);
                }
            }
        }
    }

    fn revise_objects(
        &mut self,
        catalog: &Catalog,
        roster: &Roster,
        objects: Vec<ChunkIx>,
        may_fall: bool,
    ) {
        let needs = self.needs(catalog, roster);
        let earned: Vec<_> = objects.iter().map(|&chunk| needs.earned(chunk, may_fall)).collect();
        for (chunk, earned) in objects.into_iter().zip(earned) {
            let stays = self.hot_set.keeps(chunk, self.popularity.of(chunk).accesses, may_fall);
            self.retarget(catalog, chunk, if stays { earned } else { 0 });
        }
    }

    fn retarget(&mut self, catalog: &Catalog, chunk: ChunkIx, target: u16) {
        if target != self.targets.of(chunk) {
            let entry = catalog.entry(chunk);
            self.targets.set(chunk, entry, entry, target);
            self.hot_set.members.set(chunk, entry.is_on_demand() && target > 0);
            self.recounted.push(chunk);
            self.is_unsaved |= entry.in_catalog();
        }
    }

    /// The byte budget for all copies, and the bytes of the minimum copies.
    fn budget(&self, catalog: &Catalog) -> (Bytes, Bytes) {
        let (mut budget, mut minimum) = (0, 0);
        for (totals, dataset) in catalog.totals().iter().zip(&self.policy.datasets) {
            // The whole part is kept exact, so that an even spread is never over the budget.
            let factor = self.policy.replication_factor.max(dataset.min_replicas.into());
            budget +=
                factor as Bytes * totals.bytes + (factor.fract() * totals.bytes as f64) as Bytes;
            minimum += Bytes::from(dataset.min_replicas) * totals.bytes;
        }
        (budget, minimum)
    }

    /// Converts a count that was set under `old_base` to the current settings.
    fn rebased(&self, dataset: DatasetIx, target: u16, old_base: u16) -> u16 {
        let base = self.policy.base(dataset);
        self.policy.dataset(dataset).clamp(match target {
            _ if base == old_base => target,
            hot if hot > old_base => hot.max(base),
            _ => base,
        })
    }
}
