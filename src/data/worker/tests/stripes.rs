//! On-demand objects of more than a stripe.

use std::ops::Range;

use futures::{StreamExt, future::join_all};

use super::*;
use crate::{
    api::stripe::STRIPE_BYTES as STRIPE, data::worker::eviction::FETCH_UNIT, net::range::ByteRange,
};

/// No two of its blocks are alike, and no two seeds give the same.
fn content(bytes: u64, seed: u8) -> Vec<u8> {
    let blocks = (0..bytes.div_ceil(1000)).map(|it| (it << 8 | u64::from(seed)).to_le_bytes());
    let mut content = blocks.map(|it| it.repeat(125)).collect::<Vec<_>>().concat();
    content.truncate(bytes as usize);
    content
}

fn bucket_with(bytes: u64) -> (Bucket, Vec<u8>) {
    let (bucket, content) = (Bucket::default(), content(bytes, 0));
    bucket.write("lake/a", &content);
    (bucket, content)
}

impl Rig {
    async fn assert_range(&self, part: Range<u64>, content: &[u8]) {
        let range = ByteRange::from(part.clone()).to_string();
        let got = body(self.get("lake/a", &[(header::RANGE, &range)]).await).await.unwrap();
        assert!(got == content[part.start as usize..part.end as usize], "{part:?}");
    }

