//! Each worker's fair share of a pool's bytes.
//!
//! Shares follow weight, except where they can't: a worker holds no more than its capacity and
//! one copy of everything, and the zone rule gives each zone a least and a most. What one worker
//! or zone can't take is divided among the others, as water finds its level.

use std::collections::BTreeMap;

use super::{
    Bytes, Planner,
    policy::PoolIx,
    roster::{Standing, Zone},
};
use crate::table::{DatasetIx, WorkerIx};

/// Enough halvings to find a level to the precision of an `f64`.
const BISECTIONS: usize = 64;

pub struct Shares {
    /// By worker.
    fair: Vec<f64>,
    imbalance: f64,
}

impl Shares {
    pub fn fair(&self, worker: WorkerIx) -> Bytes {
        self.fair[worker.index()] as Bytes
    }

    /// A worker whose planned bytes are above this is given no more.
    pub fn bound(&self, worker: WorkerIx) -> Bytes {
        (self.fair[worker.index()] * (1.0 + self.imbalance)) as Bytes
    }
}

/// One worker that may take copies.
struct Vessel {
    worker: WorkerIx,
    weight: f64,
    brim: f64,
}

/// One zone.
#[derive(Default)]
struct Basin {
    vessels: Vec<Vessel>,
    /// Their sums, and the levels at which the first and the last of them is full.
    weight: f64,
    brim: f64,
    filling: Option<(f64, f64)>,
    /// The workers that keep what they have and take no more, and their bytes.
    absent: usize,
    kept: f64,
    least: f64,
    most: f64,
}

impl Basin {
    fn add(&mut self, vessel: Vessel) {
        let full_at = vessel.brim / vessel.weight;
        let (first, last) = self.filling.unwrap_or((full_at, full_at));
        self.filling = Some((first.min(full_at), last.max(full_at)));
        (self.weight, self.brim) = (self.weight + vessel.weight, self.brim + vessel.brim);
        self.vessels.push(vessel);
    }

    fn volume(&self, level: f64) -> f64 {
        match self.filling {
            Some((first, _)) if level < first => (self.weight * level).min(self.brim),
            Some((_, last)) if level < last => {
                self.vessels.iter().map(|vessel| (vessel.weight * level).min(vessel.brim)).sum()
            }
            _ => self.brim,
        }
    }

    fn bounded_volume(&self, level: f64) -> f64 {
        self.volume(level).max(self.least - self.kept).min(self.most - self.kept).max(0.0)
    }
}

impl Planner {
    pub fn shares(&self, pool: PoolIx) -> Shares {
        let mut bytes_by_target = BTreeMap::<usize, f64>::new();
        for (dataset, stock) in self.ledger.stocks().iter().enumerate() {
            if self.ledger.pool(DatasetIx(dataset as u8)) == pool {
                for (&target, &bytes) in &stock.bytes_by_target {
                    *bytes_by_target.entry(target.into()).or_default() += bytes as f64;
                }
            }
        }
        let bytes_at = |copies: &dyn Fn(usize) -> usize| -> f64 {
            bytes_by_target.iter().map(|(&target, bytes)| copies(target) as f64 * bytes).sum()
        };

        let mut basins = self.basins(pool, bytes_at(&|_| 1));
        let zones = basins.len();
        let mut workers = 0;
        for basin in &mut basins {
            let size = basin.vessels.len() + basin.absent;
            basin.least = bytes_at(&|target| usize::from(target >= zones));
            basin.most = bytes_at(&|target| (target.saturating_sub(zones) + 1).min(size));
            workers += size;
        }
        let kept: f64 = basins.iter().map(|basin| basin.kept).sum();
        let total = bytes_at(&|target| target.min(workers)) - kept;
        let level = level_for(total, |level| basins.iter().map(|b| b.bounded_volume(level)).sum());

        let mut fair = vec![0.0; self.roster.slots()];
        for basin in &basins {
            let level = match basin.bounded_volume(level) {
                volume if volume == basin.volume(level) => level,
                volume => level_for(volume, |level| basin.volume(level)),
            };
            for vessel in &basin.vessels {
                fair[vessel.worker.index()] = (vessel.weight * level).min(vessel.brim);
            }
        }
        Shares { fair, imbalance: self.policy.imbalance }
    }

    /// In order of hash throughout, so that sums don't depend on the order in which workers came.
    fn basins(&self, pool: PoolIx, one_copy: f64) -> Vec<Basin> {
        let mut members: Vec<_> = self.roster.members().filter(|(_, m)| m.may_keep(pool)).collect();
        members.sort_unstable_by_key(|(_, member)| member.hash);
        let mut basins = BTreeMap::<Zone, Basin>::new();
        for (worker, member) in members {
            let (basin, account) = (basins.entry(member.zone).or_default(), self.account(worker));
            if member.standing == Standing::Active {
                let room = member.capacity - account.planned() + account.planned_in(pool);
                let brim = (room as f64).clamp(0.0, one_copy);
                basin.add(Vessel { worker, weight: member.weight, brim });
            } else {
                basin.absent += 1;
                basin.kept += account.planned_in(pool) as f64;
            }
        }
        // A zone with nobody in it to take a copy makes no demand on the others.
        basins.into_values().filter(|b| !b.vessels.is_empty() || b.kept > 0.0).collect()
    }
}

/// The lowest level at which `volume`, which never falls, reaches `total`.
fn level_for(total: f64, volume: impl Fn(f64) -> f64) -> f64 {
    // Positive floats sort as their bits do, so this halves the range of exponents first.
    let (mut low, mut high) = (0, 1e200_f64.to_bits());
    for _ in 0..BISECTIONS {
        let middle = u64::midpoint(low, high);
        if volume(f64::from_bits(middle)) >= total { high = middle } else { low = middle }
    }
    f64::from_bits(high)
}
