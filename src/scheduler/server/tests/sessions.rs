use super::*;

fn inventory(ids: &[String], last: bool) -> Said {
    Said::Inventory(Inventory { chunks: chunks(ids), last, ..Inventory::default() })
}

#[tokio::test]
async fn a_worker_that_breaks_the_contract_is_told_how() {
    let rig = Rig::start(|_| {});
    let greeting = || Said::Hello(hello("w"));
    let busy = |utilization| Said::Report(Report { utilization, ..Report::default() });
    let sums = || Said::InventorySums(InventorySums { sums: vec![0], proof: 0 });
    for (script, naming) in [
        (vec![inventory(&[], true)], "hello"),
        (vec![Said::Hello(hello(""))], "worker_id"),
        (vec![Said::Hello(Hello { weight: Some(f64::NAN), ..hello("w") })], "weight"),
        (vec![greeting(), greeting()], "ello"),
        (vec![greeting(), inventory(&[String::new()], true)], "chunks[0].id"),
        (vec![greeting(), inventory(&[String::new()], false)], "chunks[0].id"),
        (vec![greeting(), inventory(&[], false), sums()], "before any page"),
        (vec![greeting(), inventory(&[], true), inventory(&[], true)], "nventory"),
        (vec![greeting(), inventory(&[], true), busy(Some(f64::NAN))], "utilization"),
    ] {
        let mut worker = rig.open().await;
        for message in script {
            worker.say(message).await;
        }
        assert_refused(worker.ending().await, Code::InvalidArgument, naming);
        rig.until(|status| status.connected_workers == 0).await;
    }
}

#[tokio::test]
async fn a_worker_that_hangs_up_after_a_page_has_it_taken_or_refused() {
    let rig = Rig::start(|_| {});
    let _registered = rig.join("w", &[]).await;
    rig.settle(1).await;
    let list_and_hang_up = async |id: &str| {
        let mut worker = rig.open().await;
        worker.say(Said::Hello(hello("w"))).await;
        worker.say(inventory(&[id.to_owned()], false)).await;
        worker.requests = mpsc::channel(1).0;
        worker.ending().await
    };
    assert_refused(list_and_hang_up("").await, Code::InvalidArgument, "chunks[0].id");
    list_and_hang_up("stray").await.unwrap();
    assert_eq!(rig.until(|_| true).await.orphan_chunks, 1);
}

#[tokio::test]
async fn silence_ends_a_stream_before_hello_and_after() {
    let rig = Rig::start(|settings| {
        settings.limits.hello_timeout = Duration::from_secs(2);
        settings.membership.heartbeat_timeout = Duration::from_secs(2);
    });
    rig.add(&names(1)).await;
    let (mut mute, mut worker) = (rig.open().await, rig.join("w", &names(1)).await);
    let Ok(Some(Told::Welcome(welcome))) = worker.hear().await else { panic!("no Welcome") };
    assert_eq!(welcome.heartbeat_interval, (Duration::from_secs(2) / 3).try_into().ok());
    assert_refused(worker.ending().await, Code::DeadlineExceeded, "heartbeat_timeout");
    assert_refused(mute.ending().await, Code::DeadlineExceeded, "hello_timeout");
    rig.until(|status| status.connected_workers == 0).await;
    assert!(rig.replicas("chunk-0").await.unwrap().is_empty());
}

#[tokio::test]
async fn a_leaver_that_hangs_up_is_not_told_that_it_was_released() {
    let rig = Rig::start(|settings| settings.delivery.drop_delay = Duration::from_hours(1));
    rig.add(&names(1)).await;
    let _other = rig.join("other", &names(1)).await;
    let mut leaver = rig.join("leaver", &names(1)).await;
    rig.settle(2).await;
    leaver.say(Said::Leave(Leave { permanent: false })).await;
    leaver.requests = mpsc::channel(1).0;
    assert_refused(leaver.ending().await, Code::Cancelled, "released");
}

#[tokio::test]
async fn a_stop_ends_every_stream_as_unavailable() {
    let rig = Rig::start(|_| {});
    let mut worker = rig.join("w", &[]).await;
    let mut watcher =
        rig.router().watch_routes(WatchRoutesRequest::default()).await.unwrap().into_inner();
    rig.settle(1).await;
    rig.stop.cancel();
    assert_refused(worker.ending().await, Code::Unavailable, "stopped");
    let ending = eventually(async || watcher.message().await.err()).await;
    assert_eq!(ending.code(), Code::Unavailable);
    rig.running.await.unwrap().unwrap();
}

#[tokio::test]
async fn fault_12_a_long_inventory_holds_up_no_lookup_and_no_other_worker() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(2).await;
    let giant = rig.open().await;
    giant.say(Said::Hello(hello("giant"))).await;
    for (round, id) in names(40).chunks(1).enumerate() {
        let page: Vec<_> = (0..5000).map(|number| format!("held-{round}-{number}")).collect();
        giant.say(inventory(&page, false)).await;
        rig.add(id).await;
        eventually(async || (rig.replicas(&id[0]).await.unwrap().len() == 2).then_some(())).await;
    }
    giant.say(inventory(&[], true)).await;
    assert_eq!(rig.until(|status| status.connected_workers == 3).await.orphan_chunks, 200_000);
}

#[tokio::test]
async fn fault_26_a_second_stream_outlives_the_first() {
    let rig = Rig::start(|_| {});
    rig.add(&names(1)).await;
    let mut first = rig.join("w", &names(1)).await;
    rig.settle(1).await;
    let second = rig.join("w", &names(1)).await.obey();
    assert_refused(first.ending().await, Code::Aborted, "stream");
    first.say(Said::Report(Report { lost: names(1), ..Report::default() })).await;
    drop(first);

    rig.add(&names(2)).await;
    assert_eq!(rig.settle(1).await.replicas, 2);
    assert!(!second.is_finished());
}

#[tokio::test]
async fn fault_27_a_worker_that_stops_reading_is_cut_off_and_others_go_on() {
    let rig = Rig::start(|settings| {
        settings.membership.heartbeat_timeout = Duration::from_secs(4);
        settings.delivery.fetch_window = 100_000;
    });
    let _fleet = rig.fleet(1).await;
    let mut deaf = rig.join("deaf", &[]).await;
    let requests = deaf.requests.clone();
    let _heartbeats = AbortOnDropHandle::new(tokio::spawn(async move {
        let kind = Some(Said::Report(Report::default()));
        while requests.send(SubscribeRequest { kind: kind.clone() }).await.is_ok() {
            sleep(Duration::from_millis(100)).await;
        }
    }));
    rig.settle(2).await;
    // More than the transport's buffers take.
    let ids: Vec<_> = (0..10_000).map(|number| format!("{number:01000}")).collect();
    rig.add(&ids).await;
    rig.until(|status| status.connected_workers == 1 && status.replicas == 10_000).await;
    assert_refused(deaf.ending().await, Code::ResourceExhausted, "unread");
}
