//! The load-aware shuffle.
//!
//! Each worker has a *lead*: how much more load it has been given than its share. Of the contenders
//! that would answer about as soon as the quickest, the one with the least lead goes first. Leads
//! don't fade, so any lasting bias is paid back in full, but they are bounded, so a worker that has
//! been absent or idle isn't flooded to make up for it.

use std::{
    ops::{Range, RangeInclusive},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use rand::{Rng, RngExt, seq::SliceRandom};

use super::{
    cost::SharedMeanCost,
    counters::Counters,
    fleet::{Gauge, RouteFleet, Zone},
    latency::Latencies,
};
use crate::routing::table::WorkerIx;

/// How many of the shuffled replicas compete for first place.
const CONTENDERS: usize = 8;
/// A contender is left out if it would take this many times as long as the quickest.
const TOLERANCE: f32 = 1.2;
/// Up to here, slowness is taken for chance.
const NOISY_SLOWNESS: f32 = 1.5;
/// What a query is taken to wait for, besides this router's other queries.
const UNSEEN_LOAD: f32 = 0.25;
/// The bounds on a lead, in queries of mean cost. Catching up raises a worker's load and waiting
/// lowers it, so only the lower one has to be tight.
const MOST_BEHIND: f64 = 16.0;
const MOST_AHEAD: f64 = 512.0;
/// Choices per worker from one levelling to the next.
const PERIOD: u64 = 2;
/// A saturated worker's queries count this many times more than an idle one's.
const SATURATION_PENALTY: f32 = 3.0;
/// Of the queries that an unwell worker could serve, it is given one in this many.
const TRICKLE: u32 = 128;
/// Over this range of utilization, a worker loses its precedence for the queries of its zone.
const SPILLING: Range<f32> = 0.8..1.0;
/// So does one that is this many times as slow as usual, and it is left out of a cover.
const LAGGING: f32 = 3.0;
/// One query, in the fixed point of a lead.
const QUERY: f64 = 65_536.0;

/// By slot, the queries that a router adds to its own lead for the worker.
pub type Handicaps = Arc<[f32]>;

/// Which replicas a query would rather have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Preference {
    pub zone: Option<Zone>,
    /// The one that a [cover](super::cover) has chosen.
    pub first: Option<WorkerIx>,
}

/// How many of some replicas, from the first on, may take a query.
#[derive(Clone, Copy)]
pub struct Front {
    pub eligible: usize,
    well: usize,
    /// They are those in the query's zone.
    pub is_local: bool,
}

/// One router's way of choosing among replicas.
#[derive(Default)]
pub struct Shuffle {
    pub mean_cost: SharedMeanCost,
    pub latencies: Latencies,
    /// Signed, in two's complement.
    leads: Counters,
    /// The same, but levelled within each zone. They are kept once a query has named a zone.
    local_leads: Counters,
    knows_zones: AtomicBool,
    since_levelling: AtomicU64,
    /// Added to a handicap before it is rounded down. Leads often tie, so a fraction of a query
    /// would sway every router alike. This way it sways that fraction of them.
    dither: OnceLock<f32>,
}

impl Shuffle {
    /// Shuffles `replicas`, and puts the preferred ones first and the unwell ones last.
    #[inline]
    pub fn arrange(
        &self,
        fleet: &RouteFleet,
        replicas: &mut [WorkerIx],
        preference: Preference,
        rng: &mut impl Rng,
    ) -> Front {
        let well = mix(fleet, replicas, rng);
        let local = preference
            .zone
            .map_or(0, |zone| self.put_local_first(fleet, zone, &mut replicas[..well], rng));
        if let Some(at) =
            preference.first.and_then(|first| replicas.iter().position(|&it| it == first))
        {
            replicas[..=at].rotate_right(1);
            return Front { eligible: 1, well: replicas.len(), is_local: false };
        }
        let eligible = [local, well, replicas.len()].into_iter().find(|&count| count > 0);
        Front { eligible: eligible.unwrap_or(0), well, is_local: local > 0 }
    }

