//! What needs a hand inside the process. The other failures are in `tests/e2e/availability`.

use super::*;
use crate::scheduler::{server::node::Role, store::etcd::testing::Etcd};

/// A leader, then a standby.
async fn pair(etcd: &Etcd, stall_timeout: Duration) -> [Rig; 2] {
    pair_with(etcd, stall_timeout, |_| {}).await
}

async fn pair_with(etcd: &Etcd, stall_timeout: Duration, adjust: fn(&mut Settings)) -> [Rig; 2] {
    let start = async || {
        let rig = Rig::start(|settings| {
            settings.etcd.endpoints = vec![etcd.url.clone()];
            settings.etcd.stall_timeout = stall_timeout;
            adjust(settings);
        });
        rig.until(|_| true).await;
        rig
    };
    let pair = [start().await, start().await];
    assert!(matches!(
        pair.each_ref().map(|rig| rig.node.role()),
        [Role::Leader(_), Role::Standby(_)]
    ));
    pair
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn fault_29_a_leader_whose_main_loop_hangs_steps_down() {
    let etcd = Etcd::start(&[]).await;
    let [first, second] = pair(&etcd, Duration::from_secs(3)).await;
    first.add(&names(3)).await;
    let mut worker = first.join("w", &names(3)).await;
    first.settle(1).await;

    let (_release, released) = std::sync::mpsc::channel::<()>();
    let leader = first.node.leader().await.unwrap();
    tokio::spawn(async move { leader.driver.ask(move |_, _| released.recv()).await });
    assert_refused(worker.ending().await, Code::Unavailable, "no longer leads");
    assert!(matches!(first.running.await.unwrap(), Err(ServeError::Hung(_))));
    assert_eq!(second.until(|_| true).await.chunks, 3);
    assert!(matches!(second.node.role(), Role::Leader(_)));
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_standby_takes_any_call_and_passes_its_counts_on() {
    let etcd = Etcd::start(&[]).await;
    let [_leader, standby] = pair(&etcd, PATIENCE).await;
    let _fleet = standby.fleet(6).await;
    for id in names(50).chunks(1) {
        standby.add(id).await;
        standby.replicas(&id[0]).await.unwrap();
    }
    standby.settle(6).await;
    assert_refused(standby.replicas("nothing").await, Code::NotFound, "nothing");
    let bad = AddChunksRequest { chunks: vec![Chunk::default()], ..Default::default() };
    assert_refused(standby.admin().add_chunks(bad).await, Code::InvalidArgument, "chunks[0].id");
    assert_refused(standby.join("", &[]).await.ending().await, Code::InvalidArgument, "worker_id");

    let hot = BatchLocateRequest { chunk_ids: vec!["chunk-7".into(); 1000], ..Default::default() };
    eventually(async || {
        standby.router().batch_locate(hot.clone()).await.unwrap();
        (standby.replicas("chunk-7").await.unwrap().len() > 2).then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_new_leader_fills_its_gaps_from_the_table_that_it_had() {
    let etcd = Etcd::start(&[]).await;
    let [first, second] = pair(&etcd, PATIENCE).await;
    first.add(&names(1)).await;
    let mut worker = second.join("w", &names(1)).await;
    first.settle(1).await;
    eventually(async || (second.replicas("chunk-0").await.unwrap().len() == 1).then_some(())).await;

    first.stop.cancel();
    first.running.await.unwrap().unwrap();
    assert_eq!(worker.ending().await.unwrap_err().code(), Code::Unavailable);
    assert!(second.until(|_| true).await.warming_up);
    assert_eq!(second.replicas("chunk-0").await.unwrap(), ["w".to_owned()].into());

    let returning = second.open().await;
    returning.say(Said::Hello(hello("w"))).await;
    let first_page = Inventory { chunks: chunks(&names(2)), ..Inventory::default() };
    returning.say(Said::Inventory(first_page)).await;
    second.until(|status| status.orphan_chunks == 1).await;
    assert_eq!(second.replicas("chunk-0").await.unwrap(), ["w".to_owned()].into());

    let other = Chunk { size_bytes: Some(12_345), ..chunks(&names(1)).remove(0) };
    let replace = AddChunksRequest { chunks: vec![other], replace: true };
    assert_eq!(second.admin().add_chunks(replace).await.unwrap().into_inner().replaced, 1);
    assert_refused(second.replicas("chunk-0").await, Code::Unavailable, "cannot tell");
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_node_that_is_cut_off_gives_its_last_table_only_to_a_router_with_none() {
    let etcd = Etcd::start(&[]).await;
    let [leader, _standby] = pair(&etcd, PATIENCE).await;
    leader.add(&names(1)).await;
    drop(etcd);
    eventually(async || matches!(leader.node.role(), Role::Adrift(_)).then_some(())).await;

    assert!(leader.replicas("chunk-0").await.is_ok());
    assert_refused(leader.replicas("nothing").await, Code::Unavailable, "try again");
    let watch = async |current_only| {
        leader
            .router()
            .watch_routes(WatchRoutesRequest { current_only, ..Default::default() })
            .await
    };
    assert_refused(watch(true).await, Code::Unavailable, "etcd");
    let mut updates = watch(false).await.unwrap().into_inner();
    assert_eq!(updates.message().await.unwrap().unwrap().routes.len(), 1);
    assert_refused(updates.message().await, Code::Unavailable, "cut off");
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_reservation_outlasts_its_leader() {
    let etcd = Etcd::start(&[]).await;
    let [first, second] = pair_with(&etcd, PATIENCE, reservations::on_demand).await;
    let _fleet = first.fleet(1).await;
    first.settle(1).await;
    let mut job = second.job().await;
    let bids = job.bids(&names(3)).await;
    job.confirm(&bids[..2]).await;
    second.until_reserved(2, 2).await;

    first.stop.cancel();
    first.running.await.unwrap().unwrap();
    assert_eq!(job.ask(ReserveRequest::default()).await.unwrap_err().code(), Code::Unavailable);
    second.until(|status| status.warming_up).await;
    second.until_reserved(2, 0).await;
    let _worker = second.join("w0", &names(1)).await.obey();
    second.until_reserved(2, 2).await;
    assert_eq!(second.job().await.confirm(&bids[2..]).await, bids[2..]);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_standby_that_cannot_reach_the_leader_sends_its_watchers_elsewhere() {
    let etcd = Etcd::start(&[]).await;
    let deaf = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut election = etcd.election(&deaf.local_addr().unwrap().to_string(), PATIENCE);
    election.stand().await.unwrap();
    let standby = Rig::start(|settings| {
        settings.etcd.endpoints = vec![etcd.url.clone()];
        settings.etcd.prefix = "/test".into();
    });
    standby.node.became_ready.cancelled().await;
    let updates = standby.router().watch_routes(WatchRoutesRequest::default()).await;
    let mut updates = updates.unwrap().into_inner();
    assert_eq!(eventually(async || updates.message().await.err()).await.code(), Code::Unavailable);
    assert_refused(standby.replicas("any").await, Code::Unavailable, "try again");
}
