//! When a copy is confirmed, and what that costs.

use futures::future::join_all;

use super::*;

const MAX_AGE: Duration = Duration::from_secs(60);

fn revalidating(rig: Rig) -> Rig {
    let revalidate_after = MAX_AGE.try_into().ok();
    rig.with_settings(&RouteDataset { revalidate_after, ..RouteDataset::default() })
}

/// The default settings, but for a pattern.
fn confirming(rig: Rig) -> Rig {
    let write_once = vec!["*.parquet".into()];
    rig.with_settings(&RouteDataset { always_confirm: true, write_once, ..RouteDataset::default() })
}

#[tokio::test(start_paused = true)]
async fn a_read_by_key_costs_one_request_and_bytes_only_after_a_change() {
    let bucket = Bucket::default();
    let rig = confirming(Rig::new(bucket.source()));
    for content in ["old", "new"] {
        bucket.write("lake/a", content);
        for bytes in [3, 0, 0] {
            assert_eq!(rig.read_and_keep("lake/a").await.unwrap(), content.as_bytes());
            let (requests, sent) = bucket.take_cost();
            assert_eq!((requests, sent), (1 + usize::from(content == "new" && bytes > 0), bytes));
        }
    }
    bucket.state().refusal = Some(THROTTLED);
    assert_eq!(rig.get("lake/a", &[]).await.status(), StatusCode::BAD_GATEWAY);
    assert_eq!((rig.store.totals().confirmed_reads, rig.store.totals().changes), (6, 1));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_sent_before_a_reader_came_proves_nothing_for_it() {
    for is_cached in [false, true] {
        let bucket = Bucket::with(&[("lake/a", b"old")]);
        let rig = confirming(Rig::new(bucket.source()));
        if is_cached {
            rig.read_and_keep("lake/a").await.unwrap();
        }
        bucket.state().lag = 2 * SECOND;
        let late = async {
            sleep(SECOND).await;
            bucket.write("lake/a", "new");
            rig.read("lake/a").await
        };
        assert_eq!(tokio::join!(rig.read("lake/a"), late).1.unwrap(), b"new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_get_that_names_the_confirmed_version_costs_nothing_for_a_minute() {
    let bucket = Bucket::default();
    let named = [(header::IF_MATCH, &*format!("\"{}\"", bucket.write("lake/a", "old")))];
    let rig = confirming(Rig::new(bucket.source()));
    rig.read_and_keep("lake/a").await.unwrap();
    bucket.write("lake/a", "new");
    sleep(59 * SECOND).await;
    assert_eq!(body(rig.get("lake/a", &named).await).await.unwrap(), b"old");
    assert_eq!(bucket.take_cost().0, 1);
    sleep(SECOND).await;
    assert_eq!(rig.get("lake/a", &named).await.status(), StatusCode::PRECONDITION_FAILED);
}

#[tokio::test(start_paused = true)]
async fn a_write_once_key_costs_nothing_until_it_is_found_changed() {
    let (key, bucket) = ("lake/day/a.parquet", Bucket::default());
    bucket.write(key, "old");
    let rig = confirming(Rig::new(bucket.source()));
    rig.read_and_keep(key).await.unwrap();
    let named = format!("\"{}\"", bucket.write(key, "new"));
    assert_eq!(rig.read(key).await.unwrap(), b"old");
    assert!(rig.send(Request::builder().method("HEAD"), key).await.status().is_success());
    assert_eq!(bucket.take_cost().0, 1);

    assert_eq!(body(rig.get(key, &[(header::IF_MATCH, &named)]).await).await.unwrap(), b"new");
    assert_eq!(rig.store.take_source_changes()[0].key, key);
    bucket.write(key, "3rd");
    assert_eq!(rig.read(key).await.unwrap(), b"3rd");
}

#[tokio::test(start_paused = true)]
async fn an_imported_chunk_is_served_by_its_id_and_reported_once_a_read_by_key_finds_it_changed() {
    let bucket = Bucket::with(&[("a", b"old")]);
    let rig = confirming(Rig::new(bucket.source()));
    rig.fetch("a", 3).await.unwrap();
    bucket.write("a", "new");
    let by_key = [(HeaderName::from_static("chunkherd-read"), "key")];
    assert_eq!(rig.get("a", &by_key).await.status(), StatusCode::NOT_FOUND);
    assert!(rig.store.take_source_changes()[0].outdated.is_some());
    assert_eq!((rig.read("a").await.unwrap(), bucket.take_cost()), (b"old".into(), (2, 3)));
}

#[tokio::test(start_paused = true)]
async fn a_copy_is_checked_when_it_is_due_and_once_for_all_its_readers() {
    let bucket = Bucket::default();
    bucket.write("lake/a", "old");
    bucket.state().delay = SECOND;
    let rig = revalidating(Rig::new(bucket.source()));
    for (pause, requests) in [(Duration::ZERO, 1), (MAX_AGE / 2, 0), (MAX_AGE, 1), (SECOND, 0)] {
        sleep(pause).await;
        let reads = join_all((0..10).map(|_| rig.read("lake/a"))).await;
        assert!(reads.iter().all(|read| read.as_deref() == Some(b"old")));
        assert_eq!((bucket.take_cost().0, rig.downloaded()), (requests, 3));
    }
}

#[tokio::test(start_paused = true)]
async fn with_never_the_source_is_not_asked_again() {
    let bucket = Bucket::default();
    bucket.write("lake/a", "old");
    let rig = Rig::new(bucket.source());
    rig.read_and_keep("lake/a").await.unwrap();
    sleep(DAY).await;
    assert_eq!(rig.read("lake/a").await.unwrap(), b"old");
    assert_eq!(bucket.take_cost().0, 1);
}

#[tokio::test(start_paused = true)]
async fn a_spare_that_has_changed_or_gone_is_not_served() {
    let bucket = Bucket::default();
    let mut rig = revalidating(Rig::new(bucket.source()));
    for content in ["old", "new"] {
        bucket.write("lake/a", content);
        assert_eq!(rig.read_and_keep("lake/a").await.unwrap(), content.as_bytes());
        sleep(MAX_AGE).await;
    }
    bucket.delete("lake/a");
    assert_eq!(rig.get("lake/a", &[]).await.status(), StatusCode::NOT_FOUND);
    settle().await;
    assert!(rig.data_files().is_empty() && rig.losses.try_recv().is_err());
}

#[tokio::test(start_paused = true)]
async fn a_planned_copy_that_has_changed_is_reported_lost() {
    for (id, path) in [("a", "a"), ("t/", "t/a")] {
        let bucket = Bucket::default();
        bucket.write(path, "old");
        let mut rig = revalidating(Rig::new(bucket.source()));
        rig.fetch(id, 3).await.unwrap();
        sleep(MAX_AGE).await;
        assert_eq!(rig.read(path).await.unwrap(), b"old");
        bucket.write(path, "new");
        sleep(MAX_AGE).await;
        assert_eq!(rig.get(path, &[]).await.status(), StatusCode::NOT_FOUND);
        assert_eq!(rig.losses.try_recv().unwrap(), id);
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_cannot_be_asked_leaves_an_imported_chunk_in_service() {
    for (refusal, delay) in [(Some(THROTTLED), Duration::ZERO), (None, DAY)] {
        let bucket = Bucket::default();
        bucket.write("a", "old");
        let mut rig = revalidating(Rig::new(bucket.source()));
        rig.fetch("a", 3).await.unwrap();
        sleep(MAX_AGE).await;
        bucket.take_cost();
        bucket.state().refusal = refusal;
        bucket.state().delay = delay;
        let began = Instant::now();
        for _ in 0..10 {
            assert_eq!(rig.read("a").await.unwrap(), b"old");
        }
        assert!(began.elapsed() < 6 * SECOND && bucket.take_cost().0 <= 2);
        assert!(rig.losses.try_recv().is_err());

        bucket.state().refusal = None;
        bucket.state().delay = Duration::ZERO;
        bucket.write("a", "new");
        sleep(2 * MAX_AGE).await;
        assert_eq!(rig.read("a").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_whose_time_alone_has_changed_costs_a_download_and_not_its_copy() {
    let files = Files::new(&[("a", b"old")]);
    let mut rig = revalidating(Rig::new(files.source()));
    rig.fetch("a", 3).await.unwrap();
    for (content, expected, downloaded) in [(b"old", Some(b"old".into()), 6), (b"new", None, 9)] {
        files.write("a", content);
        for _ in 0..2 {
            sleep(MAX_AGE).await;
            assert_eq!((rig.read("a").await, rig.downloaded()), (expected.clone(), downloaded));
        }
        assert_eq!(rig.losses.try_recv().is_ok(), expected.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_without_a_version_learns_it_at_its_first_check() {
    let (files, bucket) = (Files::new(&[("a", b"old")]), Bucket::default());
    let rig = Rig::new(files.source());
    rig.fetch("a", 3).await.unwrap();
    bucket.write("a", "old");
    let rig = revalidating(rig.restart(bucket.source()).await);
    for _ in 0..2 {
        assert_eq!(rig.read("a").await.unwrap(), b"old");
        assert_eq!(rig.downloaded(), 3);
        sleep(MAX_AGE).await;
    }
}