    /// [Arranges](Self::arrange) `replicas`, puts the best of the first few first, and charges it with `load`.
    pub fn choose(
        &self,
        fleet: &RouteFleet,
        handicaps: &Handicaps,
        replicas: &mut [WorkerIx],
        (load, preference): (f64, Preference),
        rng: &mut impl Rng,
    ) {
        let Front { eligible, well, is_local } = self.arrange(fleet, replicas, preference, rng);
        let chosen = match replicas.get(well) {
            Some(&unwell) if self.is_worth_a_try(unwell, rng) => Some(well),
            _ => self.best(
                fleet,
                handicaps,
                &replicas[..eligible.min(CONTENDERS)],
                (load, is_local),
                rng,
            ),
        };
        let Some(chosen) = chosen else { return };
        replicas[..=chosen].rotate_right(1);
        self.charge(fleet, replicas[0], load);

        let period = PERIOD * fleet.slots() as u64;
        if self.since_levelling.fetch_add(1, Relaxed) >= period
            && self.since_levelling.swap(0, Relaxed) >= period
        {
            self.level(fleet);
        }
    }

    /// Adds to the worker's lead. A negative `load` takes back some of an earlier charge.
    #[inline]
    pub fn charge(&self, fleet: &RouteFleet, worker: WorkerIx, load: f64) {
        let queries = load * strain(fleet.gauge(worker));
        add(&self.leads, worker, queries);
        if self.knows_zones.load(Relaxed) {
            add(&self.local_leads, worker, queries);
        }
    }

    /// In queries, over the whole fleet or within the worker's zone.
    #[inline]
    pub fn lead(&self, worker: WorkerIx, is_local: bool) -> f64 {
        let leads = if is_local { &self.local_leads } else { &self.leads };
        leads.at(worker.index()).load(Relaxed).cast_signed() as f64 / QUERY
    }

    pub fn is_lagging(&self, fleet: &RouteFleet, worker: WorkerIx) -> bool {
        fleet.gauge(worker).slowness.max(self.latencies.slowness(worker)) >= LAGGING
    }

    /// Returns how many those are. A saturated worker keeps its place if the others are no better off.
    fn put_local_first(
        &self,
        fleet: &RouteFleet,
        zone: Zone,
        replicas: &mut [WorkerIx],
        rng: &mut impl Rng,
    ) -> usize {
        if !self.knows_zones.load(Relaxed) {
            self.knows_zones.store(true, Relaxed);
        }
        let limit = rng.random_range(SPILLING);
        let has_room =
            |worker| fleet.gauge(worker).utilization < limit && !self.is_lagging(fleet, worker);
        let may_spill = replicas.iter().any(|&worker| has_room(worker));
        let is_first =
            |worker| fleet.gauge(worker).zone == zone && (!may_spill || has_room(worker));
        let mut count = 0;
        for at in 0..replicas.len() {
            if is_first(replicas[at]) {
                replicas.swap(count, at);
                count += 1;
            }
        }
        count
    }

    #[cold]
    fn is_worth_a_try(&self, unwell: WorkerIx, rng: &mut impl Rng) -> bool {
        rng.random_ratio(1, TRICKLE) && self.latencies.waiting(unwell) == 0.0
    }

