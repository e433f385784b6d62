//! The gateway, between a scripted scheduler and scripted workers.

mod absence;
mod budget;
mod failover;
mod load;
mod s3;
mod scheduler;
mod versions;
mod worker;

use std::sync::Mutex;

use axum::body::Body;
use futures::{StreamExt, future::join_all, stream};
use http::{HeaderMap, Request};
use sha2::{Digest, Sha256};
use tokio::time::sleep;
use tower::ServiceExt;

use self::{
    scheduler::Scheduler,
    worker::{Acts::*, Worker},
};
use super::*;
use crate::{
    api::{Chunk, Endpoint, Presence, Route, RouteDataset, RouteWorker, WatchRoutesResponse},
    client::Connection,
    net::{client_tls::ClientTls, listener::Bounds},
    source::testing::{Bucket, Files, MODIFIED},
};

const TEXT: &str = "0123456789abcdefghij";
const CONTENT: &[u8] = TEXT.as_bytes();
const OTHER_CONTENT: &[u8] = b"ABCDEFGHIJKLMNOPQRST";
/// That of the first object in a [`bucket`].
const VERSION: &str = "0";
const WORKER_TIMEOUT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

fn digest(content: &[u8]) -> String {
    hex::encode(Sha256::digest(content))
}

/// Each write gets the next version.
fn bucket(writes: &[(&str, &[u8])]) -> Source {
    Bucket::with(writes).source()
}

/// Returns its address.
fn serve(app: impl App) -> String {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None, Bounds::default()).unwrap();
    let address = listener.address().to_string();
    tokio::spawn(listener.serve(app, CancellationToken::new()));
    address
}

/// The catalog has `a`, `folder/` and `lake/listed/`, and the rest of `lake/` is on demand. Of
/// that, `lake/hot` has a route.
#[derive(Default)]
struct Setup {
    workers: Vec<Worker>,
    /// How many of the first workers have the chunks that have routes.
    replicas: u32,
    /// How many of the last workers have lost their stream.
    away: usize,
    /// What the routes say of every chunk.
    content: Option<Chunk>,
    source: Option<Source>,
    retry_for: Duration,
    has_no_table: bool,
    /// As by default. Otherwise no copy is ever confirmed.
    always_confirm: bool,
}

impl Setup {
    fn new(workers: impl IntoIterator<Item: Into<Worker>>, replicas: u32) -> Self {
        Self { workers: workers.into_iter().map(Into::into).collect(), replicas, ..Self::default() }
    }

    fn source(self, source: Source) -> Self {
        Self { source: Some(source), ..self }
    }

    /// The routes give the size and digest of [`CONTENT`], and this version.
    fn pinned(self, version: &str) -> Self {
        let (size_bytes, sha256) = (Some(CONTENT.len() as u64), digest(CONTENT));
        let content = Chunk { id: String::new(), size_bytes, sha256, version: version.into() };
        Self { content: Some(content), ..self }
    }

    async fn start(self) -> Rig {
        let asked: Vec<Arc<_>> = self.workers.iter().map(|_| Arc::default()).collect();
        let serving = self.workers.len() - self.away;
        let workers = self.workers.iter().enumerate().map(|(slot, worker)| {
            let (worker_id, address) = (format!("w{slot}"), worker.start(Arc::clone(&asked[slot])));
            let endpoint = Some(Endpoint { worker_id, address, ..Endpoint::default() });
            let presence = if slot < serving { Presence::Serving } else { Presence::Away }.into();
            let slot = slot as u32;
            RouteWorker { slot, endpoint, weight: 1.0, presence, ..RouteWorker::default() }
        });
        let route = |id: &str| Route {
            chunk_id: id.into(),
            held: (0..self.replicas).collect(),
            content: self.content.clone(),
            ..Route::default()
        };
        let settings = RouteDataset { always_confirm: self.always_confirm, ..Default::default() };
        let hot = Route { on_demand: true, ..route("lake/hot") };
        let table = WatchRoutesResponse {
            snapshot: true,
            complete: true,
            workers: workers.collect(),
            routes: vec![route("a"), route("folder/"), route("lake/listed/"), hot],
            datasets: vec![
                settings.clone(),
                RouteDataset { prefix: "lake/".into(), on_demand: true, ..settings },
            ],
            ..WatchRoutesResponse::default()
        };
        let (scheduler, connection) = Scheduler::start((!self.has_no_table).then(|| table.clone()));
        let router = Router::start_with_content(connection);
        if !self.has_no_table {
            router.ready().await;
        }
        let options = Options {
            local: None,
            caller: Caller::new(&ClientTls::default(), None).unwrap(),
            source: self.source,
            worker_timeout: WORKER_TIMEOUT,
            retry_for: self.retry_for,
        };
        let (own, s3) =
            apps(router.clone(), options, Some(Default::default()), Registry::default());
        let mut app = axum::Router::new().route_service("/chunks/{*path}", own.clone());
        app =
            ["/metrics", "/readyz"].iter().fold(app, |app, it| app.route_service(it, own.clone()));
        let app = s3.into_iter().fold(app, |app, s3| app.fallback_service(s3));
        Rig { app, router, scheduler, table, asked }
    }
}

struct Rig {
    /// Its other paths are the S3 endpoint's.
    app: axum::Router,
    router: Router,
    scheduler: Scheduler,
    table: WatchRoutesResponse,
    asked: Vec<Arc<Mutex<Vec<Read>>>>,
}

/// The status, and the body unless it was cut short.
type Reply = (u16, Option<String>);

fn reply(status: u16, body: &str) -> Reply {
    (status, Some(body.into()))
}

const CUT_SHORT: Reply = (200, None);

impl Rig {
    async fn get(&self, path: &str) -> Reply {
        self.get_with(path, &[]).await
    }

    async fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.request(&reads::url("gateway", path), headers).await.0
    }

    async fn get_s3(&self, key: &str, headers: &[(&str, &str)]) -> Reply {
        self.request(&format!("/bucket/{key}"), headers).await.0
    }

    async fn request(&self, url: &str, headers: &[(&str, &str)]) -> (Reply, HeaderMap) {
        let request = headers
            .iter()
            .fold(Request::get(url), |request, &(name, value)| request.header(name, value));
        let response = self.app.clone().oneshot(request.body(Body::empty()).unwrap()).await;
        let (head, body) = response.unwrap().into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.ok();
        let text = body.map(|body| String::from_utf8(body.into()).unwrap());
        ((head.status.as_u16(), text), head.headers)
    }

    /// How many reads each worker has had.
    fn asked(&self) -> Vec<usize> {
        self.asked.iter().map(|asked| asked.lock().unwrap().len()).collect()
    }

    /// An on-demand object that this worker is the first to read through.
    fn object_of(&self, worker_id: &str) -> String {
        let mut objects = (0..).map(|number| format!("lake/{number}"));
        let is_first = |id: &String| {
            self.router.peek(id).unwrap().read_through().next().unwrap().worker_id == worker_id
        };
        objects.find(is_first).unwrap()
    }

    /// Asserts what the scheduler has been told. A regular report may still be on its way.
    async fn reported<T: PartialEq + std::fmt::Debug>(
        &self,
        part: impl Fn(&scheduler::State) -> T,
        expected: T,
    ) {
        self.router.flush().await.unwrap();
        let arrival = async {
            while part(&self.scheduler.state()) != expected {
                sleep(POLL).await;
            }
        };
        let _ = timeout(Duration::from_secs(10), arrival).await;
        assert_eq!(part(&self.scheduler.state()), expected);
    }
}
