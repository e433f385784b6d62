//! Callers that stall, against a small budget.

use std::{convert::Infallible, time::Duration};

use axum::{
    Router,
    body::Body,
    routing::{get, post},
};
use bytes::Bytes;
use futures::stream;
use http::{Request, StatusCode};
use http_body_util::BodyExt;
use hyper::{
    body::Incoming,
    client::conn::http2::{self, SendRequest},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prometheus_client::{encoding::text::encode, registry::Registry};
use tokio::net::TcpStream;

use super::*;

const MIB: u64 = 1 << 20;

struct Port {
    address: SocketAddr,
    metrics: Registry,
}

impl Port {
    /// `/endless` always has more to send, and `/silent` never has.
    fn open(stall_timeout: Duration) -> Self {
        let bounds = Bounds {
            budget: Budget::new(8 * MIB, stall_timeout),
            stream_bytes: MIB,
            ..Bounds::default()
        };
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None, bounds).unwrap();
        let piece = || Ok::<_, Infallible>(Bytes::from_static(&[0; 4096]));
        let app = Router::new()
            .route("/endless", get(async move || Body::from_stream(stream::repeat_with(piece))))
            .route(
                "/silent",
                get(async || Body::from_stream(stream::pending::<Result<Bytes, Infallible>>())),
            )
            .route("/upload", post(async |_: Bytes| ()));
        let mut port = Self { address: listener.address(), metrics: Registry::default() };
        listener.budget().register(&mut port.metrics);
        tokio::spawn(listener.serve(app, CancellationToken::new()));
        port
    }

    async fn connect(&self) -> SendRequest<Body> {
        let stream = TokioIo::new(TcpStream::connect(self.address).await.unwrap());
        let mut builder = http2::Builder::new(TokioExecutor::new());
        let (sender, connection) =
            builder.initial_stream_window_size(1000).handshake(stream).await.unwrap();
        tokio::spawn(connection);
        sender
    }

    fn shows(&self, line: &str) -> bool {
        let mut text = String::new();
        encode(&mut text, &self.metrics).unwrap();
        text.lines().any(|it| it == line)
    }
}

async fn open(sender: &mut SendRequest<Body>, path: &str) -> Option<Incoming> {
    let request = Request::get(format!("http://port{path}")).body(Body::empty()).unwrap();
    let response = sender.send_request(request).await.unwrap();
    (response.status() != StatusCode::SERVICE_UNAVAILABLE).then(|| response.into_body())
}

async fn open_all(sender: &mut SendRequest<Body>, path: &str) -> Vec<Incoming> {
    let mut bodies = Vec::new();
    while let Some(body) = open(sender, path).await {
        bodies.push(body);
    }
    bodies
}

async fn let_pass(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn one_connection_gets_half_the_budget_and_calls_that_are_not_stalled_are_never_ended() {
    let port = Port::open(Duration::from_secs(2));
    let (mut first, mut second) = (port.connect().await, port.connect().await);
    let held = [open_all(&mut first, "/silent").await, open_all(&mut second, "/silent").await];
    assert_eq!(held.each_ref().map(Vec::len), [4, 2]);
    let_pass(5).await;
    assert!(open(&mut first, "/silent").await.is_none());
    assert!(port.shows("calls_cut_off_total{reason=\"refused\"} 3"));
}

#[tokio::test]
async fn the_longest_stalled_call_makes_room_for_a_newcomer() {
    let port = Port::open(Budget::DEFAULT_STALL_TIMEOUT);
    let oldest = open(&mut port.connect().await, "/endless").await.unwrap();
    let_pass(2).await;
    let mut later = Vec::new();
    while port.shows("calls_cut_off_total{reason=\"evicted\"} 0") {
        later.push(open(&mut port.connect().await, "/silent").await.unwrap());
    }
    assert!(oldest.collect().await.is_err());
    assert!(port.shows("calls_cut_off_total{reason=\"evicted\"} 1"));
}

#[tokio::test]
async fn a_body_that_stops_and_a_response_that_nobody_reads_time_out_and_their_connection_goes_on()
{
    let port = Port::open(Duration::from_millis(1));
    let mut sender = port.connect().await;
    let unread = open(&mut sender, "/endless").await.unwrap();
    let stopped = Body::from_stream(stream::pending::<Result<Bytes, Infallible>>());
    let upload = Request::post("http://port/upload").body(stopped).unwrap();
    assert!(sender.send_request(upload).await.is_err());
    assert!(unread.collect().await.is_err());
    assert!(
        port.shows("calls_cut_off_total{reason=\"timeout\"} 2")
            && port.shows("caller_memory_bytes 0")
    );
    let_pass(2).await;
    assert!(open(&mut sender, "/silent").await.is_some());
}
