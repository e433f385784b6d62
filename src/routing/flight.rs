//! The life of one query at one worker, as its router accounts for it. The caller has the clock.

use super::{fleet::RouteFleet, outcomes::Outcome, traffic::Traffic};
use crate::routing::table::WorkerIx;

/// It must end in one of the methods that take it.
#[must_use]
pub struct Flight {
    worker: WorkerIx,
    /// What it was expected to cost, and the load that its worker has been charged with.
    cost: Option<f64>,
    load: f64,
    /// The time to its first byte, once that has come.
    seconds: Option<f64>,
    /// The time that the rest of its response has been waited for.
    pub body_seconds: f64,
}

impl Flight {
    /// `charged` is the load that the shuffle has charged the worker with: none, unless it was first.
    pub fn start(
        traffic: &Traffic,
        fleet: &RouteFleet,
        worker: WorkerIx,
        cost: Option<f64>,
        charged: f64,
    ) -> Self {
        let shuffle = &traffic.shuffle;
        let load = if charged > 0.0 { charged } else { shuffle.mean_cost.weigh(cost) };
        shuffle.charge(fleet, worker, load - charged);
        shuffle.latencies.start_waiting(worker, load);
        Self { worker, cost, load, seconds: None, body_seconds: 0.0 }
    }

    /// Only the first call counts.
    pub fn answer(&mut self, traffic: &Traffic, seconds: f64) {
        if self.stop_waiting(traffic, seconds) {
            traffic.shuffle.latencies.observe(self.worker, self.cost, seconds);
        }
    }

    /// It will be reported as if it had taken the usual time.
    pub fn stop_timing(&mut self, traffic: &Traffic) {
        self.stop_waiting(traffic, traffic.shuffle.latencies.usual(self.cost).unwrap_or(0.0));
    }

    /// `actual` is its cost, if that is known better by now.
    pub fn succeed(mut self, traffic: &Traffic, fleet: &RouteFleet, actual: Option<f64>) {
        self.stop_timing(traffic);
        let mean_cost = &traffic.shuffle.mean_cost;
        if actual.is_some() && actual != self.cost {
            traffic.shuffle.charge(fleet, self.worker, mean_cost.weigh(actual) - self.load);
        }
        let cost = actual.or(self.cost).unwrap_or_else(|| mean_cost.get());
        let seconds = self.seconds.unwrap_or(0.0) + self.body_seconds;
        traffic.outcomes.add(self.worker, Outcome { successes: 1, failures: 0, cost, seconds });
    }

    /// The worker stays charged, or failing fast would draw more queries to it.
    pub fn fail(mut self, traffic: &Traffic) {
        self.stop_timing(traffic);
        traffic.shuffle.latencies.observe_failure(self.worker);
        traffic.outcomes.add(self.worker, Outcome::FAILURE);
    }

    /// It has been given up after `seconds`. If that is long, its latency would have been no less.
    pub fn abandon(mut self, traffic: &Traffic, seconds: f64) {
        match traffic.shuffle.latencies.usual(self.cost) {
            Some(usual) if seconds > usual => self.answer(traffic, seconds),
            _ => self.stop_timing(traffic),
        }
    }

    /// Returns whether it was still waiting.
    fn stop_waiting(&mut self, traffic: &Traffic, seconds: f64) -> bool {
        let was_waiting = self.seconds.is_none();
        if was_waiting {
            traffic.shuffle.latencies.stop_waiting(self.worker, self.load);
            self.seconds = Some(seconds);
        }
        was_waiting
    }
}
