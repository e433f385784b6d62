//! One tenure as the leader: from reading the store to the last delta.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::{
    sync::{Mutex, Notify, watch},
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Node, ServeError, clock::Clock, discovery::discover, driver::Driver, error::Refusal,
    node::Role, recovery::recover, unblock, writer::Writer,
};
use crate::{
    api::GetStatusResponse,
    cluster::{Cluster, EpochSummary},
    human,
    store::{Store, Tenure},
};

/// How long a stopping leader waits for its last writes.
const LAST_WRITES: Duration = Duration::from_secs(3);
/// The watchdog counts its own looks, not time, so that it doesn't blame the main loop for a pause
/// of the whole process.
const WATCHDOG_LOOKS: u32 = 10;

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
    /// Leads until the tenure ends or the node stops. The tenure has ended when this returns.
    pub async fn serve(node: &Arc<Node>, store: Store, tenure: Tenure) -> Result<(), ServeError> {
        let ended = CancellationToken::new();
        let outcome = tokio::select! {
            biased;
            () = tenure.ended() => Ok(()),
            outcome = Self::lead(node, store, tenure.clone(), ended.clone()) => outcome,
            () = async { node.stopping.cancelled().await; sleep(LAST_WRITES).await } => Ok(()),
        };
        tenure.end();
        node.take_role(Role::Starting);
        ended.cancel();
        outcome
    }

    async fn lead(
        node: &Arc<Node>,
        store: Store,
        tenure: Tenure,
        ended: CancellationToken,
    ) -> Result<(), ServeError> {
        let clock = Clock::start();
        let (config, checkpoint) = (node.settings.cluster(), store.checkpoint().await?);
        let (cluster, log_bytes) =
            recover(config, clock, store.entries(), checkpoint, |error| store.corrupt(error))
                .await?;
        let GetStatusResponse { chunks, epoch, .. } = cluster.status();
        tracing::info!(epoch, "in charge of {}", human::counted(chunks, "chunk"));

        let driver = Driver::start(cluster, clock, tenure.clone(), node.tables.clone())?;
        let (writer, writing) =
            Writer::new(store, log_bytes, driver.clone(), tenure.clone(), node.stopping.clone());
        let leader = Arc::new(Self {
            driver,
            writer,
            tenure,
            ended,
            id: rand::random(),
            discovery_warnings: watch::Sender::default(),
            started: Instant::now(),
            epoch_ended: Notify::new(),
            rehearsal: Arc::default(),
        });
        let working = async {
            // An answer means that the first routes are out.
            if leader.driver.ask(|_, _| ()).await.is_ok() {
                node.take_role(Role::Leader(Arc::clone(&leader)));
                node.became_ready.cancel();
            }
            leader.end_epochs(node.settings.epoch).await
        };
        // With no standby to take over, a slow main loop is better than none.
        let etcd = &node.settings.etcd;
        tokio::select! {
            () = writing => Ok(()),
            never = working => match never {},
            never = discover(node, &leader) => match never {},
            () = leader.driver.stopped() => {
                if leader.tenure.holds() { Err(ServeError::Crashed) } else { Ok(()) }
            }
            () = leader.hung(etcd.stall_timeout), if etcd.is_used() => {
                Err(ServeError::Hung(etcd.stall_timeout))
            }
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

    async fn end_epochs(&self, length: Duration) -> Infallible {
        loop {
            if timeout(length, self.epoch_ended.notified()).await.is_err() {
                // It fails only when the driver has stopped, which `lead` sees for itself.
                drop(self.end_epoch().await);
            }
        }
    }

    /// Resolves once the main loop has finished no round for `limit`.
    async fn hung(&self, limit: Duration) {
        let (mut rounds, mut looks) = (self.driver.rounds(), 0);
        while looks < WATCHDOG_LOOKS {
            sleep(limit / WATCHDOG_LOOKS).await;
            let before = std::mem::replace(&mut rounds, self.driver.rounds());
            looks = if rounds == before { looks + 1 } else { 0 };
        }
    }
}
