//! What a call can reach while this node leads: the driver, the writer and the epochs.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::{
    sync::{Mutex, Notify, watch},
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{driver::Driver, error::Refusal, unblock::unblock, writer::Writer};
use crate::{
    api::GetStatusResponse,
    cluster::{Cluster, EpochSummary},
    store::Tenure,
};

pub struct Leader {
    pub driver: Driver,
    pub writer: Writer,
    pub tenure: Tenure,
    /// Cancelled once the tenure has ended. Cheaper to wait for than the tenure itself.
    pub ended: CancellationToken,
    /// Differs from every other tenure's. Chunk indices hold for one tenure only.
    pub id: u64,
    pub discovery_warnings: watch::Sender<Vec<String>>,
    /// Heartbeats fall on a grid that starts here.
    pub started: Instant,
    epoch_ended: Notify,
    rehearsal: Arc<Mutex<()>>,
}

impl Leader {
    pub fn new(driver: Driver, writer: Writer, tenure: Tenure, ended: CancellationToken) -> Self {
        Self {
            driver,
            writer,
            tenure,
            ended,
            id: rand::random(),
            discovery_warnings: watch::Sender::default(),
            started: Instant::now(),
            epoch_ended: Notify::new(),
            rehearsal: Arc::default(),
        }
    }

    /// The cluster's status, with what the store has to add.
    pub async fn status(&self) -> Result<GetStatusResponse, Refusal> {
        let backlog = self.writer.backlog.clone();
        let mut discovery_warnings = self.discovery_warnings.borrow().clone();
        let status = self.driver.ask(move |cluster, _| {
            let (mut status, backlog) = (cluster.status(), backlog.borrow());
            status.settled &= !cluster.has_unsaved() && !backlog.in_flight;
            if let Some(failure) = &backlog.failure {
                status.warnings.insert(0, format!("The last write failed, because {failure}."));
            }
            status.warnings.append(&mut discovery_warnings);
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

    /// Runs `trial` on a copy of the cluster, off the driver. Copies take memory, so trials take
    /// turns.
    pub async fn rehearse<T: Send + 'static>(
        &self,
        trial: impl FnOnce(Cluster, Duration) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let turn = Arc::clone(&self.rehearsal).lock_owned().await;
        let (cluster, now) = self.driver.change(|cluster, now| (cluster.clone(), now)).await?;
        Ok(unblock(move || (trial(cluster, now), turn).0).await)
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
