//! What a plan works on: placement's state, read-only views of the other owners, and the intents.

use std::{mem, sync::atomic::Ordering};

use super::{
    report::{PlanReport, Reason},
    state::Placement,
    view::PlanView,
};
use crate::{
    routing::table::{ChunkIx, Intent, State, WorkerIx},
    scheduler::core::{
        catalog::Catalog,
        demand::{Claims, Demand},
        fleet::{Phase, Roster},
        holdings::IntentEditor,
    },
};

pub struct Planner<'a> {
    pub catalog: &'a Catalog,
    pub roster: &'a Roster,
    pub phase: Phase,
    pub demand: &'a Demand,
    pub claims: &'a Claims,
    pub intents: IntentEditor<'a>,
    pub state: &'a mut Placement,
}

impl Planner<'_> {
    #[inline]
    pub(super) fn view(&self) -> PlanView<'_> {
        let Self { catalog, roster, demand, .. } = *self;
        let (copies, constraints) = (self.intents.copies(), &self.state.constraints);
        PlanView { catalog, roster, demand, copies, constraints }
    }

    /// Whether the caller of a preview has gone.
    #[inline]
    pub(super) fn is_abandoned(&self) -> bool {
        self.state.abandon.load(Ordering::Relaxed)
    }

    pub(super) fn plan_copy(&mut self, chunk: ChunkIx, worker: WorkerIx, reason: Reason) {
        let state = self.intents.copies().get(chunk, worker).map(|copy| copy.state);
        if matches!(state, None | Some(State::Absent | State::Dropping)) {
            self.state.report.count_fetches(reason, 1, self.catalog.entry(chunk).size);
        }
        self.intents.set(chunk, worker, Intent::Planned);
    }

    pub(super) fn unplan(
        &mut self,
        chunk: ChunkIx,
        worker: WorkerIx,
        intent: Intent,
        reason: Reason,
    ) {
        self.state.report.count_drop(reason);
        self.intents.set(chunk, worker, intent);
    }

    pub(super) fn finish(&mut self) -> PlanReport {
        let Placement { agenda, schedule, victims, report, .. } = &mut *self.state;
        let copies = self.intents.copies();
        for chunk in agenda.stalled.take() {
            agenda.stalled.set(chunk, copies.of(chunk).iter().any(|c| c.state == State::Stalled));
        }
        agenda.replaced_early.clear();
        agenda.arrived.clear();
        agenda.recounted.clear();
        victims.recheck(copies.changed());
        schedule.planned(agenda.blocked.is_empty());
        mem::take(report)
    }
}
