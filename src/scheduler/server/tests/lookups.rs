use std::sync::mpsc::channel;

use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use super::*;

fn batch(chunk_ids: Vec<String>) -> BatchLocateRequest {
    BatchLocateRequest { chunk_ids, ..BatchLocateRequest::default() }
}

fn accesses(counts: &[(&str, u64)]) -> ReportAccessesRequest {
    let counts = counts.iter().map(|&(id, count)| (id.to_owned(), count));
    let mut request = ReportAccessesRequest::default();
    request.counts.extend(counts);
    request
}

#[tokio::test]
async fn a_batch_answers_each_id_in_order() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(3).await;
    rig.add(&names(2)).await;
    rig.settle(3).await;
    let ids = ["chunk-0", "nothing", "chunk-1"].map(String::from);
    let locations =
        rig.router().batch_locate(batch(ids.into())).await.unwrap().into_inner().locations;
    let shapes: Vec<_> =
        locations.iter().map(|at| (at.found, at.replicas.len(), at.fallbacks.len())).collect();
    assert_eq!(shapes, [(true, 2, 1), (false, 0, 0), (true, 2, 1)]);
}

#[tokio::test]
async fn bad_lookups_and_reports_name_their_field() {
    let rig = Rig::start(|settings| settings.limits.max_message_size = bytesize::ByteSize::kib(16));
    let _fleet = rig.fleet(2).await;
    rig.add(&names(1)).await;
    let (mut router, invalid) = (rig.router(), Code::InvalidArgument);
    for id in ["", "a\0b", &"x".repeat(1025)] {
        assert_refused(rig.replicas(id).await, invalid, "chunk_id");
        assert_refused(
            router.batch_locate(batch(vec!["a".into(), id.into()])).await,
            invalid,
            "chunk_ids[1]",
        );
        assert_refused(router.report_accesses(accesses(&[(id, 1)])).await, invalid, "counts");
    }
    assert_refused(router.batch_locate(batch(names(1001))).await, invalid, "chunk_ids");
    assert_refused(
        router.report_accesses(accesses(&[("chunk-0", u64::MAX)])).await,
        invalid,
        "counts",
    );
    let huge = router.batch_locate(batch(vec!["chunk-0".into(); 1000])).await;
    assert_refused(huge, Code::ResourceExhausted, "max_fallbacks");
    let partly_known = router.report_accesses(accesses(&[("chunk-0", 1), ("nothing", 1)])).await;
    assert_eq!(partly_known.unwrap().get_ref().unknown_chunks, 1);
}

#[tokio::test]
async fn a_senseless_cost_or_outcome_is_refused() {
    let rig = Rig::start(|_| {});
    rig.add(&names(1)).await;
    let (mut router, invalid) = (rig.router(), Code::InvalidArgument);
    for bad in [-1.0, f64::NAN, f64::INFINITY] {
        let one = LocateRequest { chunk_id: "a".into(), cost: Some(bad), ..Default::default() };
        assert_refused(router.locate(one).await, invalid, "cost");
        let many = BatchLocateRequest { costs: vec![1.0, bad], ..batch(names(2)) };
        assert_refused(router.batch_locate(many).await, invalid, "costs");
        let mut report = accesses(&[("a", 1)]);
        report.outcomes.push(WorkerOutcome { seconds: bad, ..WorkerOutcome::default() });
        assert_refused(
            router.report_accesses(report.clone()).await,
            invalid,
            "outcomes[0].seconds",
        );
        report.costs.insert("a".into(), bad);
        assert_refused(router.report_accesses(report).await, invalid, "costs");
    }
    let too_few = BatchLocateRequest { costs: vec![1.0], ..batch(names(2)) };
    assert_refused(router.batch_locate(too_few).await, invalid, "costs");
}

#[tokio::test]
async fn a_surge_gets_more_copies_without_an_epoch() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(6).await;
    rig.add(&names(200)).await;
    let epoch = rig.settle(6).await.epoch;
    eventually(async || {
        rig.router().report_accesses(accesses(&[("chunk-7", 1000)])).await.unwrap();
        (rig.replicas("chunk-7").await.unwrap().len() > 2).then_some(())
    })
    .await;
    assert_eq!(rig.settle(6).await.epoch, epoch);
}

#[tokio::test]
async fn after_a_restart_a_chunk_is_unavailable_until_an_inventory_lists_it() {
    let rig = Rig::start(|_| {});
    let fleet = rig.fleet(2).await;
    rig.add(&names(1)).await;
    rig.settle(2).await;
    drop(fleet);
    let rig = rig.restart().await;
    assert_refused(rig.replicas("chunk-0").await, Code::Unavailable, "try again");
    assert_refused(rig.replicas("nothing").await, Code::NotFound, "nothing");
    assert!(rig.router().batch_locate(batch(names(1))).await.unwrap().get_ref().locations[0].retry);

    let _back = rig.join("w1", &names(1)).await;
    rig.until(|status| status.connected_workers == 1).await;
    assert_eq!(rig.replicas("chunk-0").await.unwrap(), ["w1".to_owned()].into());
}

#[tokio::test]
async fn lookups_health_and_heartbeats_go_on_while_the_driver_is_busy() {
    let rig = Rig::start(|settings| settings.membership.heartbeat_timeout = Duration::from_secs(3));
    rig.add(&names(1)).await;
    let mut worker = rig.join("w0", &names(1)).await;
    rig.settle(1).await;

    let (release, released) = channel::<()>();
    let (busy, is_busy) = tokio::sync::oneshot::channel();
    let leader = rig.node.leader().await.unwrap();
    let blocking =
        async move { leader.driver.ask(move |_, _| (busy.send(()), released.recv())).await };
    let blocking = tokio::spawn(blocking);
    is_busy.await.unwrap();
    // For longer than the timeout.
    for _ in 0..5 {
        worker.say(Said::Report(Report::default())).await;
        assert!(worker.hear().await.unwrap().is_some());
        assert_eq!(rig.replicas("chunk-0").await.unwrap().len(), 1);
    }
    rig.router().report_accesses(accesses(&[("chunk-0", 1)])).await.unwrap();
    let health = HealthClient::new(rig.connection()).check(HealthCheckRequest::default()).await;
    assert_eq!(health.unwrap().get_ref().status(), ServingStatus::Serving);
    assert!(!blocking.is_finished());
    drop(release);
    assert_eq!(rig.until(|_| true).await.connected_workers, 1);
}

#[tokio::test]
async fn a_main_loop_that_panics_stops_the_server() {
    let rig = Rig::start(|_| {});
    rig.until(|_| true).await;
    let leader = rig.node.leader().await.unwrap();
    assert!(leader.driver.ask::<()>(|_, _| panic!("on purpose")).await.is_err());
    assert!(matches!(rig.running.await.unwrap(), Err(ServeError::Crashed)));
}
