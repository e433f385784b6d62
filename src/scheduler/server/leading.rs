//! One tenure as the leader: from reading the store to the last delta.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    clock::Clock,
    config,
    discovery::discover,
    driver::Driver,
    error::ServeError,
    leader::Leader,
    node::{Node, Role},
    recall::{keep_saving, recall},
    recovery::Replay,
    writer::Writer,
};
use crate::{
    api::GetStatusResponse,
    scheduler::store::{Store, Tenure},
    text::human,
};

/// How long a stopping leader waits for its last writes.
const LAST_WRITES: Duration = Duration::from_secs(3);
/// The watchdog counts checks, not time, so that a pause of the whole process doesn't trip it.
const WATCHDOG_CHECKS: u32 = 10;

/// Leads until the tenure ends or the node stops. The tenure has ended when this returns. If
/// `standby_replay` yields a replay, the log isn't read again.
pub async fn serve(
    node: &Arc<Node>,
    store: Store,
    standby_replay: impl Future<Output = Option<Replay>>,
    tenure: Tenure,
) -> Result<(), ServeError> {
    let ended = CancellationToken::new();
    let outcome = tokio::select! {
        biased;
        () = tenure.ended() => Ok(()),
        outcome = Box::pin(lead(node, store, standby_replay, tenure.clone(), ended.clone())) => {
            outcome
        }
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
    standby_replay: impl Future<Output = Option<Replay>>,
    tenure: Tenure,
    ended: CancellationToken,
) -> Result<(), ServeError> {
    let (clock, corrupt) = (Clock::start(), |error| store.corrupt(error));
    let replay = match standby_replay.await {
        Some(replay) => replay,
        None => Replay::new(config::cluster(&node.settings)).feed(store.entries(), corrupt).await?,
    };
    let checkpoint = store.checkpoint().await?;
    let (cluster, log_bytes) = replay.finish(checkpoint, clock).await.map_err(corrupt)?;
    let cluster = recall(node, cluster).await;
    let GetStatusResponse { chunks, epoch, .. } = cluster.status();
    tracing::info!(epoch, "in charge of {}", human::counted(chunks, "chunk"));

    let driver = Driver::start(cluster, clock, tenure.clone(), node.tables.clone())?;
    let (writer, writing) =
        Writer::new(store, log_bytes, driver.clone(), tenure.clone(), node.stopping.clone());
    let leader = Arc::new(Leader::new(driver, writer, Arc::clone(&node.delegates), tenure, ended));
    let working = async {
        // The driver answers only after it has published the first routes.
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
        never = keep_saving(&leader, &node.settings) => match never {},
        never = discover(&leader, node.watch.clone(), node.settings.discovery.interval) => match never {},
        () = leader.driver.stopped() => {
            if leader.tenure.holds() { Err(ServeError::Crashed) } else { Ok(()) }
        }
        () = hung(&leader.driver, etcd.stall_timeout), if etcd.is_used() => {
            Err(ServeError::Hung(etcd.stall_timeout))
        }
    }
}

/// Resolves once the main loop has finished no round for `limit`.
async fn hung(driver: &Driver, limit: Duration) {
    let (mut rounds, mut checks) = (driver.rounds(), 0);
    while checks < WATCHDOG_CHECKS {
        sleep(limit / WATCHDOG_CHECKS).await;
        let before = std::mem::replace(&mut rounds, driver.rounds());
        checks = if rounds == before { checks + 1 } else { 0 };
    }
}
