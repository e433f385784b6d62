//! What a call can reach while this node leads: the driver, the writer and the epochs.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    activity::advice, delegates::Delegates, driver::Driver, error::Refusal, unblock::unblock,
    writer::Writer,
};
use crate::{
    api::GetStatusResponse,
    scheduler::{
        core::{
            cluster::{EpochSummary, Snapshot},
            inspect::View,
        },
        store::Tenure,
    },
};

const INSPECTIONS_AT_ONCE: usize = 2;

pub struct Leader {
    pub driver: Driver,
    pub writer: Writer,
    pub delegates: Arc<Delegates>,
    pub tenure: Tenure,
    /// Cancelled once the tenure has ended. Cheaper to wait for than the tenure itself.
    pub ended: CancellationToken,
    /// Differs from every other tenure's. Chunk indices hold for one tenure only.
    pub id: u64,
    pub discovery_warnings: watch::Sender<Vec<String>>,
    /// Heartbeats fall on a grid that starts here.
    pub started: Instant,
    epoch_ended: Notify,
    /// Snapshots keep old table pages alive, and previews add more, so both are limited.
    inspections: Arc<Semaphore>,
    previews: Arc<Semaphore>,
}

#[derive(Default)]
struct SetOnDrop(Arc<AtomicBool>);

impl Drop for SetOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Leader {
    pub fn new(
        driver: Driver,
        writer: Writer,
        delegates: Arc<Delegates>,
        tenure: Tenure,
        ended: CancellationToken,
    ) -> Self {
        Self {
            driver,
            writer,
            delegates,
            tenure,
            ended,
            id: rand::random(),
            discovery_warnings: watch::Sender::default(),
            started: Instant::now(),
            epoch_ended: Notify::new(),
            inspections: Arc::new(Semaphore::new(INSPECTIONS_AT_ONCE)),
            previews: Arc::new(Semaphore::new(1)),
        }
    }

    /// The cluster's status, with what the store, discovery and the delegates have to add.
    pub async fn status(&self) -> Result<GetStatusResponse, Refusal> {
        let backlog = self.writer.backlog.clone();
        let mut warnings = self.discovery_warnings.borrow().clone();
        let activity = self.driver.history().lock().activities.of_all();
        let delegates = self.delegates.health();
        let troubled = delegates.iter().filter(|delegate| !delegate.problem.is_empty());
        warnings.extend(troubled.map(|it| format!("A delegate gives no answers: {}.", it.problem)));
        let status = self.driver.ask(move |cluster, _| {
            let advice = activity.iter().filter_map(advice).collect();
            let mut status = GetStatusResponse { activity, delegates, advice, ..cluster.status() };
            let backlog = backlog.borrow();
            status.settled &= !cluster.has_unsaved() && !backlog.in_flight;
            if let Some(failure) = &backlog.failure {
                status.warnings.insert(0, format!("The last write failed, because {failure}."));
            }
            status.warnings.extend(backlog.warning.clone());
            status.warnings.append(&mut warnings);
            status
        });
        status.await
    }

    /// Ends the epoch now. The next one gets its full time.
    pub async fn end_epoch(&self) -> Result<EpochSummary, Refusal> {
        self.epoch_ended.notify_waiters();
        let history = self.driver.history().clone();
        let summary = self.driver.change(move |cluster, now| {
            let summary = cluster.end_epoch(now);
            tracing::info!("{summary}");
            history.lock().end_epoch(cluster, &summary);
            summary
        });
        summary.await
    }

    /// Reads a snapshot of the cluster, off the driver.
    pub async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.on_snapshot(&self.inspections, |snapshot, _| read(&snapshot.view())).await
    }

    /// Plans on a snapshot of the cluster, off the driver. Aborts if the future is dropped.
    pub async fn preview<T: Send + 'static>(
        &self,
        trial: impl FnOnce(Snapshot, Duration) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.on_snapshot(&self.previews, trial).await
    }

    async fn on_snapshot<T: Send + 'static>(
        &self,
        turns: &Arc<Semaphore>,
        work: impl FnOnce(Snapshot, Duration) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let turn = Arc::clone(turns).acquire_owned().await;
        let abandon = SetOnDrop::default();
        let flag = Arc::clone(&abandon.0);
        // `change`, unlike `ask`, first counts the pending accesses.
        let (snapshot, now) =
            self.driver.change(|cluster, now| (cluster.snapshot(flag), now)).await?;
        Ok(unblock(move || (work(snapshot, now), turn).0).await)
    }

    /// Ends each epoch once it has lasted for `length`.
    pub async fn end_epochs(&self, length: Duration) -> Infallible {
        loop {
            if timeout(length, self.epoch_ended.notified()).await.is_err() {
                // It fails only when the driver has stopped, and that ends the tenure anyway.
                drop(self.end_epoch().await);
            }
        }
    }
}
