//! The gateway against workers that misbehave in one way each.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering},
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderValue, Request, header};
use tower::ServiceExt;

use super::*;
use crate::{
    api::{Endpoint, Presence, Route, RouteDataset, RouteWorker, WatchRoutesResponse},
    net::{client_tls::ClientTls, listener::Bounds},
    reads::About,
    routing::Mirror,
    source::testing::Files,
};

const CONTENT: &[u8] = b"0123456789abcdefghij";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Acts {
    Well,
    IgnoresRanges,
    HasOtherContent,
    Lacks,
    ReadsThrough,
    Fails,
    Hangs,
    HangsMidway,
    DiesMidway,
}

async fn act(acts: Acts, mut read: Read) -> Response {
    let etag = if acts == Acts::HasOtherContent { "\"other\"" } else { "\"a\"" };
    let about =
        About { size_bytes: 20, etag: Some(HeaderValue::from_static(etag)), ..About::default() };
    read.range = read.range.filter(|_| acts != Acts::IgnoresRanges);
    let wanted = read.wanted(&about);
    let bytes = Bytes::from_static(&CONTENT[wanted.start as usize..wanted.end as usize]);
    let start = stream::iter([io::Result::Ok(bytes.slice(..bytes.len().min(3)))]);
    let body = match acts {
        Acts::Well | Acts::IgnoresRanges | Acts::HasOtherContent => bytes.into(),
        Acts::ReadsThrough if !read.only_if_cached => bytes.into(),
        Acts::Lacks | Acts::ReadsThrough => return StatusCode::NOT_FOUND.into_response(),
        Acts::Fails => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        Acts::Hangs => std::future::pending().await,
        Acts::HangsMidway => Body::from_stream(start.chain(stream::pending())),
        Acts::DiesMidway => Body::from_stream(start.chain(stream::once(async {
            // Lets the start of the response go out first.
            tokio::task::yield_now().await;
            Err(io::Error::other("killed"))
        }))),
    };
    read.respond(about, body)
}

/// Returns its address. It counts the reads that it gets in `asked`.
fn worker(acts: Acts, asked: Arc<AtomicUsize>) -> String {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None, Bounds::default()).unwrap();
    let address = listener.address().to_string();
    let answer = move |read| {
        asked.fetch_add(1, Ordering::Relaxed);
        act(acts, read)
    };
    let app = axum::Router::new().route(reads::ROUTE, get(answer));
    tokio::spawn(listener.serve(app, CancellationToken::new()));
    address
}

struct Rig {
    app: axum::Router,
    asked: Vec<Arc<AtomicUsize>>,
}

impl Rig {
    /// The catalog has `a` and `folder/`, on the first `replicas` workers. The rest are fallbacks.
    fn new(workers: &[Acts], replicas: u32, source: Option<Source>) -> Self {
        let asked: Vec<Arc<_>> = workers.iter().map(|_| Arc::default()).collect();
        let workers = (0..).zip(workers).zip(&asked).map(|((slot, &acts), asked)| {
            let (worker_id, address) = (format!("w{slot}"), worker(acts, Arc::clone(asked)));
            let endpoint = Some(Endpoint { worker_id, address, ..Endpoint::default() });
            let presence = Presence::Serving.into();
            RouteWorker { slot, endpoint, weight: 1.0, presence, ..RouteWorker::default() }
        });
        let route = |id: &str| Route {
            chunk_id: id.into(),
            held: (0..replicas).collect(),
            ..Route::default()
        };
        let table = WatchRoutesResponse {
            snapshot: true,
            complete: true,
            workers: workers.collect(),
            routes: vec![route("a"), route("folder/"), route("lake/listed/")],
            datasets: vec![
                RouteDataset::default(),
                RouteDataset { prefix: "lake/".into(), on_demand: true, ..Default::default() },
            ],
            ..WatchRoutesResponse::default()
        };
        let options = Options {
            workers: Workers::new(&ClientTls::default(), None).unwrap(),
            source,
            worker_timeout: Duration::from_secs(1),
            retry_for: Duration::ZERO,
        };
        let routes = Mirror::default().apply(table).unwrap().unwrap();
        Self { app: app(Router::fixed(routes), options), asked }
    }

