//! Corrects the load imbalance that many routers cause together.
//!
//! Each router keeps its own queries within a few of even. With a hundred routers those few add up
//! to several percent, unless traffic is heavy. Only the scheduler sees the sum,
//! so it gives each worker a *handicap*, which every router adds to its own lead for that worker.

use crate::routing::{Handicaps, RouteFleet, levelled, strain, table::WorkerIx};

/// A revision waits until the mean load per worker reaches this.
const LEAST_LOAD: f64 = 2.0;
/// The handicap, in queries, for a lead of one revision's mean load. In that unit, the pace of
/// correction doesn't depend on the number of routers. Much more would overshoot, since it acts a
/// revision or two late.
const GAIN: f64 = 0.75;
/// The bound on a lead, in units of one revision's mean load.
const MOST: f64 = 4.0;
/// Exceeds any lead, so that even routers that ignore health avoid an unwell worker.
const UNWELL_HANDICAP: f32 = 1e6;

#[derive(Default)]
pub struct Scoreboard {
    /// Both by slot: the load since the last revision, and the lead over all routers.
    loads: Vec<f64>,
    leads: Vec<f64>,
    handicaps: Handicaps,
}

impl Scoreboard {
    pub fn handicaps(&self) -> &Handicaps {
        &self.handicaps
    }

    /// Counts the load of queries for which the worker was the first choice.
    pub fn count(&mut self, worker: WorkerIx, load: f64) {
        self.loads.resize(self.loads.len().max(worker.index() + 1), 0.0);
        self.loads[worker.index()] += load;
    }

    /// Returns whether the handicaps have changed. Call it about once for each report of a router.
    pub fn revise(&mut self, fleet: &RouteFleet) -> bool {
        let per_worker = self.loads.iter().sum::<f64>() / fleet.sharing().max(1) as f64;
        if per_worker >= LEAST_LOAD {
            let loads = std::mem::take(&mut self.loads);
            let lead = |worker: WorkerIx| {
                let [lead, load] = [&self.leads, &loads].map(|all| all.get(worker.index()));
                let gained = load.unwrap_or(&0.0) * strain(fleet.gauge(worker)) / per_worker;
                lead.unwrap_or(&0.0) + gained
            };
            self.leads = levelled(fleet, lead, -MOST..=MOST, false).map(|(_, lead)| lead).collect();
        }
        let handicap = |slot: usize| match fleet.gauge(WorkerIx(slot as u16)).unwell {
            true => UNWELL_HANDICAP,
            false => self.leads.get(slot).map_or(0.0, |lead| (GAIN * lead) as f32),
        };
        let is_same = |slot| handicap(slot) == self.handicaps.get(slot).copied().unwrap_or(0.0);
        let has_changed = !(0..fleet.slots()).all(is_same);
        if has_changed {
            self.handicaps = (0..fleet.slots()).map(handicap).collect();
        }
        has_changed
    }
}