    /// The stripes that it has once nothing is left to happen. It needs the paused clock.
    async fn stripes(&self) -> Vec<u64> {
        sleep(DAY).await;
        self.disk().all_of("lake/a").iter().filter_map(|copy| copy.name.stripe).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn a_range_fetches_little_more_than_itself_once_and_that_outlasts_a_restart() {
    let (bucket, content) = bucket_with(5 * STRIPE + 10);
    bucket.state().delay = SECOND;
    let (rig, across) = (Rig::new(bucket.source()), 2 * STRIPE - 5..2 * STRIPE + 5);
    join_all((0..20).map(|_| rig.assert_range(across.clone(), &content))).await;
    assert_eq!((rig.stripes().await, bucket.take_cost()), (vec![1, 2], (2, 2 * FETCH_UNIT)));

    let rig = rig.restart(bucket.source()).await;
    rig.assert_range(2 * STRIPE - FETCH_UNIT..2 * STRIPE + FETCH_UNIT, &content).await;
    let head = rig.send(Request::builder().method("HEAD"), "lake/a").await;
    assert_eq!(head.headers()[header::CONTENT_LENGTH], content.len().to_string());
    for (range, status) in [("8388608-8388609", 206), ("5000000-5000001", 404), ("0-1", 404)] {
        let range = format!("bytes={range}");
        let probe = [(header::RANGE, &*range), (header::CACHE_CONTROL, "only-if-cached")];
        assert_eq!(rig.get("lake/a", &probe).await.status(), status);
    }
    assert_eq!(bucket.take_cost(), (0, 0));

    assert!(rig.read("lake/a").await.unwrap() == content);
    let rest = content.len() as u64 - 2 * FETCH_UNIT;
    assert_eq!((rig.stripes().await.len(), rig.downloaded()), (6, rest));
    rig.store.discard("lake/a").await.unwrap();
    assert!(rig.data_files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn scattered_rows_share_a_file_and_take_the_room_of_their_blocks() {
    let (bucket, content) = bucket_with(STRIPE);
    let rig = Rig::with_capacity(bucket.source(), STRIPE / 4);
    for expected in [(20, 20 * FETCH_UNIT), (0, 0)] {
        for start in (0..20).map(|row| row * 5 * FETCH_UNIT + 100) {
            rig.assert_range(start..start + 2048, &content).await;
        }
        settle().await;
        assert_eq!((bucket.take_cost(), rig.data_files().len()), (expected, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_footer_costs_its_unit_and_a_range_past_the_end_nothing() {
    let (bucket, content) = bucket_with(3 * STRIPE + 10);
    let rig = Rig::new(bucket.source());
    for past in ["bytes=12582922-", "bytes=99999999-", "bytes=99999999999999999999999-"] {
        assert_eq!(rig.get("lake/a", &[(header::RANGE, past)]).await.status(), 416);
    }
    let footer = body(rig.get("lake/a", &[(header::RANGE, "bytes=-8")]).await).await.unwrap();
    assert!(content.ends_with(&footer) && footer.len() == 8);
    assert_eq!((rig.stripes().await, rig.downloaded()), (vec![3], 10));
}

#[tokio::test(start_paused = true)]
async fn a_whole_read_has_several_stripes_on_their_way_and_no_more_once_it_leaves() {
    let (bucket, content) = bucket_with(20 * STRIPE);
    bucket.state().delay = SECOND;
    let (rig, began) = (Rig::new(bucket.source()), Instant::now());
    assert!(rig.read("lake/a").await.unwrap() == content);
    assert!(began.elapsed() <= 5 * SECOND, "{:?}", began.elapsed());

    let rig = Rig::new(bucket.source());
    rig.get("lake/a", &[]).await.into_body().into_data_stream().next().await.unwrap().unwrap();
    assert!(rig.stripes().await.len() <= 8);
}

#[tokio::test(start_paused = true)]
async fn a_run_of_ranges_is_read_ahead_of_by_a_quarter_of_its_length_at_most() {
    let (bucket, content) = bucket_with(8 * STRIPE);
    let (rig, step) = (Rig::new(bucket.source()), STRIPE / 16);
    for end in (1..=64).map(|count| count * step) {
        rig.assert_range(end - step..end, &content).await;
        settle().await;
        assert!(rig.downloaded() <= end + end / 4, "{end}");
    }
    assert!(rig.store.totals().misses <= 4 && bucket.take_cost().0 < 32);
}

#[tokio::test(start_paused = true)]
async fn stripes_of_two_versions_are_never_mixed() {
    let (bucket, old) = bucket_with(3 * STRIPE);
    let rig = Rig::new(bucket.source());
    rig.assert_range(0..10, &old).await;
    assert_eq!(rig.stripes().await, [0]);
    let new = content(3 * STRIPE, 1);
    bucket.write("lake/a", &new);
    assert!(rig.read("lake/a").await.unwrap() == new);
    assert_eq!(rig.stripes().await, [0, 1, 2]);

    let version = bucket.write("lake/a", &old);
    let asked = [(header::RANGE, "bytes=5000000-"), (reads::VERSION, &version)];
    assert!(body(rig.get("lake/a", &asked).await).await.unwrap() == old[5_000_000..]);
    assert_eq!(rig.stripes().await, [1, 2]);

    bucket.delete("lake/a");
    assert_eq!(rig.get("lake/a", &[]).await.status(), StatusCode::NOT_FOUND);
    assert!(rig.stripes().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_change_in_the_middle_of_a_response_cuts_it_short() {
    let (bucket, _) = bucket_with(10 * STRIPE);
    let rig = Rig::new(bucket.source());
    let begun = rig.get("lake/a", &[]).await;
    assert_eq!(rig.stripes().await.len(), 8);
    bucket.write("lake/a", content(10 * STRIPE, 1));
    assert_eq!(body(begun).await, None);
    assert!(rig.stripes().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_damaged_stripe_is_fetched_again_within_the_read() {
    let (bucket, content) = bucket_with(2 * STRIPE);
    let rig = Rig::new(bucket.source());
    rig.read("lake/a").await.unwrap();
    rig.stripes().await;
    overwrite(&rig.data_files()[0], 1_000_000, b"damage");
    assert!(rig.read("lake/a").await.unwrap() == content);
    assert_eq!(rig.stripes().await, [0, 1]);
    assert!((2 * STRIPE + 1..=3 * STRIPE).contains(&rig.downloaded()));
}

#[tokio::test(start_paused = true)]
async fn an_object_larger_than_the_disk_is_served_and_downloaded_once() {
    for room in [1, 4, 11] {
        let (bucket, huge) = bucket_with(15 * STRIPE);
        let rig = Rig::with_capacity(bucket.source(), room * STRIPE);
        assert!(rig.read("lake/a").await.unwrap() == huge);
        assert!((rig.stripes().await.len() as u64) < room);
        assert_eq!(rig.downloaded(), 15 * STRIPE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_planned_copy_is_made_of_the_stripes_that_are_there_and_replaces_them() {
    let (bucket, content) = (Bucket::default(), content(3 * STRIPE, 0));
    let (version, rig) = (bucket.write("lake/a", &content), Rig::new(bucket.source()));
    rig.assert_range(0..2 * STRIPE, &content).await;
    assert_eq!(rig.stripes().await, [0, 1]);
    let chunk = Chunk { version, ..chunk("lake/a", content.len()) };
    assert_eq!(rig.fetch_as(chunk).await.unwrap().sha256, hex::encode(Sha256::digest(&content)));
    assert_eq!((rig.data_files().len(), rig.downloaded()), (1, 3 * STRIPE));
}

#[tokio::test(start_paused = true)]
async fn an_object_without_a_version_comes_in_one_download_and_is_not_kept() {
    let (bucket, content) = bucket_with(2 * STRIPE);
    bucket.state().has_weak_etags = true;
    let rig = Rig::new(bucket.source());
    rig.assert_range(5..10, &content).await;
    assert!(rig.read("lake/a").await.unwrap() == content);
    assert!(rig.stripes().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn neither_downloads_that_have_no_reader_nor_planned_ones_hold_up_a_reader() {
    let bucket = Bucket::default();
    let rig =
        Rig::with_options(bucket.source(), |it| it.bytes_per_second = NonZeroU64::new(10_000));
    for id in (0..300).map(|number| format!("lake/{number}")) {
        bucket.write(&id, [0; 50_000]);
        rig.get(&id, &[]).await;
    }
    // Each has had a turn while its reader was there.
    sleep(2 * SECOND).await;
    bucket.write("planned", [0; 100_000]);
    bucket.write("lake/wanted", [0; 20_000]);
    tokio::select! {
        _ = rig.fetch("planned", 100_000) => panic!("it has had too much of the bandwidth"),
        read = timeout(3 * SECOND, rig.read("lake/wanted")) => read.unwrap().unwrap(),
    };
}
