//! The return of a fleet after an outage.
//!
//! A plan that is made halfway through it gives the first workers back a copy of all that the last
//! ones hold. So none is made while they are pouring in.

use std::collections::BTreeMap;

use super::{wait::prolonged, worker::Session, workers::Workers};
use crate::{
    routing::table::WorkerIx,
    scheduler::core::policy::{Config, Time},
};

#[derive(Clone, Default)]
pub struct Regrouping {
    /// Each with the stream on which it first named a copy. Only that one counts, so that a worker
    /// can't hold plans up by coming back again and again.
    awaited: BTreeMap<WorkerIx, Option<Session>>,
    pub until: Option<Time>,
}

impl Regrouping {
    /// An outage has begun, which may take any of `workers`.
    pub fn expect(&mut self, workers: impl Iterator<Item = WorkerIx>) {
        self.awaited = workers.map(|worker| (worker, None)).collect();
    }

    /// An inventory has accounted for this many copies.
    pub fn count(&mut self, session: Session, copies: usize, config: &Config, now: Time) {
        if copies > 0
            && let Some(first) = self.awaited.get_mut(&session.worker())
            && *first.get_or_insert(session) == session
        {
            self.until = Some(prolonged(self.until.unwrap_or(now).max(now), copies, config, now));
        }
    }

    /// Ends the wait if the copies have ceased to come, or if nobody is left to wait for.
    pub fn expire(&mut self, workers: &Workers, is_in_outage: bool, now: Time) {
        let is_whole = || self.awaited.keys().all(|&at| !workers[at].is_away());
        self.until.take_if(|until| *until <= now || is_whole());
        if self.until.is_none() && !is_in_outage {
            self.awaited.clear();
        }
    }
}
