use prost::Message;

use super::*;
use crate::routing::{Mirror, Routes};

struct Watcher {
    updates: Streaming<WatchRoutesResponse>,
    mirror: Mirror,
    snapshots: usize,
}

impl Watcher {
    async fn start(rig: &Rig) -> Self {
        let updates = rig.router().watch_routes(WatchRoutesRequest::default()).await.unwrap();
        Self { updates: updates.into_inner(), mirror: Mirror::default(), snapshots: 0 }
    }

    async fn next(&mut self) -> WatchRoutesResponse {
        timeout(PATIENCE, self.updates.message()).await.unwrap().unwrap().unwrap()
    }

    /// Reads until the table has this many chunks and replicas.
    async fn until(&mut self, expected: (usize, usize)) {
        let count = |routes: Routes| {
            let replicas = routes
                .table
                .entries()
                .filter(|(_, entry)| entry.in_catalog())
                .map(|(chunk, _)| routes.replicas(chunk).count());
            (routes.table.entries().filter(|(_, entry)| entry.in_catalog()).count(), replicas.sum())
        };
        eventually(async || {
            let update = self.next().await;
            assert!(update.encoded_len() <= 1 << 20);
            self.snapshots += usize::from(update.snapshot);
            self.mirror.apply(update).unwrap().map(count).filter(|&found| found == expected)
        })
        .await;
    }
}

#[tokio::test]
async fn a_watcher_gets_one_snapshot_then_changes_then_heartbeats() {
    let rig = Rig::start(|_| {});
    let mut fleet = rig.fleet(2).await;
    rig.add(&names(10)).await;
    let mut watcher = Watcher::start(&rig).await;
    watcher.until((10, 20)).await;
    rig.add(&names(30)).await;
    watcher.until((30, 60)).await;
    rig.admin()
        .remove_chunks(RemoveChunksRequest { chunk_ids: names(5), ..Default::default() })
        .await
        .unwrap();
    fleet.pop();
    watcher.until((25, 25)).await;
    assert_eq!(watcher.snapshots, 1);
    eventually(async || (watcher.next().await == WatchRoutesResponse::default()).then_some(()))
        .await;
}

#[tokio::test]
async fn a_worker_that_routers_have_favored_gets_a_handicap() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(2).await;
    let mut watcher = Watcher::start(&rig).await;
    let snapshot = watcher.next().await;
    let favorite = snapshot.workers[0].endpoint.clone().unwrap().worker_id;
    let first_choices = [(favorite, 100)].into();
    let report = ReportAccessesRequest { first_choices, ..Default::default() };
    rig.router().report_accesses(report).await.unwrap();
    watcher.mirror.apply(snapshot).unwrap();
    let routes = eventually(async || {
        let update = watcher.next().await;
        watcher.mirror.apply(update).unwrap().filter(|routes| !routes.handicaps.is_empty())
    });
    let handicaps = routes.await.handicaps;
    assert!(handicaps[0] > 0.0 && handicaps[1] < 0.0, "{handicaps:?}");
}

#[tokio::test]
async fn a_scheduler_that_is_warming_up_sends_no_partial_table() {
    let rig = Rig::start(|settings| settings.membership.warm_up = Duration::from_hours(1));
    let fleet = rig.fleet(2).await;
    rig.add(&names(10)).await;
    rig.settle(2).await;
    drop(fleet);
    let rig = rig.restart().await;
    let mut watcher = Watcher::start(&rig).await;
    let _first = rig.join("w0", &names(10)).await;
    rig.until(|status| status.connected_workers == 1).await;
    assert_eq!(watcher.next().await, WatchRoutesResponse::default());
    let _second = rig.join("w1", &names(10)).await;
    watcher.until((10, 20)).await;
}

#[tokio::test]
async fn a_watcher_that_falls_behind_pins_no_table_and_gets_a_fresh_snapshot() {
    let rig = Rig::start(|_| {});
    // More than the transport's buffers take.
    rig.add(&(0..8000).map(|number| format!("{number:01000}")).collect::<Vec<_>>()).await;
    rig.until(|status| status.settled).await;
    let mut watcher = Watcher::start(&rig).await;
    assert!(watcher.next().await.snapshot);
    let old = Arc::downgrade(rig.node.tables.load().whole.as_ref().unwrap());
    rig.add(&names(1)).await;
    eventually(async || old.upgrade().is_none().then_some(())).await;
    watcher.until((8001, 0)).await;
    assert_eq!(watcher.snapshots, 1);
}
