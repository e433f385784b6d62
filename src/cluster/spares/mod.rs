//! Spare copies: what workers keep in the room that the plan leaves, and evict without a word.
//!
//! They are not in the table, and take no room in any account. The cluster knows of them only
//! through snapshots, whose worth it learns from routers' probes, and through its own drops.

mod dropped;
mod survival;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use self::{dropped::Dropped, survival::Survival};
use super::{Action, Cluster, Rejection, Session, Time};
use crate::{
    api::{Delta, ProbeCount, SpareSnapshot, SurvivalPoint},
    planner::Subject,
    rendezvous::Ranking,
    routing::{Odds, SPARE_DEPTH, Sighting, Sightings, Snapshot},
    table::WorkerIx,
};

/// Routers get new odds at most this often, and in steps of this size.
const REVISION_INTERVAL: Duration = Duration::from_secs(1);
const PROBABILITY_STEP: f64 = 0.01;
/// A join asks for snapshots early, but not before this part of their interval has passed.
const EARLIEST_SNAPSHOT: u32 = 10;

#[derive(Clone, Default)]
pub(super) struct Spares {
    /// The serving workers that keep spares.
    keepers: BTreeMap<WorkerIx, Keeper>,
    survival: Survival,
    dropped: Dropped,
    /// What routers are shown.
    pub sightings: Arc<Sightings>,
    revised_at: Option<Time>,
}

#[derive(Clone)]
struct Keeper {
    session: Session,
    asked_at: Time,
    /// It has yet to answer, and isn't asked again before it does.
    owes_snapshot: bool,
    /// Rendezvous orders have changed since it was asked, so its spares are no longer all where
    /// reads go anyway.
    outranked: bool,
    /// Its last snapshot, and when that came.
    seen: Option<(Snapshot, Time)>,
}

impl Cluster {
    /// Learns from the probes that routers have made.
    pub fn observe_probes(&mut self, probes: &[ProbeCount]) {
        self.spares.survival.learn(probes);
    }

    pub fn survival_curve(&self) -> Vec<SurvivalPoint> {
        self.spares.survival.points()
    }

    /// The worker that is likeliest to have a spare of it, if any is worth a probe.
    pub(super) fn likely_keeper(
        &self,
        subject: Subject,
        ranking: &mut Ranking,
    ) -> Option<WorkerIx> {
        let sightings = Some(&self.spares.sightings).filter(|sightings| sightings.slots() > 0)?;
        let ranker = &self.planner.roster().field(subject.pool).ranker;
        let first = ranker.rank(subject.hash, SPARE_DEPTH, ranking).take(SPARE_DEPTH);
        let odds = first.filter_map(|at| Some((at, sightings.odds(at, subject.hash)?.probability)));
        odds.min_by(|a, b| b.1.total_cmp(&a.1)).map(|(worker, _)| worker)
    }

    pub(super) fn take_snapshot(
        &mut self,
        worker: WorkerIx,
        message: &SpareSnapshot,
        now: Time,
    ) -> Result<(), Rejection> {
        let new = Snapshot::try_from(message)?;
        let keeper = self.spares.keepers.get_mut(&worker).filter(|keeper| keeper.owes_snapshot);
        let keeper = keeper.ok_or(Rejection::OutOfOrder("spare_snapshot came unasked"))?;
        // The old one is kept if it is the same, so that each watcher can tell so at a glance.
        let old = keeper.seen.take().map(|(old, _)| old).filter(|old| *old == new);
        (keeper.seen, keeper.owes_snapshot) = (Some((old.unwrap_or(new), now)), false);
        Ok(())
    }

    /// None of this has a deadline. It matters only while there are lookups, and those make the
    /// cluster advance.
    pub(super) fn tend_spares(&mut self, now: Time) {
        if self.is_warming() {
            return;
        }
        self.send_discards();
        let elapsed = self.spares.revised_at.map(|at| now.saturating_sub(at));
        if elapsed.is_some_and(|elapsed| elapsed < REVISION_INTERVAL) {
            return;
        }
        self.spares.revised_at = Some(now);
        self.spares.survival.forget(elapsed.unwrap_or_default());
        self.ask_for_snapshots(now);
        self.revise_odds(now);
    }

    fn ask_for_snapshots(&mut self, now: Time) {
        let (keepers, workers) = (&mut self.spares.keepers, &self.workers);
        keepers.retain(|_, keeper| workers.of(keeper.session).is_some());
        let newcomers: Vec<_> = (workers.iter())
            .filter(|(at, worker)| worker.hello.keeps_spares && !keepers.contains_key(at))
            .filter_map(|(at, worker)| Some((at, worker.service()?.session)))
            .collect();

        let mut ask = |session| {
            let delta = Delta { epoch: self.epoch, snapshot_spares: true, ..Delta::default() };
            self.actions.push(Action::Send(session, delta));
        };
        for keeper in keepers.values_mut() {
            keeper.outranked |= !newcomers.is_empty();
            let part = if keeper.outranked { EARLIEST_SNAPSHOT } else { 1 };
            let waited = now.saturating_sub(keeper.asked_at);
            if !keeper.owes_snapshot && waited >= self.config.snapshot_interval / part {
                (keeper.asked_at, keeper.owes_snapshot, keeper.outranked) = (now, true, false);
                ask(keeper.session);
            }
        }
        for (at, session) in newcomers {
            let keeper = Keeper {
                session,
                asked_at: now,
                owes_snapshot: true,
                outranked: false,
                seen: None,
            };
            keepers.insert(at, keeper);
            ask(session);
        }
    }

    fn revise_odds(&mut self, now: Time) {
        let curve = self.spares.survival.curve();
        let mut sightings = Sightings::default();
        for (&worker, keeper) in &self.spares.keepers {
            let Some((snapshot, seen_at)) = keeper.seen.clone().filter(|(s, _)| !s.is_empty())
            else {
                continue;
            };
            let interval = Survival::interval_of(now.saturating_sub(seen_at));
            let rounded = (curve[interval] / PROBABILITY_STEP).round() * PROBABILITY_STEP;
            let probability = if rounded < self.config.probe_threshold { 0.0 } else { rounded };
            let odds = Odds { age_interval: interval as u8, probability: probability as f32 };
            sightings.set(worker, Sighting { snapshot, odds });
        }
        if *self.spares.sightings != sightings {
            self.spares.sightings = Arc::new(sightings);
        }
    }
}
