//! Where a new leader gets what its workers probably hold, so that they needn't list it: from the
//! routes that it had as a standby, or else from a file beside the embedded store.

use std::{convert::Infallible, future::pending, io, path::PathBuf, time::Duration};

use tokio::time::{Instant, sleep};

use super::{leader::Leader, node::Node, unblock::unblock};
use crate::{cluster::Cluster, holdings::checkpoint, settings::Settings, store::cache};

/// Its name changes with its layout, so that no release reads another's.
const FILE: &str = "holdings-1.cache";
const INTERVAL: Duration = Duration::from_secs(5);
/// After a write, the next waits this many times as long as it took.
const REST: u32 = 10;
/// The file is written once one chunk in this many has changed. Until then, it has workers list
/// at most about a sixteenth of what they hold.
const STALE: u64 = 256;

pub async fn recall(node: &Node, mut cluster: Cluster) -> Cluster {
    let routes = node.tables.load().whole.as_ref().map(|view| view.routes.clone());
    let file = file(&node.settings);
    unblock(move || {
        match (routes, file) {
            (Some(routes), _) => cluster.recall(checkpoint(routes)),
            (None, Some(file)) => cluster.recall(cache::read(&file)),
            (None, None) => {}
        }
        cluster
    })
    .await
}

pub async fn keep_saving(leader: &Leader, settings: &Settings) -> Infallible {
    let Some(file) = file(settings) else { return pending().await };
    let (mut saved_churn, mut is_failing) = (0, false);
    loop {
        sleep(INTERVAL).await;
        let due = leader.driver.ask(move |cluster, _| {
            let (view, churn) = (cluster.view(), cluster.view().holdings.churn());
            let is_stale = churn - saved_churn > view.catalog.total().chunks / STALE;
            (is_stale && !view.fleet.is_warming()).then(|| (churn, cluster.routes()))
        });
        let Ok(Some((churn, routes))) = due.await else { continue };
        let (file, tenure, started) = (file.clone(), leader.tenure.clone(), Instant::now());
        let pages = checkpoint(routes).map(move |page| {
            tenure.holds().then_some(page).ok_or_else(|| io::ErrorKind::Interrupted.into())
        });
        let outcome = unblock(move || cache::write(&file, pages)).await;
        match &outcome {
            Ok(()) => saved_churn = churn,
            Err(_) if is_failing => {}
            Err(error) => {
                tracing::warn!("cannot write {FILE}, so a restart will be slower: {error}")
            }
        }
        is_failing = outcome.is_err();
        sleep(started.elapsed() * REST).await;
    }
}

fn file(settings: &Settings) -> Option<PathBuf> {
    (!settings.etcd.is_used()).then(|| settings.data_dir.join(FILE))
}
