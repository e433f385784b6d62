//! A real server in this process, spoken to over loopback by scripted workers.

mod catalog;
#[cfg(feature = "etcd")]
mod failover;
mod lookups;
mod reservations;
mod routers;
mod sessions;
mod watching;

use std::{collections::BTreeSet, fmt::Debug, sync::Arc, time::Duration};

use tempfile::TempDir;
use tokio::{
    sync::mpsc,
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{Code, Status, Streaming};

use super::{Node, ServeError, Server};
use crate::{
    api::{
        admin_service_client::AdminServiceClient, router_service_client::RouterServiceClient,
        subscribe_request::Kind as Said, subscribe_response::Kind as Told,
        worker_service_client::WorkerServiceClient, *,
    },
    client::Connection,
    scheduler::settings::Settings,
};

const PATIENCE: Duration = Duration::from_secs(90);

pub struct Rig {
    pub node: Arc<Node>,
    address: String,
    stop: CancellationToken,
    running: JoinHandle<Result<(), ServeError>>,
    dir: Arc<TempDir>,
}

impl Rig {
    pub fn start(adjust: impl FnOnce(&mut Settings)) -> Self {
        let dir = Arc::new(TempDir::new().unwrap());
        let any_port = ([127, 0, 0, 1], 0).into();
        let mut settings = Settings {
            listen: any_port,
            http_listen: any_port,
            data_dir: dir.path().into(),
            epoch: Duration::from_hours(1),
            ..Settings::default()
        };
        settings.membership.heartbeat_timeout = Duration::from_hours(1);
        settings.delivery.drop_delay = Duration::ZERO;
        adjust(&mut settings);
        Self::run(settings, dir)
    }

    fn run(settings: Settings, dir: Arc<TempDir>) -> Self {
        let (server, stop) = (Server::bind(settings).unwrap(), CancellationToken::new());
        let (node, address) = (Arc::clone(&server.node), server.address().to_string());
        Self { node, address, running: tokio::spawn(server.run(stop.clone())), stop, dir }
    }

    /// Stops it cleanly, and starts another on the same store.
    pub async fn restart(self) -> Self {
        self.stop.cancel();
        self.running.await.unwrap().unwrap();
        let rig = Self::run(self.node.settings.clone(), self.dir);
        rig.until(|_| true).await;
        rig
    }

    pub fn connection(&self) -> Connection {
        Connection::new(&self.address).unwrap()
    }

    pub fn admin(&self) -> AdminServiceClient<Connection> {
        AdminServiceClient::new(self.connection())
    }

    pub fn router(&self) -> RouterServiceClient<Connection> {
        RouterServiceClient::new(self.connection())
    }

    pub async fn add(&self, ids: &[String]) {
        self.until(|_| true).await;
        for page in ids.chunks(5000) {
            self.admin()
                .add_chunks(AddChunksRequest { chunks: chunks(page), ..Default::default() })
                .await
                .unwrap();
        }
    }

    pub async fn until(&self, holds: impl Fn(&GetStatusResponse) -> bool) -> GetStatusResponse {
        let mut admin = self.admin();
        eventually(async || {
            let status = admin.get_status(GetStatusRequest {}).await.ok()?;
            Some(status.into_inner()).filter(&holds)
        })
        .await
    }

    pub async fn settle(&self, workers: u32) -> GetStatusResponse {
        self.until(|status| status.connected_workers == workers && status.settled).await
    }

    /// The IDs of a chunk's replicas. Counts no access.
    pub async fn replicas(&self, id: &str) -> Result<BTreeSet<String>, Status> {
        let request = LocateRequest { chunk_id: id.into(), peek: true, ..Default::default() };
        let replicas = self.router().locate(request).await?.into_inner().replicas;
        Ok(replicas.into_iter().map(|replica| replica.worker_id).collect())
    }

    /// A stream on which nothing has been said.
    pub async fn open(&self) -> Script {
        self.until(|_| true).await;
        let (requests, queued) = mpsc::channel(16);
        let mut client = WorkerServiceClient::new(self.connection());
        let responses = client.subscribe(ReceiverStream::new(queued)).await.unwrap().into_inner();
        Script { requests, responses }
    }

    /// A worker that has said Hello and listed what it holds.
    pub async fn join(&self, id: &str, held: &[String]) -> Script {
        let script = self.open().await;
        script.say(Said::Hello(hello(id))).await;
        script
            .say(Said::Inventory(Inventory {
                chunks: chunks(held),
                last: true,
                ..Inventory::default()
            }))
            .await;
        script
    }

    /// Workers `w0`, `w1` and so on, which obey every delta until they are dropped.
    pub async fn fleet(&self, count: usize) -> Vec<AbortOnDropHandle<()>> {
        let mut fleet = Vec::new();
        for number in 0..count {
            fleet.push(self.join(&format!("w{number}"), &[]).await.obey());
        }
        self.until(|status| status.connected_workers as usize >= count).await;
        fleet
    }
}

/// One `Subscribe` stream, on a connection of its own.
pub struct Script {
    requests: mpsc::Sender<SubscribeRequest>,
    responses: Streaming<SubscribeResponse>,
}

impl Script {
    /// If the stream has ended, [`ending`](Self::ending) says why.
    pub async fn say(&self, kind: Said) {
        drop(self.requests.send(SubscribeRequest { kind: Some(kind) }).await);
    }

    pub async fn hear(&mut self) -> Result<Option<Told>, Status> {
        let message = timeout(PATIENCE, self.responses.message()).await.expect("nothing came");
        Ok(message?.and_then(|message| message.kind))
    }

    pub async fn ending(&mut self) -> Result<(), Status> {
        while self.hear().await?.is_some() {}
        Ok(())
    }

    pub fn obey(mut self) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(tokio::spawn(async move {
            while let Ok(Some(message)) = self.responses.message().await {
                if let Some(Told::Delta(Delta { fetch, drop: dropped, .. })) = message.kind {
                    let fetched = fetch.into_iter().map(|chunk| chunk.id).collect();
                    self.say(Said::Report(Report { fetched, dropped, ..Report::default() })).await;
                }
            }
        }))
    }
}

pub async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let polling = async {
        loop {
            match attempt().await {
                Some(found) => return found,
                None => sleep(Duration::from_millis(10)).await,
            }
        }
    };
    timeout(PATIENCE, polling).await.expect("it never happened")
}

pub fn names(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("chunk-{number}")).collect()
}

pub fn chunks(ids: &[String]) -> Vec<Chunk> {
    ids.iter()
        .map(|id| Chunk { id: id.clone(), size_bytes: Some(100), ..Chunk::default() })
        .collect()
}

pub fn hello(id: &str) -> Hello {
    Hello { worker_id: id.into(), address: format!("{id}.test:1"), ..Hello::default() }
}

#[track_caller]
pub fn assert_refused(outcome: Result<impl Debug, Status>, code: Code, naming: &str) {
    let status = outcome.unwrap_err();
    assert!(status.code() == code && status.message().contains(naming), "{naming}: {status}");
}
