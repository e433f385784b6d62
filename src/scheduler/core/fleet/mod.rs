//! The workers: their sessions, their tier in the plan, and their health.
//!
//! The fleet knows nothing of chunks. It records [`Changes`], which must be propagated to the other
//! owners before the next event.

mod absence;
mod candidates;
mod checkup;
mod health;
mod member;
mod phase;
mod published;
mod regrouping;
mod roster;
mod wait;
mod worker;
mod workers;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use self::{
    absence::Absence,
    published::Published,
    worker::{Link, check_hello},
};
pub use self::{
    candidates::Candidates,
    health::{FetchOutcome, Symptom},
    member::{Member, Tier},
    phase::Phase,
    roster::Roster,
    worker::{Complaint, Leave, Marks, Session, Worker},
    workers::Workers,
};
use crate::{
    api::Hello,
    rendezvous::Simd,
    routing::{Outcome, RouteFleet, table::WorkerIx},
    scheduler::core::{
        catalog::Drift,
        policy::{Config, Disk, Rejection, Time},
    },
};

/// The weight of the latest utilization in the smoothed one.
const SMOOTHING: f64 = 0.5;
/// Beyond this utilization, a worker is no more avoided than it is already.
const MAX_UTILIZATION: f64 = 2.0;
/// Status shows a complaint about a worker for this many epochs.
const COMPLAINT_EPOCHS: u8 = 10;

#[must_use]
#[derive(Clone, Default, PartialEq)]
pub struct Changes {
    /// The streams that the scheduler has ended, with the status for each.
    pub closed: Vec<(Session, Result<(), Rejection>)>,
    /// Workers that have completed their inventories, and begun to serve.
    pub admitted: Vec<WorkerIx>,
    /// Workers that have left the routes, returned to them, or announced a leave.
    pub presence: Vec<WorkerIx>,
    /// Workers whose change of tier needs a plan.
    pub tiers: Vec<WorkerIx>,
    /// Workers that are due a larger share of the chunks.
    pub grown: Vec<WorkerIx>,
    /// Workers whose capacity has grown, each with its old disk.
    pub enlarged: Vec<(WorkerIx, Disk)>,
    /// Removed workers, whose indices are free.
    pub gone: Vec<WorkerIx>,
    /// Every worker in the stored registry has now listed what it holds, or has gone.
    pub all_seen: bool,
    /// The phase has become [`Phase::Whole`].
    pub is_whole: bool,
}

#[derive(Clone)]
pub struct Fleet {
    config: Arc<Config>,
    workers: Workers,
    roster: Roster,
    /// How many sessions there have been.
    sessions: u64,
    /// The IDs of drained workers, whether or not they are still registered.
    drained: BTreeSet<String>,
    absence: Absence,
    phase: Phase,
    check_at: Option<Time>,
    published: Published,
    /// The IDs whose change of registration is not in the log yet.
    unsaved: BTreeSet<String>,
    unsaved_marks: BTreeMap<String, Marks>,
    changes: Changes,
}

impl Fleet {
    pub fn new(config: Arc<Config>, simd: Simd) -> Self {
        Self {
            roster: Roster::new(config.policy.datasets.len(), simd),
            config,
            workers: Workers::default(),
            sessions: 0,
            drained: BTreeSet::new(),
            absence: Absence::default(),
            phase: Phase::Whole,
            check_at: None,
            published: Published::default(),
            unsaved: BTreeSet::new(),
            unsaved_marks: BTreeMap::new(),
            changes: Changes::default(),
        }
    }

    #[inline]
    pub fn workers(&self) -> &Workers {
        &self.workers
    }

    #[inline]
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn drained(&self) -> &BTreeSet<String> {
        &self.drained
    }

    pub fn published(&self) -> &Arc<RouteFleet> {
        &self.published.fleet
    }

    #[inline]
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The lowest cleared mark of any serving worker.
    pub fn cleared_generation(&self) -> u64 {
        let serving = self.workers.iter().filter(|(_, worker)| worker.is_serving());
        serving.map(|(_, worker)| worker.marks.cleared).min().unwrap_or(0)
    }

