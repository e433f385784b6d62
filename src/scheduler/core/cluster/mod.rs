//! The owners of the scheduler's state, composed into one state machine: events and the time go
//! in, and actions come out. It has no socket, clock or store of its own.
//!
//! [`Cluster`] hands each event to its owner, and what that returns to the others. It decides only
//! whom the outcome of a fetch speaks for or against, which no one owner can tell. All that follows
//! is worked out by [`Cluster::advance`], so a burst of events costs one plan, and their order
//! matters little.

mod additions;
mod command;
mod epoch;
mod offers;
mod preview;
mod record;
mod recovery;
#[cfg(test)]
pub(crate) mod tests;

use std::{
    collections::BTreeMap,
    mem,
    sync::{Arc, atomic::AtomicBool},
};

use prost::DecodeError;
use rayon::prelude::*;

use self::offers::Negotiator;
pub use self::{
    command::{Command, ORPHANS_PER_RECORD},
    epoch::EpochSummary,
    offers::{Deal, MAX_AHEAD, MAX_WANTS},
    preview::Snapshot,
    record::{Applied, Record},
    recovery::{Recovery, Unreadable},
};
pub use crate::scheduler::core::{
    fleet::{Complaint, Session},
    policy::{Config, Rejection, Time},
};
use crate::{
    api::{
        BucketList, Delta, FailureCause, GetStatusResponse, Hello, Inventory, ProbeCount, Report,
        ReserveRequest, SourceChange, SurvivalPoint, content::Content, subscribe_request::Kind,
    },
    rendezvous::{Ranking, Simd},
    routing::{
        Outcome, Routes, Usage,
        table::{ChunkIx, Listing, PAGE, RUN, WorkerIx},
    },
    scheduler::core::{
        catalog::{Catalog, Change, ChunkSet, Purge},
        delivery::{Context, Delivery, Failure, Step},
        demand::{Checkpoint, Demand, Reservations, StoredReservation},
        fleet::{Fleet, Marks, Progress},
        holdings::{Findings, Holdings, ResolvedReport, SumsAnswer},
        inspect::{self, View},
        placement::{self, Placement, PlanReport, PlanView, Planner},
        spares::{Filters, Released},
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
    config: Arc<Config>,
    catalog: Catalog,
    fleet: Fleet,
    holdings: Holdings,
    spare_filters: Filters,
    released_spares: Released,
    demand: Demand,
    reservations: Reservations,
    placement: Placement,
    delivery: Delivery,

    epoch: u64,
    /// The epoch that the log has.
    saved_epoch: u64,
    planned_this_epoch: PlanReport,
    /// The chunks that have been replaced during the warm-up. No copy of them is waited for.
    replaced_early: ChunkSet,
    actions: Vec<Action>,
}

/// Making one, and reading it.
impl Cluster {
    /// An empty cluster. [`Recovery`] makes one from a log.
    pub fn new(config: Config) -> Self {
        Self::with_simd(config, Simd::best())
    }

    pub fn with_simd(config: Config, simd: Simd) -> Self {
        let config = Arc::new(config);
        let (catalog, fleet) = (Catalog::new(config.clone()), Fleet::new(config.clone(), simd));
        Self::of(config.clone(), catalog, fleet, Demand::new(config.policy.clone()))
    }

    /// It takes time for each worker, and next to none for each chunk. Its plans stop halfway once
    /// `abandon` is set.
    pub fn snapshot(&self, abandon: Arc<AtomicBool>) -> Snapshot {
        Snapshot(Self {
            holdings: self.holdings.snapshot(),
            reservations: self.reservations.snapshot(),
            placement: self.placement.snapshot(abandon),
            delivery: self.delivery.snapshot(),
            epoch: self.epoch,
            ..Self::of(
                self.config.clone(),
                self.catalog.clone(),
                self.fleet.clone(),
                self.demand.clone(),
            )
        })
    }

    fn of(config: Arc<Config>, catalog: Catalog, fleet: Fleet, demand: Demand) -> Self {
        let (holdings, spare_filters, released_spares, reservations, placement, delivery) =
            Default::default();
        let (epoch, saved_epoch, planned_this_epoch, replaced_early, actions) = Default::default();
        Self {
            config,
            catalog,
            fleet,
            holdings,
            spare_filters,
            released_spares,
            demand,
            reservations,
            placement,
            delivery,
            epoch,
            saved_epoch,
            planned_this_epoch,
            replaced_early,
            actions,
        }
    }

    pub fn view(&self) -> View<'_> {
        let Self {
            config,
            catalog,
            fleet,
            holdings,
            demand,
            reservations,
            placement,
            delivery,
            ..
        } = self;
        View {
            config,
            epoch: self.epoch,
            catalog,
            fleet,
            holdings,
            demand,
            reservations,
            placement,
            delivery,
        }
    }

    pub fn status(&self) -> GetStatusResponse {
        inspect::status(&self.view())
    }

    /// A snapshot, which is consistent right after [`advance`](Self::advance).
    pub fn routes(&self) -> Routes {
        Routes {
            table: self.catalog.table().clone(),
            copies: self.holdings.copies().lists().clone(),
            fleet: self.fleet.published().clone(),
            spares: self.spare_filters.estimates().clone(),
            handicaps: Arc::default(),
            epoch: self.epoch,
            has_content: true,
            cleared_generation: self.fleet.cleared_generation(),
            warming: self.fleet.is_warming(),
            corrected: self.corrected(),
        }
    }

    pub fn survival_curve(&self) -> Vec<SurvivalPoint> {
        self.spare_filters.survival_curve()
    }

    /// The chunks of which a router's table from before the warm-up is wrong.
    fn corrected(&self) -> Arc<[ChunkIx]> {
        if !self.fleet.is_warming() {
            return Arc::default();
        }
        let mut chunks = self.replaced_early.clone();
        chunks.add_all(self.catalog.removed());
        chunks.iter().collect()
    }
}

