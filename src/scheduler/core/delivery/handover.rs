//! A worker's planned stop: it hands its chunks over, leaves the routes, waits out the drop delay,
//! and is released.

use std::collections::BTreeMap;

use super::context::Context;
use crate::{
    routing::table::{ChunkIx, State, WorkerIx},
    scheduler::core::{
        fleet::{Leave, Session, Tier, Workers},
        placement::Placement,
        policy::{Rejection, Time},
    },
};

/// What the fleet must do next about a leaving worker.
pub enum Step {
    /// The worker leaves the routes, or returns because another holder has failed.
    Update(Leave),
    Release,
    Refuse(Rejection),
}

#[derive(Default)]
struct Handover {
    /// The chunks that still needed the worker at the last scan.
    blockers: Vec<ChunkIx>,
    /// Set once the routes without the worker have been published.
    release_at: Option<Time>,
}

#[derive(Default)]
pub struct Handovers(BTreeMap<Session, Handover>);

impl Handovers {
    pub fn deadline(&self, workers: &Workers) -> Option<Time> {
        let is_departing = |session| {
            workers.of(session).and_then(|at| workers[at].leave()).is_some_and(|l| l.departing)
        };
        let departing = self.0.iter().filter(|(session, _)| is_departing(**session));
        departing.map(|(_, handover)| handover.release_at.unwrap_or_default()).min()
    }

    /// Advances each leave by one step. The plan must be current.
    pub fn advance(
        &mut self,
        context: &Context,
        placement: &Placement,
        now: Time,
    ) -> Vec<(WorkerIx, Step)> {
        let (workers, mut steps) = (context.fleet.workers(), Vec::new());
        self.0.retain(|&session, _| workers.of(session).is_some());
        for (at, worker) in workers.iter() {
            let (Some(leave), Some(session)) = (worker.leave(), worker.session()) else { continue };
            let Handover { blockers, release_at } = self.0.entry(session).or_default();
            if leave.departing && release_at.is_none_or(|at| now < at) {
                release_at.get_or_insert(now.saturating_add(context.config.drop_delay));
                continue;
            }
            *release_at = None;
            let needs_it = |chunk: &ChunkIx| depends_on(context, *chunk, at, leave.permanent);
            while blockers.pop_if(|chunk| !needs_it(chunk)).is_some() {}
            if blockers.is_empty() {
                *blockers = context.copies().chunks_on(context.catalog, &[at]);
                blockers.retain(needs_it);
            }
            let step = match blockers.last() {
                None if leave.departing => Step::Release,
                Some(&chunk) if is_stranded(context, placement, chunk) => {
                    Step::Refuse(Rejection::Irreplaceable { chunk_id: context.catalog.id(chunk) })
                }
                Some(_) if !leave.departing => continue,
                blocker => Step::Update(Leave { departing: blocker.is_none(), ..leave }),
            };
            steps.push((at, step));
        }
        steps
    }
}

fn depends_on(context: &Context, chunk: ChunkIx, leaver: WorkerIx, permanent: bool) -> bool {
    let holds = context.copies().get(chunk, leaver).is_some_and(|copy| copy.state.is_confirmed());
    if !holds || !context.catalog.entry(chunk).in_catalog() {
        return false;
    }
    let copies = context.copies().of(chunk).iter();
    let mut staying = copies.filter(|copy| context.fleet.workers()[copy.worker].is_staying());
    !staying.clone().any(|copy| copy.state == State::Held)
        || (permanent && staying.any(|copy| copy.is_planned() && copy.state != State::Held))
}

/// Whether the chunk is planned on no other worker, and no room for it is being freed.
fn is_stranded(context: &Context, placement: &Placement, chunk: ChunkIx) -> bool {
    let roster = context.fleet.roster();
    let has_successor = context
        .copies()
        .planned(chunk)
        .any(|copy| roster.member(copy.worker).tier <= Tier::Reconnecting);
    let is_any_busy = roster.members().any(|(at, member)| {
        let account = context.copies().account(at);
        member.is_active() && (account.fetches > 0 || account.used.bytes > account.claimed.bytes)
    });
    !has_successor && !(placement.is_blocked() && (placement.will_retry() || is_any_busy))
}
