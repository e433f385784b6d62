//! The load-aware shuffle.
//!
//! Each worker has a *lead*: how much more load it has been given than its share. Of the contenders
//! that would answer about as soon as the quickest, the one with the least lead goes first. Leads
//! don't fade, so any lasting bias is paid back in full, but they are bounded, so a worker that has
//! been absent or idle isn't flooded to make up for it.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use rand::{Rng, RngExt, seq::SliceRandom};

use super::{
    cost::SharedMeanCost,
    counters::Counters,
    fleet::{Gauge, RouteFleet},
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
/// One query, in the fixed point of a lead.
const QUERY: f64 = 65_536.0;

/// By slot, the queries that a router adds to its own lead for the worker.
pub type Handicaps = Arc<[f32]>;

/// One router's way of choosing among replicas.
#[derive(Default)]
pub struct Shuffle {
    pub mean_cost: SharedMeanCost,
    pub latencies: Latencies,
    /// Signed, in two's complement.
    leads: Counters,
    since_levelling: AtomicU64,
    /// Added to a handicap before it is rounded down. Leads often tie, so a fraction of a query
    /// would sway every router alike. This way it sways that fraction of them.
    dither: OnceLock<f32>,
}

impl Shuffle {
    /// Shuffles `replicas`, puts the best of the first few first, and charges it with `load`.
    pub fn choose(
        &self,
        fleet: &RouteFleet,
        handicaps: &Handicaps,
        replicas: &mut [WorkerIx],
        load: f64,
        rng: &mut impl Rng,
    ) {
        let well = mix(fleet, replicas, rng);
        let chosen = match replicas.get(well) {
            Some(&unwell) if self.is_worth_a_try(unwell, rng) => Some(well),
            _ => {
                let contenders = if well > 0 { well } else { replicas.len() }.min(CONTENDERS);
                self.best(fleet, handicaps, &replicas[..contenders], load, rng)
            }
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
        self.add(worker, load * strain(fleet.gauge(worker)));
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
        load: f64,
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
            let halfway = self.lead(worker) + f64::from(handicap) + load * strain(gauge) / 2.0;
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
        let lead = |worker| self.lead(worker);
        for (worker, levelled) in levelled(fleet, lead, -MOST_BEHIND..=MOST_AHEAD) {
            self.add(worker, levelled - lead(worker));
            if self.latencies.is_used() {
                self.latencies.fade(worker);
            }
        }
    }

    fn lead(&self, worker: WorkerIx) -> f64 {
        self.leads.at(worker.index()).load(Relaxed).cast_signed() as f64 / QUERY
    }

    fn add(&self, worker: WorkerIx, queries: f64) {
        self.leads
            .at(worker.index())
            .fetch_add(((queries * QUERY) as i64).cast_unsigned(), Relaxed);
    }
}

/// Puts `replicas` in random order, with the unwell last. Returns how many are well.
#[inline]
pub fn mix(fleet: &RouteFleet, replicas: &mut [WorkerIx], rng: &mut impl Rng) -> usize {
    replicas.shuffle(rng);
    if !fleet.has_slow() {
        return replicas.len();
    }
    replicas.sort_by_key(|&worker| fleet.gauge(worker).unwell);
    replicas.partition_point(|&worker| !fleet.gauge(worker).unwell)
}

/// For every slot, what is left of its `lead` without its share of their sum, within `bounds`.
pub fn levelled(
    fleet: &RouteFleet,
    lead: impl Fn(WorkerIx) -> f64,
    bounds: RangeInclusive<f64>,
) -> impl Iterator<Item = (WorkerIx, f64)> {
    let weights = (0..fleet.slots()).map(|slot| WorkerIx(slot as u16)).map(|worker| {
        let gauge = fleet.gauge(worker);
        (worker, gauge.has_share().then_some(f64::from(gauge.weight)))
    });
    let (mut total_lead, mut total_weight) = (0.0, 0.0);
    for (worker, weight) in weights.clone().filter_map(|(worker, weight)| Some((worker, weight?))) {
        total_lead += lead(worker);
        total_weight += weight;
    }
    weights.map(move |(worker, weight)| {
        let levelled = weight.map_or(0.0, |weight| {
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