    /// The position of the contender with the least lead, among those that are quick enough.
    #[inline]
    fn best(
        &self,
        fleet: &RouteFleet,
        handicaps: &Handicaps,
        contenders: &[WorkerIx],
        (load, is_local): (f64, bool),
        rng: &mut impl Rng,
    ) -> Option<usize> {
        let dither = *self.dither.get_or_init(|| rng.random());
        let knows_latency = fleet.has_slow() || self.latencies.is_used();
        let is_late = match knows_latency && contenders.len() > 1 {
            true => self.late(fleet, contenders, rng),
            false => [false; CONTENDERS],
        };
        let quick = contenders.iter().enumerate().filter(|&(at, _)| !is_late[at]);
        let leads = quick.map(|(at, &worker)| {
            let gauge = fleet.gauge(worker);
            let handicap =
                handicaps.get(worker.index()).map_or(0.0, |&queries| (queries + dither).floor());
            let halfway =
                self.lead(worker, is_local) + f64::from(handicap) + load * strain(gauge) / 2.0;
            (at, halfway / f64::from(gauge.weight))
        });
        leads.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(at, _)| at)
    }

    /// Which contenders would take too much longer than the quickest. Slowness is forgiven by a
    /// random factor, so that a worker's share falls and rises gradually with it.
    fn late(
        &self,
        fleet: &RouteFleet,
        contenders: &[WorkerIx],
        rng: &mut impl Rng,
    ) -> [bool; CONTENDERS] {
        let unforgiven = rng.random::<f32>().sqrt();
        let mut delays = [f32::INFINITY; CONTENDERS];
        for (delay, &worker) in delays.iter_mut().zip(contenders) {
            let gauge = fleet.gauge(worker);
            let slowness = unforgiven * self.latencies.slowness(worker).max(gauge.slowness);
            let waiting = self.latencies.waiting(worker) * fleet.mean_weight() / gauge.weight;
            *delay = slowness.max(NOISY_SLOWNESS) * (UNSEEN_LOAD + waiting);
        }
        let most = TOLERANCE * delays.into_iter().fold(f32::INFINITY, f32::min);
        delays.map(|delay| delay > most)
    }

    fn level(&self, fleet: &RouteFleet) {
        let by_zone = self.knows_zones.load(Relaxed).then_some((&self.local_leads, true));
        for (leads, is_local) in by_zone.into_iter().chain([(&self.leads, false)]) {
            let lead = |worker| self.lead(worker, is_local);
            for (worker, levelled) in levelled(fleet, lead, -MOST_BEHIND..=MOST_AHEAD, is_local) {
                add(leads, worker, levelled - lead(worker));
                if !is_local && self.latencies.is_used() {
                    self.latencies.fade(worker);
                }
            }
        }
    }
}

#[inline]
fn add(leads: &Counters, worker: WorkerIx, queries: f64) {
    leads.at(worker.index()).fetch_add(((queries * QUERY) as i64).cast_unsigned(), Relaxed);
}

/// Puts `replicas` in random order, with the unwell last. Returns how many are well.
#[inline]
fn mix(fleet: &RouteFleet, replicas: &mut [WorkerIx], rng: &mut impl Rng) -> usize {
    replicas.shuffle(rng);
    if !fleet.has_slow() {
        return replicas.len();
    }
    replicas.sort_by_key(|&worker| fleet.gauge(worker).unwell);
    replicas.partition_point(|&worker| !fleet.gauge(worker).unwell)
}

/// For every slot, what is left of its `lead` without its share of their sum, within `bounds`.
/// That sum is the fleet's, or its zone's.
pub fn levelled(
    fleet: &RouteFleet,
    lead: impl Fn(WorkerIx) -> f64,
    bounds: RangeInclusive<f64>,
    by_zone: bool,
) -> impl Iterator<Item = (WorkerIx, f64)> {
    let weights = (0..fleet.slots()).map(|slot| WorkerIx(slot as u16)).map(|worker| {
        let gauge = fleet.gauge(worker);
        (worker, gauge.has_share().then_some(f64::from(gauge.weight)))
    });
    let group = move |worker| if by_zone { fleet.gauge(worker).zone_index.into() } else { 0 };
    let mut totals = vec![(0.0, 0.0); if by_zone { fleet.zone_count() } else { 1 }];
    for (worker, weight) in weights.clone().filter_map(|(worker, weight)| Some((worker, weight?))) {
        let (total_lead, total_weight) = &mut totals[group(worker)];
        (*total_lead, *total_weight) = (*total_lead + lead(worker), *total_weight + weight);
    }
    weights.map(move |(worker, weight)| {
        let levelled = weight.map_or(0.0, |weight| {
            let (total_lead, total_weight) = totals[group(worker)];
            let share = weight / total_weight;
            // A large worker needs room to follow the coarser steps of the small ones.
            let scale = (weight / f64::from(fleet.mean_weight())).max(1.0);
            (lead(worker) - share * total_lead).clamp(bounds.start() * scale, bounds.end() * scale)
        });
        (worker, levelled)
    })
}

/// What a load of one adds to a worker's lead.
pub fn strain(gauge: Gauge) -> f64 {
    f64::from(1.0 + SATURATION_PENALTY * gauge.utilization * gauge.utilization)
}
