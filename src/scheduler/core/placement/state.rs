//! What placement remembers from one plan to the next, besides the intents.

use std::sync::{Arc, atomic::AtomicBool};

use super::{
    agenda::Agenda, constraints::Constraints, report::PlanReport, schedule::Schedule,
    victims::Victims,
};
use crate::{
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::{
        catalog::{Catalog, ChunkSet},
        demand::{Claims, Demand},
        fleet,
        holdings::Copies,
        policy::Time,
    },
};

#[derive(Default)]
pub struct Placement {
    pub(super) agenda: Agenda,
    pub(super) constraints: Constraints,
    pub(super) schedule: Schedule,
    pub(super) victims: Victims,
    /// What has changed since the last plan was reported.
    pub(super) report: PlanReport,
    pub(super) abandon: Arc<AtomicBool>,
}

impl Placement {
    /// A cheap clone, whose plans abort once `abandon` is set.
    pub fn snapshot(&self, abandon: Arc<AtomicBool>) -> Self {
        let (agenda, constraints) = (self.agenda.clone(), self.constraints.clone());
        let (schedule, report) = (self.schedule.clone(), self.report.clone());
        Self { agenda, constraints, schedule, victims: Victims::default(), report, abandon }
    }

    #[inline]
    pub fn constraints(&self) -> &Constraints {
        &self.constraints
    }

    pub fn has_work(&self) -> bool {
        self.agenda.has_work()
    }

    /// Whether a copy found no room, so that a change of holdings may let the plan go further.
    pub fn is_blocked(&self) -> bool {
        !self.agenda.blocked.is_empty()
    }

    pub fn will_retry(&self) -> bool {
        self.schedule.retry_at.is_some()
    }

    /// How many chunks have a claim that no worker can meet.
    pub fn unmet_claims(&self) -> usize {
        self.agenda.unmet.len()
    }

    /// The chunks that had a stalled fetch at the last plan, or have had one since.
    pub fn stalled(&self) -> &ChunkSet {
        &self.agenda.stalled
    }

    /// The chunks that have been replaced during the warm-up, which are planned at once.
    pub fn replaced_early(&self) -> &ChunkSet {
        &self.agenda.replaced_early
    }

    pub fn next_plan(&self, has_other_work: bool) -> Option<Time> {
        self.schedule.next_plan(has_other_work || self.has_work())
    }

    pub fn retry_if_due(&mut self, now: Time) {
        if self.schedule.retry_at.take_if(|at| *at <= now).is_some() {
            self.retry();
        }
    }

    /// Schedules a retry of the copies that found no room.
    pub fn retry_later(&mut self, catalog: &Catalog, now: Time) {
        if self.is_blocked() {
            self.schedule.retry_later(catalog.table().len(), now);
        }
    }

    pub fn retry(&mut self) {
        self.agenda.retry();
    }

    pub fn reconsider(&mut self, chunks: impl IntoIterator<Item = ChunkIx>) {
        self.agenda.chunks.extend(chunks);
    }

    pub fn set_paused(&mut self, paused: bool) {
        self.agenda.everything |= paused != std::mem::replace(&mut self.constraints.paused, paused);
    }

    /// Presumes that every chunk's copies are on unseen workers.
    pub fn presume_copies(&mut self, catalog: &Catalog, demand: &Demand) {
        for (chunk, _) in catalog.listed() {
            self.constraints.presume(chunk, demand.targets().of(chunk));
        }
        self.agenda.arrived.clear();
    }

    /// Has the next plan put a copy elsewhere if it can, since this worker failed to fetch it.
    pub fn avoid(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        self.constraints.avoid(chunk, worker);
        self.agenda.chunks.insert(chunk);
    }

    /// Has the next plan try the chunk on another worker too, since a fetch of it has stalled.
    pub fn make_up_for_stall(&mut self, chunk: ChunkIx) {
        self.agenda.stalled.insert(chunk);
        self.agenda.chunks.insert(chunk);
    }

    /// Forgets which workers failed to fetch the chunk, which may have kept it out of a zone.
    pub fn avoid_none(&mut self, chunk: ChunkIx) {
        self.constraints.avoid_none(chunk);
        self.agenda.chunks.insert(chunk);
    }

    pub fn follow_demand(&mut self, recounted: &[ChunkIx]) {
        for &chunk in recounted {
            self.agenda.chunks.insert(chunk);
            self.agenda.recounted.insert(chunk);
        }
        if !recounted.is_empty() {
            self.victims.recheck(&self.agenda.recounted);
        }
    }

    /// Takes the chunks whose copies were `changed` by anything but a plan.
    pub fn follow_holdings(
        &mut self,
        changed: &ChunkSet,
        catalog: &Catalog,
        claims: &Claims,
        now: Time,
    ) {
        self.agenda.sited.add_common(changed, catalog.objects());
        self.agenda.sited.add_common(changed, claims.chunks());
        self.agenda.chunks.add_common(&self.agenda.stalled, changed);
        self.victims.recheck(changed);
        if !changed.is_empty() {
            self.retry_later(catalog, now);
        }
    }

    pub fn follow_fleet(
        &mut self,
        changes: &fleet::Changes,
        catalog: &Catalog,
        copies: &Copies,
        now: Time,
    ) {
        let fleet::Changes { admitted, presence, tiers, grown, enlarged, gone, .. } = changes;
        // Shares follow weight, so a larger disk matters only if the old one was nearly full.
        let was_full = enlarged
            .iter()
            .filter(|&&(w, old)| old.left(copies.account(w).claimed) < old.capacity / 10);
        self.agenda.underfilled.extend(grown.iter().copied().chain(was_full.map(|&(w, _)| w)));
        gone.iter().for_each(|worker| _ = self.agenda.underfilled.remove(worker));
        self.agenda.workers.extend(tiers);
        let affects_plan = admitted.len() + tiers.len() + gone.len() > 0;
        self.agenda.fleet_changed |= affects_plan;
        if affects_plan || !presence.is_empty() {
            self.victims = Victims::default();
        }
        if !admitted.is_empty() && catalog.total().chunks > 0 {
            self.schedule.wait_for_more_workers(catalog.table().len(), now);
        }
        if changes.all_seen {
            self.constraints.presume_nothing();
            self.agenda.everything = true;
        }
    }
}
