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
    let range = rig.send(Request::builder().header(header::RANGE, "bytes=599992-"), "lake/a");
    let (reads, range, fetched) = tokio::join!(reads, range, rig.fetch("lake/a", content.len()));
    assert!(reads.iter().all(|read| read.as_ref() == Some(&content)));
    assert_eq!(body(range).await.unwrap(), content[599_992..]);
    assert_eq!((fetched, rig.downloaded()), (Ok(()), 600_000));

    assert_eq!(rig.read_and_keep("lake/empty").await.unwrap(), b"");
    assert_eq!((rig.held().await, rig.spares().await), (vec!["lake/a".into()], vec![]));
}

#[tokio::test(start_paused = true)]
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

#[tokio::test(start_paused = true)]
async fn spares_give_way_to_the_plan_and_the_disk_stays_within_its_capacity() {
    const SIZE: usize = 100 * BLOCK as usize;
    let (ids, content) = (["lake/a", "lake/b", "lake/c", "p", "q", "r"], vec![7; SIZE]);
    let bucket = Bucket::with(&ids.map(|id| (id, &*content)));
    let rig = Rig::with_capacity(bucket.source(), 250 * BLOCK);
    for id in ["lake/a", "lake/a", "lake/b", "lake/c"] {
        rig.read_and_keep(id).await.unwrap();
    }
    assert_eq!(rig.spares().await, ["lake/a", "lake/c"]);

    let (_, p, q) =
        tokio::join!(rig.read_and_keep("lake/b"), rig.fetch("p", SIZE), rig.fetch("q", SIZE));
    assert_eq!((p, q, rig.blocks_on_disk()), (Ok(()), Ok(()), 202));
    assert!(rig.fetch("r", SIZE).await.unwrap_err().starts_with("the disk is full"));
    assert!(rig.read_and_keep("lake/a").await.unwrap() == content);
    assert_eq!((rig.spares().await.len(), rig.blocks_on_disk()), (0, 202));
}

#[tokio::test(start_paused = true)]
async fn slow_readers_keep_their_files_and_a_planned_copy_waits_for_that_room() {
    const SIZE: usize = 200 * BLOCK as usize;
    let (bucket, content) = (Bucket::default(), vec![7; SIZE]);
    let (rig, mut begun) = (Rig::with_capacity(bucket.source(), 500 * BLOCK), Vec::new());
    for id in (0..10).map(|number| format!("lake/{number}")) {
        bucket.write(&id, &content);
        begun.push(rig.get(&id, &[]).await);
        settle().await;
    }
    assert_eq!(rig.spares().await, ["lake/0", "lake/1"]);
    bucket.write("planned", &content);
    let mut planned = std::pin::pin!(rig.fetch("planned", SIZE));
    assert!(timeout(5 * SECOND, &mut planned).await.is_err());
    for response in begun {
        assert!(body(response).await.unwrap() == content);
    }
    planned.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_released_copy_is_a_spare_across_restarts_until_it_is_fetched_or_discarded() {
    let files = Files::new(&[("a", b"abc"), ("b", b"abc")]);
    let rig = Rig::new(files.source());
    for id in ["a", "b"] {
        rig.fetch(id, 3).await.unwrap();
        rig.store.release(id).await.unwrap();
    }
    let rig = rig.restart(files.source()).await;
    assert_eq!((rig.held().await.len(), rig.spares().await.len()), (0, 2));

    rig.fetch("a", 3).await.unwrap();
    assert_eq!(rig.downloaded(), 0);
    for id in ["a", "b"] {
        rig.store.discard(id).await.unwrap();
    }
    let rig = rig.restart(files.source()).await;
    assert_eq!((rig.held().await, rig.blocks_on_disk()), (vec!["a".into()], 1));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_spare_is_downloaded_again_and_is_no_loss() {
    let files = Files::new(&[("lake/a", b"abc")]);
    let mut rig = Rig::new(files.source());
    rig.read_and_keep("lake/a").await.unwrap();
    overwrite(&rig.data_files()[0], 0, b"abd");
    assert_eq!(rig.read("lake/a").await.unwrap(), b"abc");
    assert!(rig.losses.try_recv().is_err());
}

#[tokio::test(start_paused = true)]
async fn tiny_spares_are_one_file_each_and_count_as_what_they_take() {
    let bucket = Bucket::default();
    let rig = Rig::with_capacity(bucket.source(), 20 * BLOCK);
    for id in (0..50).map(|number| format!("lake/{number}")) {
        bucket.write(&id, "tiny");
        rig.read_and_keep(&id).await.unwrap();
    }
    assert_eq!((rig.data_files().len(), rig.blocks_on_disk()), (18, 18));
}
