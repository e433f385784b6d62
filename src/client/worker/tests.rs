//! A real session against a scheduler that each test plays by hand.

mod spares;
mod versions;

use std::{collections::BTreeSet, sync::Mutex, time::Duration};

use prost::Message;
use tokio::sync::Semaphore;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Status, Streaming, codegen::BoxStream, service::Routes};

use super::*;
use crate::{
    api::{
        Chunk, Delta, Report, SubscribeRequest, SubscribeResponse, Welcome,
        subscribe_request::Kind as Request,
        subscribe_response::Kind as Response,
        worker_service_server::{WorkerService, WorkerServiceServer},
    },
    net::listener::{Bounds, Listener},
};

/// A chunk whose ID starts with `slow` never arrives, and one with `bad` fails.
struct Memory {
    held: Mutex<BTreeSet<String>>,
    /// Gains a permit for each fetch that begins.
    begun: Semaphore,
}

impl ChunkStore for Memory {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(self.held.lock().unwrap().iter().map(|id| chunk(id)).collect())
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        let chunk = fetch.chunk();
        self.begun.add_permits(1);
        if chunk.id.starts_with("slow") {
            std::future::pending::<()>().await;
        }
        if chunk.id.starts_with("bad") {
            return Err("no such object".into());
        }
        self.held.lock().unwrap().insert(chunk.id.clone());
        Ok(Chunk::default())
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.held.lock().unwrap().remove(id);
        Ok(())
    }
}

fn chunk(id: &str) -> Chunk {
    Chunk { id: id.into(), size_bytes: Some(1), ..Chunk::default() }
}

/// The scheduler's end of one stream.
struct Call {
    requests: Streaming<SubscribeRequest>,
    responses: mpsc::UnboundedSender<Result<SubscribeResponse, Status>>,
}

impl Call {
    async fn next(&mut self) -> Request {
        let request = self.requests.message().await.unwrap().unwrap();
        assert!(request.encoded_len() < 1 << 20);
        request.kind.unwrap()
    }

    /// Skips heartbeats.
    async fn news(&mut self) -> Request {
        loop {
            match self.next().await {
                Request::Report(report) if report == Report::default() => {}
                news => return news,
            }
        }
    }

    async fn report(&mut self) -> Report {
        let Request::Report(report) = self.news().await else { panic!("not a report") };
        report
    }

    /// Returns the IDs of the inventory.
    async fn welcome(&mut self, heartbeat: Duration) -> Vec<String> {
        assert!(matches!(self.next().await, Request::Hello(_)));
        let datasets = [("", false), ("lake/", true)].map(|(prefix, on_demand)| RouteDataset {
            prefix: prefix.into(),
            on_demand,
            revalidate_after: NEVER.try_into().ok().filter(|_| on_demand),
            ..RouteDataset::default()
        });
        let heartbeat_interval = heartbeat.try_into().ok();
        self.send(Response::Welcome(Welcome {
            heartbeat_interval,
            datasets: datasets.into(),
            ..Welcome::default()
        }));
        let mut ids = Vec::new();
        loop {
            let Request::Inventory(page) = self.news().await else { panic!("not an inventory") };
            ids.extend(page.chunks.into_iter().chain(page.spares).map(|chunk| chunk.id));
            if page.last {
                return ids;
            }
        }
    }

    fn delta(&self, fetch: &[&str], drop: &[&str]) {
        let fetch = fetch.iter().map(|id| chunk(id)).collect();
        let drop = drop.iter().map(|&id| id.into()).collect();
        self.send(Response::Delta(Delta { fetch, drop, ..Delta::default() }));
    }

    fn send(&self, kind: Response) {
        self.responses.send(Ok(SubscribeResponse { kind: Some(kind) })).unwrap();
    }

    fn end(self, status: Status) {
        self.responses.send(Err(status)).unwrap();
    }
}

struct Switchboard(mpsc::UnboundedSender<Call>);

#[tonic::async_trait]
impl WorkerService for Switchboard {
    async fn subscribe(
        &self,
        request: tonic::Request<Streaming<SubscribeRequest>>,
    ) -> Result<tonic::Response<BoxStream<SubscribeResponse>>, Status> {
        let (responses, sent) = mpsc::unbounded_channel();
        let call = Call { requests: request.into_inner(), responses };
        self.0.send(call).map_err(|_| Status::unavailable("the test is over"))?;
        Ok(tonic::Response::new(Box::pin(UnboundedReceiverStream::new(sent))))
    }
}

const NEVER: Duration = Duration::from_secs(3600);

/// A worker that fetches one chunk at a time, its store, and the calls that it makes.
fn start(held: &[String]) -> (Worker, Arc<Memory>, mpsc::UnboundedReceiver<Call>) {
    let held = Mutex::new(held.iter().cloned().collect());
    start_with(Memory { held, begun: Semaphore::new(0) })
}

