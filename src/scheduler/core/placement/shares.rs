//! Each worker's fair share of a pool's bytes.
//!
//! Shares follow weight, within limits: a worker holds at most its capacity and one copy of everything,
//! and the zone rule bounds each zone. The excess is divided among the others by weight (water-filling).
//! So every worker is filled to one *level*, in bytes per unit of weight, unless a limit stops it.

use std::collections::BTreeMap;

use super::view::PlanView;
use crate::{
    routing::table::{DatasetIx, WorkerIx},
    scheduler::core::policy::{Bytes, PoolIx, Zone},
};

/// Enough halvings to find a level to the precision of an `f64`.
const BISECTIONS: usize = 64;

pub struct Shares {
    /// By worker.
    fair: Vec<f64>,
    /// The ratio of a worker's bound to its share.
    leeway: f64,
}

/// By pool, how far the bounds are raised for a batch of new chunks.
///
/// After a join the old workers are over their bounds, so the whole batch would go to the new ones.
/// Bounds therefore follow the median worker's fill, and moves of older chunks even out the bytes.
#[derive(Clone, Default)]
pub struct Stretches(BTreeMap<PoolIx, f64>);

impl Stretches {
    pub fn for_arrivals(plan: &PlanView) -> Self {
        Self(
            plan.catalog
                .pools()
                .map(|pool| (pool, Shares::of(plan, pool).stretch(plan, pool)))
                .collect(),
        )
    }

    pub fn of(&self, pool: PoolIx) -> f64 {
        self.0.get(&pool).copied().unwrap_or(1.0)
    }
}

impl Shares {
    pub fn of(plan: &PlanView, pool: PoolIx) -> Self {
        let mut bytes_by_target = BTreeMap::<usize, f64>::new();
        for (dataset, by_target) in plan.demand.targets().bytes_by_target().iter().enumerate() {
            if plan.catalog.pool(DatasetIx(dataset as u8)) == pool {
                for (&target, &bytes) in by_target {
                    *bytes_by_target.entry(target.into()).or_default() += bytes as f64;
                }
            }
        }
        let bytes_at = |copies: &dyn Fn(usize) -> usize| -> f64 {
            bytes_by_target.iter().map(|(&target, bytes)| copies(target) as f64 * bytes).sum()
        };

        let mut zones = zones_of(plan, pool, bytes_at(&|_| 1));
        let spread = zones.len();
        let mut workers = 0;
        for zone in &mut zones {
            let size = zone.takers.len() + zone.absent;
            zone.least = bytes_at(&|target| usize::from(target >= spread));
            zone.most = bytes_at(&|target| (target.saturating_sub(spread) + 1).min(size));
            workers += size;
        }
        let kept: f64 = zones.iter().map(|zone| zone.kept).sum();
        let total = bytes_at(&|target| target.min(workers)) - kept;
        let level =
            level_for(total, |level| zones.iter().map(|zone| zone.bounded_bytes(level)).sum());

        let mut fair = vec![0.0; plan.roster.slots()];
        for zone in &zones {
            let level = match zone.bounded_bytes(level) {
                bytes if bytes == zone.bytes(level) => level,
                bytes => level_for(bytes, |level| zone.bytes(level)),
            };
            for taker in &zone.takers {
                fair[taker.worker.index()] = (taker.weight * level).min(taker.limit);
            }
        }
        Self { fair, leeway: 1.0 + plan.demand.policy().imbalance }
    }

    #[must_use]
    pub fn stretched(self, stretch: f64) -> Self {
        Self { leeway: self.leeway * stretch, ..self }
    }

    pub fn fair(&self, worker: WorkerIx) -> Bytes {
        self.fair[worker.index()] as Bytes
    }

    /// A worker whose planned bytes are above this is given no more.
    pub fn bound(&self, worker: WorkerIx) -> Bytes {
        (self.fair[worker.index()] * self.leeway) as Bytes
    }

