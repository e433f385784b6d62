//! The S3 endpoint's choice between a copy and the source. Real clients test the protocol.

use super::*;

#[tokio::test]
async fn a_copy_is_served_with_the_sources_validators_and_the_source_is_not_asked() {
    let rig = Setup::new([Well], 1).pinned(VERSION).source(bucket(&[]).await).start().await;
    let (got, headers) =
        rig.request("/bucket/a", &[("range", "bytes=2-3"), ("if-match", VERSION)]).await;
    assert_eq!(got, reply(206, "23"));
    assert_eq!([&headers["etag"], &headers["last-modified"]], ["\"0\"", worker::MODIFIED]);
    assert_eq!(rig.get_s3("a", &[("if-none-match", "\"0\"")]).await.0, 304);
    assert!(rig.get_s3("a", &[("range", "bytes=20-")]).await.1.unwrap().contains("InvalidRange"));
}

#[tokio::test]
async fn what_no_worker_serves_comes_from_the_source() {
    let keys = ["a", "unlisted", "folder/new", "lake/cold"];
    for (acts, has_no_table) in
        [(LacksFiles, false), (Fails, false), (FindsNoObject, false), (Well, true)]
    {
        let source = bucket(&keys.map(|key| (key, CONTENT))).await;
        let rig = Setup { has_no_table, ..Setup::new([acts], 1).source(source) }.start().await;
        for key in keys {
            assert_eq!(rig.get_s3(key, &[]).await, reply(200, TEXT), "{key}, {acts:?}");
        }
        for key in ["missing", "lake/missing", "folder/"] {
            let (status, body) = rig.get_s3(key, &[]).await;
            assert!(status == 404 && body.unwrap().contains("NoSuchKey"), "{key}, {acts:?}");
        }
    }
}

#[tokio::test]
async fn a_copy_is_not_served_once_a_listing_or_a_client_has_shown_it_stale() {
    let new = reply(200, str::from_utf8(OTHER_CONTENT).unwrap());
    for by_listing in [true, false] {
        let source = bucket(&[("a", CONTENT), ("a", OTHER_CONTENT)]).await;
        let rig = Setup::new([Well], 1).pinned(VERSION).source(source).start().await;
        assert_eq!(rig.get_s3("a", &[]).await, reply(200, TEXT));
        if by_listing {
            let listing = rig.request("/bucket?list-type=2", &[]).await.0.1.unwrap();
            assert!(listing.contains("<Key>a</Key>"), "{listing}");
        } else {
            assert_eq!(rig.get_s3("a", &[("if-match", "\"1\"")]).await, new);
        }
        assert_eq!(rig.get_s3("a", &[]).await, new);
        assert_eq!(rig.get_s3("a", &[("if-match", "\"0\"")]).await.0, 412);
    }
}

#[tokio::test]
async fn a_released_workers_copy_takes_its_validators_from_the_source_once() {
    let source = bucket(&[("other", b""), ("a", CONTENT)]).await;
    let rig = Setup::new([Well.released()], 1).source(source).start().await;
    for _ in 0..2 {
        let (got, headers) = rig.request("/bucket/a", &[]).await;
        assert_eq!((got, &headers["etag"]), (reply(200, TEXT), &"\"1\"".parse().unwrap()));
    }
    let metrics = rig.request("/metrics", &[]).await.0.1.unwrap();
    assert!(metrics.contains("gateway_source_bytes_total 0\n"), "{metrics}");
}
