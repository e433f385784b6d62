//! Copies of a dataset that has `revalidate_after`.

use futures::future::join_all;

use super::*;

const MAX_AGE: Duration = Duration::from_secs(60);

fn revalidating(rig: Rig) -> Rig {
    Rig { datasets: Arc::new(Lake { revalidate_after: Some(MAX_AGE) }), ..rig }
}

#[tokio::test(start_paused = true)]
async fn a_copy_is_checked_when_it_is_due_and_once_for_all_its_readers() {
    let bucket = Bucket::new();
    bucket.write("lake/a", "old").await;
    bucket.state().delay = SECOND;
    let rig = revalidating(Rig::new(bucket.source()));
    for (pause, requests) in [(Duration::ZERO, 1), (MAX_AGE / 2, 0), (MAX_AGE, 1), (SECOND, 0)] {
        sleep(pause).await;
        let reads = join_all((0..10).map(|_| rig.read("lake/a"))).await;
        assert!(reads.iter().all(|read| read.as_deref() == Some(b"old")));
        assert_eq!((bucket.take_requests(), rig.downloaded()), (requests, 3));
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_setting_the_source_is_never_asked_again() {
    let bucket = Bucket::new();
    bucket.write("lake/a", "old").await;
    let rig = Rig::new(bucket.source());
    rig.read_and_keep("lake/a").await.unwrap();
    sleep(DAY).await;
    assert_eq!(rig.read("lake/a").await.unwrap(), b"old");
    assert_eq!(bucket.take_requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_spare_that_has_changed_or_gone_is_not_served() {
    let bucket = Bucket::new();
    let mut rig = revalidating(Rig::new(bucket.source()));
    for content in ["old", "new"] {
        bucket.write("lake/a", content).await;
        assert_eq!(rig.read_and_keep("lake/a").await.unwrap(), content.as_bytes());
        sleep(MAX_AGE).await;
    }
    bucket.delete(&"lake/a".into()).await.unwrap();
    assert_eq!(rig.get("lake/a", &[]).await.status(), StatusCode::NOT_FOUND);
    assert!(rig.data_files().is_empty() && rig.losses.try_recv().is_err());
}

#[tokio::test(start_paused = true)]
async fn a_planned_copy_that_has_changed_is_reported_lost() {
    for (id, path) in [("a", "a"), ("t/", "t/a")] {
        let bucket = Bucket::new();
        bucket.write(path, "old").await;
        let mut rig = revalidating(Rig::new(bucket.source()));
        rig.fetch(id, 3).await.unwrap();
        sleep(MAX_AGE).await;
        assert_eq!(rig.read(path).await.unwrap(), b"old");
        bucket.write(path, "new").await;
        sleep(MAX_AGE).await;
        assert_eq!(rig.get(path, &[]).await.status(), StatusCode::NOT_FOUND);
        assert_eq!(rig.losses.try_recv().unwrap(), id);
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_cannot_be_asked_leaves_the_copy_in_service() {
    for (throttles, delay) in [(true, Duration::ZERO), (false, DAY)] {
        let bucket = Bucket::new();
        bucket.write("a", "old").await;
        let mut rig = revalidating(Rig::new(bucket.source()));
        rig.fetch("a", 3).await.unwrap();
        sleep(MAX_AGE).await;
        *bucket.state() = bucket::State { throttles, delay, ..Default::default() };
        let began = Instant::now();
        for _ in 0..10 {
            assert_eq!(rig.read("a").await.unwrap(), b"old");
        }
        assert!(began.elapsed() < 6 * SECOND && bucket.take_requests() <= 2);
        assert!(rig.losses.try_recv().is_err());

        *bucket.state() = bucket::State::default();
        bucket.write("a", "new").await;
        sleep(2 * MAX_AGE).await;
        assert_eq!(rig.read("a").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_directory_the_digest_decides_and_not_the_time() {
    let files = Files::new(&[("lake/a", b"old")]);
    let path = files.dir.path().join("lake/a");
    let then = fs::metadata(&path).unwrap().modified().unwrap();
    let mut rig = revalidating(Rig::new(files.source()));
    rig.fetch("lake/a", 3).await.unwrap();
    for (content, modified, lost) in [(b"old", then + DAY, false), (b"new", then, true)] {
        files.write("lake/a", content);
        fs::File::options().append(true).open(&path).unwrap().set_modified(modified).unwrap();
        sleep(MAX_AGE).await;
        assert_eq!(rig.read("lake/a").await.unwrap(), content);
        assert_eq!(rig.losses.try_recv().is_ok(), lost);
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_without_a_version_learns_it_at_its_first_check() {
    let (files, bucket) = (Files::new(&[("a", b"old")]), Bucket::new());
    let rig = Rig::new(files.source());
    rig.fetch("a", 3).await.unwrap();
    bucket.write("a", "old").await;
    let rig = revalidating(rig.restart(bucket.source()));
    for _ in 0..2 {
        assert_eq!(rig.read("a").await.unwrap(), b"old");
        assert_eq!(rig.downloaded(), 3);
        sleep(MAX_AGE).await;
    }
}
