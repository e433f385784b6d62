//! Gives a new leader its workers' probable holdings, so that they needn't list them. They come from its
//! routes as a standby, or else from a cache file beside the embedded store.

use std::{convert::Infallible, future::pending, io, mem, path::PathBuf, time::Duration};

use tokio::time::{Instant, sleep};

use super::{leader::Leader, node::Node, unblock::unblock};
use crate::scheduler::{
    core::{cluster::Cluster, fleet::Phase, holdings::checkpoint},
    settings::Settings,
    store::cache,
};

/// Change the name with the format, so that no release reads another's file.
const FILE: &str = "holdings-1.cache";
const INTERVAL: Duration = Duration::from_secs(5);
/// After a write, the next waits this multiple of its duration, or until the changes stop.
const PAUSE_FACTOR: u32 = 10;
/// The file is rewritten once one chunk in this many has changed. Until then, a restart makes workers
/// list at most about a sixteenth of what they hold.
const STALE: u64 = 256;

/// Decides when to write the file, from the count of changes to the holdings.
struct Pace {
    saved_churn: u64,
    seen_churn: u64,
    paused_until: Instant,
}

impl Pace {
    fn new(now: Instant) -> Self {
        Self { saved_churn: 0, seen_churn: 0, paused_until: now }
    }

    fn is_due(&mut self, churn: u64, chunks: u64, now: Instant) -> bool {
        let is_quiet = mem::replace(&mut self.seen_churn, churn) == churn;
        churn - self.saved_churn > chunks / STALE && (is_quiet || now >= self.paused_until)
    }

    /// Marks as saved the changes that the last [`is_due`](Self::is_due) saw.
    fn note_write(&mut self, started: Instant, now: Instant) {
        (self.saved_churn, self.paused_until) =
            (self.seen_churn, now + (now - started) * PAUSE_FACTOR);
    }
}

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
    let (mut pace, mut is_failing) = (Pace::new(Instant::now()), false);
    loop {
        sleep(INTERVAL).await;
        let look = leader.driver.ask(|cluster, _| {
            let view = cluster.view();
            (view.fleet.phase() != Phase::WarmingUp)
                .then(|| (view.holdings.churn(), view.catalog.total().chunks))
        });
        let Ok(Some((churn, chunks))) = look.await else { continue };
        if !pace.is_due(churn, chunks, Instant::now()) {
            continue;
        }
        let Ok(routes) = leader.driver.ask(|cluster, _| cluster.routes()).await else { continue };
        let (file, tenure, started) = (file.clone(), leader.tenure.clone(), Instant::now());
        let pages = checkpoint(routes).map(move |page| {
            tenure.holds().then_some(page).ok_or_else(|| io::ErrorKind::Interrupted.into())
        });
        let outcome = unblock(move || cache::write(&file, pages)).await;
        match &outcome {
            Ok(()) => pace.note_write(started, Instant::now()),
            Err(_) if is_failing => {}
            Err(error) => {
                tracing::warn!("cannot write {FILE}, so a restart will be slower: {error}")
            }
        }
        is_failing = outcome.is_err();
        sleep(started.elapsed() * if is_failing { PAUSE_FACTOR } else { 1 }).await;
    }
}

fn file(settings: &Settings) -> Option<PathBuf> {
    (!settings.etcd.is_used()).then(|| settings.data_dir.join(FILE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_file_is_written_after_a_rest_or_as_soon_as_the_changes_stop() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let (mut pace, chunks) = (Pace::new(start), 100 * STALE);
        assert!(!pace.is_due(100, chunks, at(0)) && pace.is_due(101, chunks, at(0)));
        pace.note_write(at(0), at(10));
        assert!(!pace.is_due(101, chunks, at(20)), "it is current");
        assert!(!pace.is_due(500, chunks, at(25)), "it is resting");
        assert!(pace.is_due(500, chunks, at(30)), "the changes have stopped");
        assert!(!pace.is_due(600, chunks, at(109)) && pace.is_due(700, chunks, at(110)));
    }
}
