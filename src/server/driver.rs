//! The main loop: the one thread that owns the cluster.
//!
//! It works in rounds. A round takes every event that is waiting, lets the cluster advance,
//! publishes the routes, and only then sends deltas and answers callers. So the busier it is the
//! more events share one plan, and nobody hears of a change before Locate shows it.

use std::{
    collections::HashMap,
    mem,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::{
    runtime::Handle,
    sync::{Notify, mpsc, oneshot},
    time::timeout,
};

use super::{
    ServeError,
    clock::Clock,
    error::Refusal,
    tables::{Published, Source, View},
};
use crate::{
    cluster::{Action, Cluster, Rejection, Session},
    proto::{Delta, Hello, Report, subscribe_request::Kind},
    routing::Traffic,
    store::Tenure,
};

/// How often access counts and utilizations reach the cluster.
const TICK: Duration = Duration::from_millis(250);
/// A round takes no more events once it has spent this long on them.
const BATCH_TIME: Duration = Duration::from_millis(200);
/// Senders past this many wait their turn.
const QUEUE: usize = 4096;

/// What the cluster has for one worker.
pub enum Order {
    /// With the time at which it was queued.
    Send(Delta, Instant),
    Close(Result<(), Rejection>),
}

type Job = Box<dyn FnOnce(&mut Core) + Send>;
type Question = Box<dyn FnOnce(&Cluster, Duration) + Send>;

/// The way to the main loop, which ends with the tenure. Every call then fails.
#[derive(Clone)]
pub struct Driver {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The latest of each worker, waiting for the next tick.
    utilizations: Mutex<HashMap<Session, f64>>,
    unsaved: Notify,
    rounds: AtomicU64,
    traffic: Arc<Traffic>,
}

impl Driver {
    pub fn start(
        cluster: Cluster,
        clock: Clock,
        tenure: Tenure,
        tables: Published,
    ) -> Result<Self, ServeError> {
        let (jobs, queue) = mpsc::channel(QUEUE);
        let shared = Arc::<Shared>::default();
        let core = Core {
            cluster,
            tenure,
            tables,
            shared: Arc::clone(&shared),
            clock,
            outboxes: HashMap::new(),
            questions: Vec::new(),
            changed: true,
        };
        let runtime = Handle::current();
        let thread = thread::Builder::new().name("driver".into());
        thread.spawn(move || core.run(queue, &runtime)).map_err(ServeError::Thread)?;
        Ok(Self { jobs, shared })
    }

    /// Looks at the cluster, once it has acted on every earlier event. Keep `question` short:
    /// every worker waits for it.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Cluster, Duration) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.call(|core, reply| {
            core.questions.push(Box::new(|cluster, now| {
                if !reply.is_closed() {
                    drop(reply.send(question(cluster, now)));
                }
            }));
        })
        .await
    }

    /// Changes the cluster, with every access so far counted, and returns when the routes show it.
    pub async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Cluster, Duration) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.call(|core, reply| {
            core.count_accesses();
            let now = core.event();
            let outcome = change(&mut core.cluster, now);
            core.questions.push(Box::new(|_, _| drop(reply.send(outcome))));
        })
        .await
    }

    /// Takes something out of the cluster that makes no difference to plan or routes.
    pub async fn take<T: Send + 'static>(
        &self,
        take: impl FnOnce(&mut Cluster) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.call(|core, reply| drop(reply.send(take(&mut core.cluster)))).await
    }

    /// Opens a session. Its owner must read the orders promptly, and [`disconnect`] in the end.
    ///
    /// [`disconnect`]: Self::disconnect
    pub async fn connect(
        &self,
        hello: Hello,
    ) -> Result<(Session, mpsc::UnboundedReceiver<Order>), Refusal> {
        let (outbox, orders) = mpsc::unbounded_channel();
        let connected = self.call(|core, reply| {
            let now = core.event();
            let session = core.cluster.connect(hello, now);
            if let Ok(session) = session {
                core.outboxes.insert(session, outbox);
            }
            drop(reply.send(session));
        });
        Ok((connected.await??, orders))
    }

    /// Hands over a worker's message. If it breaks the contract, an order closes the session.
    pub async fn receive(&self, session: Session, message: Kind) -> Result<(), Refusal> {
        // Heartbeats are most of an idle fleet's traffic, and aren't worth a round each.
        if let Kind::Report(report) = &message
            && *report == heartbeat(report.utilization)
        {
            let mut waiting =
                self.shared.utilizations.lock().unwrap_or_else(PoisonError::into_inner);
            waiting.extend(report.utilization.map(|utilization| (session, utilization)));
            return Ok(());
        }
        self.call(move |core, reply| {
            core.receive(session, message);
            let _ = reply.send(());
        })
        .await
    }

    pub async fn disconnect(&self, session: Session) -> Result<(), Refusal> {
        self.call(move |core, reply| {
            let now = core.event();
            core.outboxes.remove(&session);
            core.cluster.disconnect(session, now);
            let _ = reply.send(());
        })
        .await
    }

    /// Resolves when the cluster may have something for the store.
    pub async fn unsaved(&self) {
        self.shared.unsaved.notified().await;
    }

    /// Rises several times a second, unless the loop hangs.
    pub fn rounds(&self) -> u64 {
        self.shared.rounds.load(Ordering::Relaxed)
    }

    /// What has been routed in this tenure.
    pub fn traffic(&self) -> &Traffic {
        &self.shared.traffic
    }

    pub async fn stopped(&self) {
        self.jobs.closed().await;
    }

    async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Core, oneshot::Sender<T>) + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.jobs.send(Box::new(|core| job(core, reply))).await.or(Err(Refusal::NotLeading))?;
        answer.await.or(Err(Refusal::NotLeading))
    }
}

