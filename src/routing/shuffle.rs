//! The load-aware shuffle.
//!
//! Each worker has a *lead*: how many more first choices it has had than its share. The contender
//! with the least lead goes first. Leads don't fade, so any lasting bias is paid back in full, but
//! they are bounded, so a worker that has been absent or idle isn't flooded to make up for it.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use rand::{Rng, RngExt, seq::SliceRandom};

use super::{
    counters::Counters,
    fleet::{Gauge, RouteFleet},
};
use crate::{api::Presence, table::WorkerIx};

/// How many of the shuffled replicas compete for first place.
const CONTENDERS: usize = 8;
/// The bounds on a lead, in queries. Catching up raises a worker's load and waiting lowers it, so
/// only the lower one has to be tight.
const MOST_BEHIND: f64 = 16.0;
const MOST_AHEAD: f64 = 512.0;
/// Choices per worker from one levelling to the next.
const PERIOD: u64 = 2;
/// A saturated worker's queries count this many times more than an idle one's.
const SATURATION_PENALTY: f32 = 3.0;
/// One query, in the fixed point of a lead.
const QUERY: f64 = 65_536.0;

/// By slot, the queries that a router adds to its own lead for the worker.
pub type Handicaps = Arc<[f32]>;

/// Each worker's lead at one router.
#[derive(Default)]
pub struct Loads {
    /// Signed, in two's complement.
    leads: Counters,
    since_levelling: AtomicU64,
    /// Added to a handicap before it is rounded down. Leads often tie, so a fraction of a query
    /// would sway every router alike. This way it sways that fraction of them.
    dither: OnceLock<f32>,
}

impl Loads {
    /// Shuffles `replicas`, puts first the least loaded of the first few, and counts that choice.
    pub fn shuffle(
        &self,
        fleet: &RouteFleet,
        handicaps: &Handicaps,
        replicas: &mut [WorkerIx],
        rng: &mut impl Rng,
    ) {
        replicas.shuffle(rng);
        let dither = *self.dither.get_or_init(|| rng.random());
        let loads = replicas.iter().take(CONTENDERS).map(|&worker| {
            let gauge = fleet.gauge(worker);
            let handicap =
                handicaps.get(worker.index()).map_or(0.0, |&queries| (queries + dither).floor());
            (self.lead(worker) + f64::from(handicap) + cost(gauge) / 2.0) / f64::from(gauge.weight)
        });
        let Some((least, _)) = loads.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return;
        };
        replicas.swap(0, least);
        self.add(replicas[0], cost(fleet.gauge(replicas[0])));

        let period = PERIOD * fleet.slots() as u64;
        if self.since_levelling.fetch_add(1, Relaxed) >= period
            && self.since_levelling.swap(0, Relaxed) >= period
        {
            self.level(fleet);
        }
    }

    fn level(&self, fleet: &RouteFleet) {
        let lead = |worker| self.lead(worker);
        for (worker, levelled) in levelled(fleet, lead, -MOST_BEHIND..=MOST_AHEAD) {
            self.add(worker, levelled - lead(worker));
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

/// For every slot, what is left of its `lead` without its share of their sum, within `bounds`.
pub fn levelled(
    fleet: &RouteFleet,
    lead: impl Fn(WorkerIx) -> f64,
    bounds: RangeInclusive<f64>,
) -> impl Iterator<Item = (WorkerIx, f64)> {
    let weights = (0..fleet.slots()).map(|slot| WorkerIx(slot as u16)).map(|worker| {
        let Gauge { presence, weight, .. } = fleet.gauge(worker);
        (worker, (presence == Presence::Serving).then_some(f64::from(weight)))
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
            let scale = (share * fleet.serving() as f64).max(1.0);
            (lead(worker) - share * total_lead).clamp(bounds.start() * scale, bounds.end() * scale)
        });
        (worker, levelled)
    })
}

/// What one query adds to a worker's lead.
pub fn cost(gauge: Gauge) -> f64 {
    f64::from(1.0 + SATURATION_PENALTY * gauge.utilization * gauge.utilization)
}
