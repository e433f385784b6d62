//! A route table, and how it answers one lookup: shuffled replicas, then fallbacks in order.

use std::sync::Arc;

use rand::Rng;

use super::{Handicaps, Odds, Preference, RouteFleet, SpareEstimates, Traffic, Usage, Zone};
use crate::{
    api::{Correction, Presence, SpareHint, content::Content, stripe::Stripe},
    rendezvous::{Ranking, hash_id},
    routing::table::{
        ChunkCopy, ChunkIx, CopyLists, DatasetIx, Listing, Note, State, Table, WorkerIx,
    },
};

/// How far down an ID's rendezvous order its spares are looked for. A spare is made at or near the
/// top, and only joins push it down: even a fleet that doubles leaves 98% of them within reach.
pub const SPARE_DEPTH: usize = 6;

/// The options of a lookup.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub max_replicas: usize,
    pub max_fallbacks: usize,
    /// Look without counting an access or a choice.
    pub peek: bool,
    pub cost: Option<f64>,
    pub preference: Preference,
}

impl Query {
    /// Fills in the wire contract's defaults.
    pub fn new(max_replicas: Option<u32>, max_fallbacks: Option<u32>, peek: bool) -> Self {
        Self {
            max_replicas: max_replicas.map_or(usize::MAX, |max| max as usize),
            max_fallbacks: max_fallbacks.map_or(3, |max| max as usize),
            peek,
            cost: None,
            preference: Preference::default(),
        }
    }
}

impl Default for Query {
    fn default() -> Self {
        Self::new(None, None, false)
    }
}

/// What an ID stands for in one table.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// A chunk of the catalog, or an on-demand object with planned copies.
    Routed(ChunkIx),
    /// Any other on-demand object.
    Unlisted {
        hash: u64,
        dataset: DatasetIx,
        /// For a stripe, the hash of its object's ID. The object's first worker has the stripes that
        /// were read by a router that knows nothing of them.
        object_hash: Option<u64>,
    },
}

/// Where a lookup leaves its result. One that is used again allocates nothing.
#[derive(Default)]
pub struct Answer {
    pub replicas: Vec<WorkerIx>,
    pub fallbacks: Vec<WorkerIx>,
    /// The fallbacks that probably have a spare, the likeliest first.
    pub spares: Vec<SpareHint>,
    /// For an on-demand object with no replica, the first few workers in rendezvous order.
    pub read_through: Vec<WorkerIx>,
    /// The load that the first replica has been charged with.
    pub load: f64,
    ranking: Ranking,
}

impl Answer {
    #[inline]
    pub fn clear(&mut self) {
        self.replicas.clear();
        self.fallbacks.clear();
        self.spares.clear();
        self.read_through.clear();
        self.load = 0.0;
    }
}

/// What a copy means to a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Held,
    Outgoing,
    Incoming,
}

impl Role {
    pub fn of(copy: ChunkCopy) -> Option<Self> {
        let incoming = copy.is_planned().then_some(Self::Incoming);
        match copy.state {
            State::Held => Some(Self::Held),
            State::Retiring => Some(Self::Outgoing),
            State::Absent | State::Queued(_) | State::Fetching | State::Stalled => incoming,
            State::Expired | State::Dropping => None,
        }
    }
}

/// Who holds what, at one moment. A clone is cheap.
#[derive(Clone, Default)]
pub struct Routes {
    pub table: Table,
    pub copies: CopyLists,
    pub fleet: Arc<RouteFleet>,
    pub spares: Arc<SpareEstimates>,
    pub handicaps: Handicaps,
    pub epoch: u64,
    /// Whether the table says what its IDs stand for. A watcher has to ask for that.
    pub has_content: bool,
    /// No serving worker has outdated content under an ID of this generation, or an earlier one.
    pub cleared_generation: u64,
    /// The scheduler has just started, and inventories are still to come.
    pub warming: bool,
    /// In ascending order, the chunks of which a table from before the warm-up is wrong.
    pub corrected: Arc<[ChunkIx]>,
}

impl Routes {
    #[inline]
    pub fn copies_of(&self, chunk: ChunkIx) -> &[ChunkCopy] {
        self.copies.get(chunk.index())
    }

