//! The one task that writes to the store.
//!
//! A command is checked against the cluster, made durable, applied, and only then acknowledged.
//! What the cluster decides for itself (who is registered, the epoch, popularity) is stored
//! afterwards, and tried again for as long as the store fails.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{driver::Driver, error::Refusal, unblock::unblock};
use crate::scheduler::{
    core::{
        cluster::{Applied, Cluster, Command},
        fleet::Phase,
    },
    store::{Store, Tenure},
};

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// After a background save, the next waits this multiple of its duration, so that surges can't keep the
/// writer busy with checkpoints.
const PAUSE_FACTOR: u32 = 4;
/// What a store spends on an entry besides its content, roughly.
const ENTRY_OVERHEAD: u64 = 256;
/// A log that wastes less than this isn't worth rewriting.
const SLACK: u64 = 1 << 20;

/// How far the store is behind the cluster.
#[derive(Clone, Default)]
pub struct Backlog {
    /// The writer has taken something from the cluster that isn't durable yet.
    pub in_flight: bool,
    /// Why the last write failed, if it did.
    pub failure: Option<String>,
    pub warning: Option<String>,
}

enum Task {
    Execute(Command),
    Save,
    Restore { cluster: Box<Cluster>, replace: bool },
}

type Request = (Task, oneshot::Sender<Result<Applied, Refusal>>);

/// A handle to the writer task, which finishes an accepted request even if the caller leaves.
pub struct Writer {
    requests: mpsc::Sender<Request>,
    pub backlog: watch::Receiver<Backlog>,
}

impl Writer {
    /// The caller must run the future. It ends after a restore, or after `stop` and a last save.
    pub fn new(
        store: Store,
        log_bytes: u64,
        driver: Driver,
        tenure: Tenure,
        stop: CancellationToken,
    ) -> (Self, impl Future<Output = ()>) {
        let (requests, queue) = mpsc::channel(1);
        let backlog =
            watch::Sender::new(Backlog { warning: store.warning(), ..Backlog::default() });
        let writer = Self { requests, backlog: backlog.subscribe() };
        let (record, checkpoint, compact_check_at, step_began) =
            (None, None, SLACK, Instant::now());
        let log = Log {
            store,
            driver,
            tenure,
            backlog,
            record,
            checkpoint,
            log_bytes,
            compact_check_at,
            step_began,
        };
        (writer, log.run(queue, stop))
    }

    /// Returns how many things changed, once that is durable and in the routes.
    pub async fn execute(&self, command: Command) -> Result<usize, Refusal> {
        Ok(self.apply(command).await?.count)
    }

    /// Like [`execute`](Self::execute), but returns every count.
    pub async fn apply(&self, command: Command) -> Result<Applied, Refusal> {
        self.request(Task::Execute(command)).await
    }

    /// Returns once everything that the cluster has decided so far is durable.
    pub async fn save(&self) -> Result<(), Refusal> {
        self.request(Task::Save).await.map(drop)
    }

    /// Stores `cluster` in place of the running one, and ends the tenure so that it is loaded.
    pub async fn restore(&self, cluster: Cluster, replace: bool) -> Result<(), Refusal> {
        self.request(Task::Restore { cluster: Box::new(cluster), replace }).await.map(drop)
    }

    async fn request(&self, task: Task) -> Result<Applied, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.requests.send((task, reply)).await.or(Err(Refusal::NotLeading))?;
        answer.await.or(Err(Refusal::NotLeading))?
    }
}

pub fn stored_size(entry: &[u8]) -> u64 {
    entry.len() as u64 + ENTRY_OVERHEAD
}

struct Log {
    store: Store,
    driver: Driver,
    tenure: Tenure,
    backlog: watch::Sender<Backlog>,
    /// Taken from the cluster, and not yet stored. No later entry may overtake the record.
    record: Option<Arc<[u8]>>,
    checkpoint: Option<Arc<[u8]>>,
    log_bytes: u64,
    /// The log size at which to check whether compaction is worthwhile.
    compact_check_at: u64,
    /// When the driver began the last step. Time queued for the driver doesn't lengthen the pause.
    step_began: Instant,
}

impl Log {
    async fn run(mut self, mut queue: mpsc::Receiver<Request>, stop: CancellationToken) {
        let mut paused_until = Instant::now();
        while self.tenure.holds() {
            let behind = self.record.is_some() || self.checkpoint.is_some();
            let request = tokio::select! {
                () = stop.cancelled() => break,
                Some(request) = queue.recv() => Some(request),
                () = async { sleep_until(paused_until).await; self.driver.unsaved().await },
                    if !behind => None,
                () = sleep(RETRY_PAUSE), if behind => None,
            };
            let (task, reply) = request.unzip();
            let outcome = match task.unwrap_or(Task::Save) {
                Task::Execute(command) => self.execute(command).await,
                Task::Save => self.save().await.map(|()| Applied::default()),
                Task::Restore { cluster, replace } => {
                    self.restore(*cluster, replace).await.map(|()| Applied::default())
                }
            };
            self.note(&outcome);
            match reply {
                Some(reply) => drop(reply.send(outcome)),
                None => {
                    paused_until =
                        Instant::now() + self.step_began.elapsed().min(RETRY_PAUSE) * PAUSE_FACTOR;
                }
            }
            if self.log_bytes >= self.compact_check_at
                && self.tenure.holds()
                && let Err(error) = self.compact_if_worthwhile().await
            {
                tracing::warn!("cannot compact the log: {error}");
            }
        }
        if self.tenure.holds() {
            let outcome = self.save().await;
            self.note(&outcome);
        }
    }

