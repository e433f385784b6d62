//! The `GET` and `HEAD` of a bucket, about as slow as S3's are.

use std::{
    collections::HashMap,
    convert::Infallible,
    fs,
    net::SocketAddr,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    body::Body,
    extract::{Request, State},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{StatusCode, header};
use tokio::{
    net::TcpListener,
    time::{Instant, sleep, sleep_until},
};

use super::scheduler::Outcome;

const LATENCY: Duration = Duration::from_millis(30);
/// Of each response.
const BYTES_PER_SECOND: f64 = 100e6;
const PIECE_BYTES: usize = 256 << 10;

pub struct Bucket {
    address: SocketAddr,
    /// By the last part of their keys.
    objects: HashMap<String, Bytes>,
    requests: AtomicU64,
    sent: AtomicU64,
}

impl Bucket {
    pub async fn start(folder: &Path) -> Outcome<Arc<Self>> {
        let mut objects = HashMap::new();
        for file in fs::read_dir(folder)? {
            let file = file?;
            objects.insert(file.file_name().display().to_string(), fs::read(file.path())?.into());
        }
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (address, requests, sent) = (listener.local_addr()?, 0.into(), 0.into());
        let bucket = Arc::new(Self { address, objects, requests, sent });
        let app = axum::Router::new().fallback(answer).with_state(Arc::clone(&bucket));
        let listener = axum::serve::ListenerExt::tap_io(listener, |it| drop(it.set_nodelay(true)));
        tokio::spawn(axum::serve(listener, app).into_future());
        Ok(bucket)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn size_bytes(&self) -> usize {
        self.objects.values().map(Bytes::len).sum()
    }

    /// The requests and the bytes since the previous call, once nothing is being sent.
    pub async fn take_traffic(&self) -> (u64, u64) {
        let mut sent = None;
        while sent.replace(self.sent.load(Relaxed)) != sent {
            sleep(10 * LATENCY).await;
        }
        (self.requests.swap(0, Relaxed), self.sent.swap(0, Relaxed))
    }
}

async fn answer(State(bucket): State<Arc<Bucket>>, request: Request) -> Response {
    bucket.requests.fetch_add(1, Relaxed);
    sleep(LATENCY).await;
    let name = request.uri().path().rsplit('/').next().unwrap_or_default();
    let Some(object) = bucket.objects.get(name).cloned() else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let range = request.headers().get(header::RANGE).and_then(|range| {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..object.len().min(last.parse::<usize>().ok()? + 1))
    });
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let (part, began) = (range.unwrap_or(0..object.len()), Instant::now());
    let headers = [
        (header::ETAG, format!("\"{name}\"")),
        (header::LAST_MODIFIED, "Mon, 01 Jan 2024 00:00:00 GMT".into()),
        (header::CONTENT_LENGTH, part.len().to_string()),
        (header::CONTENT_RANGE, format!("bytes {}-{}/{}", part.start, part.end - 1, object.len())),
    ];
    let pieces = stream::iter(part.clone().step_by(PIECE_BYTES)).then(move |at| {
        let (bucket, piece) =
            (Arc::clone(&bucket), object.slice(at..part.end.min(at + PIECE_BYTES)));
        let due = began + Duration::from_secs_f64((at - part.start) as f64 / BYTES_PER_SECOND);
        async move {
            sleep_until(due).await;
            bucket.sent.fetch_add(piece.len() as u64, Relaxed);
            Ok::<_, Infallible>(piece)
        }
    });
    (status, headers, Body::from_stream(pieces)).into_response()
}
