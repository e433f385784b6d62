//! What happened in one epoch.

use std::fmt;

use crate::{scheduler::core::placement::PlanReport, text::human};

/// It displays as the epoch's line in the log.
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