    /// The share of the fleet's weight that is away. Ignores workers that are drained or have left.
    pub fn away_share(&self) -> f64 {
        let (mut away, mut total) = (0.0, 0.0);
        let counts = |worker: &Worker| worker.registered && !worker.drained && !worker.has_left;
        for (_, worker) in self.workers.iter().filter(|(_, worker)| counts(worker)) {
            let weight = worker.hello.weight.unwrap_or(1.0);
            total += weight;
            away += if worker.is_serving() { 0.0 } else { weight };
        }
        if total > 0.0 { away / total } else { 0.0 }
    }

    pub fn deadline(&self) -> Option<Time> {
        let absent = self.workers.iter().filter(|(_, worker)| !worker.is_serving());
        let deadlines = absent.flat_map(|(at, worker)| {
            let tier = self.roster.member(at).tier;
            let is_awaited = !tier.is_out_of_service() && !worker.drained;
            let away_at = is_awaited.then(|| self.absence.away_at(worker, &self.config));
            [self.absence.gone_at(worker, &self.config), away_at]
        });
        let waits = [self.absence.warm_until, self.absence.regrouping.until];
        let drains = self.workers.iter().map(|(_, worker)| worker.draining_until);
        deadlines
            .chain(drains)
            .chain(waits)
            .chain([self.published.stale_at, self.check_at])
            .flatten()
            .min()
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty() || !self.unsaved_marks.is_empty()
    }

    /// The workers that have registered since the last call, and the IDs of those that have gone.
    pub fn take_unsaved(&mut self) -> (Vec<Hello>, Vec<String>) {
        let (mut registered, mut forgotten) = (Vec::new(), Vec::new());
        for id in mem::take(&mut self.unsaved) {
            match self.workers.find(&id).map(|at| &self.workers[at]).filter(|w| w.registered) {
                Some(worker) => registered.push(Hello::clone(&worker.hello)),
                None => forgotten.push(id),
            }
        }
        (registered, forgotten)
    }

    /// The marks that have moved since the last call, by worker ID.
    pub fn take_unsaved_marks(&mut self) -> BTreeMap<String, Marks> {
        mem::take(&mut self.unsaved_marks)
    }

    pub fn has_changes(&self) -> bool {
        self.changes != Changes::default()
    }

    pub fn take_changes(&mut self) -> Changes {
        mem::take(&mut self.changes)
    }

    /// Opens a session, and ends any other with the same worker ID.
    pub fn connect(&mut self, hello: Hello, now: Time) -> Result<Session, Rejection> {
        check_hello(&hello, self.config.max_labels)?;
        let (hello, limit) = (Arc::new(hello), self.config.max_workers.min(u16::MAX.into()));
        let worker = match self.workers.find(&hello.worker_id) {
            Some(worker) => worker,
            None if self.workers.len() < limit => self.insert(Arc::clone(&hello), now),
            None => {
                return Err(Rejection::Limit { what: "workers", setting: "max_workers", limit });
            }
        };
        self.close(worker, Err(Rejection::Replaced), now);
        self.observe_disk(worker, false, now);
        self.sessions += 1;
        let session = Session { worker, serial: self.sessions };
        self.workers[worker].link =
            Link::Listing { session, hello, progress_at: now, complete: false };
        Ok(session)
    }

    pub fn prolong_warm_up(&mut self, new_copies: usize, now: Time) {
        self.absence.prolong_warm_up(new_copies, &self.config, now);
    }

    /// Records that the worker's inventory has accounted for more `copies`.
    pub fn advance_inventory(&mut self, at: WorkerIx, copies: usize, is_last: bool, now: Time) {
        if let Link::Listing { session, progress_at, complete, .. } = &mut self.workers[at].link {
            (*progress_at, *complete) = (now, is_last);
            self.absence.regrouping.count(*session, copies, &self.config, now);
        }
        self.update_phase();
    }

