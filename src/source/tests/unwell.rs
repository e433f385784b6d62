//! A bucket that throttles, breaks connections, falls silent, or changes under its readers.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{Query, State},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::future::join_all;
use http::{HeaderMap, StatusCode, header};
use tokio::{net::TcpListener, time::Instant};

use super::*;
use crate::source::retry::Retry;

const CONTENT: &[u8] = b"0123456789";

/// How the bucket behaves. Its one object is `a`, and it lists three pages of one key each.
#[derive(Default)]
struct Behaviour {
    etag: Option<&'static str>,
    ignores_conditions: bool,
    /// A response breaks or falls silent after this many bytes.
    bytes_per_response: Option<usize>,
    falls_silent: bool,
    /// The requests, by their number from 1, that are told to slow down.
    throttles: Range<usize>,
    requests: usize,
}

#[derive(Clone)]
struct Mock(Arc<Mutex<Behaviour>>);

impl Mock {
    async fn start(bucket: &str, behaviour: Behaviour) -> (Self, Source) {
        let mock = Self(Arc::new(Mutex::new(behaviour)));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let app = Router::new()
            .route("/bucket", get(list))
            .route("/bucket/a", get(read))
            .route("/bucket/{other}", get(async || refuse(StatusCode::NOT_FOUND, "NoSuchKey")))
            .route("/denied/{key}", get(async || refuse(StatusCode::FORBIDDEN, "AccessDenied")))
            .route("/proxy/{key}", get(async || (StatusCode::NOT_FOUND, "404 page not found")))
            .fallback(async || refuse(StatusCode::NOT_FOUND, "NoSuchBucket"));
        tokio::spawn(axum::serve(listener, app.with_state(mock.clone())).into_future());
        let variables = [
            ("AWS_ENDPOINT_URL", endpoint.as_str()),
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ];
        let variables = variables.map(|(name, value)| (name.into(), value.into())).into();
        let credentials = Credentials { variables, instance: false };
        (mock, Source::open(&format!("s3://{bucket}"), &credentials).unwrap())
    }

    fn now(&self) -> MutexGuard<'_, Behaviour> {
        self.0.lock().unwrap()
    }

    fn throttles(&self) -> Option<Response> {
        let mut now = self.now();
        now.requests += 1;
        let throttles = now.throttles.contains(&now.requests);
        throttles.then(|| refuse(StatusCode::SERVICE_UNAVAILABLE, "SlowDown"))
    }
}

fn refuse(status: StatusCode, code: &str) -> Response {
    (status, format!("<Error><Code>{code}</Code><Message>No.</Message></Error>")).into_response()
}

async fn list(State(mock): State<Mock>, Query(query): Query<HashMap<String, String>>) -> Response {
    let page: u32 = query.get("continuation-token").map_or(1, |token| token.parse().unwrap());
    let next = format!("<NextContinuationToken>{}</NextContinuationToken>", page + 1);
    let listing = format!(
        "<ListBucketResult><Contents><Key>{page}</Key><Size>1</Size><ETag>\"v{page}\"</ETag>\
         <LastModified>2024-01-01T00:00:00Z</LastModified></Contents>{}</ListBucketResult>",
        if page < 3 { &next } else { "" }
    );
    mock.throttles().unwrap_or_else(|| listing.into_response())
}

async fn read(State(mock): State<Mock>, headers: HeaderMap) -> Response {
    if let Some(refusal) = mock.throttles() {
        return refusal;
    }
    let now = mock.now();
    let asked = |name| headers.get(name).map(|value| value.to_str().unwrap());
    if !now.ignores_conditions && asked(header::IF_MATCH).is_some_and(|tag| Some(tag) != now.etag) {
        return refuse(StatusCode::PRECONDITION_FAILED, "PreconditionFailed");
    }
    let (mut response, mut content) = (Response::builder(), CONTENT);
    if let Some(range) = asked(header::RANGE) {
        let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
        content = &CONTENT[first.parse().unwrap()..=last.parse().unwrap()];
        let range = format!("bytes {first}-{last}/{}", CONTENT.len());
        response = response.status(206).header(header::CONTENT_RANGE, range);
    }
    if let Some(etag) = now.etag {
        response = response.header(header::ETAG, etag);
    }
    let sent = &content[..now.bytes_per_response.unwrap_or(usize::MAX).min(content.len())];
    let falls_silent = now.falls_silent;
    let ending = stream::once(async move {
        if falls_silent {
            std::future::pending::<()>().await;
        }
        // This lets the server send what it has.
        tokio::task::yield_now().await;
        Err(io::Error::other("broken"))
    });
    let body = stream::iter([Ok(sent)]).chain(ending.take(usize::from(sent != content)));
    response.header(header::CONTENT_LENGTH, content.len()).body(Body::from_stream(body)).unwrap()
}

fn breaking_after(bytes: usize) -> Behaviour {
    Behaviour { etag: Some("\"v1\""), bytes_per_response: Some(bytes), ..Behaviour::default() }
}

fn key(text: &str) -> Key {
    Key::parse(text).unwrap()
}

fn pinned(version: &str) -> Get {
    Get { version: Version::new(version), ..Get::default() }
}

#[tokio::test]
async fn a_download_resumes_from_its_last_byte_for_as_long_as_it_advances() {
    for falls_silent in [false, true] {
        let (mock, source) =
            Mock::start("bucket", Behaviour { falls_silent, ..breaking_after(4) }).await;
        let source = source.with_attempts(2).with_patience(Duration::from_millis(500));
        assert_eq!(content(&source, "a", None).await.unwrap(), CONTENT);
        assert_eq!(content(&source, "a", Some(1..7)).await.unwrap(), b"123456");
        assert_eq!(mock.now().requests, 3 + 2);
    }
}

