//! The scheduler as one state machine: events and the time go in, and actions come out. It has no
//! socket, clock or store.
//!
//! [`Cluster`] hands each event to the [`Owners`] that it concerns, which then
//! [propagate](Owners::propagate) their changes to each other. Plans and deltas are left to
//! [`Cluster::advance`], so a burst of events costs one plan, and their order matters little.

mod additions;
mod advance;
mod apply;
mod command;
mod epoch;
mod inventory;
mod offers;
mod owners;
mod preview;
mod record;
mod recovery;
mod report;
#[cfg(test)]
pub(crate) mod tests;

use std::{
    collections::BTreeMap,
    mem,
    sync::{Arc, atomic::AtomicBool},
};

pub use self::{
    command::{Command, ORPHANS_PER_RECORD},
    epoch::EpochSummary,
    offers::{Deal, MAX_AHEAD, MAX_WANTS},
    preview::Snapshot,
    record::{Applied, Record},
    recovery::{Recovery, Unreadable},
};
use self::{offers::Negotiator, owners::Owners};
pub use crate::scheduler::core::{
    fleet::{Complaint, Session},
    policy::{Config, Rejection, Time},
};
use crate::{
    api::{
        Delta, GetStatusResponse, Hello, Inventory, ProbeCount, ReserveRequest, SourceChange,
        SurvivalPoint, subscribe_request::Kind,
    },
    rendezvous::Simd,
    routing::{
        Outcome, Routes, Usage, Zone,
        table::{ChunkIx, WorkerIx},
    },
    scheduler::core::{
        demand::Checkpoint,
        fleet::Phase,
        inspect::{self, View},
        placement::{PlanReport, PlanView},
    },
};

#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "nearly every action is a delta")]
pub enum Action {
    Send(Session, Delta),
    /// End the stream, with this status.
    Close(Session, Result<(), Rejection>),
}

pub struct Cluster {
    owners: Owners,
    /// The epoch that the log has.
    saved_epoch: u64,
    planned_this_epoch: PlanReport,
}

impl Cluster {
    /// An empty cluster. [`Recovery`] makes one from a log.
    pub fn new(config: Config) -> Self {
        Self::with_simd(config, Simd::best())
    }

    pub fn with_simd(config: Config, simd: Simd) -> Self {
        Self::of(Owners::new(config, simd))
    }

    /// A read-only clone that shares the table pages. Its plans abort once `abandon` is set.
    pub fn snapshot(&self, abandon: Arc<AtomicBool>) -> Snapshot {
        Snapshot(Self::of(self.owners.snapshot(abandon)))
    }

    fn of(owners: Owners) -> Self {
        Self { saved_epoch: owners.epoch, owners, planned_this_epoch: PlanReport::default() }
    }

    pub fn view(&self) -> View<'_> {
        self.owners.view()
    }

    pub fn status(&self) -> GetStatusResponse {
        inspect::status(&self.view())
    }

    /// A snapshot, which is consistent right after [`advance`](Self::advance).
    pub fn routes(&self) -> Routes {
        let Owners { catalog, fleet, holdings, spare_filters, placement, .. } = &self.owners;
        let warming = fleet.phase() == Phase::WarmingUp;
        // A router's table from before the warm-up is wrong about these chunks.
        let corrected = warming.then(|| {
            let mut chunks = placement.replaced_early().clone();
            chunks.add_all(catalog.removed());
            chunks.iter().collect()
        });
        Routes {
            table: catalog.table().clone(),
            copies: holdings.copies().lists().clone(),
            fleet: fleet.published().clone(),
            spares: spare_filters.estimates().clone(),
            handicaps: Arc::default(),
            epoch: self.owners.epoch,
            has_content: true,
            cleared_generation: fleet.cleared_generation(),
            warming,
            corrected: corrected.unwrap_or_default(),
        }
    }

    pub fn survival_curve(&self) -> Vec<SurvivalPoint> {
        self.owners.spare_filters.survival_curve()
    }
}

impl Cluster {
    /// Works out what follows from the events so far, and from the time. Call it after any
    /// events, and at the [next deadline](Self::next_deadline). Publish the
    /// [routes](Self::routes) before calling it again: drop delays count on that.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.planned_this_epoch += &advance::advance(&mut self.owners, now);
        mem::take(&mut self.owners.actions)
    }

    /// When `advance` next has something to do without an event. It may be in the past.
    pub fn next_deadline(&self) -> Option<Time> {
        advance::next_deadline(&self.owners)
    }

    /// Closes the epoch and plans the next. [`advance`](Self::advance) then acts on that plan.
    pub fn end_epoch(&mut self, now: Time) -> EpochSummary {
        let summary = epoch::end(&mut self.owners, now);
        self.planned_this_epoch += &summary.plan;
        EpochSummary { whole: mem::take(&mut self.planned_this_epoch), ..summary }
    }
}