    fn stretch(&self, plan: &PlanView, pool: PoolIx) -> f64 {
        let takers = plan.roster.candidates(pool).workers.iter();
        let takers = takers.map(|&it| (plan.account(it).planned_in(pool), self.fair(it)));
        let mut takers: Vec<_> = takers.filter(|&(_, fair)| fair > 0).collect();
        let fill = |&(planned, fair): &(Bytes, Bytes)| planned as f64 / fair as f64;
        takers.sort_by(|a, b| fill(a).total_cmp(&fill(b)));
        let all = takers.iter().fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        // Take the worker with the median byte, and add its part of the bytes still to be placed.
        let mut below = 0;
        let typical = takers.iter().find(|(planned, _)| {
            below += planned;
            2 * below >= all.0
        });
        let level = typical.map_or(1.0, |typical| fill(typical) + 1.0 - fill(&all));
        (level - (self.leeway - 1.0) / 2.0).max(1.0)
    }
}

struct Taker {
    worker: WorkerIx,
    weight: f64,
    /// The most bytes that the worker can hold.
    limit: f64,
}

#[derive(Default)]
struct ZoneShare {
    takers: Vec<Taker>,
    /// The takers' totals, and the levels at which the first and the last of them is full.
    weight: f64,
    limit: f64,
    full_at_levels: Option<(f64, f64)>,
    /// The workers that keep what they have and take no more, and their bytes.
    absent: usize,
    kept: f64,
    /// The zone rule's bounds on the zone's bytes.
    least: f64,
    most: f64,
}

impl ZoneShare {
    fn add(&mut self, taker: Taker) {
        let full_at = taker.limit / taker.weight;
        let (first, last) = self.full_at_levels.unwrap_or((full_at, full_at));
        self.full_at_levels = Some((first.min(full_at), last.max(full_at)));
        (self.weight, self.limit) = (self.weight + taker.weight, self.limit + taker.limit);
        self.takers.push(taker);
    }

    fn bytes(&self, level: f64) -> f64 {
        match self.full_at_levels {
            Some((first, _)) if level < first => (self.weight * level).min(self.limit),
            Some((_, last)) if level < last => {
                self.takers.iter().map(|taker| (taker.weight * level).min(taker.limit)).sum()
            }
            _ => self.limit,
        }
    }

    fn bounded_bytes(&self, level: f64) -> f64 {
        self.bytes(level).max(self.least - self.kept).min(self.most - self.kept).max(0.0)
    }
}

/// Adds workers in hash order, so that float sums don't depend on the order of joins.
fn zones_of(plan: &PlanView, pool: PoolIx, one_copy: f64) -> Vec<ZoneShare> {
    let mut members: Vec<_> = plan.roster.members().filter(|(_, m)| m.may_keep(pool)).collect();
    members.sort_unstable_by_key(|(_, member)| member.hash);
    let mut zones = BTreeMap::<Zone, ZoneShare>::new();
    for (worker, member) in members {
        let (zone, account) = (zones.entry(member.zone).or_default(), plan.account(worker));
        if member.may_take(pool) {
            let room = member.disk.left(account.planned) + account.planned_in(pool);
            let limit = (room as f64).clamp(0.0, one_copy);
            zone.add(Taker { worker, weight: member.weight, limit });
        } else {
            zone.absent += 1;
            zone.kept += account.planned_in(pool) as f64;
        }
    }
    // A zone with no taker and no copies is left out of the zone rule.
    zones.into_values().filter(|zone| !zone.takers.is_empty() || zone.kept > 0.0).collect()
}

/// The lowest level at which the monotonic function `bytes` reaches `total`.
fn level_for(total: f64, bytes: impl Fn(f64) -> f64) -> f64 {
    // Positive floats sort as their bits do, so this halves the range of exponents first.
    let (mut low, mut high) = (0, 1e200_f64.to_bits());
    for _ in 0..BISECTIONS {
        let middle = u64::midpoint(low, high);
        if bytes(f64::from_bits(middle)) >= total { high = middle } else { low = middle }
    }
    f64::from_bits(high)
}
