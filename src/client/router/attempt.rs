//! One query to one worker, from which a router learns whom to avoid.

use std::{fmt, sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::routing::{Flight, RouteFleet, Traffic, is_amount, table::WorkerIx};

/// A query on its way to a worker, from [`Router::attempt`](super::Router::attempt).
///
/// End it with [`succeeded`](Self::succeeded) or [`failed`](Self::failed). Drop it if the query is
/// given up, or goes wrong through no fault of the worker's.
#[must_use = "an attempt that is dropped says nothing about its worker"]
pub struct Attempt {
    traffic: Arc<Traffic>,
    fleet: Arc<RouteFleet>,
    /// `None` for a worker that the table doesn't have.
    flight: Option<Flight>,
    began: Instant,
}

impl Attempt {
    pub(super) fn new(
        traffic: Arc<Traffic>,
        fleet: Arc<RouteFleet>,
        worker: Option<WorkerIx>,
        cost: Option<f64>,
        charged: f64,
    ) -> Self {
        let flight = worker.map(|worker| Flight::start(&traffic, &fleet, worker, cost, charged));
        Self { traffic, fleet, flight, began: Instant::now() }
    }

    /// Notes that the first byte has come. Without this, the latency runs until the success.
    pub fn answered(&mut self) {
        if let Some(flight) = &mut self.flight {
            flight.answer(&self.traffic, self.began.elapsed().as_secs_f64());
        }
    }

    /// Adds time that was spent waiting for more of the response, so that a worker whose first byte
    /// is quick and whose link is thin counts as slow. Leave out any wait for your own reader.
    pub fn waited(&mut self, time: Duration) {
        if let Some(flight) = &mut self.flight {
            flight.body_seconds += time.as_secs_f64();
        }
    }

    /// Leaves its time out of account, for a query that waits for something other than the worker.
    pub fn untimed(mut self) -> Self {
        if let Some(flight) = &mut self.flight {
            flight.stop_timing(&self.traffic);
        }
        self
    }

    /// `cost` is what it has turned out to cost. `None`, like a number that is negative or not
    /// finite, keeps the cost that the lookup was given.
    pub fn succeeded(mut self, cost: Option<f64>) {
        self.answered();
        if let Some(flight) = self.flight.take() {
            flight.succeed(&self.traffic, &self.fleet, cost.filter(|&cost| is_amount(cost)));
        }
    }

    /// The worker could not be reached, timed out, or answered with an error of its own.
    pub fn failed(mut self) {
        if let Some(flight) = self.flight.take() {
            flight.fail(&self.traffic);
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(flight) = self.flight.take() {
            flight.abandon(&self.traffic, self.began.elapsed().as_secs_f64());
        }
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Attempt").field("began", &self.began).finish_non_exhaustive()
    }
}
