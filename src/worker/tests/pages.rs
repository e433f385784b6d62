//! On-demand objects of more than a page.

use std::ops::Range;

use futures::{StreamExt, future::join_all};

use super::*;
use crate::reads::{ByteRange, PAGE_BYTES as PAGE};

/// No two of its blocks are alike, and no two seeds give the same.
fn content(bytes: u64, seed: u8) -> Vec<u8> {
    let blocks = (0..bytes.div_ceil(1000)).map(|it| (it << 8 | u64::from(seed)).to_le_bytes());
    let mut content = blocks.map(|it| it.repeat(125)).collect::<Vec<_>>().concat();
    content.truncate(bytes as usize);
    content
}

async fn bucket_with(bytes: u64) -> (Arc<Bucket>, Vec<u8>) {
    let (bucket, content) = (Bucket::new(), content(bytes, 0));
    bucket.write("lake/a", &content).await;
    (bucket, content)
}

impl Rig {
    async fn assert_range(&self, part: Range<u64>, content: &[u8]) {
        let range = ByteRange::from(part.clone()).to_string();
        let got = body(self.get("lake/a", &[(header::RANGE, &range)]).await).await.unwrap();
        assert!(got == content[part.start as usize..part.end as usize], "{part:?}");
    }

    /// The pages that it has once nothing is left to happen. It needs the paused clock.
    async fn pages(&self) -> Vec<u64> {
        sleep(DAY).await;
        let copies = self.store.disk.copies().await;
        let mut pages: Vec<_> = copies.iter().filter_map(|it| Some(it.page()?.number)).collect();
        pages.sort_unstable();
        pages
    }
}

