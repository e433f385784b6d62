//! When the planner runs, and the end of an epoch.

use std::{fmt, time::Duration};

use super::{Cluster, Time};
use crate::{
    human,
    planner::Report,
    table::{ChunkIx, Entry},
};

/// A plan of every chunk waits for this much quiet. That is after a join, so that a fleet that
/// starts at once isn't given to its quickest member first, and after a change of holdings that
/// may have made room.
const QUIET: Duration = Duration::from_millis(300);
/// Such a plan costs more in a large catalog, and so is worth a longer wait.
const PATIENCE_PER_CHUNK: Duration = Duration::from_nanos(500);

/// Keeps the planner waiting while workers are joining.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    until: Time,
    at_most: Time,
}

/// It displays as the epoch's line in the log.
#[derive(Clone, Debug, Default)]
pub struct EpochSummary {
    /// The epoch that begins.
    pub epoch: u64,
    /// In the epoch that ended.
    pub accesses: u64,
    /// What the end of the epoch changed.
    pub plan: Report,
    /// What was planned since the end of the previous epoch, `plan` included.
    pub whole: Report,
}

impl Cluster {
    /// Counts accesses to chunks in the table.
    pub fn observe(&mut self, accesses: &[(ChunkIx, u64)]) {
        self.planner.observe(accesses);
    }

    /// Counts accesses to IDs that routers didn't find in their tables. Those outside on-demand
    /// datasets are ignored.
    pub fn observe_on_demand(&mut self, accesses: &[(String, u64)]) {
        self.planner.observe_unrouted(accesses);
    }

    /// Closes the epoch and plans the next. [`advance`](Self::advance) then acts on that plan.
    /// During warm-up, only the number changes.
    pub fn end_epoch(&mut self, now: Time) -> EpochSummary {
        self.catch_up(now);
        self.epoch += 1;
        self.unsaved.epoch = true;
        let mut summary = EpochSummary { epoch: self.epoch, ..EpochSummary::default() };
        if !self.is_warming() {
            summary.accesses = self.planner.demand().epoch_accesses();
            self.forget_past_troubles();
            if self.planner.has_work() {
                summary.plan = self.plan();
            }
            self.planner.end_epoch();
            self.planner.ledger.touched.extend(self.reservations.unmet.iter().copied());
            self.touch_on_demand(|entry| entry.target > 0);
            summary.plan += &self.plan();
            summary.whole = std::mem::take(&mut self.planned_this_epoch);
        }
        summary
    }

    /// The plan covers everything that the planner has been told.
    pub(super) fn is_plan_current(&self) -> bool {
        !self.is_warming() && !self.planner.has_work()
    }

    pub(super) fn wait_for_more_workers(&mut self, now: Time) {
        if self.planner.ledger.catalog_chunks() > 0 {
            let at_most = self.hold.map_or(now + 2 * QUIET + self.patience(), |hold| hold.at_most);
            self.hold = Some(Hold { until: at_most.min(now + QUIET), at_most });
        }
    }

    fn patience(&self) -> Duration {
        QUIET + PATIENCE_PER_CHUNK * self.table().len() as u32
    }

    pub(super) fn next_plan(&self) -> Option<Time> {
        let due = if self.planner.has_work() { Some(Time::ZERO) } else { self.retry_at };
        due.filter(|_| !self.is_warming())
            .map(|due| due.max(self.hold.map_or(due, |hold| hold.until)))
    }

    pub(super) fn plan_if_due(&mut self, now: Time) {
        // What the plan itself touches is no reason to try it again.
        let holdings_changed = !self.planner.ledger.touched.is_empty();
        if self.next_plan().is_some_and(|at| at <= now) {
            if self.retry_at.take_if(|at| *at <= now).is_some() {
                self.planner.reconsider_all();
            }
            self.plan();
        }
        if self.is_plan_current() {
            self.planner.ledger.touched.extend(self.undecided.take());
        }
        if self.planner.is_unfinished() && holdings_changed {
            self.retry_at = self.retry_at.or(Some(now + self.patience()));
        }
    }

    /// Has reconciliation look again at the copies that it places itself.
    fn touch_sited(&mut self) {
        self.planner.ledger.touched.extend(self.reservations.claims.by_chunk().keys().copied());
        self.touch_on_demand(|_| true);
    }

    fn touch_on_demand(&mut self, keep: impl Fn(&Entry) -> bool + Sync) {
        if self.planner.policy().has_on_demand() {
            let objects =
                self.planner.ledger.select(|_, entry| entry.is_on_demand() && keep(entry));
            self.planner.ledger.touched.extend(objects);
        }
    }

    fn plan(&mut self) -> Report {
        if self.planner.reviews_everything() {
            self.touch_sited();
            self.pin_holdings();
        }
        let report = self.planner.plan();
        self.planned_this_epoch += &report;
        self.hold = None;
        self.retry_at.take_if(|_| !self.planner.is_unfinished());
        for at in self.workers.matching(|w| w.service().is_some_and(|s| !s.planned_for)) {
            if let Some(service) = self.workers[at].service_mut() {
                service.planned_for = true;
            }
        }
        report
    }
}

impl fmt::Display for EpochSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "epoch {}: {}", self.epoch, human::counted(self.accesses, "access"))?;
        if self.whole.movements().next().is_none() {
            return write!(f, "; nothing moved");
        }
        for (reason, tally) in self.whole.movements() {
            let (fetches, drops) = (human::count(tally.fetches), human::count(tally.drops));
            let bytes = human::bytes(tally.fetch_bytes);
            write!(f, "; {}: {fetches} to fetch ({bytes}), {drops} to drop", reason.name())?;
        }
        Ok(())
    }
}