    /// What every read of the chunk must give. An on-demand object is pinned only while it has a
    /// confirmed copy, since nothing else would notice that its source has changed.
    pub fn content(&self, chunk: ChunkIx) -> Option<Content<'_>> {
        let is_pinned = self.table.entry(chunk).in_catalog()
            || self.copies_of(chunk).iter().any(|copy| copy.state == State::Held);
        (self.has_content && is_pinned).then(|| self.table.content(chunk))
    }

    /// Draws into the CPU's cache what a lookup of `id` will read, so that the misses overlap.
    #[inline]
    pub fn preload(&self, id: &str, traffic: &Traffic) {
        if let Some(chunk) = self.table.likely(hash_id(id.as_bytes())) {
            self.table.preload_entries(&[chunk]);
            self.copies.preload([chunk.index()].into_iter());
            self.table.preload_names(&[chunk]);
            traffic.preload(chunk);
        }
    }

    /// `None` for an ID that is neither in the catalog nor on demand.
    #[inline]
    pub fn resolve(&self, id: &str) -> Option<Target> {
        match self.table.find(id).filter(|&chunk| self.table.entry(chunk).is_routed()) {
            Some(chunk) => Some(Target::Routed(chunk)),
            None => {
                let dataset = self.fleet.on_demand_dataset(id)?;
                let object_hash = Stripe::parse(id).map(|stripe| hash_id(stripe.object.as_bytes()));
                Some(Target::Unlisted { hash: hash_id(id.as_bytes()), dataset, object_hash })
            }
        }
    }

    /// Whether a worker may read it through, which the catalog's chunks never are.
    pub fn is_on_demand(&self, target: Target) -> bool {
        !matches!(target, Target::Routed(chunk) if self.table.entry(chunk).in_catalog())
    }

    pub fn dataset(&self, target: Target) -> DatasetIx {
        match target {
            Target::Routed(chunk) => self.table.entry(chunk).dataset,
            Target::Unlisted { dataset, .. } => dataset,
        }
    }

    /// This table, with what has become of its chunks during a scheduler's warm-up. No chunk changes
    /// its index, so the counters that go by this table go by that one too.
    pub fn with_corrections(&self, corrections: &[Correction]) -> Self {
        let (mut routes, mut corrected) = (self.clone(), self.corrected.to_vec());
        for Correction { chunk_id, content, generation, holders } in corrections {
            let Some(chunk) = routes.table.find(chunk_id) else { continue };
            let content = content.as_ref().and_then(|it| Content::of_unnamed(it).ok());
            let entry = routes.table.entry_mut(chunk);
            entry.listing = if content.is_some() { Listing::Catalog } else { Listing::Removed };
            entry.size = content.unwrap_or_default().size;
            let note = Note::new(content.unwrap_or_default(), *generation);
            routes.table.set_note(chunk, &note.encode());
            let holders = holders.iter().filter_map(|id| self.fleet.find(id));
            let copies: Vec<_> = holders.map(|at| ChunkCopy::planned(at, State::Held)).collect();
            routes.copies.set(chunk.index(), &copies);
            corrected.push(chunk);
        }
        corrected.sort_unstable();
        corrected.dedup();
        Self { corrected: corrected.into(), ..routes }
    }

    /// Counts accesses that were routed elsewhere. Returns false if `id` stands for nothing.
    pub fn count(&self, id: &str, usage: Usage, traffic: &Traffic) -> bool {
        match self.resolve(id) {
            Some(Target::Routed(chunk)) => {
                let Usage { queries, priced, .. } = usage;
                let size = self.default_cost(chunk).filter(|_| priced == 0);
                let by_size = size.map(|size| Usage::new(queries, Some(size * queries as f64)));
                traffic.count(&self.table, chunk, by_size.unwrap_or(usage));
            }
            Some(Target::Unlisted { .. }) => traffic.unlisted.count(id, usage),
            None => return false,
        }
        true
    }

    /// Notes the zone of accesses that have been [counted](Self::count).
    pub fn count_in_zone(&self, id: &str, zone: Zone, accesses: u64, traffic: &Traffic) {
        if let Some(Target::Routed(chunk)) = self.resolve(id) {
            traffic.zone_counts.add(&self.fleet, zone, chunk, accesses);
        }
    }

    /// The cost of a query that has none of its own, unless that is the mean.
    #[inline]
    pub fn default_cost(&self, chunk: ChunkIx) -> Option<f64> {
        let entry = self.table.entry(chunk);
        (self.fleet.cost_is_size(entry.dataset) && entry.size > 0).then_some(entry.size as f64)
    }

    /// Fills `answer` for a routed chunk.
    pub fn locate_chunk(
        &self,
        chunk: ChunkIx,
        query: Query,
        traffic: &Traffic,
        rng: &mut impl Rng,
        answer: &mut Answer,
    ) {
        answer.clear();
        answer.replicas.extend(self.replicas(chunk));
        if query.max_fallbacks > 0 {
            self.order_fallbacks(Target::Routed(chunk), query.max_fallbacks, answer);
        }
        if query.peek {
            traffic.shuffle.arrange(&self.fleet, &mut answer.replicas, query.preference, rng);
        } else {
            let cost = query.cost.or_else(|| self.default_cost(chunk));
            traffic.count(&self.table, chunk, Usage::new(1, cost));
            query
                .preference
                .zone
                .inspect(|&zone| traffic.zone_counts.add(&self.fleet, zone, chunk, 1));
            answer.load = self.choose(&mut answer.replicas, cost, query.preference, traffic, rng);
        }
        answer.replicas.truncate(query.max_replicas);
    }

    /// Orders `replicas` so that taking the first spreads load evenly, and counts that choice.
    /// Returns the load that the first is charged with.
    #[inline]
    pub fn choose(
        &self,
        replicas: &mut [WorkerIx],
        cost: Option<f64>,
        preference: Preference,
        traffic: &Traffic,
        rng: &mut impl Rng,
    ) -> f64 {
        let load = traffic.shuffle.mean_cost.weigh(cost);
        traffic.shuffle.choose(&self.fleet, &self.handicaps, replicas, (load, preference), rng);
        if let Some(&first) = replicas.first() {
            traffic.count_choices(first, Usage::new(1, cost));
        }
        load
    }

    /// The serving workers that have confirmed the chunk.
    pub fn replicas(&self, chunk: ChunkIx) -> impl Iterator<Item = WorkerIx> {
        self.holders(chunk, Role::Held, Presence::Serving)
    }

    /// Adds up to `max` fallbacks to an `answer` that has all of the target's replicas. Spares are
    /// looked for only if it has none.
    pub fn order_fallbacks(&self, target: Target, max: usize, answer: &mut Answer) {
        let (hash, dataset, unsettled) = match target {
            Target::Unlisted { hash, dataset, .. } => (hash, dataset, None),
            Target::Routed(chunk) => {
                let entry = self.table.entry(chunk);
                let has_others = answer.replicas.len() < self.copies_of(chunk).len();
                (entry.hash, entry.dataset, has_others.then_some(chunk))
            }
        };
        let Some(ranker) = self.fleet.ranker(dataset).filter(|_| max > 0) else { return };
        if let Some(chunk) = unsettled {
            let fallbacks = &mut answer.fallbacks;
            if answer.replicas.is_empty() {
                fallbacks.extend(self.holders(chunk, Role::Held, Presence::Away));
            }
            fallbacks.extend(self.holders(chunk, Role::Held, Presence::Departing));
            fallbacks.extend(self.holders(chunk, Role::Outgoing, Presence::Serving));
        }
        if matches!(target, Target::Routed(chunk) if self.may_be_outdated_elsewhere(chunk)) {
            return answer.fallbacks.truncate(max);
        }
        if answer.replicas.is_empty() {
            let first = ranker.rank(hash, SPARE_DEPTH, &mut answer.ranking).take(SPARE_DEPTH);
            answer.read_through.extend(first);
            let home = match target {
                Target::Unlisted { object_hash: Some(object), .. } => {
                    ranker.rank(object, 1, &mut answer.ranking).next()
                }
                _ => None,
            };
            self.suggest_spares(hash, home, max, answer);
            if !self.is_on_demand(target) {
                answer.read_through.clear();
            } else if self.fleet.has_slow() {
                answer.read_through.sort_by_key(|&worker| self.fleet.gauge(worker).unwell);
            }
        }

        let Answer { replicas, fallbacks, ranking, .. } = answer;
        if let Some(chunk) = unsettled {
            for worker in self.holders(chunk, Role::Incoming, Presence::Serving) {
                if !fallbacks.contains(&worker) {
                    fallbacks.push(worker);
                }
            }
            fallbacks.truncate(max);
        }
        let (likely, expected) = (fallbacks.len(), max.min(ranker.len()) + replicas.len());
        let mut ranked = ranker.rank(hash, expected, ranking);
        while fallbacks.len() < max
            && let Some(worker) = ranked.next()
        {
            if !replicas.contains(&worker) && !fallbacks[..likely].contains(&worker) {
                fallbacks.push(worker);
            }
        }
    }

    /// Whether a worker that hasn't confirmed the chunk may have what its ID stood for before.
    #[inline]
    fn may_be_outdated_elsewhere(&self, chunk: ChunkIx) -> bool {
        self.table.note(chunk).generation > self.cleared_generation
            && self.table.entry(chunk).in_catalog()
    }

    /// Adds to the fallbacks those of `answer.read_through` and `home` that are worth a probe.
    fn suggest_spares(&self, hash: u64, home: Option<WorkerIx>, max: usize, answer: &mut Answer) {
        let Answer { fallbacks, spares, read_through, .. } = answer;
        let mut found = [None; SPARE_DEPTH + 1];
        let home = home.filter(|home| !read_through.contains(home));
        for (slot, &worker) in found.iter_mut().zip(read_through.iter().chain(&home)) {
            let gauge = self.fleet.gauge(worker);
            let is_worth_asking =
                !(fallbacks.contains(&worker) || (gauge.unwell && gauge.slowness > 1.0));
            let odds = self.spares.odds(worker, hash).filter(|_| is_worth_asking);
            *slot = odds.map(|odds| (worker, odds));
        }
        let probability =
            |found: &Option<(_, Odds)>| found.map_or(0.0, |(_, odds)| odds.probability);
        found.sort_by(|a, b| probability(b).total_cmp(&probability(a)));
        for (worker, odds) in found.into_iter().flatten().take(max.saturating_sub(fallbacks.len()))
        {
            spares.push(SpareHint {
                fallback: fallbacks.len() as u32,
                probability: odds.probability,
                age_interval: odds.age_interval.into(),
            });
            fallbacks.push(worker);
        }
    }

    fn holders(
        &self,
        chunk: ChunkIx,
        role: Role,
        presence: Presence,
    ) -> impl Iterator<Item = WorkerIx> {
        let copies = self.copies_of(chunk).iter();
        let workers = copies.filter(move |&&copy| Role::of(copy) == Some(role)).map(|c| c.worker);
        workers.filter(move |&worker| self.fleet.gauge(worker).presence == presence)
    }
}
