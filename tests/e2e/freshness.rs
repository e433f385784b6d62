//! Writers against readers: every answer is what `docs/reads.md` says that a read means.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Mutex},
};

use axum::{
    extract::{Path, State},
    response::{IntoResponse, Response},
};
use futures::future::join_all;
use http::{HeaderMap, StatusCode, header};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tokio::net::TcpListener;

use crate::support::{Cluster, Port, eventually, http};

const DATASETS: &str =
    r#"datasets=[{ prefix = "lake/", on_demand = true, write_once = ["*.parquet"] }]"#;
const CHANGING: [&str; 5] = ["lake/hot", "lake/small", "lake/large", "lake/large-too", "imported"];
const WRITE_ONCE: &str = "lake/large.parquet";
const READS_EACH: usize = 150;

/// A bucket with the latest version of each key. Every fifth version is a deletion.
#[derive(Clone, Default)]
struct Origin(Arc<Mutex<BTreeMap<String, u64>>>);

impl Origin {
    async fn start() -> (Self, String) {
        let (origin, listener) = (Self::default(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let app = axum::Router::new().route("/bucket/{*key}", axum::routing::get(Self::answer));
        tokio::spawn(axum::serve(listener, app.with_state(origin.clone())).into_future());
        (origin, url)
    }

    fn version(&self, key: &str) -> u64 {
        self.0.lock().unwrap().get(key).copied().unwrap_or(0)
    }

    fn write(&self, key: &str) {
        *self.0.lock().unwrap().entry(key.into()).or_default() += 1;
    }

    async fn answer(
        State(origin): State<Self>,
        Path(key): Path<String>,
        asked: HeaderMap,
    ) -> Response {
        let version = origin.version(&key);
        let (size, etag) = (size_of(&key, version), format!("\"{version}\""));
        let range = asked.get(header::RANGE).map(|range| part_of(range.to_str().unwrap(), size));
        let part = range.clone().unwrap_or(0..size);
        if is_deletion(version) {
            return (StatusCode::NOT_FOUND, "<Error><Code>NoSuchKey</Code></Error>")
                .into_response();
        } else if asked.get(header::IF_MATCH).is_some_and(|tag| *tag != etag) {
            return StatusCode::PRECONDITION_FAILED.into_response();
        }
        let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
        let range = format!("bytes {}-{}/{size}", part.start, part.end - 1);
        let headers = [(header::ETAG, etag), (header::CONTENT_RANGE, range)];
        (status, headers, content(version, part)).into_response()
    }
}

fn is_deletion(version: u64) -> bool {
    version % 5 == 4
}

/// Two versions in a row have the same.
fn size_of(key: &str, version: u64) -> u64 {
    (if key.contains("large") { 4_300_000 } else { 200_000 }) + version / 2 % 3 * 1001
}

/// Each run of 1,000 bytes tells its version and its place.
fn content(version: u64, part: Range<u64>) -> Vec<u8> {
    let runs = (part.start / 1000..part.end.div_ceil(1000))
        .map(|at| (at << 32 | version).to_le_bytes().repeat(125));
    runs.collect::<Vec<_>>().concat()[part.start as usize % 1000..]
        [..(part.end - part.start) as usize]
        .into()
}

fn part_of(range: &str, size: u64) -> Range<u64> {
    let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
    match (first.parse(), last.parse::<u64>()) {
        (Ok(first), last) => first..last.map_or(size, |last| size.min(last + 1)),
        (_, length) => size.saturating_sub(length.unwrap())..size,
    }
}

/// Returns whether the read got an answer, which it has then checked.
async fn read(origin: &Origin, urls: &[String], rng: &mut StdRng) -> bool {
    let key = *[&CHANGING[..], &["lake/hot", WRITE_ONCE]].concat().choose(rng).unwrap();
    let (url, first) = (urls.choose(rng).unwrap(), rng.random_range(0..size_of(key, 0) - 100));
    let range = match rng.random_range(0..4) {
        0 => "bytes=0-".to_owned(),
        1 => "bytes=-5000".to_owned(),
        _ => format!("bytes={first}-{}", first + rng.random_range(0..300_000)),
    };
    let (before, is_by_chunk) =
        (origin.version(key), key == "imported" && url.ends_with("/chunks"));
    let named = rng
        .random_bool(0.2)
        .then(|| before.saturating_sub(rng.random_range(0..2)))
        .filter(|_| !is_by_chunk);
    let request = http().get(format!("{url}/{key}")).header("range", &range);
    let request =
        named.iter().fold(request, |it, version| it.header("if-match", format!("\"{version}\"")));
    let Ok(response) = request.send().await else { return false };
    let mut during = if is_by_chunk { 0..=0 } else { before..=origin.version(key) };
    let case = format!("{url}/{key}, {range}, of {named:?} in {during:?}: {response:?}");
    match response.status().as_u16() {
        206 => {
            let header = if is_by_chunk { "chunkherd-content-version" } else { "etag" };
            let version =
                response.headers()[header].to_str().unwrap().trim_matches('"').parse().unwrap();
            assert!(named.map_or(during.contains(&version), |named| named == version), "{case}");
            let Ok(body) = response.bytes().await else { return false };
            assert!(body == content(version, part_of(&range, size_of(key, version))), "{case}");
        }
        404 => assert!(during.any(is_deletion), "{case}"),
        412 => assert!(during.any(|version| named.is_some_and(|it| it != version)), "{case}"),
        503 => return false,
        _ => panic!("{case}"),
    }
    true
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_answer_is_stale_or_mixed_amid_writes_hot_copies_and_killed_workers() {
    let (origin, endpoint) = Origin::start().await;
    let mut cluster = Cluster::start(&[DATASETS, "epoch=1s"]).await;
    let keys = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, "dummy".into()));
    cluster.env.extend(keys.into_iter().chain([("AWS_ENDPOINT_URL", endpoint)]));
    cluster.source = "s3://bucket".into();
    cluster.add_workers(3, &[]).await;
    cluster.write("manifest", format!("id,size,etag\nimported,{},0", size_of("imported", 0)));
    cluster.settle(3).await;
    cluster.cli(&["chunks", "import", "manifest"]).await.ok();
    cluster.settle(3).await;
    let (ports, mut gateways, mut urls) = ([Port::reserve(), Port::reserve()], vec![], vec![]);
    for port in &ports {
        let gateway =
            cluster.gateway(&["--source", "s3://bucket", "--s3-listen", &port.to_string()]).await;
        eventually("it is ready", async || gateway.get("/readyz").await.status() == 200).await;
        urls.extend([gateway.url("/chunks"), format!("http://{port}/bucket")]);
        gateways.push(gateway);
    }

    let (workers, origin, urls) = (&mut cluster.workers, &origin, &urls);
    let workers = &tokio::sync::Mutex::new(workers);
    let clients = (0..6).map(async |seed| {
        let (mut rng, mut answered) = (StdRng::seed_from_u64(seed), 0);
        for _ in 0..READS_EACH {
            if rng.random_bool(0.2) {
                origin.write(CHANGING.choose(&mut rng).unwrap());
            } else if rng.random_bool(0.01) {
                let worker = &mut workers.lock().await[rng.random_range(0..3)];
                worker.kill();
                worker.start().await;
            }
            answered += usize::from(read(origin, urls, &mut rng).await);
        }
        answered
    });
    let answered = join_all(clients).await;
    assert!(answered.iter().all(|&count| count > READS_EACH * 8 / 10), "{answered:?}");
    cluster.until("hot objects have planned copies", |status| status.replicas > 2).await;
}