#[tokio::test(start_paused = true)]
async fn a_range_fetches_its_pages_once_and_they_outlast_a_restart() {
    let (bucket, content) = bucket_with(5 * PAGE + 10).await;
    bucket.state().delay = SECOND;
    let (rig, across) = (Rig::new(bucket.source()), 2 * PAGE - 5..2 * PAGE + 5);
    join_all((0..20).map(|_| rig.assert_range(across.clone(), &content))).await;
    assert_eq!((rig.pages().await, bucket.take_requests()), (vec![1, 2], 2));
    assert!(rig.spares().await.is_empty());

    let rig = rig.restart(bucket.source());
    rig.assert_range(PAGE..3 * PAGE, &content).await;
    let head = rig.send(Request::builder().method("HEAD"), "lake/a").await;
    assert_eq!(head.headers()[header::CONTENT_LENGTH], content.len().to_string());
    for (range, status) in [("bytes=5000000-5000001", 206), ("bytes=0-1", 404)] {
        let probe = [(header::RANGE, range), (header::CACHE_CONTROL, reads::ONLY_IF_CACHED)];
        assert_eq!(rig.get("lake/a", &probe).await.status(), status);
    }
    assert_eq!(bucket.take_requests(), 0);

    assert!(rig.read("lake/a").await.unwrap() == content);
    assert_eq!((rig.pages().await.len(), rig.downloaded()), (6, 3 * PAGE + 10));
    assert_eq!(rig.spares().await, ["lake/a"]);
    rig.store.discard("lake/a").await.unwrap();
    assert!(rig.data_files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_cold_footer_costs_the_last_page_and_a_range_past_the_end_nothing() {
    let (bucket, content) = bucket_with(3 * PAGE + 10).await;
    let rig = Rig::new(bucket.source());
    for past in ["bytes=12582922-", "bytes=99999999-", "bytes=99999999999999999999999-"] {
        assert_eq!(rig.get("lake/a", &[(header::RANGE, past)]).await.status(), 416);
    }
    let footer = body(rig.get("lake/a", &[(header::RANGE, "bytes=-8")]).await).await.unwrap();
    assert!(content.ends_with(&footer) && footer.len() == 8);
    assert_eq!((rig.pages().await, rig.downloaded()), (vec![3], 10));
}

#[tokio::test(start_paused = true)]
async fn a_whole_read_has_several_pages_on_their_way_and_they_stop_when_it_leaves() {
    let (bucket, content) = bucket_with(20 * PAGE).await;
    bucket.state().delay = SECOND;
    let (rig, began) = (Rig::new(bucket.source()), Instant::now());
    assert!(rig.read("lake/a").await.unwrap() == content);
    assert!(began.elapsed() <= 5 * SECOND, "{:?}", began.elapsed());

    let rig = Rig::new(bucket.source());
    rig.get("lake/a", &[]).await.into_body().into_data_stream().next().await.unwrap().unwrap();
    assert_eq!((rig.pages().await, rig.downloaded()), (vec![0], PAGE));
}

#[tokio::test(start_paused = true)]
async fn ranges_that_follow_on_are_read_ahead_of() {
    let (bucket, content) = bucket_with(8 * PAGE).await;
    let rig = Rig::new(bucket.source());
    for (page, held) in [(0, 1), (1, 3), (2, 5)] {
        rig.assert_range(page * PAGE..(page + 1) * PAGE, &content).await;
        assert_eq!(rig.pages().await, Vec::from_iter(0..held));
    }
}

#[tokio::test(start_paused = true)]
async fn pages_of_two_versions_are_never_mixed() {
    let (bucket, old) = bucket_with(3 * PAGE).await;
    let rig = Rig::new(bucket.source());
    rig.assert_range(0..10, &old).await;
    assert_eq!(rig.pages().await, [0]);
    let new = content(3 * PAGE, 1);
    bucket.write("lake/a", &new).await;
    assert!(rig.read("lake/a").await.unwrap() == new);
    assert_eq!(rig.pages().await, [0, 1, 2]);

    let version = bucket.write("lake/a", &old).await;
    let asked = [(header::RANGE, "bytes=5000000-"), (reads::VERSION, &version)];
    assert!(body(rig.get("lake/a", &asked).await).await.unwrap() == old[5_000_000..]);
    assert_eq!(rig.pages().await, [1, 2]);

    bucket.delete(&"lake/a".into()).await.unwrap();
    assert_eq!(rig.get("lake/a", &[]).await.status(), StatusCode::NOT_FOUND);
    assert!(rig.pages().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_change_in_the_middle_of_a_response_cuts_it_short() {
    let (bucket, _) = bucket_with(10 * PAGE).await;
    let rig = Rig::new(bucket.source());
    let begun = rig.get("lake/a", &[]).await;
    assert_eq!(rig.pages().await.len(), 8);
    bucket.write("lake/a", content(10 * PAGE, 1)).await;
    assert_eq!(body(begun).await, None);
    assert!(rig.pages().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn pages_are_revalidated_together() {
    let (bucket, old) = bucket_with(2 * PAGE).await;
    let datasets = Arc::new(Lake { revalidate_after: Some(SECOND) });
    let rig = Rig { datasets, ..Rig::new(bucket.source()) };
    for requests in [2, 1] {
        assert!(rig.read("lake/a").await.unwrap() == old);
        assert_eq!((rig.pages().await.len(), bucket.take_requests()), (2, requests));
    }
    let new = content(2 * PAGE, 1);
    bucket.write("lake/a", &new).await;
    rig.assert_range(PAGE..PAGE + 10, &new).await;
    assert_eq!(rig.pages().await, [1]);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_page_is_fetched_again_within_the_read() {
    let (bucket, content) = bucket_with(2 * PAGE).await;
    let rig = Rig::new(bucket.source());
    rig.read("lake/a").await.unwrap();
    rig.pages().await;
    overwrite(&rig.data_files()[0], 1_000_000, b"damage");
    assert!(rig.read("lake/a").await.unwrap() == content);
    assert_eq!((rig.pages().await, rig.downloaded()), (vec![0, 1], 3 * PAGE));
}

#[tokio::test(start_paused = true)]
async fn an_object_larger_than_the_disk_is_served_and_leaves_what_is_in_use() {
    for free_pages in [0, 3] {
        let (bucket, huge) = bucket_with(20 * PAGE).await;
        let rig = Rig::with_capacity(bucket.source(), (free_pages + 1) * PAGE);
        bucket.write("lake/used", content(PAGE / 2, 1)).await;
        for _ in 0..2 {
            rig.read_and_keep("lake/used").await.unwrap();
        }
        assert!(rig.read("lake/a").await.unwrap() == huge);
        assert!(rig.pages().await.len() as u64 <= free_pages);
        assert_eq!(
            (rig.spares().await, rig.downloaded()),
            (vec!["lake/used".into()], 41 * PAGE / 2)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_planned_copy_is_made_of_the_pages_that_are_there_and_replaces_them() {
    let (bucket, content) = (Bucket::new(), content(3 * PAGE, 0));
    let (version, rig) = (bucket.write("lake/a", &content).await, Rig::new(bucket.source()));
    rig.assert_range(0..2 * PAGE, &content).await;
    assert_eq!(rig.pages().await, [0, 1]);
    let chunk = api::Chunk { version, ..chunk("lake/a", content.len()).into() };
    assert_eq!(rig.fetch_as(chunk).await.unwrap().sha256, hex::encode(Sha256::digest(&content)));
    assert_eq!((rig.data_files().len(), rig.downloaded()), (1, 3 * PAGE));
}

#[tokio::test(start_paused = true)]
async fn a_large_file_without_a_version_is_kept_only_by_a_read_of_all_of_it() {
    let content = content(2 * PAGE, 0);
    let files = Files::new(&[("lake/a", &content)]);
    let rig = Rig::new(files.source());
    rig.assert_range(5..10, &content).await;
    assert_eq!((rig.pages().await, rig.spares().await, rig.downloaded()), (vec![], vec![], 5));
    assert!(rig.read_and_keep("lake/a").await.unwrap() == content);
    assert_eq!((rig.pages().await, rig.spares().await), (vec![], vec!["lake/a".into()]));
}

#[tokio::test(start_paused = true)]
async fn neither_downloads_that_have_no_reader_nor_planned_ones_hold_up_a_reader() {
    let bucket = Bucket::new();
    let rig =
        Rig::with_options(bucket.source(), |it| it.bytes_per_second = NonZeroU64::new(10_000));
    for id in (0..300).map(|number| format!("lake/{number}")) {
        bucket.write(&id, [0; 50_000]).await;
        rig.get(&id, &[]).await;
    }
    // Each has had a turn while its reader was there.
    sleep(2 * SECOND).await;
    bucket.write("planned", [0; 100_000]).await;
    bucket.write("lake/wanted", [0; 20_000]).await;
    tokio::select! {
        _ = rig.fetch("planned", 100_000) => panic!("it has had too much of the bandwidth"),
        read = timeout(3 * SECOND, rig.read("lake/wanted")) => read.unwrap().unwrap(),
    };
}