fn start_with<S: ChunkStore>(store: S) -> (Worker, Arc<S>, mpsc::UnboundedReceiver<Call>) {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None, Bounds::default()).unwrap();
    let connection = Connection::new(&listener.url()).unwrap();
    let (switchboard, calls) = mpsc::unbounded_channel();
    let app = Routes::new(WorkerServiceServer::new(Switchboard(switchboard))).into_axum_router();
    tokio::spawn(listener.serve(app, CancellationToken::new()));

    let store = Arc::new(store);
    let worker = Worker::builder("w", "w:1").concurrent_fetches(NonZeroUsize::MIN);
    (worker.start(connection, Arc::clone(&store)), store, calls)
}

#[tokio::test]
async fn a_large_inventory_comes_in_pages() {
    let held: Vec<_> = (0..5000).map(|number| format!("{number:01000}")).collect();
    let (_worker, _, mut calls) = start(&held);
    assert_eq!(calls.recv().await.unwrap().welcome(NEVER).await, held);
}

/// A kind from a later release decodes as no kind at all.
#[tokio::test]
async fn a_response_of_an_unknown_kind_is_skipped() {
    let (_worker, _, mut calls) = start(&[]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;

    let empty_message_in_field_15 = [(15 << 3) | 2, 0];
    let unknown = SubscribeResponse::decode(empty_message_in_field_15.as_slice()).unwrap();
    call.responses.send(Ok(unknown)).unwrap();
    call.delta(&["a"], &[]);
    assert_eq!(call.report().await.fetched, ["a"]);
}

#[tokio::test]
async fn every_fetch_drop_and_loss_is_reported() {
    let (worker, _, mut calls) = start(&[]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;

    call.delta(&["a"], &[]);
    assert_eq!(call.report().await.fetched, ["a"]);
    call.delta(&["bad"], &[]);
    assert_eq!(call.report().await.failed[0].reason, "no such object");
    call.delta(&[], &["never held"]);
    assert_eq!(call.report().await.dropped, ["never held"]);
    worker.report_lost("a");
    assert_eq!(call.report().await.lost, ["a"]);
}

#[tokio::test]
async fn a_drop_cancels_a_fetch_whether_it_waits_or_runs() {
    let (_worker, store, mut calls) = start(&[]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.delta(&["slow", "waiting"], &[]);
    store.begun.acquire().await.unwrap().forget();

    for id in ["waiting", "slow"] {
        call.delta(&[], &[id]);
        assert_eq!(call.report().await, Report { dropped: vec![id.into()], ..Report::default() });
    }
    assert_eq!(store.begun.available_permits(), 0);
}

#[tokio::test]
async fn an_urgent_fetch_starts_beside_those_that_run_and_before_those_that_wait() {
    let (_worker, _, mut calls) = start(&[]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.delta(&["slow", "slow too", "needed"], &[]);
    call.send(Response::Delta(Delta { urgent: vec!["needed".into()], ..Delta::default() }));
    assert_eq!(call.report().await.fetched, ["needed"]);
}

#[tokio::test]
async fn nothing_carries_over_to_the_next_stream() {
    let (_worker, store, mut calls) = start(&["old".into()]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.delta(&["slow", "waiting"], &[]);
    store.begun.acquire().await.unwrap().forget();
    call.end(Status::unavailable("restarting"));

    let mut call = calls.recv().await.unwrap();
    assert_eq!(call.welcome(NEVER).await, ["old"]);
    call.delta(&["new"], &[]);
    assert_eq!(call.report().await.fetched, ["new"]);
}

#[tokio::test]
async fn it_sends_heartbeats_and_leaves_a_silent_scheduler() {
    let (_worker, _, mut calls) = start(&[]);
    let mut silent = calls.recv().await.unwrap();
    silent.welcome(Duration::from_millis(100)).await;
    assert_eq!(silent.next().await, Request::Report(Report::default()));
    assert!(matches!(calls.recv().await.unwrap().next().await, Request::Hello(_)));
}

#[tokio::test]
async fn it_gives_up_when_refused_or_replaced() {
    let (worker, _, mut calls) = start(&[]);
    calls.recv().await.unwrap().end(Status::invalid_argument("weight"));
    assert_eq!(worker.ended().await, Err(WorkerError::Refused("weight".into())));

    let (worker, _, mut calls) = start(&[]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.end(Status::aborted("twin"));
    assert_eq!(worker.ended().await, Err(WorkerError::Replaced));
}

#[tokio::test]
async fn a_leave_is_repeated_on_the_next_stream_until_it_is_granted() {
    let (worker, _, mut calls) = start(&[]);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    let scheduler = async {
        assert_eq!(call.news().await, Request::Leave(Leave { permanent: true }));
        call.end(Status::unavailable("restarting"));
        let mut call = calls.recv().await.unwrap();
        call.welcome(NEVER).await;
        assert_eq!(call.news().await, Request::Leave(Leave { permanent: true }));
    };
    assert_eq!(tokio::join!(worker.retire(), scheduler).0, Ok(()));
}