/// The passing of time.
impl Cluster {
    /// Works out what follows from the events so far, and from the time. Call it after any
    /// events, and at the [next deadline](Self::next_deadline). Publish the
    /// [routes](Self::routes) before calling it again: drop delays count on that.
    pub fn advance(&mut self, now: Time) -> Vec<Action> {
        self.expire(now);
        self.compare_sums(now);
        if self.next_plan().is_some_and(|at| at <= now) {
            self.placement.retry_if_due(now);
            self.plan(now);
        }
        self.plan_replaced(now);
        self.reconcile(now);
        self.hand_over(now);
        self.deliver(now);
        self.fleet.publish(self.catalog.drift(), now);
        mem::take(&mut self.actions)
    }

    /// When `advance` next has something to do without an event. It may be in the past.
    pub fn next_deadline(&self) -> Option<Time> {
        let deadlines = [
            self.catalog.next_orphan_sweep().filter(|_| !self.fleet.is_warming()),
            self.fleet.deadline(),
            (!self.holdings.copies().changed().is_empty()).then_some(Time::ZERO),
            self.reservations.deadline(),
            self.next_plan(),
            self.delivery.deadline(
                &self.config,
                self.fleet.workers(),
                self.view().plan_is_current(),
            ),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Closes the epoch and plans the next. [`advance`](Self::advance) then acts on that plan.
    /// While the fleet is gathering, only the number changes.
    pub fn end_epoch(&mut self, now: Time) -> EpochSummary {
        self.expire(now);
        self.epoch += 1;
        let mut summary = EpochSummary { epoch: self.epoch, ..EpochSummary::default() };
        if self.fleet.is_gathering() {
            return summary;
        }
        summary.accesses = self.demand.popularity().epoch_accesses();
        for chunk in self.delivery.no_longer_failing(self.holdings.copies(), self.fleet.workers()) {
            self.placement.avoid_none(chunk);
        }
        if !self.view().plan_is_current() {
            summary.plan = self.plan(now);
        }
        self.catalog.end_epoch(now);
        self.fleet.end_epoch(now);
        let is_paused = self.placement.constraints().is_paused();
        self.demand.end_epoch(&self.catalog, self.fleet.roster(), is_paused);
        placement::end_epoch(&mut self.planner());
        summary.plan += &self.plan(now);
        summary.whole = mem::take(&mut self.planned_this_epoch);
        summary
    }

    /// Has each owner end what has run out by `now`.
    fn expire(&mut self, now: Time) {
        self.fleet.admit(now);
        self.follow_fleet(now);
        self.fleet.expire_absent_workers(now);
        self.follow_fleet(now);
        let (orphaned, used) = self.holdings.orphan_bytes();
        for change in self.catalog.expire_orphans(orphaned, used, self.fleet.is_warming(), now) {
            self.follow_catalog(change);
        }
        let ended = self.reservations.expire(now);
        self.follow_claims(ended.into_iter().map(|chunk| (chunk, None)));
        let (delivery, mut context, ..) = self.delivering();
        let overdue = delivery.expire(&mut context, now);
        for (chunk, worker) in overdue.stalled {
            self.fleet.observe_fetch(worker, false, now);
            self.placement.make_up_for_stall(chunk);
        }
        overdue.failed.into_iter().for_each(|failure| self.fetch_failed(failure, now));
        let is_clean = |worker| self.holdings.copies().account(worker).dropping_mismatches == 0;
        self.fleet.clear_through(self.catalog.removals().generation(), is_clean);
        self.follow_holdings(now);
    }

    fn compare_sums(&mut self, now: Time) {
        let spares = self.released_spares.all();
        let Some(comparison) = self.holdings.compare_sums(&self.catalog, &self.fleet, spares)
        else {
            return;
        };
        for chunks in comparison.recalled().chunk_by(|a, b| a.index() / PAGE == b.index() / PAGE) {
            let (findings, proven) =
                self.holdings.confirm_recalled(&self.catalog, &comparison, chunks);
            for (chunk, content) in &proven {
                Content::of_unnamed(content).iter().for_each(|it| self.catalog.learn(*chunk, it));
            }
            self.follow_findings(findings);
        }
        self.follow_demand();
        for answer in self.holdings.end_comparison(&self.catalog, comparison) {
            let SumsAnswer { worker, buckets, doubted_spares, progress, findings } = answer;
            if progress.copies > 0 {
                self.fleet.advance_inventory(worker, progress, now);
            }
            self.released_spares.forget(worker, doubted_spares);
            self.follow_findings(findings);
            let list_buckets = Some(BucketList { buckets });
            let answer = Delta { epoch: self.epoch, list_buckets, ..Delta::default() };
            let session = self.fleet.workers()[worker].session();
            self.actions.extend(session.map(|to| Action::Send(to, answer)));
        }
    }

    fn next_plan(&self) -> Option<Time> {
        self.placement.next_plan(self.demand.has_surge()).filter(|_| !self.fleet.is_gathering())
    }

    fn plan(&mut self, now: Time) -> PlanReport {
        let is_paused = self.placement.constraints().is_paused();
        self.demand.raise_counts(&self.catalog, self.fleet.roster(), is_paused);
        self.follow_demand();
        self.follow_holdings(now);
        let report = placement::plan(&mut self.planner());
        self.holdings.drain_changes(|changed| self.delivery.follow_holdings(changed));
        self.delivery.follow_plan();
        self.planned_this_epoch += &report;
        report
    }

    /// A warm-up waits for copies that workers may bring back, and a replaced chunk has none.
    fn plan_replaced(&mut self, now: Time) {
        if !self.fleet.is_warming() {
            self.replaced_early.clear();
        } else if !self.replaced_early.is_empty() {
            self.follow_demand();
            self.follow_holdings(now);
            let chunks = self.replaced_early.clone();
            placement::plan_only(&mut self.planner(), chunks);
            self.delivery.follow_plan();
        }
    }

    fn reconcile(&mut self, now: Time) {
        self.follow_holdings(now);
        let (delivery, mut context, ..) = self.delivering();
        let findings = delivery.reconcile(&mut context);
        if findings.has_freed_room {
            self.placement.retry_later(&self.catalog, now);
        }
        for (chunk, worker) in findings.kept {
            placement::keep(&mut self.planner(), chunk, worker);
        }
        for chunk in findings.emptied {
            if !self.view().is_in_use(chunk) {
                let change = self.catalog.forget(chunk);
                self.follow_catalog(change);
            }
        }
    }

    fn hand_over(&mut self, now: Time) {
        let (delivery, context, placement, _) = self.delivering();
        let steps = delivery.hand_over(&context, placement, now);
        if steps.is_empty() {
            return;
        }
        for (worker, step) in steps {
            match step {
                Step::Update(leave) => self.fleet.set_leave(worker, leave),
                Step::Release => self.fleet.release(worker, now),
                Step::Refuse(rejection) => self.fleet.close(worker, Err(rejection), now),
            }
        }
        self.fleet.expire_absent_workers(now);
        self.follow_fleet(now);
        self.reconcile(now);
    }

    fn deliver(&mut self, now: Time) {
        let epoch = self.epoch;
        let asked = self.spare_filters.advance(self.fleet.workers(), &self.config, now).into_iter();
        let request = Delta { epoch, snapshot_spares: true, ..Delta::default() };
        let (delivery, mut context, _, released) = self.delivering();
        let deltas = asked.map(|to| (to, request.clone())).chain(delivery.deltas(
            &mut context,
            released,
            epoch,
            now,
        ));
        self.actions.extend(deltas.map(|(to, delta)| Action::Send(to, delta)));
    }
}

/// What workers, routers and jobs say.
impl Cluster {
    /// Opens a session, and ends any other with the same worker ID.
    pub fn connect(&mut self, mut hello: Hello, now: Time) -> Result<Session, Rejection> {
        let fetching = mem::take(&mut hello.fetching);
        let session = self.fleet.connect(hello, now)?;
        self.follow_fleet(now);
        let worker = (session.worker(), &self.fleet.workers()[session.worker()]);
        let findings =
            self.holdings.begin_inventory(&self.catalog, &self.config, worker, &fetching);
        self.follow_findings(findings);
        self.released_spares.begin_inventory(session.worker());
        Ok(session)
    }

    /// The IDs of the fetches that go on from an earlier stream, for a session that has just opened.
    pub fn resumed_fetches(&self, session: Session) -> Vec<String> {
        let resumed = self.holdings.resumed(session.worker()).iter();
        resumed.map(|&chunk| self.catalog.id(chunk)).collect()
    }

    /// An error ends the session. The messages of a session that has ended are ignored.
    pub fn receive(&mut self, session: Session, message: Kind, now: Time) -> Result<(), Rejection> {
        let Some(worker) = self.fleet.workers().of(session) else { return Ok(()) };
        let outcome = match message {
            Kind::Hello(_) => Err(Rejection::OutOfOrder("hello may come only once, and first")),
            Kind::InventorySums(sums) => {
                self.require_listing(worker).and_then(|()| self.holdings.take_sums(worker, sums))
            }
            Kind::Inventory(page) => {
                let mut rejected = self.receive_pages(vec![(session, page)], now);
                return rejected.remove(&session).map_or(Ok(()), Err);
            }
            Kind::Report(report) => self.take_report(worker, &report, now),
            Kind::SpareSnapshot(filter) => self.spare_filters.receive(worker, &filter, now),
            Kind::Leave(leave) => self.take_leave(worker, leave.permanent, now),
        };
        outcome.inspect_err(|_| self.disconnect(session, now))
    }

    /// Takes many pages of inventories, and returns the errors that have ended sessions. That is far
    /// quicker than one at a time. Their IDs are found on every core, and while one page's chunks lie
    /// all over the table, those of many, in order of index, lie close together.
    pub fn receive_pages(
        &mut self,
        pages: Vec<(Session, Inventory)>,
        now: Time,
    ) -> BTreeMap<Session, Rejection> {
        let (catalog, workers) = (&self.catalog, self.fleet.workers());
        let sifted = pages.into_par_iter().filter_map(|(session, mut page)| {
            let cleared = workers[workers.of(session)?].marks.cleared;
            let familiar = catalog.take_familiar(&mut page.chunks, cleared);
            Some((session, page, familiar))
        });
        let (mut true_copies, mut rejected) = (Vec::new(), BTreeMap::new());
        for (session, page, familiar) in sifted.collect::<Vec<_>>() {
            if rejected.contains_key(&session) {
                continue;
            }
            let worker = session.worker();
            match self.take_page(worker, &page, familiar, now) {
                Ok(chunks) => true_copies.extend(chunks.into_iter().map(|it| (it, worker))),
                Err(rejection) => drop(rejected.insert(session, rejection)),
            }
        }
        true_copies.sort_unstable();
        for run in true_copies.chunks(RUN) {
            let findings = self.holdings.confirm_each(&self.catalog, run);
            self.fleet.prolong_warm_up(findings.discovered.len(), now);
            self.follow_findings(findings);
        }
        self.follow_demand();
        rejected.keys().for_each(|&session| self.disconnect(session, now));
        rejected
    }

    /// The stream has closed, or gone silent.
    pub fn disconnect(&mut self, session: Session, now: Time) {
        if let Some(worker) = self.fleet.workers().of(session) {
            self.fleet.disconnect(worker, now);
            self.follow_fleet(now);
        }
    }

    /// Counts accesses to chunks in the table.
    pub fn observe(&mut self, accesses: &[(ChunkIx, Usage)], now: Time) {
        let Self { catalog, holdings, delivery, .. } = self;
        let download_time = |chunk| {
            let holders = holdings.copies().of(chunk).iter();
            let size = catalog.entry(chunk).size.into();
            holders.map(|copy| delivery.download_time(copy.worker, size)).min().unwrap_or_default()
        };
        self.demand.observe(catalog, self.fleet.roster(), accesses, download_time, now);
        self.follow_demand();
    }

    /// Counts accesses to IDs that routers didn't find in their tables. Those outside on-demand
    /// datasets are ignored.
    pub fn observe_on_demand(&mut self, accesses: &[(String, Usage)], now: Time) {
        let mut known = Vec::new();
        for (id, usage) in accesses {
            if let Some(chunk) = self.catalog.table().find(id) {
                known.push((chunk, *usage));
            } else if self.catalog.dataset_of(id).on_demand
                && let Some(accesses) = self.demand.observe_unknown(id, *usage)
            {
                let change = self.catalog.enter_object(id, None);
                self.follow_catalog(change);
                self.demand.make_hot(&self.catalog, change.chunk, accesses);
            }
        }
        self.observe(&known, now);
    }

    /// Takes routers' reports of how workers answered.
    pub fn observe_outcomes(&mut self, outcomes: &[(WorkerIx, Outcome)], now: Time) {
        outcomes.iter().for_each(|&(worker, it)| self.fleet.observe_outcome(worker, it, now));
    }

    pub fn observe_probes(&mut self, probes: &[ProbeCount]) {
        self.spare_filters.observe_probes(probes);
    }

    pub fn observe_complaint(&mut self, worker_id: &str, complaint: Complaint) {
        if let Some(worker) = self.fleet.workers().find(worker_id) {
            self.fleet.observe_complaint(worker, complaint);
        }
    }

    pub fn observe_source_change(&mut self, found: &SourceChange, now: Time) {
        if let Some(change) = self.catalog.observe_source_change(found, now) {
            self.follow_catalog(change);
        }
    }

    /// Makes offers, and closes cancelled bids.
    pub fn negotiate(&mut self, request: ReserveRequest, now: Time) -> Result<Deal, Rejection> {
        let Self { catalog, fleet, demand, reservations, delivery, .. } = self;
        let (copies, constraints) = (self.holdings.copies(), self.placement.constraints());
        let plan = PlanView { catalog, roster: fleet.roster(), demand, copies, constraints };
        let (max_reserved, spares) = (self.config.max_reserved, self.spare_filters.estimates());
        let (workers, is_warming) = (fleet.workers(), fleet.is_warming());
        Negotiator { reservations, max_reserved, plan, workers, delivery, spares, is_warming }
            .negotiate(request, now)
    }

    /// The `familiar` chunks have been taken out of the page. Returns all those whose true copies are
    /// still to be confirmed.
    fn take_page(
        &mut self,
        worker: WorkerIx,
        page: &Inventory,
        familiar: Vec<ChunkIx>,
        now: Time,
    ) -> Result<Vec<ChunkIx>, Rejection> {
        self.require_listing(worker)?;
        let cleared = self.fleet.workers()[worker].marks.cleared;
        let contents =
            self.holdings.check_page(&self.catalog, &self.config, worker, page, familiar.len())?;
        self.released_spares.merge_page(&self.catalog, worker, &page.spares)?;
        let (mut held, changes) = self.catalog.enter_held(&page.chunks, &contents, cleared, now);
        held.matching.extend(familiar);
        for change in changes {
            self.follow_catalog(change);
            // The hot set isn't stored, so this is how it comes back after a restart.
            if change.before.listing == Listing::Vacant && change.after.is_routed() {
                self.demand.make_hot(&self.catalog, change.chunk, 0.0);
            }
        }
        let findings = self.holdings.merge_page(&self.catalog, (worker, cleared), &held);
        let (copies, new_copies) =
            (held.matching.len() + held.others.len(), findings.discovered.len());
        if page.last || copies + page.spares.len() > 0 {
            let progress = Progress { copies, new_copies, is_complete: page.last };
            self.fleet.advance_inventory(worker, progress, now);
        }
        self.follow_findings(findings);
        let missing = self.holdings.end_buckets(&self.catalog, worker, page.listed_below);
        self.follow_findings(missing);
        Ok(held.matching)
    }

    fn take_report(
        &mut self,
        worker: WorkerIx,
        report: &Report,
        now: Time,
    ) -> Result<(), Rejection> {
        if *report != (Report { utilization: report.utilization, ..Report::default() }) {
            self.require_serving(worker, "report came before the inventory's last page", now)?;
        }
        let ResolvedReport { fetched, progressing, failed, dropped, lost, measured } =
            ResolvedReport::new(report, &self.catalog)?;
        self.delivery.fetches_progressed(&progressing, worker, now);
        for (chunk, content) in measured {
            if self.delivery.measurement_answered(chunk, worker, now) {
                let change = self.catalog.set_size(chunk, content);
                change.into_iter().for_each(|change| self.follow_catalog(change));
                self.fetch_succeeded(chunk, worker, now);
            }
        }
        for run in fetched.chunks(RUN) {
            self.holdings.copies().preload(&self.catalog, run.iter().map(|(chunk, _)| chunk));
            run.iter().for_each(|&(chunk, content)| self.take_fetched(chunk, worker, content, now));
        }
        for (chunk, failure) in failed {
            if self.holdings.answer_fetch(&self.catalog, chunk, worker, false) {
                self.delivery.fetch_answered(chunk, worker, 0, now);
            } else if !self.delivery.measurement_answered(chunk, worker, now) {
                continue;
            }
            let (reason, cause) = (&failure.reason, failure.cause());
            self.fetch_failed(Failure { chunk, worker, reason, cause }, now);
        }
        for (chunk, is_dropped) in
            dropped.iter().map(|&c| (c, true)).chain(lost.iter().map(|&c| (c, false)))
        {
            if self.holdings.take_absence(&self.catalog, chunk, worker, is_dropped) {
                self.delivery.drop_answered(worker);
            }
        }
        report.source_changes.iter().for_each(|found| self.observe_source_change(found, now));
        let purged = report.purge_mark.min(self.catalog.removals().latest_purge());
        self.fleet.raise_marks(worker, Marks { cleared: 0, purged });
        report.utilization.inspect(|&value| self.fleet.observe_utilization(worker, value, now));
        Ok(())
    }

    /// Takes the answer to a fetch, if that is open. The first copy of a chunk decides its content,
    /// and one that was fetched beside it may differ.
    fn take_fetched(
        &mut self,
        chunk: ChunkIx,
        worker: WorkerIx,
        content: Option<Content>,
        now: Time,
    ) {
        if !self.holdings.answer_fetch(&self.catalog, chunk, worker, true) {
            return;
        }
        self.delivery.fetch_answered(chunk, worker, self.catalog.entry(chunk).size, now);
        match content {
            Some(other) if !self.catalog.content(chunk).agrees_with(&other) => {
                let findings = self.holdings.reject_fetched(
                    &self.catalog,
                    &self.fleet,
                    (chunk, worker),
                    &other,
                );
                self.follow_findings(findings);
                let (reason, cause) =
                    ("its content differs from the first copy's", FailureCause::Changed);
                self.fetch_failed(Failure { chunk, worker, reason, cause }, now);
            }
            _ => {
                content.inspect(|content| self.catalog.learn(chunk, content));
                self.fetch_succeeded(chunk, worker, now);
            }
        }
    }

    fn take_leave(
        &mut self,
        worker: WorkerIx,
        permanent: bool,
        now: Time,
    ) -> Result<(), Rejection> {
        self.require_serving(worker, "leave came before the inventory's last page", now)?;
        self.fleet.announce_leave(worker, permanent);
        self.follow_fleet(now);
        Ok(())
    }

    fn require_listing(&self, worker: WorkerIx) -> Result<(), Rejection> {
        let too_late = Rejection::OutOfOrder("inventory came after its last page");
        self.fleet.workers()[worker].is_listing().then_some(()).ok_or(too_late)
    }

    /// Fails with `complaint` unless the worker's inventory is complete.
    fn require_serving(
        &mut self,
        worker: WorkerIx,
        complaint: &'static str,
        now: Time,
    ) -> Result<(), Rejection> {
        if self.fleet.workers()[worker].has_listed() {
            self.fleet.admit(now);
            self.follow_fleet(now);
        }
        self.fleet.workers()[worker]
            .is_serving()
            .then_some(())
            .ok_or(Rejection::OutOfOrder(complaint))
    }

    fn fetch_succeeded(&mut self, chunk: ChunkIx, worker: WorkerIx, now: Time) {
        self.fleet.observe_fetch(worker, true, now);
        let other = |id| self.fleet.workers().find(id).filter(|&other| other != worker);
        let backoffs = self.delivery.backoffs();
        let denier = backoffs.recent_denier(chunk).and_then(other);
        let outdone = backoffs.last_failure(chunk).and_then(|failure| other(&failure.worker_id));
        denier.inspect(|&denier| self.fleet.observe_complaint(denier, Complaint::Contradicted));
        outdone.inspect(|&outdone| self.fleet.observe_outdone(outdone, now));
        if self.delivery.clear_failures(chunk) {
            self.placement.avoid_none(chunk);
        }
    }

    fn fetch_failed(&mut self, failure: Failure, now: Time) {
        let Failure { chunk, worker, cause, .. } = failure;
        placement::withdraw(&mut self.planner(), chunk, worker);
        if matches!(self.catalog.entry(chunk).listing, Listing::Removed | Listing::Orphan) {
            return;
        }
        // An object with no copy follows its source, to another version or out of the hot set.
        let is_loose = self.catalog.objects().contains(chunk)
            && !self.holdings.copies().of(chunk).iter().any(|copy| copy.state.is_confirmed());
        match cause {
            FailureCause::Unspecified => self.fleet.observe_fetch(worker, false, now),
            FailureCause::Changed
                if is_loose && self.fleet.workers()[worker].hello.keeps_spares =>
            {
                let change = self.catalog.unpin(chunk, self.catalog.generation(chunk));
                self.follow_catalog(change);
            }
            // One worker's word isn't enough, and the next try goes to another.
            FailureCause::Missing
                if is_loose && self.delivery.backoffs().last_cause(chunk) == Some(cause) =>
            {
                self.demand.make_cold(&self.catalog, chunk);
                self.follow_demand();
            }
            _ => {}
        }
        self.placement.avoid(chunk, worker);
        self.delivery.back_off(self.fleet.workers(), &failure, now);
    }
}

/// What operators decide, and the log.
impl Cluster {
    /// Checks a command, and says what it would change. The record must be applied before another
    /// command is prepared.
    pub fn prepare(&self, command: Command) -> Result<Record, Rejection> {
        command::prepare(&self.view(), command)
    }

    /// Applies a record that is durable by now.
    pub fn apply(&mut self, mut record: Record, now: Time) -> Applied {
        record.removals.take().into_iter().for_each(|stored| self.catalog.restore_removals(stored));
        let is_object = |it: &&Purge| !it.is_prefix && self.catalog.find_listed(&it.id).is_none();
        let purged = record.purged.iter().filter(is_object).count();
        for change in self.catalog.purge(mem::take(&mut record.purged)) {
            self.follow_catalog(change);
        }
        record.rewritten.iter().for_each(|key| self.catalog.note_rewritten(key));
        let changes = self.add_chunks(&record);
        if self.fleet.is_warming() {
            let has_past = |change: &&Change| self.catalog.generation(change.chunk) > 0;
            let has_no_copy = |change: &&Change| {
                change.outdates_copies || change.before.listing == Listing::Vacant
            };
            let replaced = changes.iter().filter(has_past).filter(has_no_copy);
            self.replaced_early.extend(replaced.map(|change| change.chunk));
        }
        let added = changes.iter().filter(|change| !change.before.in_catalog());
        let added: Vec<_> = added.map(|change| change.chunk).collect();
        let (replaced, amended) = (changes.len() - added.len(), record.added.len() - changes.len());
        self.demand.expect_arrivals(&self.catalog, self.fleet.roster(), &added);
        for id in &record.removed {
            let change = self.catalog.remove(id);
            self.follow_catalog(change);
        }
        record.registered.into_iter().for_each(|hello| self.fleet.restore(hello));
        record.marks.iter().for_each(|(id, &marks)| self.fleet.restore_marks(id, marks));
        record.forgotten.into_iter().for_each(|id| self.fleet.forget(id, now));
        record.drained.into_iter().for_each(|id| self.fleet.set_drained(id, true, now));
        record.undrained.into_iter().for_each(|id| self.fleet.set_drained(id, false, now));
        self.follow_fleet(now);
        record.paused.inspect(|&paused| self.placement.set_paused(paused));
        self.epoch = record.epoch.unwrap_or(self.epoch);
        let claimed = record.reserved.map_or(0, |reservation| self.add_claims(reservation));
        let released = record.released.map(|name| self.reservations.release(&name));
        self.follow_claims(released.into_iter().flatten().map(|chunk| (chunk, None)));
        let count = added.len() + record.removed.len() + purged + claimed;
        Applied { count, replaced, amended }
    }

    /// [`prepare`](Self::prepare) and [`apply`](Self::apply), for a cluster with no store.
    pub fn execute(&mut self, command: Command, now: Time) -> Result<usize, Rejection> {
        Ok(self.apply(self.prepare(command)?, now).count)
    }

    /// Whether [`take_unsaved`](Self::take_unsaved) or
    /// [`take_checkpoint`](Self::take_checkpoint) has anything to give.
    pub fn has_unsaved(&self) -> bool {
        self.fleet.has_unsaved()
            || self.catalog.drift().has_unsaved()
            || self.saved_epoch != self.epoch
            || self.demand.is_unsaved()
    }

    /// A record for the log that is in effect already.
    pub fn take_unsaved(&mut self) -> Option<Record> {
        let (registered, forgotten) = self.fleet.take_unsaved();
        let epoch =
            (mem::replace(&mut self.saved_epoch, self.epoch) != self.epoch).then_some(self.epoch);
        let marks = self.fleet.take_unsaved_marks();
        let rewritten = self.catalog.take_unsaved();
        Some(Record { registered, forgotten, marks, epoch, rewritten, ..Record::default() })
            .filter(|r| !r.is_empty())
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.demand.checkpoint(&self.catalog)
    }

    /// A checkpoint, if popularity has changed since the last one was taken.
    pub fn take_checkpoint(&mut self) -> Option<Checkpoint> {
        self.demand.take_checkpoint(&self.catalog)
    }

    /// Records that can stand for the whole log so far.
    pub fn compacted_log(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        record::compacted_log(&self.view())
    }

    /// Takes a [checkpoint of holdings](crate::scheduler::core::holdings::checkpoint), right after the start.
    pub fn recall(&mut self, pages: impl Iterator<Item = Vec<u8>> + Send) {
        if self.fleet.has_unseen() {
            self.holdings.recall(&self.catalog, &self.fleet, pages);
        }
    }

    /// Begins to run, once the log has been replayed.
    fn start(&mut self, checkpoint: Option<&[u8]>, now: Time) -> Result<(), DecodeError> {
        checkpoint.map(|bytes| self.demand.restore(&self.catalog, bytes)).transpose()?;
        self.saved_epoch = self.epoch;
        self.catalog.take_unsaved();
        self.fleet.start_warm_up(now);
        if self.fleet.is_warming() {
            self.placement.presume_copies(&self.catalog, &self.demand);
        }
        self.advance(now);
        Ok(())
    }

    fn add_chunks(&mut self, Record { added, generations, .. }: &Record) -> Vec<Change> {
        let (mut changes, mut generations) = (Vec::with_capacity(added.len()), generations.iter());
        for run in added.chunks(RUN) {
            self.catalog.table().preload_index(run.iter().map(|chunk| &chunk.id));
            for chunk in run {
                let generation = generations.next().copied().unwrap_or(0);
                if let Ok(content) = Content::of(chunk)
                    && let Some(change) = self.catalog.add(&chunk.id, content, generation)
                {
                    self.follow_catalog(change);
                    changes.push(change);
                }
            }
        }
        changes
    }

    fn add_claims(&mut self, StoredReservation { name, claims }: StoredReservation) -> usize {
        let (name, mut claimed) = (Arc::from(name), Vec::with_capacity(claims.len()));
        for claim in &claims {
            let bidder = self.reservations.bids_mut().close(&name, claim.bid_id);
            let has_copies = |chunk| !self.holdings.copies().of(chunk).is_empty();
            let Some((chunk, change)) =
                self.catalog.enter_claimed(&claim.chunk_id, claim.size_bytes, has_copies)
            else {
                continue;
            };
            change.into_iter().for_each(|change| self.follow_catalog(change));
            self.reservations.add(chunk, &name, claim);
            claimed.push((chunk, bidder));
        }
        self.follow_claims(claimed);
        claims.len()
    }

    /// For a preview: changes the budget, as a restart with another setting would.
    fn set_replication_factor(&mut self, factor: f64) {
        self.demand.set_replication_factor(&self.catalog, factor);
        self.follow_demand();
    }

    /// For a preview: skips to when the plan has been carried out, and plans again if that frees
    /// room for copies that found none.
    fn plan_as_if_delivered(&mut self, now: Time) -> Option<PlanReport> {
        let minimum = |chunk| self.demand.want(chunk, self.catalog.entry(chunk)).minimum;
        (self.placement.is_blocked() && self.holdings.suppose_delivered(&self.catalog, minimum))
            .then(|| {
                self.placement.retry();
                self.plan(now)
            })
    }
}

/// Hands what one owner has changed to the others.
impl Cluster {
    fn follow_catalog(&mut self, change: Change) {
        let findings = self.holdings.follow_catalog(&self.catalog, &self.fleet, &change);
        self.released_spares.follow_catalog(&self.catalog, &change);
        self.demand.follow_catalog(&change);
        self.reservations.follow_catalog(&change);
        placement::follow_catalog(&mut self.planner(), &change);
        self.delivery.follow_catalog(&change);
        self.follow_findings(findings);
    }

    fn follow_fleet(&mut self, now: Time) {
        let changes = self.fleet.take_changes();
        let (findings, resumed) = self.holdings.follow_fleet(&self.catalog, &self.fleet, &changes);
        self.placement.follow_fleet(&changes, &self.catalog, self.holdings.copies(), now);
        self.delivery.follow_fleet(&self.catalog, self.fleet.workers(), &changes);
        resumed.into_iter().for_each(|(chunk, at)| self.delivery.resume_fetch(chunk, at, now));
        self.follow_findings(findings);
        self.actions
            .extend(changes.closed.into_iter().map(|(to, outcome)| Action::Close(to, outcome)));
    }

    fn follow_findings(&mut self, Findings { discovered, regained, wrong, review }: Findings) {
        for (chunk, worker) in discovered {
            // The checkpoint may be older than a copy that was planned before the restart.
            let is_recovering = self.fleet.is_warming() && self.fleet.workers()[worker].unseen;
            if placement::adopt(&mut self.planner(), chunk, worker) && is_recovering {
                self.demand.keep_extra_copy(&self.catalog, chunk);
            }
        }
        regained
            .into_iter()
            .for_each(|(chunk, worker)| placement::keep(&mut self.planner(), chunk, worker));
        wrong
            .into_iter()
            .for_each(|(chunk, worker)| self.delivery.drop_now(&self.catalog, chunk, worker));
        self.placement.reconsider(review);
    }

    fn follow_holdings(&mut self, now: Time) {
        self.holdings.drain_changes(|changed| {
            self.placement.follow_holdings(changed, &self.catalog, self.reservations.claims(), now);
            self.delivery.follow_holdings(changed);
        });
    }

    fn follow_demand(&mut self) {
        let recounted = self.demand.take_recounted();
        self.placement.follow_demand(&recounted);
        self.delivery.follow_demand(&recounted);
    }

    /// Takes each chunk whose claims have changed, with the worker that has bid for a new one.
    fn follow_claims(&mut self, changed: impl IntoIterator<Item = (ChunkIx, Option<WorkerIx>)>) {
        let mut ranking = Ranking::default();
        for (chunk, bidder) in changed {
            placement::follow_claims(&mut self.planner(), chunk, bidder, &mut ranking);
            let (delivery, mut context, ..) = self.delivering();
            delivery.follow_claims(&mut context, chunk);
        }
    }

    fn planner(&mut self) -> Planner<'_> {
        let Self { catalog, fleet, holdings, demand, reservations, placement: state, .. } = self;
        let (roster, claims, intents) =
            (fleet.roster(), reservations.claims(), holdings.intents(catalog));
        Planner { catalog, roster, demand, claims, intents, state }
    }

    fn delivering(&mut self) -> (&mut Delivery, Context<'_>, &Placement, &mut Released) {
        let plan_is_current = self.view().plan_is_current();
        let Self { config, catalog, fleet, holdings, demand, reservations, .. } = self;
        let (claims, states) = (reservations.claims(), holdings.states(catalog));
        let context = Context { config, catalog, fleet, demand, claims, states, plan_is_current };
        (&mut self.delivery, context, &self.placement, &mut self.released_spares)
    }
}
