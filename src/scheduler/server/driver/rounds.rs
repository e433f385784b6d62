//! The main loop.
//!
//! It works in rounds. A round takes every event that is waiting, lets the cluster advance,
//! publishes the routes, and only then sends deltas and answers callers. So the busier it is the
//! more events share one plan, and nobody hears of a change before Locate shows it.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, PoisonError, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::mpsc, time::timeout};

use super::{Job, Order, Shared, heartbeat, pages::WaitingPages};
use crate::{
    api::subscribe_request::Kind,
    routing::Routes,
    scheduler::{
        core::{
            cluster::{Action, Cluster, Complaint, Session},
            feed::Scoreboard,
            fleet::Phase,
        },
        server::{
            clock::Clock,
            tables::{Published, Source},
        },
        store::Tenure,
    },
};

/// How often access counts, utilizations and buffered inventory pages reach the cluster.
const TICK: Duration = Duration::from_millis(250);
/// As often as routers report.
const HANDICAP_INTERVAL: Duration = Duration::from_secs(1);
/// A round takes events for at most this long. Each round copies the table pages that it changes, so
/// long rounds are more efficient, and during the warm-up nobody is waiting.
const BATCH_TIME: Duration = Duration::from_millis(200);
const WARM_UP_BATCH_TIME: Duration = Duration::from_secs(1);

type Question = Box<dyn FnOnce(&Cluster, Duration) + Send>;

pub(super) struct Core {
    pub cluster: Cluster,
    pub outboxes: HashMap<Session, mpsc::UnboundedSender<Order>>,
    /// Answered at the end of this round.
    pub questions: Vec<Question>,
    waiting: WaitingPages,
    clock: Clock,
    tenure: Tenure,
    tables: Published,
    shared: Arc<Shared>,
    scoreboard: Scoreboard,
    changed: bool,
}

impl Core {
    pub fn new(
        cluster: Cluster,
        clock: Clock,
        tenure: Tenure,
        tables: Published,
        shared: Arc<Shared>,
    ) -> Self {
        Self {
            cluster,
            outboxes: HashMap::new(),
            questions: Vec::new(),
            waiting: WaitingPages::default(),
            clock,
            tenure,
            tables,
            shared,
            scoreboard: Scoreboard::default(),
            changed: true,
        }
    }

    pub fn run(mut self, mut queue: mpsc::Receiver<Job>, runtime: &Handle) {
        let mut next_handicaps = self.now();
        let mut next_tick = self.now() + TICK;
        while self.finish_round() {
            let wake = self.cluster.next_deadline().map_or(next_tick, |due| due.min(next_tick));
            let pause = wake.saturating_sub(self.now());
            if queue.is_empty() && !pause.is_zero() {
                match runtime.block_on(async { timeout(pause, queue.recv()).await }) {
                    Ok(Some(job)) => job(&mut self),
                    Ok(None) => return,
                    Err(_) => {}
                }
            }
            let batch_time = if self.cluster.view().fleet.phase() == Phase::WarmingUp {
                WARM_UP_BATCH_TIME
            } else {
                BATCH_TIME
            };
            let closing = self.now() + batch_time;
            for job in (0..queue.len()).map_while(|_| queue.try_recv().ok()) {
                job(&mut self);
                if self.now() >= closing {
                    break;
                }
            }
            let is_tick = self.now() >= next_tick;
            if is_tick || self.waiting.has_last_page() {
                self.pass_on_pages();
            }
            if is_tick {
                self.count_accesses();
                self.pass_on_utilizations();
                if self.now() >= next_handicaps {
                    self.changed |= self.scoreboard.revise(self.cluster.view().fleet.published());
                    next_handicaps = self.now() + HANDICAP_INTERVAL;
                }
                next_tick = self.now() + TICK;
            }
        }
    }

