//! The return of a fleet after an outage.
//!
//! A plan made halfway would copy all that the late workers hold onto the early ones, so plans wait
//! while inventories keep arriving.

use std::collections::BTreeMap;

use super::{wait::prolonged, worker::Session, workers::Workers};
use crate::{
    routing::table::WorkerIx,
    scheduler::core::policy::{Config, Time},
};

#[derive(Clone, Default)]
pub struct Regrouping {
    /// Each worker, with the first session that listed a copy. Only that session extends the wait, so
    /// reconnecting in a loop can't block plans.
    awaited: BTreeMap<WorkerIx, Option<Session>>,
    pub until: Option<Time>,
}

impl Regrouping {
    /// Starts to await `workers`, at the beginning of an outage.
    pub fn expect(&mut self, workers: impl Iterator<Item = WorkerIx>) {
        self.awaited = workers.map(|worker| (worker, None)).collect();
    }

    /// Extends the wait, since an inventory has accounted for more `copies`.
    pub fn count(&mut self, session: Session, copies: usize, config: &Config, now: Time) {
        if copies > 0
            && let Some(first) = self.awaited.get_mut(&session.worker())
            && *first.get_or_insert(session) == session
        {
            self.until = Some(prolonged(self.until.unwrap_or(now).max(now), copies, config, now));
        }
    }

    /// Ends the wait once it has run out, or no awaited worker is away.
    pub fn expire(&mut self, workers: &Workers, is_in_outage: bool, now: Time) {
        let is_whole = || self.awaited.keys().all(|&at| !workers[at].is_away());
        self.until.take_if(|until| *until <= now || is_whole());
        if self.until.is_none() && !is_in_outage {
            self.awaited.clear();
        }
    }
}