    async fn execute(&mut self, command: Command) -> Result<Applied, Refusal> {
        let record = self.in_step(|cluster| cluster.prepare(command)).await??;
        if record.is_empty() {
            return Ok(Applied::default());
        }
        let (entry, record) = unblock(|| (record.to_bytes(), record)).await;
        self.append(entry).await?;
        self.driver.change(|cluster, now| cluster.apply(record, now)).await
    }

    async fn save(&mut self) -> Result<(), Refusal> {
        if let Some(newer) = self.in_step(Cluster::take_checkpoint).await? {
            self.checkpoint = Some(unblock(move || newer.to_bytes().into()).await);
        }
        if let Some(checkpoint) = &self.checkpoint {
            self.store.save_checkpoint(checkpoint.to_vec()).await?;
            self.checkpoint = None;
            self.recovered();
        }
        Ok(())
    }

    async fn restore(&mut self, cluster: Cluster, replace: bool) -> Result<(), Refusal> {
        if !replace && self.driver.ask(|cluster, _| cluster.status().chunks).await? > 0 {
            return Err(Refusal::NotEmpty);
        }
        let (entries, checkpoint) =
            unblock(move || (cluster.compacted_log(), cluster.checkpoint().to_bytes())).await;
        let written = async {
            self.store.compact(entries).await?;
            self.store.save_checkpoint(checkpoint).await
        };
        let written = written.await;
        // Even after an error the store may hold the new log, so it has to be read again.
        self.tenure.end();
        Ok(written?)
    }

    /// Compacts the log, if that saves a fifth of it. Meanwhile the store holds both logs: at most 2.5
    /// times the live state, which must fit etcd's quota.
    async fn compact_if_worthwhile(&mut self) -> Result<(), Refusal> {
        // The check is O(chunks), which would slow the warm-up.
        if self.driver.take(|cluster| cluster.view().fleet.phase() == Phase::WarmingUp).await? {
            return Ok(());
        }
        self.compact_check_at = self.log_bytes + self.log_bytes / 4;
        let snapshots =
            self.in_step(|cluster| (cluster.compacted_log(), cluster.compacted_log())).await;
        self.note(&snapshots);
        let (to_measure, to_write) = snapshots?;
        let needed: u64 = unblock(|| to_measure.map(|entry| stored_size(&entry)).sum()).await;
        if self.log_bytes >= needed + needed / 4 + SLACK / 2 {
            self.store.compact(to_write).await?;
            self.log_bytes = needed;
        }
        self.compact_check_at = needed + needed / 2 + SLACK;
        Ok(())
    }

    /// Runs `step` on the cluster, and returns once the cluster's unsaved record is in the log.
    async fn in_step<T: Send + 'static>(
        &mut self,
        step: impl FnOnce(&mut Cluster) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.store_record().await?;
        let backlog = self.backlog.clone();
        let taken = self.driver.take(move |cluster| {
            // Set on the driver, so that no status sees the cluster clean and the writer idle.
            backlog.send_modify(|backlog| backlog.in_flight |= cluster.has_unsaved());
            (Instant::now(), cluster.take_unsaved(), step(cluster))
        });
        let (began, record, outcome) = taken.await?;
        self.step_began = began;
        self.record = record.map(|record| record.to_bytes().into());
        self.store_record().await?;
        Ok(outcome)
    }

    async fn store_record(&mut self) -> Result<(), Refusal> {
        if let Some(record) = &self.record {
            self.append(record.to_vec()).await?;
            self.record = None;
        }
        Ok(())
    }

    async fn append(&mut self, entry: Vec<u8>) -> Result<(), Refusal> {
        let stored_size = stored_size(&entry);
        self.store.append(entry).await?;
        self.log_bytes += stored_size;
        self.recovered();
        Ok(())
    }

    fn recovered(&self) {
        self.backlog.send_modify(|backlog| {
            if backlog.failure.take().is_some() {
                tracing::info!("the store takes writes again");
            }
        });
    }

    fn note<T>(&self, outcome: &Result<T, Refusal>) {
        self.backlog.send_modify(|backlog| {
            backlog.warning = self.store.warning();
            backlog.in_flight = self.record.is_some() || self.checkpoint.is_some();
            if let Err(Refusal::Store(error)) = outcome
                && backlog.failure.replace(error.to_string()).is_none()
            {
                tracing::error!("{error}");
            }
        });
    }
}
