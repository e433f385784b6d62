//! A copy is tied to its content: by its digest, or else by the source's version.

use super::*;
use crate::source::folder_version;

fn sha256(content: &str) -> String {
    hex::encode(Sha256::digest(content))
}

#[tokio::test(start_paused = true)]
async fn a_fetch_is_pinned_and_its_version_and_digest_outlast_a_restart() {
    let bucket = Bucket::default();
    let version = bucket.write("a", "old");
    let rig = Rig::new(bucket.source());
    let content = Chunk { sha256: sha256("old"), ..pinned("a", &version) };
    assert_eq!(rig.fetch_as(pinned("a", &version)).await, Ok(content.clone()));
    assert_eq!(bucket.take_cost(), (1, 3));
    let before = rig.get("a", &[]).await.headers().clone();

    let rig = rig.restart(bucket.source()).await;
    assert_eq!(rig.store.inventory().await.unwrap(), std::slice::from_ref(&content));
    let after = rig.get("a", &[]).await;
    assert_eq!(after.headers(), &before);
    assert_eq!(after.headers()[reads::VERSION], version);
    assert!(after.headers().contains_key(header::LAST_MODIFIED));
    rig.store.release("a").await.unwrap();
    assert_eq!(rig.store.spares().await.unwrap(), [content]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_fetch_says_whose_fault_it_is() {
    let bucket = Bucket::default();
    let old = bucket.write("a", "old");
    bucket.write("a", "new");
    let rig = Rig::new(bucket.source());
    let sized = |size| Chunk { size_bytes: Some(size), ..pinned("a", "") };
    for (chunk, cause) in [
        (pinned("a", &old), FailureCause::Changed),
        (Chunk { sha256: sha256("old"), ..pinned("a", &old) }, FailureCause::Changed),
        (sized(4), FailureCause::Changed),
        (pinned("b", ""), FailureCause::Missing),
        (sized(1 << 50), FailureCause::Unspecified),
    ] {
        assert_eq!(rig.fetch_as(chunk).await, Err(cause));
    }
    bucket.state().refusal = Some(THROTTLED);
    assert_eq!(rig.fetch_as(sized(3)).await, Err(FailureCause::Source));
    assert!(rig.data_files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_digest_decides_when_the_same_bytes_have_another_version() {
    let bucket = Bucket::default();
    let first = bucket.write("a", "old");
    bucket.write("a", "old");
    let rig = Rig::new(bucket.source());
    for version in [first.as_str(), "later"] {
        let chunk = Chunk { sha256: sha256("old"), ..pinned("a", version) };
        assert_eq!(rig.fetch_as(chunk.clone()).await, Ok(chunk));
        assert_eq!(rig.get("a", &[(reads::VERSION, version)]).await.status(), StatusCode::OK);
        rig.store.release("a").await.unwrap();
    }
    assert_eq!(rig.downloaded(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_spare_is_promoted_only_if_it_is_proven_to_be_the_chunk() {
    for (names_version, names_digest, expected) in
        [(true, false, "new"), (false, true, "new"), (false, false, "old")]
    {
        let bucket = Bucket::default();
        bucket.write("lake/a", "old");
        let rig = Rig::new(bucket.source());
        rig.fetch("lake/a", 3).await.unwrap();
        rig.store.release("lake/a").await.unwrap();
        let version = bucket.write("lake/a", "new");
        let chunk = pinned("lake/a", if names_version { &version } else { "" });
        let digest = if names_digest { sha256("new") } else { String::new() };
        let fetched = rig.fetch_as(Chunk { sha256: digest, ..chunk }).await.unwrap();
        assert_eq!(fetched.sha256, sha256(expected));
        assert_eq!(rig.read("lake/a").await.unwrap(), expected.as_bytes());
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_without_a_version_never_borrows_the_sources() {
    for content in ["old", "new"] {
        let bucket = Bucket::with(&[("lake/a", b"old")]);
        bucket.state().has_weak_etags = true;
        let rig = Rig::new(bucket.source());
        rig.fetch("lake/a", 3).await.unwrap();
        bucket.state().has_weak_etags = false;
        let version = bucket.write("lake/a", content);
        let response = rig.get("lake/a", &[(reads::VERSION, &version)]).await;
        assert_eq!(body(response).await.unwrap(), content.as_bytes());
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_other_content_is_not_served_even_if_its_replacement_fails() {
    let bucket = Bucket::default();
    let version = bucket.write("a", "old");
    let rig = Rig::new(bucket.source());
    rig.fetch_as(pinned("a", &version)).await.unwrap();
    assert_eq!(rig.fetch_as(pinned("a", "other")).await, Err(FailureCause::Changed));
    assert_eq!(rig.read("a").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_folder_is_pinned_to_the_versions_of_all_its_files() {
    let bucket = Bucket::default();
    bucket.write("t/a", "1");
    let of_file = bucket.write("t/b", "22");
    let version =
        folder_version(&bucket.source().files_of("t/").await.unwrap()).unwrap().to_string();
    let rig = Rig::new(bucket.source());
    assert_eq!(rig.fetch_as(pinned("t/", "")).await.unwrap().version, version);
    assert_eq!(rig.get("t/", &[]).await.headers()[reads::VERSION], version);
    assert_eq!(rig.get("t/b", &[]).await.headers()[reads::VERSION], of_file);

    rig.store.remove("t/").await.unwrap();
    bucket.write("t/b", "33");
    assert_eq!(rig.fetch_as(pinned("t/", &version)).await, Err(FailureCause::Changed));
}

#[tokio::test(start_paused = true)]
async fn a_measurement_is_of_the_source_and_discards_a_spare_that_is_out_of_date() {
    let bucket = Bucket::default();
    let rig = Rig::new(bucket.source());
    for content in ["old", "new"] {
        let version = bucket.write("lake/a", content);
        let measured = rig.store.measure("lake/a").await.unwrap();
        assert_eq!(measured, pinned("", &version));
        assert_eq!(rig.read_and_keep("lake/a").await.unwrap(), content.as_bytes());
        rig.store.measure("lake/a").await.unwrap();
        assert_eq!(rig.spares().await, ["lake/a"]);
    }
    bucket.delete("lake/a");
    let error = rig.store.measure("lake/a").await.unwrap_err();
    assert_eq!(StoreFailure::cause_of(&error), FailureCause::Missing);
    assert!(rig.spares().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_read_of_another_version_is_never_answered_from_the_copy() {
    let bucket = Bucket::default();
    let old = bucket.write("lake/a", "old");
    let rig = Rig::new(bucket.source());
    rig.fetch_as(pinned("lake/a", &old)).await.unwrap();
    let new = bucket.write("lake/a", "new");
    let probe = [(reads::VERSION, new.as_str()), (header::CACHE_CONTROL, "only-if-cached")];
    assert_eq!(rig.get("lake/a", &probe).await.status(), StatusCode::NOT_FOUND);
    assert_eq!(rig.get("lake/a", &[(reads::VERSION, "unheard-of")]).await.status(), 412);
    assert_eq!(body(rig.get("lake/a", &probe[..1]).await).await.unwrap(), b"new");
}

#[tokio::test(start_paused = true)]
async fn readers_of_two_versions_do_not_share_a_download() {
    let bucket = Bucket::default();
    bucket.write("lake/a", "old");
    bucket.state().pace = Some((1, SECOND));
    let rig = Rig::new(bucket.source());
    let first = rig.get("lake/a", &[]).await;
    let new = bucket.write("lake/a", "new");
    let second = rig.get("lake/a", &[(reads::VERSION, &new)]).await;
    assert_eq!([body(first).await.unwrap(), body(second).await.unwrap()], [b"old", b"new"]);
}

#[tokio::test(start_paused = true)]
async fn an_on_demand_object_has_the_same_validators_before_and_after_it_is_kept() {
    let bucket = Bucket::default();
    bucket.write("lake/a", "abc");
    let rig = Rig::new(bucket.source());
    let head = rig.send(Request::builder().method("HEAD"), "lake/a").await;
    let through = rig.get("lake/a", &[]).await;
    settle().await;
    let kept = rig.get("lake/a", &[]).await;
    for name in [header::ETAG, header::LAST_MODIFIED, reads::VERSION] {
        assert_eq!(
            [&head.headers()[&name], &through.headers()[&name]],
            [&kept.headers()[&name]; 2]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn conditions_are_honoured_and_a_read_that_they_stop_caches_nothing() {
    let bucket = Bucket::default();
    let rig = Rig::new(bucket.source());
    bucket.write("a", "abc");
    rig.fetch("a", 3).await.unwrap();
    bucket.write("lake/a", "abc");
    for id in ["a", "lake/a"] {
        let head = rig.send(Request::builder().method("HEAD"), id).await;
        let text = |name| head.headers()[name].to_str().unwrap();
        for (name, value, status) in [
            (header::IF_MATCH, "\"other\"", 412),
            (header::IF_NONE_MATCH, text(header::ETAG), 304),
            (header::IF_MODIFIED_SINCE, text(header::LAST_MODIFIED), 304),
            (header::IF_UNMODIFIED_SINCE, "Sat, 05 Nov 1994 00:00:00 GMT", 412),
            (header::RANGE, "bytes=3-", 416),
        ] {
            assert_eq!(rig.get(id, &[(name, value)]).await.status(), status, "{id}, {value}");
            settle().await;
        }
        assert_eq!((rig.spares().await.len(), rig.downloaded()), (0, 3));
        let matching = rig.get(id, &[(header::IF_MATCH, text(header::ETAG))]).await;
        assert_eq!(body(matching).await.unwrap(), b"abc");
    }
}

#[tokio::test(start_paused = true)]
async fn one_readers_mistake_does_not_fail_those_who_share_its_download() {
    for mistake in [(reads::VERSION, "other"), (header::RANGE, "bytes=9-")] {
        let bucket = Bucket::default();
        bucket.write("lake/a", "abc");
        bucket.state().delay = SECOND;
        let (rig, mistake) = (Rig::new(bucket.source()), [mistake]);
        let (refused, served) = tokio::join!(rig.get("lake/a", &mistake), rig.read("lake/a"));
        assert!(refused.status().is_client_error());
        assert_eq!(served.unwrap(), b"abc");
    }
}

#[tokio::test(start_paused = true)]
async fn a_discard_or_a_purge_defeats_a_read_through_in_flight() {
    for how in ["discard", "purge"] {
        let bucket = Bucket::default();
        bucket.write("lake/a", large());
        bucket.state().pace = Some((100_000, SECOND));
        let rig = Rig::new(bucket.source());
        let begun = rig.get("lake/a", &[]).await;
        match how {
            "discard" => rig.store.discard("lake/a").await.unwrap(),
            _ => rig.store.discard_matching(|_| true).await.unwrap(),
        }
        bucket.delete("lake/a");
        assert_eq!(rig.get("lake/a", &[]).await.status(), StatusCode::NOT_FOUND, "{how}");
        // Its reader is still there when the download ends.
        sleep(DAY).await;
        assert!(body(begun).await.unwrap() == large());
        assert!(rig.data_files().is_empty(), "{how}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_purge_takes_the_spares_that_it_names_and_no_other_copy() {
    let files = Files::new(&[("lake/spare", b"1"), ("lake/planned", b"2"), ("spare", b"3")]);
    let rig = Rig::new(files.source());
    rig.read_and_keep("lake/spare").await.unwrap();
    rig.fetch("lake/planned", 1).await.unwrap();
    rig.fetch("spare", 1).await.unwrap();
    rig.store.release("spare").await.unwrap();
    rig.store.discard_matching(|id| id.starts_with("lake/")).await.unwrap();
    let rig = rig.restart(files.source()).await;
    assert_eq!([rig.held().await, rig.spares().await], [["lake/planned"], ["spare"]]);
}

#[tokio::test(start_paused = true)]
async fn a_directory_serves_one_source_under_one_identity() {
    let bucket = Bucket::with(&[("one/a", b"abc")]);
    let rig = Rig::new(bucket.source_under("one"));
    rig.fetch("a", 3).await.unwrap();
    let identity = rig.disk().identity().to_owned();
    for (expected, status) in [(&*identity, 200), ("another's", 421)] {
        assert_eq!(rig.get("a", &[(reads::IDENTITY, expected)]).await.status(), status);
    }
    settle().await;
    drop(rig.store);
    let open = |prefix, other_source| {
        let (source, lost) = (bucket.source_under(prefix), mpsc::unbounded_channel().0);
        let disk = Disk::open(rig.dir.path(), (&source, other_source), lost)?;
        io::Result::Ok((disk.usage().planned.copies, disk.identity() == identity))
    };
    assert_eq!(open("one/", OtherSource::Refuse).unwrap(), (1, true));
    let refusal = open("two", OtherSource::Refuse).unwrap_err().to_string();
    assert!(["bucket/one", "bucket/two", "--other-source"].iter().all(|it| refusal.contains(it)));
    assert_eq!(open("two", OtherSource::Keep).unwrap(), (1, true));
    assert_eq!(open("three", OtherSource::Wipe).unwrap(), (0, false));
}
