//! Evens out what many routers leave uneven together.
//!
//! Each router keeps its own queries within a few of even. With a hundred routers those few add up
//! to more than the 2% that is allowed, unless traffic is heavy. Only the scheduler sees the sum,
//! so it gives each worker a *handicap*, which every router adds to its own lead for that worker.

use crate::{
    routing::{Handicaps, RouteFleet, cost, levelled},
    table::WorkerIx,
};

/// A revision waits until there are this many choices for each worker.
const FEWEST_CHOICES: f64 = 2.0;
/// The handicap, in queries, for being ahead by all that a worker gets from one revision to the
/// next. Measured in that unit, it corrects at the same pace however many routers there are. Much
/// more would overshoot, since it takes effect a revision or two late.
const GAIN: f64 = 0.75;
/// The bound on a lead, in the same unit.
const MOST: f64 = 4.0;

#[derive(Default)]
pub struct Scoreboard {
    /// Both by slot: first choices since the last revision, and the lead over all routers.
    choices: Vec<f64>,
    leads: Vec<f64>,
}

impl Scoreboard {
    pub fn count(&mut self, worker: WorkerIx, choices: u64) {
        self.choices.resize(self.choices.len().max(worker.index() + 1), 0.0);
        self.choices[worker.index()] += choices as f64;
    }

    /// New handicaps, unless too little has been counted since the last. Call it about once for
    /// each report of a router.
    pub fn revise(&mut self, fleet: &RouteFleet) -> Option<Handicaps> {
        let per_worker = self.choices.iter().sum::<f64>() / fleet.serving().max(1) as f64;
        if per_worker < FEWEST_CHOICES {
            return None;
        }
        let choices = std::mem::take(&mut self.choices);
        let lead = |worker: WorkerIx| {
            let [lead, choices] = [&self.leads, &choices].map(|all| all.get(worker.index()));
            let gained = choices.unwrap_or(&0.0) * cost(fleet.gauge(worker)) / per_worker;
            lead.unwrap_or(&0.0) + gained
        };

        self.leads = levelled(fleet, lead, -MOST..=MOST).map(|(_, lead)| lead).collect();

        Some(self.leads.iter().map(|lead| (GAIN * lead) as f32).collect())
    }
}