struct Core {
    cluster: Cluster,
    tenure: Tenure,
    tables: Published,
    shared: Arc<Shared>,
    clock: Clock,
    outboxes: HashMap<Session, mpsc::UnboundedSender<Order>>,
    /// For the end of this round.
    questions: Vec<Question>,
    changed: bool,
}

impl Core {
    fn run(mut self, mut queue: mpsc::Receiver<Job>, runtime: &Handle) {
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
            let closing = self.now() + BATCH_TIME;
            for job in (0..queue.len()).map_while(|_| queue.try_recv().ok()) {
                job(&mut self);
                if self.now() >= closing {
                    break;
                }
            }
            if self.now() >= next_tick {
                self.count_accesses();
                self.pass_on_utilizations();
                next_tick = self.now() + TICK;
            }
        }
    }

    /// Returns false, having told nobody anything, once the tenure has ended.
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
            self.tables.publish(View { routes: self.cluster.routes(), traffic, source });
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
                    drop(outbox.send(Order::Send(delta, Instant::now())));
                }
            }
            Action::Close(session, outcome) => {
                if let Some(outbox) = self.outboxes.remove(&session) {
                    drop(outbox.send(Order::Close(outcome)));
                }
            }
        }
    }

    fn receive(&mut self, session: Session, message: Kind) {
        let now = self.event();
        if let Err(rejection) = self.cluster.receive(session, message, now) {
            self.act(Action::Close(session, Err(rejection)));
        }
    }

    fn count_accesses(&mut self) {
        let traffic = &self.shared.traffic;
        let (accesses, unlisted) = (traffic.take_accesses(), traffic.unlisted.take());
        self.cluster.observe_probes(&traffic.probes.take());
        if !accesses.is_empty() || !unlisted.is_empty() {
            self.changed = true;
            self.cluster.observe(&accesses);
            self.cluster.observe_on_demand(&unlisted);
        }
    }

    fn pass_on_utilizations(&mut self) {
        let waiting = &self.shared.utilizations;
        let waiting = mem::take(&mut *waiting.lock().unwrap_or_else(PoisonError::into_inner));
        for (session, utilization) in waiting {
            self.receive(session, Kind::Report(heartbeat(Some(utilization))));
        }
    }

    /// The time of an event, after which the cluster has to advance.
    fn event(&mut self) -> Duration {
        self.changed = true;
        self.now()
    }

    fn now(&self) -> Duration {
        self.clock.now()
    }
}

fn heartbeat(utilization: Option<f64>) -> Report {
    Report { utilization, ..Report::default() }
}
