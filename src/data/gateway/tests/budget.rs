//! What a read may spend, what it counts as, and whom it blames.

use super::*;

const LONG: Duration = Duration::from_secs(60);

#[tokio::test]
async fn a_throttling_source_is_asked_through_two_workers_at_most() {
    for workers in [1, 6] {
        let setup = Setup { retry_for: LONG, ..Setup::new(vec![IsThrottled; workers], 0) };
        let rig = setup.start().await;
        let ((status, reason), headers) = rig.request("/chunks/lake/a", &[]).await;
        assert_eq!((status, rig.asked().iter().sum()), (503, 2));
        assert!(reason.unwrap().contains("slow down") && headers.contains_key("retry-after"));
    }
}

#[tokio::test]
async fn the_gateways_own_source_is_asked_once_however_many_rounds_there_are() {
    let files = Files::new(&[("other", b"")]);
    let setup = Setup { retry_for: Duration::from_secs(1), ..Setup::new([Lacks], 1) };
    let rig = setup.source(files.source()).start().await;
    assert_eq!(rig.get("a").await.0, 503);
    let metrics = rig.request("/metrics", &[]).await.0.1.unwrap();
    assert!(metrics.contains("source_reads_total 1\n"), "{metrics}");
    assert!(rig.asked()[0] > 1);
}

#[tokio::test]
async fn a_slow_response_is_never_cut_and_a_slow_source_costs_no_second_download() {
    let cases = [(Trickles, "a"), (ReadsThroughSlowly, "lake/a")].map(async |(acts, path)| {
        let rig = Setup::new([acts; 2], 2).start().await;
        assert_eq!(rig.get(path).await, reply(200, TEXT), "{acts:?}");
        assert_eq!(rig.asked().iter().sum::<usize>(), 1);
    });
    join_all(cases).await;
}

#[tokio::test]
async fn the_budget_starts_again_on_progress() {
    for (worker, path) in [(DiesMidway.into(), "a"), (DiesMidway.passing_on(VERSION), "lake/a")] {
        let rig = Setup::new([worker], 1).start().await;
        assert_eq!(rig.get(path).await, reply(200, TEXT), "{path}");
        assert_eq!(rig.asked(), [CONTENT.len().div_ceil(3)]);
    }
}

#[tokio::test]
async fn only_a_read_that_is_served_is_an_access() {
    let rig = Setup::new([Well], 1).start().await;
    for (header, status) in [
        (("range", "bytes=99-"), 416),
        (("if-match", "\"other\""), 412),
        (("if-none-match", "*"), 304),
        (("range", "bytes=1-"), 206),
    ] {
        assert_eq!(rig.get_with("a", &[header]).await.0, status);
    }
    assert_eq!(rig.get("lake/a").await.0, 200);
    rig.reported(|state| state.accesses, 2).await;

    for (acts, path, status) in [
        (FindsNoObject, "lake/a", 404),
        (IsThrottled, "lake/a", 503),
        (LacksFiles, "folder/a", 404),
    ] {
        let rig = Setup::new([acts], 1).start().await;
        assert_eq!(rig.get(path).await.0, status);
        rig.reported(|state| state.accesses, 0).await;
    }
}

#[tokio::test]
async fn a_readers_mistake_puts_no_worker_last() {
    let rig = Setup::new([Well, Well], 2).start().await;
    let long_path = format!("folder/{}", "/".repeat(15_000));
    for (path, header) in [
        ("a", ("range", "bytes=99-")),
        ("a", ("if-match", "\"other\"")),
        ("a", ("chunkherd-content-version", "other")),
        (&long_path, ("range", "")),
    ] {
        assert!((400..500).contains(&rig.get_with(path, &[header]).await.0), "{header:?}");
    }
    let metrics = rig.request("/metrics", &[]).await.0.1.unwrap();
    assert!(metrics.contains("retries_total 0\n"), "{metrics}");
}

#[tokio::test]
async fn a_sources_trouble_puts_no_worker_last() {
    let rig = Setup::new([IsThrottled, ReadsThrough], 0).start().await;
    for _ in 0..3 {
        assert_eq!(rig.get(&rig.object_of("w0")).await.0, 200);
    }
    assert_eq!(rig.asked(), [3, 3]);
}