    /// Lets the workers whose inventories are complete begin to serve.
    pub fn admit(&mut self, now: Time) {
        for at in self.workers.matching(Worker::has_listed) {
            let worker = &mut self.workers[at];
            let Link::Listing { session, hello, .. } = mem::take(&mut worker.link) else {
                continue;
            };
            let old = self.roster.member(at).clone();
            let was_stopped =
                worker.has_left || now >= worker.absent_since + self.config.heartbeat_timeout;
            worker.is_back_drained |=
                worker.drained && !worker.unseen && (was_stopped || !worker.registered);
            worker.link = Link::Serving { session, leave: None };
            worker.health.reconnect(&self.config, now);
            let tier = self.absence.tier(worker, old.tier, &self.config, now);
            let new = Member::new(&hello, tier, &self.config.policy);
            let was_draining = old.tier == Tier::Draining && !worker.drained;
            if !worker.registered || was_draining || new.outgrows(&old) {
                self.changes.grown.push(at);
            } else if new.disk.capacity > old.disk.capacity {
                self.changes.enlarged.push((at, old.disk));
            }
            if !worker.registered || worker.hello != hello {
                self.unsaved.insert(hello.worker_id.clone());
            }
            (worker.hello, worker.registered, worker.unseen) = (hello, true, false);
            worker.has_left = false;
            *self.roster.edit(at) = new;
            self.changes.admitted.push(at);
            self.published.invalidate();
        }
    }

    /// A restart can be upgraded to a permanent leave, but not the reverse.
    pub fn announce_leave(&mut self, at: WorkerIx, permanent: bool) {
        if self.workers[at].leave().is_none_or(|old| permanent && !old.permanent) {
            self.set_leave(at, Leave { permanent, departing: false });
        }
    }

    pub fn set_leave(&mut self, at: WorkerIx, new: Leave) {
        if let Link::Serving { leave, .. } = &mut self.workers[at].link {
            *leave = Some(new);
            self.changes.presence.push(at);
            self.published.invalidate();
        }
    }

    /// Tells a worker that has announced its leave that it may stop.
    pub fn release(&mut self, at: WorkerIx, now: Time) {
        let is_permanent = self.workers[at].leave().is_some_and(|leave| leave.permanent);
        self.close(at, Ok(()), now);
        if is_permanent {
            self.remove(at, now);
        }
    }

    /// Ends the worker's session from this side, if it has one.
    pub fn close(&mut self, at: WorkerIx, outcome: Result<(), Rejection>, now: Time) {
        self.changes.closed.extend(self.workers[at].session().map(|session| (session, outcome)));
        self.disconnect(at, now);
    }

    pub fn disconnect(&mut self, at: WorkerIx, now: Time) {
        let worker = &mut self.workers[at];
        if let Link::Serving { leave, .. } = mem::take(&mut worker.link) {
            (worker.absent_since, worker.has_left) = (now, leave.is_some());
            worker.utilization = 0.0;
            if leave.is_none() {
                worker.health.crashes.crash(self.config.restart_grace, now);
            }
            if worker.health.is_watched() {
                self.check_soon(now);
            }
            self.changes.presence.push(at);
            self.published.invalidate();
        }
    }

    pub fn observe_utilization(&mut self, at: WorkerIx, utilization: f64, now: Time) {
        let smoothed = &mut self.workers[at].utilization;
        *smoothed += SMOOTHING * (utilization.min(MAX_UTILIZATION) - *smoothed);
        self.published.compare_utilization(at, *smoothed, now);
    }

    /// Records one router's report on the worker.
    pub fn observe_outcome(&mut self, at: WorkerIx, outcome: Outcome, now: Time) {
        if at.index() < self.roster.slots() && self.workers[at].is_serving() {
            self.workers[at].health.observe_outcome(outcome, now);
            self.check_soon(now);
        }
    }

