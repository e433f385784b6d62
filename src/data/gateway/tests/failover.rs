//! The order of places.

use super::*;

#[tokio::test]
async fn a_failing_replica_costs_a_retry_and_not_an_error() {
    let cases = [Lacks, Fails, Hangs, HangsMidway, DiesMidway].map(async |bad| {
        for good in [Well, IgnoresRanges] {
            let rig = Setup::new([bad, good], 1).start().await;
            let got = rig.get_with("a", &[("range", "bytes=2-11")]).await;
            assert_eq!(got, reply(206, "23456789ab"), "{bad:?}, then {good:?}");
            assert_eq!(rig.asked(), [1, 1]);
        }
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_replica_that_fails_is_spared_most_of_the_next_reads() {
    let rig = Setup::new([Fails, Well], 2).start().await;
    for _ in 0..200 {
        assert_eq!(rig.get("a").await.0, 200);
    }
    assert!((1..=20).contains(&rig.asked()[0]), "{:?}", rig.asked());
}

#[tokio::test]
async fn the_source_is_the_last_resort_and_only_for_the_catalog() {
    let files = Files::new(&[("a", CONTENT), ("folder/b", b"xyz"), ("unlisted", b"no")]);
    let rig = Setup::new([Lacks], 1).source(files.source()).start().await;
    assert_eq!(rig.get_with("a", &[("range", "bytes=-2")]).await, reply(206, "ij"));
    assert_eq!(rig.get_with("a", &[("range", "bytes=20-")]).await, reply(416, ""));
    assert_eq!(rig.get("folder/b").await, reply(200, "xyz"));
    assert!(rig.get("folder/").await.1.unwrap().contains(r#""name":"b""#));
    for path in ["unlisted", "folder/missing", "folder/../unlisted"] {
        assert_eq!(rig.get(path).await.0, 404, "{path}");
    }
}

#[tokio::test]
async fn a_chunk_that_nothing_can_serve_is_unavailable_with_the_reason() {
    let (status, reason) = Setup::new([Fails, Lacks], 1).start().await.get("a").await;
    assert_eq!(status, 503);
    assert!(reason.unwrap().contains("answered 500"));
}

#[tokio::test]
async fn only_an_on_demand_object_is_read_through_and_by_a_worker_that_can() {
    let rig = Setup::new([Lacks, Lacks, ReadsThrough, Lacks], 0).start().await;
    for number in 0..10 {
        let got = rig.get_with(&format!("lake/{number}"), &[("range", "bytes=-2")]).await;
        assert_eq!(got, reply(206, "ij"));
    }
    for (path, status) in [("a", 503), ("lake/listed/file", 503), ("lake/other/", 404)] {
        assert_eq!(rig.get(path).await.0, status, "{path}");
    }
}

#[tokio::test]
async fn with_no_worker_to_read_it_through_the_source_has_the_last_word() {
    let files = Files::new(&[("lake/a", b"xyz")]);
    let rig = Setup::new([Lacks], 0).source(files.source()).start().await;
    assert_eq!(rig.get("lake/a").await, reply(200, "xyz"));
    assert_eq!(rig.get("lake/missing").await.0, 404);
}