/// Events from workers, routers and jobs.
impl Cluster {
    /// Opens a session, and ends any other with the same worker ID.
    pub fn connect(&mut self, mut hello: Hello, now: Time) -> Result<Session, Rejection> {
        let fetching = mem::take(&mut hello.fetching);
        let session = self.owners.fleet.connect(hello, now)?;
        self.owners.propagate(now);
        inventory::begin(&mut self.owners, session.worker(), &fetching);
        self.owners.propagate(now);
        Ok(session)
    }

    /// The IDs of the fetches that a new session resumes from an earlier stream.
    pub fn resumed_fetches(&self, session: Session) -> Vec<String> {
        let resumed = self.owners.inventories.resumed(session.worker()).iter();
        resumed.map(|&chunk| self.owners.catalog.id(chunk)).collect()
    }

    /// An error ends the session. The messages of a session that has ended are ignored.
    pub fn receive(&mut self, session: Session, message: Kind, now: Time) -> Result<(), Rejection> {
        let Some(worker) = self.owners.fleet.workers().of(session) else { return Ok(()) };
        let outcome = self.take_message(session, worker, message, now);
        self.owners.propagate(now);
        outcome.inspect_err(|_| self.disconnect(session, now))
    }

    /// Takes many pages of inventories at once, and returns the errors that have ended sessions.
    pub fn receive_pages(
        &mut self,
        pages: Vec<(Session, Inventory)>,
        now: Time,
    ) -> BTreeMap<Session, Rejection> {
        let rejected = inventory::take_pages(&mut self.owners, pages, now);
        rejected.keys().for_each(|&session| self.disconnect(session, now));
        rejected
    }

    pub fn disconnect(&mut self, session: Session, now: Time) {
        if let Some(worker) = self.owners.fleet.workers().of(session) {
            self.owners.fleet.disconnect(worker, now);
            self.owners.propagate(now);
        }
    }

    /// Counts accesses to chunks in the table.
    pub fn observe(&mut self, accesses: &[(ChunkIx, Usage)], now: Time) {
        let Owners { catalog, fleet, holdings, demand, delivery, .. } = &mut self.owners;
        let download_time = |chunk| {
            let holders = holdings.copies().of(chunk).iter();
            let size = catalog.entry(chunk).size.into();
            holders.map(|copy| delivery.download_time(copy.worker, size)).min().unwrap_or_default()
        };
        demand.observe(catalog, fleet.roster(), accesses, download_time, now);
        self.owners.propagate(now);
    }

    /// Counts accesses to IDs that routers didn't find in their tables. Those outside on-demand
    /// datasets are ignored.
    pub fn observe_on_demand(&mut self, accesses: &[(String, Usage)], now: Time) {
        let (owners, mut known) = (&mut self.owners, Vec::new());
        for (id, usage) in accesses {
            if let Some(chunk) = owners.catalog.table().find(id) {
                known.push((chunk, *usage));
            } else if owners.catalog.dataset_of(id).on_demand
                && let Some(accesses) = owners.demand.observe_unknown(id, *usage)
            {
                let chunk = owners.catalog.enter_object(id, None);
                owners.propagate(now);
                owners.demand.make_hot(&owners.catalog, chunk, accesses);
            }
        }
        self.observe(&known, now);
    }

    /// Notes the zones of some accesses that have just been [counted](Self::observe).
    pub fn observe_origins(&mut self, accesses: &[(Zone, ChunkIx, u64)]) {
        self.owners.demand.observe_origins(accesses);
    }

    /// Takes routers' reports of how workers answered.
    pub fn observe_outcomes(&mut self, outcomes: &[(WorkerIx, Outcome)], now: Time) {
        outcomes
            .iter()
            .for_each(|&(worker, it)| self.owners.fleet.observe_outcome(worker, it, now));
    }

    pub fn observe_probes(&mut self, probes: &[ProbeCount]) {
        self.owners.spare_filters.observe_probes(probes);
    }

    pub fn observe_complaint(&mut self, worker_id: &str, complaint: Complaint) {
        if let Some(worker) = self.owners.fleet.workers().find(worker_id) {
            self.owners.fleet.observe_complaint(worker, complaint);
        }
    }

    pub fn observe_source_change(&mut self, found: &SourceChange, now: Time) {
        self.owners.catalog.observe_source_change(found, now);
        self.owners.propagate(now);
    }

