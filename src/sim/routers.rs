//! Routers that share the queries among them. Only a scheduler can tell them of each other's choices.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::setup::{Setup, Shuffle};
use crate::{
    feed::Scoreboard,
    routing::{Handicaps, Loads, RouteFleet},
    table::WorkerIx,
};

pub struct Routers {
    /// One for each router, or none for a uniform shuffle.
    loads: Vec<Loads>,
    scoreboard: Scoreboard,
    handicaps: Handicaps,
    /// Reports and routes take time to travel, so new handicaps wait for the next report.
    handicaps_on_their_way: Option<Handicaps>,
    replicas: Vec<WorkerIx>,
    rng: Xoshiro256PlusPlus,
}

impl Routers {
    /// They shuffle in the `usual` way unless the setup names another.
    pub fn new(setup: &Setup, usual: Shuffle) -> Self {
        let aware =
            if setup.shuffle.unwrap_or(usual) == Shuffle::LoadAware { setup.routers } else { 0 };
        Self {
            loads: (0..aware).map(|_| Loads::default()).collect(),
            scoreboard: Scoreboard::default(),
            handicaps: Handicaps::default(),
            handicaps_on_their_way: None,
            replicas: Vec::new(),
            // Not the workload's seed, or choices would be correlated with the chunks asked for.
            rng: Xoshiro256PlusPlus::seed_from_u64(!setup.seed),
        }
    }

    /// The first choice of the router that the next query happens to reach.
    pub fn choose(
        &mut self,
        fleet: &RouteFleet,
        replicas: impl Iterator<Item = WorkerIx>,
    ) -> Option<WorkerIx> {
        self.replicas.clear();
        self.replicas.extend(replicas);
        if self.replicas.is_empty() {
            return None;
        }
        if self.loads.is_empty() {
            return Some(self.replicas[self.rng.random_range(0..self.replicas.len())]);
        }
        let router = &self.loads[self.rng.random_range(0..self.loads.len())];
        router.shuffle(fleet, &self.handicaps, &mut self.replicas, &mut self.rng);
        self.scoreboard.count(self.replicas[0], 1);
        Some(self.replicas[0])
    }

    /// Every router reports its choices to the scheduler.
    pub fn report(&mut self, fleet: &RouteFleet) {
        let revised = self.scoreboard.revise(fleet);
        if let Some(arrived) = std::mem::replace(&mut self.handicaps_on_their_way, revised) {
            self.handicaps = arrived;
        }
    }
}
