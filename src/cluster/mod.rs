//! Membership, holdings and deltas, as a state machine: events and the time go in, and actions
//! come out. It has no socket, clock or store of its own.
//!
//! An event only records what has happened. All that follows from it is worked out by
//! [`Cluster::advance`], so a burst of events costs one plan, and their order matters little.

mod command;
mod config;
mod delivery;
pub mod inspect;
mod inventory;
mod leave;
mod measuring;
mod membership;
mod misfits;
mod orphans;
mod outbox;
mod pace;
mod planning;
mod reconcile;
mod record;
mod recovery;
mod rejection;
mod reports;
mod reservations;
mod retirement;
mod routes;
mod session;
mod spares;
mod status;
#[cfg(test)]
pub(crate) mod tests;
mod troubles;
mod worker;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

pub use command::Command;
pub use config::Config;
pub use planning::EpochSummary;
pub use record::Record;
pub use recovery::{Recovery, Unreadable};
pub use rejection::Rejection;
pub use reservations::{Deal, MAX_AHEAD, MAX_WANTS};
pub use worker::Session;

use self::{
    membership::Brake, orphans::Orphans, reconcile::Healths, record::Unsaved,
    reservations::Reservations, retirement::Retirements, routes::ShownFleet, spares::Spares,
    troubles::Troubles, worker::Workers,
};
use crate::{
    api::Delta,
    planner::{ChunkSet, Planner, Report},
    rendezvous::Simd,
    table::{ChunkCopy, ChunkIx, State, Table, WorkerIx},
};

/// The time since the Unix epoch, by a clock that never goes back. Only reservations mind when it
/// starts.
pub type Time = Duration;

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Send(Session, Delta),
    /// End the stream, with this status.
    Close(Session, Result<(), Rejection>),
}

#[derive(Clone)]
pub struct Cluster {
    config: Config,
    planner: Planner,
    epoch: u64,

    workers: Workers,
    /// How many sessions there have been.
    sessions: u64,
    /// The IDs of drained workers, whether or not they are still registered.
    drained: BTreeSet<String>,
    brake: Brake,
    warm_until: Option<Time>,
    /// Some worker is known only from the registry.
    has_unseen: bool,

    hold: Option<planning::Hold>,
    retry_at: Option<Time>,
    planned_this_epoch: Report,

    healths: Healths,
    retirements: Retirements,
    troubles: Troubles,
    orphans: Orphans,
    reservations: Reservations,
    /// The sessions that have been asked for an object's size.
    measurers: BTreeMap<ChunkIx, Session>,
    spares: Spares,
    fleet: ShownFleet,

    /// Chunks with a copy whose fate waits for the next plan.
    undecided: ChunkSet,
    changed_presence: Vec<WorkerIx>,
    misfits_due: bool,
    unsaved: Unsaved,
    actions: Vec<Action>,
}

impl Cluster {
    /// An empty cluster. [`Recovery`] makes one from a log.
    pub fn new(config: Config) -> Self {
        Self {
            planner: Planner::new(config.policy.clone(), Simd::best()),
            config,
            epoch: 0,
            workers: Workers::default(),
            sessions: 0,
            drained: BTreeSet::new(),
            brake: Brake::default(),
            warm_until: None,
            has_unseen: false,
            hold: None,
            retry_at: None,
            planned_this_epoch: Report::default(),
            healths: Healths::default(),
            retirements: Retirements::default(),
            troubles: Troubles::default(),
            orphans: Orphans::default(),
            reservations: Reservations::default(),
            measurers: BTreeMap::new(),
            spares: Spares::default(),
            fleet: ShownFleet::default(),
            undecided: ChunkSet::default(),
            changed_presence: Vec::new(),
            misfits_due: false,
            unsaved: Unsaved::default(),
            actions: Vec::new(),
        }
    }

    /// Works out what follows from the events so far, and from the time. Call it after any
    /// events, and at the [next deadline](Self::next_deadline). Publish the
    /// [routes](Self::routes) before calling it again: drop delays count on that.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.catch_up(now);
        self.plan_if_due(now);
        self.reconcile();
        if self.is_plan_current() && self.see_off(now) {
            self.take_attendance(now);
            self.reconcile();
        }
        // Discards go out ahead of any fetch of a chunk that has come back under their ID.
        self.tend_spares(now);
        self.deliver(now);
        self.show_fleet(now);
        std::mem::take(&mut self.actions)
    }

    /// When `advance` next has something to do without an event. It may be in the past.
    pub fn next_deadline(&self) -> Option<Time> {
        let services = self.workers.iter().filter_map(|(_, worker)| worker.service());
        let of_workers = services.flat_map(|service| {
            let leaving = service.leaving.as_ref().filter(|_| self.is_plan_current());
            [
                service.outbox.stalls_at(self.config.fetch_timeout),
                service.outbox.measures_stall_at(self.config.fetch_timeout),
                leaving.and_then(|l| l.deadline()),
            ]
        });
        let deadlines = [
            self.has_news().then_some(Time::ZERO),
            self.next_plan(),
            self.next_attendance(),
            self.next_orphan_sweep(),
            self.retirements.deadline(),
            self.troubles.deadline(),
            self.reservations.deadline(),
            self.fleet.stale_at,
        ];
        of_workers.chain(deadlines).flatten().min()
    }

    /// Brings membership and holdings up to `now`, so that they can be planned for.
    fn catch_up(&mut self, now: Time) {
        self.admit(now);
        self.take_attendance(now);
        self.expire_orphans(now);
        self.end_reservations(now);
        self.judge_misfits(now);
        self.time_out_fetches(now);
        self.time_out_measures(now);
        self.end_backoffs(now);
        self.end_retirements(now);
    }

    fn has_news(&self) -> bool {
        !self.planner.ledger.touched.is_empty()
            || !self.changed_presence.is_empty()
            || self.misfits_due
    }

    #[inline]
    fn table(&self) -> &Table {
        self.planner.table()
    }

    #[inline]
    fn set_state(&mut self, chunk: ChunkIx, copy: ChunkCopy, state: State) {
        self.planner.ledger.put(chunk, ChunkCopy { state, ..copy });
    }
}