    /// The status, and the body unless it was cut short.
    async fn get(&self, path: &str, range: &str) -> (u16, Option<String>) {
        let request = Request::get(reads::url("gateway", path)).header(header::RANGE, range);
        let response =
            self.app.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
        let status = response.status().as_u16();
        let body = axum::body::to_bytes(response.into_body(), usize::MAX).await.ok();
        (status, body.map(|body| String::from_utf8(body.into()).unwrap()))
    }

    fn asked(&self, worker: usize) -> usize {
        self.asked[worker].load(Ordering::Relaxed)
    }
}

#[tokio::test]
async fn a_failing_replica_costs_a_retry_and_not_an_error() {
    use Acts::*;
    let cases = [Lacks, Fails, Hangs, HangsMidway, DiesMidway].map(async |bad| {
        for good in [Well, IgnoresRanges] {
            let rig = Rig::new(&[bad, good], 1, None);
            let expected = (206, Some("23456789ab".into()));
            assert_eq!(rig.get("a", "bytes=2-11").await, expected, "{bad:?}, then {good:?}");
            assert_eq!((rig.asked(0), rig.asked(1)), (1, 1));
        }
    });
    futures::future::join_all(cases).await;
}

#[tokio::test]
async fn a_replica_that_failed_is_spared_the_next_reads() {
    let rig = Rig::new(&[Acts::Fails, Acts::Well], 2, None);
    for _ in 0..20 {
        assert_eq!(rig.get("a", "").await.0, 200);
    }
    assert_eq!(rig.asked(0), 1);
}

#[tokio::test]
async fn a_response_is_cut_short_rather_than_made_of_two_versions() {
    let rig = Rig::new(&[Acts::HangsMidway, Acts::HasOtherContent], 1, None);
    assert_eq!(rig.get("a", "").await, (200, None));
}

#[tokio::test]
async fn the_source_is_the_last_resort_and_only_for_the_catalog() {
    let files = Files::new(&[("a", CONTENT), ("folder/b", b"xyz"), ("unlisted", b"no")]);
    let rig = Rig::new(&[Acts::Lacks], 1, Some(files.source()));
    assert_eq!(rig.get("a", "bytes=-2").await, (206, Some("ij".into())));
    assert_eq!(rig.get("a", "bytes=20-").await, (416, Some(String::new())));
    assert_eq!(rig.get("folder/b", "").await, (200, Some("xyz".into())));
    assert!(rig.get("folder/", "").await.1.unwrap().contains(r#""name":"b""#));
    for path in ["unlisted", "folder/missing", "folder/../unlisted"] {
        assert_eq!(rig.get(path, "").await.0, 404, "{path}");
    }
}

#[tokio::test]
async fn a_chunk_that_nothing_can_serve_is_unavailable_with_the_reason() {
    let (status, reason) = Rig::new(&[Acts::Fails, Acts::Lacks], 1, None).get("a", "").await;
    assert_eq!(status, 503);
    assert!(reason.unwrap().contains("answered 500"));
}

#[tokio::test]
async fn only_an_on_demand_object_is_read_through_and_by_a_worker_that_can() {
    let rig = Rig::new(&[Acts::Lacks, Acts::Lacks, Acts::ReadsThrough, Acts::Lacks], 0, None);
    for number in 0..10 {
        assert_eq!(rig.get(&format!("lake/{number}"), "bytes=-2").await, (206, Some("ij".into())));
    }
    for (path, status) in [("a", 503), ("lake/listed/file", 503), ("lake/other/", 404)] {
        assert_eq!(rig.get(path, "").await.0, status, "{path}");
    }
}

#[tokio::test]
async fn with_no_worker_to_read_it_through_the_source_has_the_last_word() {
    let files = Files::new(&[("lake/a", b"xyz")]);
    let rig = Rig::new(&[Acts::Lacks], 0, Some(files.source()));
    assert_eq!(rig.get("lake/a", "").await, (200, Some("xyz".into())));
    assert_eq!(rig.get("lake/missing", "").await.0, 404);
}