#[tokio::test]
async fn a_download_that_does_not_advance_has_one_budget() {
    let (mock, source) =
        Mock::start("bucket", Behaviour { throttles: 1..2, ..breaking_after(0) }).await;
    let error = content(&source.with_attempts(3), "a", None).await.unwrap_err();
    assert_eq!((error.cause(), mock.now().requests), (FailureCause::Source, 3));
}

#[tokio::test]
async fn a_download_without_a_strong_validator_is_not_resumed() {
    for etag in [None, Some("W/\"v1\"")] {
        let (mock, source) = Mock::start("bucket", Behaviour { etag, ..breaking_after(4) }).await;
        assert!(matches!(content(&source, "a", None).await, Err(Error::Unreachable(_))));
        assert_eq!(mock.now().requests, 1);
    }
}

#[tokio::test]
async fn a_download_never_continues_with_another_version() {
    for ignores_conditions in [false, true] {
        let (mock, source) =
            Mock::start("bucket", Behaviour { ignores_conditions, ..breaking_after(4) }).await;
        let Download { object, mut body, .. } = source.get(&key("a"), &pinned("")).await.unwrap();
        assert_eq!((object.size_bytes, object.version.as_deref()), (10, Some("v1")));
        mock.now().etag = Some("\"v2\"");
        assert_eq!(body.try_next().await.unwrap().unwrap(), "0123");
        assert!(matches!(body.try_next().await, Err(Error::Changed(_))));
        assert!(matches!(source.get(&key("a"), &pinned("v1")).await, Err(Error::Changed(_))));
    }
}

#[tokio::test]
async fn a_version_that_is_no_etag_matches_nothing() {
    let (_, source) = Mock::start("bucket", breaking_after(CONTENT.len())).await;
    for version in ["é", "v0\", \"v1", "v1\r\nRange: bytes=0-1"] {
        let error = source.get(&key("a"), &pinned(version)).await.err();
        assert!(matches!(error, Some(Error::Changed(_))), "{version:?}: {error:?}");
    }
}

#[tokio::test]
async fn an_error_about_the_whole_bucket_is_not_a_missing_object() {
    let whole = ["misspelt", "denied", "proxy"].map(|bucket| (bucket, FailureCause::Source));
    for (bucket, cause) in whole.into_iter().chain([("bucket", FailureCause::Missing)]) {
        let (_, source) = Mock::start(bucket, Behaviour::default()).await;
        assert_eq!(source.has("b").await.is_ok(), cause == FailureCause::Missing);
        assert_eq!(content(&source, "b", None).await.unwrap_err().cause(), cause);
    }
}

#[tokio::test]
async fn a_throttled_listing_goes_on_where_it_was() {
    let (mock, source) =
        Mock::start("bucket", Behaviour { throttles: 2..4, ..Behaviour::default() }).await;
    let versions = source.chunks(&Selection::default()).map_ok(|chunk| chunk.version);
    assert_eq!(versions.try_collect::<Vec<_>>().await.unwrap(), ["v1", "v2", "v3"]);
    assert_eq!(mock.now().requests, 5);
}

/// Makes one call to a source that throttles until `calm`, and counts its requests.
async fn call(retry: &Retry, calm: Instant, requests: &Mutex<u32>) -> bool {
    let request = || async {
        *requests.lock().unwrap() += 1;
        tokio::time::sleep(Duration::from_millis(10)).await;
        if Instant::now() < calm { Err(Error::Throttled("SlowDown".into())) } else { Ok(()) }
    };
    retry.run(request).await.is_ok()
}

#[tokio::test(start_paused = true)]
async fn a_throttling_source_gets_fewer_requests_than_there_are_readers() {
    let (retry, requests) = (Retry { attempts: 2, ..Retry::default() }, Mutex::new(0));
    let (start, second) = (Instant::now(), Duration::from_secs(1));
    let calm = start + 10 * second;
    let reader = async |number| {
        let due = start + number * second / 100;
        tokio::time::sleep_until(due).await;
        let succeeded = call(&retry, calm, &requests).await;
        assert!(due.elapsed() < 3 * second, "reader {number} was kept waiting");
        succeeded
    };
    join_all((0..700).map(&reader)).await;
    assert!(*requests.lock().unwrap() < 40, "{requests:?}");
    assert!(join_all((1000..1200).map(&reader)).await.into_iter().all(|succeeded| succeeded));
}

#[tokio::test(start_paused = true)]
async fn a_batch_job_outlasts_a_minute_of_throttling_but_not_an_hour() {
    for (seconds, succeeds) in [(60, true), (3600, false)] {
        let retry = Retry { attempts: BATCH_ATTEMPTS, ..Retry::default() };
        let calm = Instant::now() + Duration::from_secs(seconds);
        assert_eq!(call(&retry, calm, &Mutex::new(0)).await, succeeds);
    }
}

#[tokio::test(start_paused = true)]
async fn only_silence_for_longer_than_the_patience_times_out() {
    let minute = Duration::from_secs(60);
    let bucket = Bucket::with(&[("a", CONTENT)]);
    bucket.state().delay = minute;
    let source = bucket.source();
    assert!(matches!(content(&source, "a", None).await, Err(Error::Stalled(_))));
    assert_eq!(content(&source.with_patience(2 * minute), "a", None).await.unwrap(), CONTENT);
}
