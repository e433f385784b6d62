//! Read-through, and spares in the room that planned copies leave. `lake/` is on demand.

use futures::future::join_all;

use super::*;

/// What the smallest copy takes of a disk.
const BLOCK: u64 = 4096;

impl Rig {
    fn blocks_on_disk(&self) -> u64 {
        self.data_files().iter().map(|it| fs::metadata(it).unwrap().len().div_ceil(BLOCK)).sum()
    }
}

#[tokio::test(start_paused = true)]
async fn an_object_is_downloaded_once_however_many_want_it() {
    let content = large();
    let files = Files::new(&[("lake/a", &content), ("lake/empty", b"")]);
    let rig = Rig::new(files.source());
    let reads = join_all((0..20).map(|_| rig.read("lake/a")));
    let range = rig.send(Request::builder().header(header::RANGE, "bytes=-8"), "lake/a");
    let (reads, range, fetched) = tokio::join!(reads, range, rig.fetch("lake/a", content.len()));
    assert!(reads.iter().all(|read| read.as_ref() == Some(&content)));
    assert_eq!(body(range).await.unwrap(), content[599_992..]);
    assert_eq!((fetched, rig.downloaded()), (Ok(()), 600_000));

    assert_eq!(rig.read_and_keep("lake/empty").await.unwrap(), b"");
    assert_eq!(
        (rig.held().await, rig.spares().await),
        (vec!["lake/a".into()], vec!["lake/empty".into()])
    );
}

#[tokio::test]
async fn only_a_plain_read_of_an_on_demand_object_downloads_it() {
    let files = Files::new(&[("lake/a", b"abc"), ("private", b"no")]);
    let rig = Rig::new(files.source());
    let probe = Request::builder().header(header::CACHE_CONTROL, "max-age=9, Only-If-Cached");
    let plain = Request::builder;
    for (request, path, absent) in [
        (probe, "lake/a", false),
        (plain(), "private", false),
        (plain(), "lake/missing", true),
        (plain(), "lake/../private", true),
        (plain(), "lake/", true),
    ] {
        let response = rig.send(request, path).await;
        assert_eq!(response.status(), StatusCode::NOT_FOUND, "{path}");
        assert_eq!(response.headers().contains_key("cache-status"), absent, "{path}");
    }
    let head = rig.send(plain().method("HEAD"), "lake/a").await;
    assert_eq!(head.headers()[header::CONTENT_LENGTH], "3");
    assert_eq!(rig.store.measure("lake/a").await.unwrap().size_bytes, Some(3));
    assert!(rig.store.measure("lake/missing").await.is_err());
    assert_eq!(rig.downloaded(), 0);
}

#[tokio::test]
async fn spares_give_way_to_the_plan_and_the_disk_stays_within_its_capacity() {
    let ids = ["lake/a", "lake/b", "lake/c", "p", "q", "r"];
    let files = Files::new(&ids.map(|id| (id, &[7; 3000][..])));
    let rig = Rig::with_capacity(files.source(), 2 * BLOCK + 500);
    for id in ["lake/a", "lake/a", "lake/b", "lake/c"] {
        rig.read_and_keep(id).await.unwrap();
    }
    assert_eq!(rig.spares().await, ["lake/a", "lake/c"]);

    let (_, p, q) =
        tokio::join!(rig.read_and_keep("lake/b"), rig.fetch("p", 3000), rig.fetch("q", 3000));
    assert_eq!((p, q, rig.blocks_on_disk()), (Ok(()), Ok(()), 2));
    assert!(rig.fetch("r", 3000).await.unwrap_err().starts_with("the disk is full"));
    assert_eq!(rig.read_and_keep("lake/a").await.unwrap(), [7; 3000]);
    assert_eq!((rig.spares().await.len(), rig.blocks_on_disk()), (0, 2));
}

#[tokio::test]
async fn a_planned_copy_waits_for_the_room_of_a_spare_that_is_being_downloaded() {
    let rig = Rig::with_capacity(Files::new(&[]).source(), 100 * BLOCK);
    let disk = &rig.store.disk;
    let spare = |blocks| disk.draft_spare(disk::Name::whole("spare"), blocks * BLOCK);
    let for_spare = spare(60).await.unwrap();
    let mut for_planned = std::pin::pin!(disk.draft_planned("planned", 60 * BLOCK));
    // Another spare fits until the planned copy has put in its claim.
    let is_claimed = async { while spare(30).await.is_ok() {} };
    tokio::select! {
        _ = &mut for_planned => panic!("120 blocks were promised"),
        () = is_claimed => drop(for_spare),
    }
    for_planned.await.unwrap();
}

#[tokio::test]
async fn a_released_copy_is_a_spare_across_restarts_until_it_is_fetched_or_discarded() {
    let files = Files::new(&[("a", b"abc"), ("b", b"abc")]);
    let rig = Rig::new(files.source());
    for id in ["a", "b"] {
        rig.fetch(id, 3).await.unwrap();
        rig.store.release(id).await.unwrap();
    }
    let rig = rig.restart(files.source());
    assert_eq!((rig.held().await.len(), rig.spares().await.len()), (0, 2));

    rig.fetch("a", 3).await.unwrap();
    assert_eq!(rig.downloaded(), 0);
    for id in ["a", "b"] {
        rig.store.discard(id).await.unwrap();
    }
    let rig = rig.restart(files.source());
    assert_eq!((rig.held().await, rig.blocks_on_disk()), (vec!["a".into()], 1));
}

#[tokio::test]
async fn a_damaged_spare_goes_without_a_word() {
    let files = Files::new(&[("lake/a", b"abc")]);
    let mut rig = Rig::new(files.source());
    rig.read_and_keep("lake/a").await.unwrap();
    overwrite(&rig.data_files()[0], 0, b"abd");
    assert_eq!(rig.read("lake/a").await, None);
    assert_eq!(rig.read("lake/a").await.unwrap(), b"abc");
    assert!(rig.losses.try_recv().is_err());
}

#[tokio::test]
async fn tiny_spares_are_one_file_each_and_count_as_what_they_take() {
    let bucket = Bucket::new();
    let rig = Rig::with_capacity(bucket.source(), 20 * BLOCK);
    for id in (0..50).map(|number| format!("lake/{number}")) {
        bucket.write(&id, "tiny").await;
        rig.read_and_keep(&id).await.unwrap();
    }
    assert_eq!((rig.data_files().len(), rig.blocks_on_disk()), (20, 20));
}

#[tokio::test]
async fn a_big_object_displaces_what_is_in_use_only_once_it_is_read_again() {
    let (bucket, big) = (Bucket::new(), "x".repeat(15 * BLOCK as usize));
    let rig = Rig::with_capacity(bucket.source(), 20 * BLOCK);
    for id in (0..10).map(|number| format!("lake/{number}")) {
        bucket.write(&id, "in use").await;
        rig.read_and_keep(&id).await.unwrap();
        rig.get(&id, &[(header::RANGE, "bytes=2-3")]).await;
    }
    bucket.write("lake/big", &big).await;
    for (spares, is_kept) in [(10, false), (5, true)] {
        assert_eq!(rig.read_and_keep("lake/big").await.unwrap(), big.as_bytes());
        let kept = rig.spares().await;
        assert_eq!((kept.len(), kept.contains(&"lake/big".into())), (spares, is_kept));
    }
}