    pub fn observe_fetch(&mut self, at: WorkerIx, outcome: FetchOutcome, now: Time) {
        let health = &mut self.workers[at].health;
        health.observe_fetch(outcome, &self.config, now);
        if health.has_new_fetch_symptom() {
            // Check now, since the next plan may be made at once.
            self.check_at = Some(now);
        }
    }

    pub fn observe_disk(&mut self, at: WorkerIx, cannot_write: bool, now: Time) {
        if mem::replace(&mut self.workers[at].health.cannot_write, cannot_write) != cannot_write {
            self.check_soon(now);
        }
    }

    pub fn observe_complaint(&mut self, at: WorkerIx, complaint: Complaint) {
        self.workers[at].complaints.insert(complaint, COMPLAINT_EPOCHS);
    }

    pub fn raise_marks(&mut self, at: WorkerIx, new: Marks) {
        let Worker { hello, marks, .. } = &mut self.workers[at];
        let (cleared, purged) = (marks.cleared.max(new.cleared), marks.purged.max(new.purged));
        if mem::replace(marks, Marks { cleared, purged }) != *marks {
            self.unsaved_marks.insert(hello.worker_id.clone(), *marks);
        }
    }

    /// Raises the cleared mark of each serving worker that `is_clean` of outdated copies.
    pub fn clear_through(&mut self, generation: u64, is_clean: impl Fn(WorkerIx) -> bool) {
        for at in self.workers.matching(|w| w.marks.cleared < generation && w.is_serving()) {
            if is_clean(at) {
                self.raise_marks(at, Marks { cleared: generation, purged: 0 });
            }
        }
    }

    pub fn end_epoch(&mut self, now: Time) {
        for at in self.workers.matching(|worker| !worker.complaints.is_empty()) {
            self.workers[at].complaints.retain(|_, epochs| mem::replace(epochs, *epochs - 1) > 1);
        }
        for at in self.workers.matching(|worker| worker.health.failed_fetches() > 0) {
            self.workers[at].health.end_epoch(now);
            self.check_soon(now);
        }
    }

    /// Removes the workers whose grace period is over, and gives each of the rest its tier.
    pub fn expire_absent_workers(&mut self, now: Time) {
        self.watch_for_outage(now);
        let is_gone = |w: &Worker| self.absence.gone_at(w, &self.config).is_some_and(|t| t <= now);
        self.workers.matching(is_gone).into_iter().for_each(|at| self.remove(at, now));
        if self.absence.has_unseen && !self.workers.iter().any(|(_, worker)| worker.unseen) {
            (self.absence.has_unseen, self.absence.warm_until, self.changes.all_seen) =
                (false, None, true);
        }
        self.absence.warm_until.take_if(|until| *until <= now);
        for at in self.workers.matching(|it| it.draining_until.is_some_and(|until| until <= now)) {
            self.workers[at].draining_until = None;
        }
        self.update_phase();
        if self.check_at.take_if(|at| *at <= now).is_some() {
            self.check_health(now);
        }

        for (at, worker) in self.workers.iter() {
            let old = self.roster.member(at).tier;
            let new = self.absence.tier(worker, old, &self.config, now);
            if old != new {
                self.roster.edit(at).tier = new;
                let is_brief = old <= Tier::Unwell && new == Tier::Reconnecting;
                let needs_plan = !is_brief && old.max(new) > Tier::Struggling;
                self.changes.tiers.extend(needs_plan.then_some(at));
                self.changes.grown.extend((old == Tier::Draining).then_some(at));
            }
        }
    }

    /// Updates the fleet that routers see.
    pub fn publish(&mut self, drift: &Drift, now: Time) {
        self.published.refresh(&self.workers, self.roster.slots(), &self.config.policy, drift, now);
    }

