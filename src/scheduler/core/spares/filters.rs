//! Asks workers for filters of their spares, and learns from routers' probes how long those hold.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::survival::Survival;
use crate::{
    api::{ProbeCount, SpareSnapshot, SurvivalPoint},
    routing::{Odds, SpareEstimate, SpareEstimates, SpareFilter, table::WorkerIx},
    scheduler::core::{
        fleet::{Session, Workers},
        policy::{Config, Rejection, Time},
    },
};

/// Routers get new odds at most this often, and in steps of this size.
const REVISION_INTERVAL: Duration = Duration::from_secs(1);
const PROBABILITY_STEP: f64 = 0.01;
/// After a join, filters are requested once `snapshot_interval` divided by this has passed.
const EARLIEST_REQUEST: u32 = 10;

#[derive(Default)]
pub struct Filters {
    /// The serving workers that keep spares.
    by_worker: BTreeMap<WorkerIx, FilterState>,
    survival: Survival,
    estimates: Arc<SpareEstimates>,
    revised_at: Option<Time>,
}

struct FilterState {
    session: Session,
    asked_at: Time,
    /// A request is open, so no other is sent.
    is_asked: bool,
    /// A worker has joined since the last request, so reads may no longer go where the spares are.
    outranked: bool,
    /// The last filter, and when it arrived.
    seen: Option<(SpareFilter, Time)>,
}

impl Filters {
    pub fn estimates(&self) -> &Arc<SpareEstimates> {
        &self.estimates
    }

    pub fn survival_curve(&self) -> Vec<SurvivalPoint> {
        self.survival.points()
    }

    pub fn observe_probes(&mut self, probes: &[ProbeCount]) {
        self.survival.learn(probes);
    }

    pub fn receive(
        &mut self,
        worker: WorkerIx,
        message: &SpareSnapshot,
        now: Time,
    ) -> Result<(), Rejection> {
        let new = SpareFilter::try_from(message)?;
        let state = self.by_worker.get_mut(&worker).filter(|state| state.is_asked);
        let state = state.ok_or(Rejection::OutOfOrder("spare_snapshot came unasked"))?;
        // An unchanged filter keeps its allocation, so that watchers can compare pointers.
        let old = state.seen.take().map(|(old, _)| old).filter(|old| *old == new);
        (state.seen, state.is_asked) = (Some((old.unwrap_or(new), now)), false);
        Ok(())
    }

    /// Revises the odds, and returns the sessions to ask for a new filter. This has no deadline:
    /// it matters only while there are lookups, and those make the cluster advance.
    pub fn advance(&mut self, workers: &Workers, config: &Config, now: Time) -> Vec<Session> {
        let elapsed = self.revised_at.map(|at| now.saturating_sub(at));
        if elapsed.is_some_and(|elapsed| elapsed < REVISION_INTERVAL) {
            return Vec::new();
        }
        self.revised_at = Some(now);
        self.survival.forget(elapsed.unwrap_or_default());
        let asked = self.choose_whom_to_ask(workers, config.snapshot_interval, now);
        self.revise_odds(config.probe_threshold, now);
        asked
    }

    fn choose_whom_to_ask(
        &mut self,
        workers: &Workers,
        interval: Duration,
        now: Time,
    ) -> Vec<Session> {
        self.by_worker.retain(|_, state| workers.of(state.session).is_some());
        let newcomers: Vec<_> = (workers.iter())
            .filter(|(at, worker)| worker.hello.keeps_spares && !self.by_worker.contains_key(at))
            .filter_map(|(at, worker)| Some((at, worker.serving_session()?)))
            .collect();
        let mut asked = Vec::new();
        for state in self.by_worker.values_mut() {
            state.outranked |= !newcomers.is_empty();
            let part = if state.outranked { EARLIEST_REQUEST } else { 1 };
            if !state.is_asked && now.saturating_sub(state.asked_at) >= interval / part {
                (state.asked_at, state.is_asked, state.outranked) = (now, true, false);
                asked.push(state.session);
            }
        }
        for (at, session) in newcomers {
            let state = FilterState {
                session,
                asked_at: now,
                is_asked: true,
                outranked: false,
                seen: None,
            };
            self.by_worker.insert(at, state);
            asked.push(session);
        }
        asked
    }

    fn revise_odds(&mut self, threshold: f64, now: Time) {
        let (curve, mut estimates) = (self.survival.curve(), SpareEstimates::default());
        for (&worker, state) in &self.by_worker {
            let seen = state.seen.clone().filter(|(filter, _)| !filter.is_empty());
            let Some((filter, seen_at)) = seen else { continue };
            let interval = Survival::interval_of(now.saturating_sub(seen_at));
            let rounded = (curve[interval] / PROBABILITY_STEP).round() * PROBABILITY_STEP;
            let probability = if rounded < threshold { 0.0 } else { rounded };
            let odds = Odds { age_interval: interval as u8, probability: probability as f32 };
            estimates.set(worker, SpareEstimate { filter, odds });
        }
        if *self.estimates != estimates {
            self.estimates = Arc::new(estimates);
        }
    }
}
