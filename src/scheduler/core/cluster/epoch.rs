//! The end of an epoch, and its summary.

use std::fmt;

use super::{advance, owners::Owners};
use crate::{
    scheduler::core::{placement, placement::PlanReport, policy::Time},
    text::human,
};

/// Displays as the epoch's log line.
#[derive(Clone, Debug, Default)]
pub struct EpochSummary {
    /// The epoch that begins.
    pub epoch: u64,
    /// In the epoch that ended.
    pub accesses: u64,
    /// What the end of the epoch changed.
    pub plan: PlanReport,
    /// What was planned since the end of the previous epoch, `plan` included.
    pub whole: PlanReport,
}

impl fmt::Display for EpochSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "epoch {}: {}", self.epoch, human::counted(self.accesses, "access"))?;
        if self.whole.movements().next().is_none() {
            return write!(f, "; nothing moved");
        }
        for (reason, moves) in self.whole.movements() {
            let (fetches, drops) = (human::count(moves.fetches), human::count(moves.drops));
            let bytes = human::bytes(moves.fetch_bytes);
            write!(f, "; {}: {fetches} to fetch ({bytes}), {drops} to drop", reason.name())?;
        }
        Ok(())
    }
}

/// Closes the epoch and plans the next. While the fleet's phase allows no plan, only the number changes.
pub fn end(owners: &mut Owners, now: Time) -> EpochSummary {
    advance::expire(owners, now);
    owners.epoch += 1;
    let mut summary = EpochSummary { epoch: owners.epoch, ..EpochSummary::default() };
    if !owners.fleet.phase().allows_plans() {
        return summary;
    }
    summary.accesses = owners.demand.popularity().epoch_accesses();
    for chunk in owners.delivery.no_longer_failing(owners.holdings.copies(), owners.fleet.workers())
    {
        owners.placement.avoid_none(chunk);
    }
    if !owners.view().plan_is_current() {
        summary.plan = advance::plan(owners, now);
    }
    owners.catalog.end_epoch(now);
    owners.fleet.end_epoch(now);
    let is_paused = owners.placement.constraints().is_paused();
    owners.demand.end_epoch(&owners.catalog, owners.fleet.roster(), is_paused);
    placement::end_epoch(&mut owners.planner());
    summary.plan += &advance::plan(owners, now);
    summary
}
