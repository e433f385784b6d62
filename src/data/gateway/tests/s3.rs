//! The S3 endpoint's choice between a copy and the source. Real clients test the protocol.

use super::*;

#[tokio::test]
async fn a_copy_is_served_with_the_sources_validators() {
    let rig = Setup::new([Well], 1).pinned(VERSION).source(bucket(&[("a", CONTENT)])).start().await;
    let (got, headers) =
        rig.request("/bucket/a", &[("range", "bytes=2-3"), ("if-match", VERSION)]).await;
    assert_eq!(got, reply(206, "23"));
    assert_eq!([&headers["etag"], &headers["last-modified"]], ["\"0\"", MODIFIED]);
    assert_eq!(rig.get_s3("a", &[("if-none-match", "\"0\"")]).await.0, 304);
    assert!(rig.get_s3("a", &[("range", "bytes=20-")]).await.1.unwrap().contains("InvalidRange"));
}

#[tokio::test]
async fn what_no_worker_serves_comes_from_the_source() {
    let keys = ["a", "unlisted", "folder/new", "lake/cold"];
    for (acts, has_no_table) in
        [(LacksFiles, false), (Fails, false), (FindsNoObject, false), (Well, true)]
    {
        let source = bucket(&keys.map(|key| (key, CONTENT)));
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
        let bucket = Bucket::with(&[("a", CONTENT)]);
        let rig = Setup::new([Well], 1).pinned(VERSION).source(bucket.source()).start().await;
        assert_eq!(rig.get_s3("a", &[]).await, reply(200, TEXT));
        bucket.write("a", OTHER_CONTENT);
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
async fn the_gateway_confirms_what_no_worker_vouches_for() {
    let (bucket, workers) = (Bucket::with(&[("a", CONTENT)]), [Well]);
    let setup = Setup { always_confirm: true, ..Setup::new(workers, 1) };
    let rig = setup.pinned(VERSION).source(bucket.source()).start().await;
    for _ in 0..2 {
        assert_eq!((rig.get_s3("a", &[]).await, bucket.take_cost()), (reply(200, TEXT), (1, 0)));
    }
    bucket.write("a", "new");
    assert_eq!(rig.get_s3("a", &[]).await, reply(200, "new"));
    bucket.state().refusal = Some((500, "InternalError"));
    assert_eq!(rig.get_s3("a", &[]).await.0, 503);
    assert_eq!(rig.get("a").await, reply(200, TEXT));
}

#[tokio::test]
async fn the_sources_refusal_keeps_its_status_and_its_code() {
    let bucket = Bucket::with(&[("a", CONTENT)]);
    let rig = Setup::new([Lacks], 1).source(bucket.source()).start().await;
    for (status, code) in [(403, "InvalidObjectState"), (404, "NoSuchBucket"), (400, "NewCode")] {
        bucket.state().refusal = Some((status, code));
        for path in ["/bucket/a", "/bucket/a?tagging", "/bucket/a//b", "/bucket?list-type=2"] {
            let (got, text) = rig.request(path, &[]).await.0;
            assert!(got == status && text.unwrap().contains(code), "{path}: {code}");
            assert_eq!(bucket.take_cost().0, 1);
        }
    }
}

#[tokio::test]
async fn a_copy_of_no_known_version_never_borrows_the_sources_etag() {
    for worker in [Well.with_digest_alone(), Well.passing_on("")] {
        let rig = Setup::new([worker.outdated()], 1).source(bucket(&[("a", CONTENT)]));
        assert_eq!(rig.start().await.get_s3("a", &[]).await, reply(200, TEXT));
    }
}

#[tokio::test]
async fn a_gateway_with_no_source_passes_an_unconfirmed_answer_on_and_names_its_worker() {
    let rig = Setup { always_confirm: true, ..Setup::new([ReadsThrough], 0) }.start().await;
    assert_eq!(rig.get("lake/a").await, reply(200, TEXT));
    rig.reported(|state| state.unconfirmed.clone(), vec!["w0".to_owned()]).await;
}
