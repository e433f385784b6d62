//! Only silence times out, progress is noted, and a source's trouble is answered as such.

use futures::future::join_all;

use super::*;

impl Rig {
    /// Fetches `chunk`, and returns the longest time for which it noted no progress, in whole seconds.
    async fn longest_silence(&self, chunk: Chunk) -> u32 {
        let fetch = Fetch::new(chunk);
        let mut fetching = std::pin::pin!(self.store.fetch(&fetch));
        let (mut silence, mut longest) = (0, 0);
        loop {
            if let Ok(fetched) = timeout(SECOND, &mut fetching).await {
                fetched.unwrap();
                return longest;
            }
            silence = if fetch.take_progress() { 0 } else { silence + 1 };
            longest = longest.max(silence);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_download_finishes_and_a_long_stall_timeout_is_honoured() {
    let bucket = Bucket::default();
    bucket.write("a", "0123456789");
    bucket.write("lake/a", "0123456789");
    bucket.state().delay = 100 * SECOND;
    bucket.state().pace = Some((1, 100 * SECOND));
    let rig = Rig::with_options(bucket.source(), |options| options.stall_timeout = 120 * SECOND);
    assert!((99..=100).contains(&rig.longest_silence(chunk("a", 10)).await));
    assert_eq!(rig.read("lake/a").await.unwrap(), b"0123456789");
    assert_eq!(bucket.take_cost().0, 2);
}

#[tokio::test(start_paused = true)]
async fn fetches_that_share_a_low_bandwidth_all_keep_noting_progress() {
    let ids = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let files = Files::new(&ids.map(|id| (id, &[7; 1000][..])));
    let rig = Rig::with_options(files.source(), |options| {
        options.bytes_per_second = NonZeroU64::new(1000);
        options.stall_timeout = SECOND;
    });
    let began = Instant::now();
    assert_eq!(join_all(ids.map(|id| rig.longest_silence(chunk(id, 1000)))).await, [0; 8]);
    assert!(began.elapsed() > 7 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_that_waits_for_a_read_through_or_for_its_room_notes_its_progress() {
    for id in ["lake/a", "other"] {
        let bucket = Bucket::default();
        bucket.write("lake/a", large());
        bucket.write("other", large());
        bucket.state().pace = Some((25_000, SECOND / 2));
        let rig = Rig::with_capacity(bucket.source(), 800_000);
        tokio::spawn(body(rig.get("lake/a", &[]).await));
        let began = Instant::now();
        assert_eq!(rig.longest_silence(chunk(id, 600_000)).await, 0);
        assert!(began.elapsed() > 9 * SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_not_kept_in_silence_behind_a_download() {
    let (bucket, content) = (Bucket::default(), large());
    bucket.write("lake/a", &content);
    bucket.state().pace = Some((10_000, SECOND));
    let (rig, planned) = (Rig::new(bucket.source()), Fetch::new(chunk("lake/a", content.len())));
    let read = async {
        sleep(3 * SECOND).await;
        let tail = async { body(rig.get("lake/a", &[(header::RANGE, "bytes=-2")]).await).await };
        assert!(content.ends_with(&timeout(10 * SECOND, tail).await.unwrap().unwrap()));
    };
    tokio::join!(rig.store.fetch(&planned), read).0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_throttling_source_gets_two_requests_for_a_read_and_is_no_404() {
    let request = Request::builder;
    for request in [request(), request().method("HEAD"), request().header("range", "bytes=1-")] {
        let bucket = Bucket::default();
        bucket.state().refusal = Some(THROTTLED);
        let response = Rig::new(bucket.source()).send(request, "lake/a").await;
        assert_eq!(response.status(), StatusCode::BAD_GATEWAY);
        sleep(DAY).await;
        assert!((1..=2).contains(&bucket.take_cost().0));
    }
}
