//! The handle to the thread that owns the cluster.

mod pages;
mod rounds;

use std::{
    collections::HashMap,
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
};

use self::rounds::Core;
use super::{
    clock::Clock,
    error::{Refusal, ServeError},
    history::SharedHistory,
    tables::Published,
};
use crate::{
    api::{Delta, Hello, Report, subscribe_request::Kind},
    routing::Traffic,
    scheduler::{
        core::cluster::{Cluster, Rejection, Session},
        store::Tenure,
    },
};

const QUEUE: usize = 4096;

/// A delta or a close for one worker's stream.
pub enum Order {
    /// A delta, and when it was queued. Boxed, because a channel allocates dozens of slots at once.
    Send(Box<Delta>, Instant),
    Close(Result<(), Rejection>),
}

type Job = Box<dyn FnOnce(&mut Core) + Send>;

/// A handle to the main loop. Every call fails once the tenure has ended.
#[derive(Clone)]
pub struct Driver {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// Each session's latest utilization, until the next tick.
    utilizations: Mutex<HashMap<Session, f64>>,
    unsaved: Notify,
    rounds: AtomicU64,
    traffic: Arc<Traffic>,
    history: SharedHistory,
}

pub struct Connected {
    pub session: Session,
    /// The IDs of the fetches resumed from an earlier stream.
    pub resumed: Vec<String>,
    pub orders: mpsc::UnboundedReceiver<Order>,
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
        let core = Core::new(cluster, clock, tenure, tables, Arc::clone(&shared));
        let runtime = Handle::current();
        let thread = thread::Builder::new().name("driver".into());
        thread.spawn(move || core.run(queue, &runtime)).map_err(ServeError::Thread)?;
        Ok(Self { jobs, shared })
    }

    /// Reads the cluster, once it has acted on every earlier event. Keep `question` short: it blocks the
    /// main loop.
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

    /// Runs `take` on the cluster at once. It must not affect the plan or the routes.
    pub async fn take<T: Send + 'static>(
        &self,
        take: impl FnOnce(&mut Cluster) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.call(|core, reply| drop(reply.send(take(&mut core.cluster)))).await
    }

    /// Opens a session. Its owner must read the orders promptly, and [`disconnect`] in the end.
    ///
    /// [`disconnect`]: Self::disconnect
    pub async fn connect(&self, hello: Hello) -> Result<Connected, Refusal> {
        let (outbox, orders) = mpsc::unbounded_channel();
        let connected = self.call(|core, reply| {
            let now = core.event();
            let session = core.cluster.connect(hello, now);
            if let Ok(session) = session {
                core.outboxes.insert(session, outbox);
            }
            drop(reply.send(session.map(|it| (it, core.cluster.resumed_fetches(it)))));
        });
        let (session, resumed) = connected.await??;
        Ok(Connected { session, resumed, orders })
    }

    /// Passes on a worker's message. An invalid one results in an [`Order::Close`]. An inventory page
    /// may still be buffered when this returns.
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

    /// Flushes the session's buffered pages. Any rejection is then among its orders.
    pub async fn catch_up(&self, session: Session) -> Result<(), Refusal> {
        self.call(move |core, reply| {
            core.catch_up(session);
            let _ = reply.send(());
        })
        .await
    }

    pub async fn disconnect(&self, session: Session) -> Result<(), Refusal> {
        self.call(move |core, reply| {
            core.catch_up(session);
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

    /// A counter that rises several times a second, unless the loop hangs.
    pub fn rounds(&self) -> u64 {
        self.shared.rounds.load(Ordering::Relaxed)
    }

    pub fn history(&self) -> &SharedHistory {
        &self.shared.history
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

fn heartbeat(utilization: Option<f64>) -> Report {
    Report { utilization, ..Report::default() }
}
