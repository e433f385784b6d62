//! How long the scheduler waits for absent workers, after its own restart or theirs.

use std::time::Duration;

use super::{
    member::Tier,
    phase::Phase,
    regrouping::Regrouping,
    wait::prolonged,
    worker::{Link, Worker},
};
use crate::scheduler::core::policy::{Brake, Config, Time};

#[derive(Clone, Default)]
pub struct Absence {
    /// Engaged while so many workers are away that the network is the likelier fault.
    pub brake: Brake,
    pub warm_until: Option<Time>,
    pub regrouping: Regrouping,
    pub awaits_first_plan: bool,
    pub has_unseen: bool,
}

const FAILURES_TOLERATED: u32 = 16;

impl Absence {
    pub fn phase(&self) -> Phase {
        let phases = [
            (self.warm_until.is_some(), Phase::WarmingUp),
            (self.regrouping.until.is_some(), Phase::Regrouping),
            (self.awaits_first_plan, Phase::Recovering),
            (self.brake.is_engaged(), Phase::Outage),
            (self.has_unseen, Phase::Incomplete),
        ];
        phases.into_iter().find(|(applies, _)| *applies).map_or(Phase::Whole, |(_, phase)| phase)
    }

    /// Listing a large catalog can outlast `warm_up`, even when every worker is back.
    pub fn prolong_warm_up(&mut self, new_copies: usize, config: &Config, now: Time) {
        self.warm_until = self.warm_until.map(|until| prolonged(until, new_copies, config, now));
    }

    /// The worker's current tier, given its `old` one.
    pub fn tier(&self, worker: &Worker, old: Tier, config: &Config, now: Time) -> Tier {
        match worker.leave() {
            _ if worker.drained => Tier::Draining,
            Some(leave) if leave.permanent => Tier::Draining,
            _ if worker.health.verdict().is_unusable => Tier::Unusable,
            Some(_) => Tier::Away,
            None if worker.is_serving() => match worker.health.why_unwell() {
                Some(_) => Tier::Unwell,
                None if worker.health.failed_fetches() >= FAILURES_TOLERATED => Tier::Struggling,
                None => Tier::Well,
            },
            None if old == Tier::Away || self.away_at(worker, config) <= now => Tier::Away,
            None => Tier::Reconnecting,
        }
    }

    /// When an absent worker goes from `Reconnecting` to `Away`.
    pub fn away_at(&self, worker: &Worker, config: &Config) -> Time {
        let brake = if self.brake.is_engaged() { config.warm_up } else { Duration::ZERO };
        worker.absent_since.saturating_add(config.heartbeat_timeout.max(brake))
    }

    /// When the worker will be removed, if nothing changes.
    pub fn gone_at(&self, worker: &Worker, config: &Config) -> Option<Time> {
        let own = worker.absent_since.saturating_add(config.restart_grace);
        let braked = match self.brake.engaged_at() {
            _ if worker.has_left => None,
            Some(engaged_at) => Some(engaged_at.saturating_add(config.outage_grace)),
            None => self.brake.expiry(worker.absent_since, config.restart_grace),
        };
        let waited_for = self.warm_until.max(self.regrouping.until);
        let grace = own.max(braked.max(waited_for).unwrap_or_default());
        match worker.link {
            Link::Serving { .. } => None,
            Link::Closed if worker.registered => Some(grace),
            Link::Closed => Some(Time::ZERO),
            // An inventory never times out while it makes progress.
            Link::Listing { progress_at, .. } => {
                Some(grace.max(progress_at.saturating_add(config.heartbeat_timeout)))
            }
        }
    }
}
