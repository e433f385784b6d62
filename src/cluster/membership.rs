//! Who is in the fleet: warm-up, the restart grace and the outage brake.

use std::time::Duration;

use super::{
    Cluster, Rejection, Time,
    worker::{Link, Worker},
};
use crate::{
    api::Hello,
    planner::Standing,
    table::{Listing, WorkerIx},
};

/// Each copy that an inventory brings to light makes a warm-up this much longer, so that it doesn't
/// end while 20,000 a second are coming in. A worker that trickles gains next to nothing by it.
const WARM_UP_PER_COPY: Duration = Duration::from_micros(50);

/// Stops graces from running out while a fault looks too large to be the workers' own.
#[derive(Clone, Copy, Default)]
pub(super) struct Brake {
    pub engaged: bool,
    /// Graces run from here at the earliest.
    lifted_at: Time,
}

impl Brake {
    pub fn set(&mut self, engaged: bool, now: Time) {
        if std::mem::replace(&mut self.engaged, engaged) && !engaged {
            self.lifted_at = now;
        }
    }

    /// When a grace that began at `since` runs out, as things stand.
    pub fn expiry(self, since: Time, grace: Duration) -> Option<Time> {
        (!self.engaged).then(|| since.max(self.lifted_at).saturating_add(grace))
    }
}

impl Cluster {
    /// The scheduler has just started, and moves nothing until the workers that it knew are back.
    pub fn is_warming(&self) -> bool {
        self.warm_until.is_some()
    }

    /// The inventories of a large catalog can take longer than `warm_up`, though every worker is
    /// back. It still ends no later than `warm_up` after the last of them.
    pub(super) fn prolong_warm_up(&mut self, new_copies: u64, now: Time) {
        let earned = WARM_UP_PER_COPY.saturating_mul(new_copies.try_into().unwrap_or(u32::MAX));
        let latest = now.saturating_add(self.config.warm_up);
        self.warm_until = self.warm_until.map(|until| until.saturating_add(earned).min(latest));
    }

    /// Enters the Hello of a worker whose inventory is complete.
    pub(super) fn register(&mut self, at: WorkerIx, hello: Hello, now: Time) {
        self.planner.describe_worker(at, &hello);
        self.planner.reconsider_all();
        let worker = &mut self.workers[at];
        if !worker.registered {
            self.planner.owe(at);
        }
        if !worker.registered || worker.hello != hello {
            self.unsaved.workers.insert(hello.worker_id.clone());
        }
        (worker.hello, worker.registered, worker.unseen) = (hello, true, false);
        self.fleet.invalidate();
        self.misfits_due = true;
        self.wait_for_more_workers(now);
    }

    /// Takes workers out of the fleet, with all that they held.
    pub(super) fn dismiss(&mut self, workers: &[WorkerIx], now: Time) {
        for &at in workers {
            self.close(at, Err(Rejection::Unfinished), now);
            let worker = self.workers.remove(at);
            if worker.registered {
                self.unsaved.workers.insert(worker.hello.worker_id);
            }
            self.fleet.invalidate();
        }
        self.planner.unseat(workers);
    }

    /// Applies the passing of time to the fleet, and tells the planner where each worker stands.
    pub(super) fn take_attendance(&mut self, now: Time) {
        self.brake.set(self.away_share() > self.config.outage_share, now);
        let expired = self.workers.matching(|w| self.gone_at(w).is_some_and(|at| at <= now));
        self.dismiss(&expired, now);

        if self.has_unseen && !self.workers.iter().any(|(_, worker)| worker.unseen) {
            (self.has_unseen, self.warm_until) = (false, None);
            self.planner.presume_copies(false);
            let removed = self.planner.ledger.select(|_, entry| entry.listing == Listing::Removed);
            self.planner.ledger.touched.extend(removed);
        }
        self.warm_until.take_if(|until| *until <= now);

        for (at, worker) in self.workers.iter() {
            let standing = match worker.leaving() {
                _ if worker.drained => Standing::Draining,
                Some(leaving) if leaving.permanent => Standing::Draining,
                Some(_) => Standing::Away,
                None if worker.is_serving() => Standing::Active,
                None if self.repair_at(at).is_none_or(|at| at <= now) => Standing::Away,
                None => Standing::Resting,
            };
            self.planner.set_standing(at, standing);
        }
    }

    pub(super) fn next_attendance(&self) -> Option<Time> {
        let absent = self.workers.iter().filter(|(_, worker)| !worker.is_serving());
        let deadlines = absent.flat_map(|(at, worker)| {
            [self.gone_at(worker), self.repair_at(at).filter(|_| !worker.drained)]
        });
        deadlines.chain([self.warm_until]).flatten().min()
    }

    /// The part of the fleet's weight that is away. Nobody misses a drained worker.
    pub(super) fn away_share(&self) -> f64 {
        let (mut away, mut total) = (0.0, 0.0);
        for (_, worker) in self.workers.iter().filter(|(_, w)| w.registered && !w.drained) {
            let weight = worker.hello.weight.unwrap_or(1.0);
            total += weight;
            away += if worker.is_serving() { 0.0 } else { weight };
        }
        if total > 0.0 { away / total } else { 0.0 }
    }

    /// When chunks that have no other copy stop waiting for an absent worker. `None` if they
    /// have stopped.
    fn repair_at(&self, worker: WorkerIx) -> Option<Time> {
        let brake = if self.brake.engaged { self.config.warm_up } else { Duration::ZERO };
        let patience = self.config.heartbeat_timeout.max(brake);
        let waiting = self.planner.roster().member(worker).standing != Standing::Away;
        waiting.then(|| self.workers[worker].absent_since.saturating_add(patience))
    }

    fn gone_at(&self, worker: &Worker) -> Option<Time> {
        let grace = || {
            let expiry = self.brake.expiry(worker.absent_since, self.config.restart_grace)?;
            Some(expiry.max(self.warm_until.unwrap_or_default()))
        };
        match &worker.link {
            Link::Serving(_) => None,
            Link::Closed if worker.registered => grace(),
            Link::Closed => Some(Time::ZERO),
            // An inventory may take as long as it needs, while it gets further.
            Link::Listing(stocktake) => {
                let stalled = stocktake.progress_at.saturating_add(self.config.heartbeat_timeout);
                Some(grace()?.max(stalled))
            }
        }
    }
}