    /// Returns false, without publishing or sending anything, once the tenure has ended.
    fn finish_round(&mut self) -> bool {
        let now = self.now();
        let due = self.cluster.next_deadline().is_some_and(|due| due <= now);
        let actions = (mem::take(&mut self.changed) || due).then(|| self.cluster.advance(now));
        if !self.tenure.holds() {
            return false;
        }
        if let Some(actions) = actions {
            let (traffic, source) =
                (Arc::clone(&self.shared.traffic), Source::Own(self.tenure.clone()));
            let handicaps = self.scoreboard.handicaps().clone();
            let routes = Routes { handicaps, ..self.cluster.routes() };
            self.tables.publish(routes, traffic, source);
            actions.into_iter().for_each(|action| self.act(action));
            if self.cluster.has_unsaved() {
                self.shared.unsaved.notify_one();
            }
        }
        for question in self.questions.drain(..) {
            question(&self.cluster, now);
        }
        self.shared.rounds.fetch_add(1, Ordering::Relaxed);
        true
    }

    fn act(&mut self, action: Action) {
        // An outbox that nobody reads belongs to a session whose disconnect is on its way.
        match action {
            Action::Send(session, delta) => {
                if let Some(outbox) = self.outboxes.get(&session) {
                    drop(outbox.send(Order::Send(delta.into(), Instant::now())));
                }
            }
            Action::Close(session, outcome) => {
                if let Some(outbox) = self.outboxes.remove(&session) {
                    drop(outbox.send(Order::Close(outcome)));
                }
            }
        }
    }

    pub fn receive(&mut self, session: Session, message: Kind) {
        if let Kind::Inventory(page) = message {
            self.waiting.add(session, page);
            if self.waiting.is_full() {
                self.pass_on_pages();
            }
            return;
        }
        self.catch_up(session);
        let now = self.event();
        if let Err(rejection) = self.cluster.receive(session, message, now) {
            self.act(Action::Close(session, Err(rejection)));
        }
    }

    /// Flushes the buffer if it has pages of the session, so that nothing overtakes them.
    pub fn catch_up(&mut self, session: Session) {
        if self.waiting.has_any_of(session) {
            self.pass_on_pages();
        }
    }

    fn pass_on_pages(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let now = self.event();
        for (session, rejection) in self.cluster.receive_pages(self.waiting.take(), now) {
            self.act(Action::Close(session, Err(rejection)));
        }
    }

    pub fn count_accesses(&mut self) {
        let traffic = &self.shared.traffic;
        let accesses = traffic.take_accesses().resolve(self.cluster.view().catalog.table());
        let (unlisted, origins) = (traffic.unlisted.take(), traffic.zone_counts.take());
        self.cluster.observe_probes(&traffic.probes.take());
        for (workers, complaint) in [
            (&traffic.contradicted, Complaint::Contradicted),
            (&traffic.unconfirmed, Complaint::Unconfirmed),
        ] {
            workers.take().keys().for_each(|id| self.cluster.observe_complaint(id, complaint));
        }
        let (choices, outcomes, now) =
            (traffic.take_choices(), traffic.outcomes.take(), self.now());
        self.cluster.observe_outcomes(&outcomes, now);
        for found in traffic.source_changes.take().values() {
            self.changed = true;
            self.cluster.observe_source_change(found, now);
        }
        if !accesses.is_empty() || !unlisted.is_empty() {
            self.changed = true;
            self.cluster.observe(&accesses, now);
            self.cluster.observe_on_demand(&unlisted, now);
        }
        self.cluster.observe_origins(&origins);
        let (mut history, workers) =
            (self.shared.history.lock(), self.cluster.view().fleet.workers());
        for (at, outcome) in outcomes {
            if let Some(worker) = workers.get(at)
                && let Some(session) = worker.session()
            {
                history.activities.note_outcome(worker.id(), session, outcome);
            }
        }
        traffic.source_reads.take().inspect(|&reads| history.activities.count_reads(reads));
        for (worker, usage) in choices {
            let load = self.cluster.view().demand.load(usage);
            history.count_load(worker, load);
            self.scoreboard.count(worker, load);
        }
    }

    fn pass_on_utilizations(&mut self) {
        let waiting = &self.shared.utilizations;
        let waiting = mem::take(&mut *waiting.lock().unwrap_or_else(PoisonError::into_inner));
        for (session, utilization) in waiting {
            self.receive(session, Kind::Report(heartbeat(Some(utilization))));
        }
    }

    /// Notes that the cluster must advance, and returns the time.
    pub fn event(&mut self) -> Duration {
        self.changed = true;
        self.now()
    }

    fn now(&self) -> Duration {
        self.clock.now()
    }
}