    pub fn set_drained(&mut self, id: String, drained: bool, now: Time) {
        if let Some(at) = self.workers.find(&id) {
            let worker = &mut self.workers[at];
            let is_read_through = drained && worker.is_serving() && worker.hello.keeps_spares;
            worker.draining_until =
                is_read_through.then(|| now.saturating_add(self.config.drop_delay));
            (worker.drained, worker.is_back_drained) = (drained, false);
            self.published.invalidate();
        }
        if drained {
            self.drained.insert(id);
        } else {
            self.drained.remove(&id);
        }
    }

    /// Removes a worker without waiting for its grace. One that has reconnected is stored again.
    pub fn forget(&mut self, id: String, now: Time) {
        if let Some(at) = self.workers.find(&id).filter(|&at| self.workers[at].session().is_none())
        {
            self.remove(at, now);
        }
        self.unsaved.insert(id);
    }

    pub fn restore(&mut self, hello: Hello) {
        let hello = Arc::new(hello);
        let known = self.workers.find(&hello.worker_id);
        let at = known.unwrap_or_else(|| self.insert(Arc::clone(&hello), Time::ZERO));
        *self.roster.edit(at) = Member::new(&hello, Tier::Reconnecting, &self.config.policy);
        let worker = &mut self.workers[at];
        (worker.hello, worker.registered, worker.unseen) = (hello, true, true);
    }

    pub fn restore_marks(&mut self, id: &str, marks: Marks) {
        if let Some(at) = self.workers.find(id) {
            self.workers[at].marks = marks;
        }
    }

    /// Starts the warm-up, and the grace period of every restored worker.
    pub fn start_warm_up(&mut self, now: Time) {
        (self.unsaved, self.unsaved_marks) = Default::default();
        for at in self.workers.matching(|worker| worker.unseen) {
            (self.workers[at].absent_since, self.absence.has_unseen) = (now, true);
        }
        let has_unseen = self.absence.has_unseen;
        self.absence.warm_until = has_unseen.then(|| now.saturating_add(self.config.warm_up));
        self.absence.awaits_first_plan = has_unseen;
        self.update_phase();
    }

    pub fn note_plan(&mut self) {
        self.absence.awaits_first_plan = false;
        self.update_phase();
    }

    fn update_phase(&mut self) {
        let old = mem::replace(&mut self.phase, self.absence.phase());
        self.changes.is_whole |= old < Phase::Whole && self.phase == Phase::Whole;
    }

    fn watch_for_outage(&mut self, now: Time) {
        let is_in_outage = self.away_share() > self.config.outage_share;
        if is_in_outage && !self.absence.brake.is_engaged() {
            // Workers that were away before the outage are not awaited.
            let workers = self.workers.iter().map(|(at, _)| at);
            let workers = workers.filter(|&at| self.roster.member(at).tier != Tier::Away);
            self.absence.regrouping.expect(workers);
        }
        self.absence.brake.set(is_in_outage, now);
        self.absence.regrouping.expire(&self.workers, is_in_outage, now);
    }

    fn check_soon(&mut self, now: Time) {
        self.check_at.get_or_insert(now.saturating_add(checkup::INTERVAL));
    }

    fn check_health(&mut self, now: Time) {
        if checkup::check(&mut self.workers, &self.config, now) {
            self.published.invalidate();
        }
        if self.workers.iter().any(|(_, worker)| worker.health.is_watched()) {
            self.check_soon(now);
        }
    }

    fn insert(&mut self, hello: Arc<Hello>, now: Time) -> WorkerIx {
        let member = Member::new(&hello, Tier::Reconnecting, &self.config.policy);
        let drained = self.drained.contains(&hello.worker_id);
        let at =
            self.workers.insert(Worker { hello, drained, absent_since: now, ..Worker::default() });
        *self.roster.edit(at) = member;
        at
    }

    fn remove(&mut self, at: WorkerIx, now: Time) {
        self.close(at, Err(Rejection::Unfinished), now);
        let worker = self.workers.remove(at);
        self.unsaved.extend(worker.registered.then(|| worker.id().to_owned()));
        self.roster.edit(at).tier = Tier::Gone;
        self.changes.gone.push(at);
        self.published.invalidate();
    }
}