    pub fn negotiate(&mut self, request: ReserveRequest, now: Time) -> Result<Deal, Rejection> {
        let Owners {
            catalog,
            fleet,
            demand,
            reservations,
            delivery,
            holdings,
            placement,
            spare_filters,
            config,
            ..
        } = &mut self.owners;
        let (copies, constraints) = (holdings.copies(), placement.constraints());
        let plan = PlanView { catalog, roster: fleet.roster(), demand, copies, constraints };
        let (max_reserved, spares) = (config.max_reserved, spare_filters.estimates());
        let (workers, is_warming) = (fleet.workers(), fleet.phase() == Phase::WarmingUp);
        Negotiator { reservations, max_reserved, plan, workers, delivery, spares, is_warming }
            .negotiate(request, now)
    }

    fn take_message(
        &mut self,
        session: Session,
        worker: WorkerIx,
        message: Kind,
        now: Time,
    ) -> Result<(), Rejection> {
        match message {
            Kind::Hello(_) => Err(Rejection::OutOfOrder("hello may come only once, and first")),
            Kind::InventorySums(sums) => inventory::take_sums(&mut self.owners, worker, sums),
            Kind::Inventory(page) => {
                let mut rejected =
                    inventory::take_pages(&mut self.owners, vec![(session, page)], now);
                rejected.remove(&session).map_or(Ok(()), Err)
            }
            Kind::Report(report) => {
                if !report::is_heartbeat(&report) {
                    self.require_serving(
                        worker,
                        "report came before the inventory's last page",
                        now,
                    )?;
                }
                report::take(&mut self.owners, worker, &report, now)
            }
            Kind::SpareSnapshot(filter) => self.owners.spare_filters.receive(worker, &filter, now),
            Kind::Leave(leave) => {
                self.require_serving(worker, "leave came before the inventory's last page", now)?;
                self.owners.fleet.announce_leave(worker, leave.permanent);
                Ok(())
            }
        }
    }

    /// Fails with `complaint` unless the worker's inventory is complete.
    fn require_serving(
        &mut self,
        worker: WorkerIx,
        complaint: &'static str,
        now: Time,
    ) -> Result<(), Rejection> {
        if self.owners.fleet.workers()[worker].has_listed() {
            self.owners.fleet.admit(now);
            self.owners.propagate(now);
        }
        let is_serving = self.owners.fleet.workers()[worker].is_serving();
        is_serving.then_some(()).ok_or(Rejection::OutOfOrder(complaint))
    }
}

/// Operators' commands, and the log.
impl Cluster {
    /// Checks a command, and says what it would change. The record must be applied before another
    /// command is prepared.
    pub fn prepare(&self, command: Command) -> Result<Record, Rejection> {
        command::prepare(&self.view(), command)
    }

    /// Applies a record that is durable by now.
    pub fn apply(&mut self, record: Record, now: Time) -> Applied {
        apply::apply(&mut self.owners, record, now)
    }

    /// [`prepare`](Self::prepare) and [`apply`](Self::apply), for a cluster with no store.
    pub fn execute(&mut self, command: Command, now: Time) -> Result<usize, Rejection> {
        Ok(self.apply(self.prepare(command)?, now).count)
    }

    /// Whether [`take_unsaved`](Self::take_unsaved) or [`take_checkpoint`](Self::take_checkpoint) would
    /// return anything.
    pub fn has_unsaved(&self) -> bool {
        self.owners.fleet.has_unsaved()
            || self.owners.catalog.drift().has_unsaved()
            || self.saved_epoch != self.owners.epoch
            || self.owners.demand.is_unsaved()
    }

    /// A record of changes that are in effect, but not in the log yet.
    pub fn take_unsaved(&mut self) -> Option<Record> {
        let Owners { catalog, fleet, epoch, .. } = &mut self.owners;
        let (registered, forgotten) = fleet.take_unsaved();
        let epoch = (mem::replace(&mut self.saved_epoch, *epoch) != *epoch).then_some(*epoch);
        let (marks, rewritten) = (fleet.take_unsaved_marks(), catalog.take_unsaved());
        Some(Record { registered, forgotten, marks, epoch, rewritten, ..Record::default() })
            .filter(|r| !r.is_empty())
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.owners.demand.checkpoint(&self.owners.catalog)
    }

    /// A checkpoint, if popularity has changed since the last one was taken.
    pub fn take_checkpoint(&mut self) -> Option<Checkpoint> {
        self.owners.demand.take_checkpoint(&self.owners.catalog)
    }

    /// Records that can replace the whole log.
    pub fn compacted_log(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        record::compacted_log(&self.view())
    }

    /// Loads a [checkpoint of holdings](crate::scheduler::core::holdings::checkpoint). Call it at the
    /// start.
    pub fn recall(&mut self, pages: impl Iterator<Item = Vec<u8>> + Send) {
        let Owners { catalog, fleet, inventories, .. } = &mut self.owners;
        if fleet.workers().iter().any(|(_, worker)| worker.unseen) {
            inventories.recall(catalog, fleet, pages);
        }
    }
}
