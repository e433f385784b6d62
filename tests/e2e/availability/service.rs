//! Three schedulers with default settings on three etcd members, under load.

use std::{sync::Arc, time::Instant};

use chunkherd::{
    api::{AddChunksRequest, GetStatusRequest, admin_service_client::AdminServiceClient},
    client::{Connection, Router, Worker},
};
use tempfile::TempDir;
use tokio::{
    sync::{Mutex, MutexGuard},
    task::JoinSet,
};

use super::{
    etcd::{Etcd, Wires},
    load::{self, Disk, SETTLED, Shared, Tenure},
};
use crate::support::{Node, catalog, chunkherd, chunks, eventually};

const WORKERS: u32 = 4;

/// Six servers are enough for a small machine at one time.
static TURN: Mutex<()> = Mutex::const_new(());

pub struct Service {
    pub nodes: Vec<Node>,
    pub wires: Vec<Wires>,
    pub etcd: Etcd,
    pub record: Shared,
    writers: JoinSet<()>,
    readers: JoinSet<()>,
    _workers: Vec<Worker>,
    _dir: TempDir,
    _turn: MutexGuard<'static, ()>,
}

/// A scheduler on etcd that isn't started yet.
pub fn scheduler(endpoints: &str) -> Node {
    let endpoints = format!("etcd.endpoints={endpoints}");
    Node::listening(chunkherd(&["serve", "--http-listen", "127.0.0.1:0", "--set", &endpoints]))
}

pub fn connect<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Connection {
    Connection::builder(nodes.into_iter().map(|node| node.port.to_string())).build().unwrap()
}

pub async fn settle(connection: Connection, workers: u32) {
    let mut admin = AdminServiceClient::new(connection);
    eventually("it settles", async || {
        let status =
            admin.get_status(message!(GetStatusRequest {})).await.map(|status| status.into_inner());
        status.is_ok_and(|status| status.connected_workers == workers && status.settled)
    })
    .await;
}

impl Service {
    pub async fn start() -> Self {
        let (_turn, _dir) = (TURN.lock().await, TempDir::new().unwrap());
        let etcd = Etcd::start(_dir.path(), 3, "http", &[]).await;
        let (mut nodes, mut wires) = (Vec::new(), Vec::new());
        for at in 0..3 {
            wires.push(Wires::to(&etcd).await);
            nodes.push(scheduler(&wires[at].endpoints));
            nodes[at].start().await;
        }
        // Each client starts at another node, so that some go through a standby.
        let from = |first: usize| connect(nodes.iter().cycle().skip(first).take(3));
        let record = Shared::default();
        let worker = |at: u32| {
            let disk = Arc::new(Disk::new(&record));
            Worker::builder(format!("w{at}"), "127.0.0.1:1").start(from(at as usize), disk)
        };
        let _workers = (0..WORKERS).map(worker).collect();
        settle(from(0), WORKERS).await;
        let ids: Vec<_> = (0..200).map(|number| format!("{SETTLED}{number}")).collect();
        let request = message!(AddChunksRequest { chunks: chunks(&ids) });
        AdminServiceClient::new(from(0)).add_chunks(request).await.unwrap();
        settle(from(0), WORKERS).await;
        record.lock().unwrap().moves = 0;

        let (mut writers, mut readers) = (JoinSet::new(), JoinSet::new());
        for (at, node) in nodes.iter().enumerate() {
            let router = Router::start(from(at));
            let knows = |id: &String| router.peek(id).is_ok_and(|at| at.replicas().count() == 2);
            eventually("the router has its table", async || ids.iter().all(knows)).await;
            readers.spawn(load::route(router, ids.clone(), Arc::clone(&record)));
            readers.spawn(load::locate(at, connect([node]), Arc::clone(&record)));
            readers.spawn(load::witness(at, connect([node]), Arc::clone(&record)));
            writers.spawn(load::write(at, connect([node]), Arc::clone(&record)));
        }
        let service = Self { nodes, wires, etcd, record, writers, readers, _workers, _dir, _turn };
        service.recovers().await;
        service
    }

    pub fn leader(&self) -> Tenure {
        self.record.lock().unwrap().tenures.last().cloned().unwrap()
    }

    /// Waits for a leader after `old`, and prints how long after `fault` it was in charge.
    pub async fn succession(&self, old: &Tenure, what: &str, fault: Instant) -> Tenure {
        eventually("another leads", async || self.leader().since > old.since).await;
        let new = self.leader();
        println!("in charge {:.2?} after {what}", new.since - fault);
        new
    }

    /// Waits until the workers are back and writes go through.
    pub async fn recovers(&self) {
        let written = || self.record.lock().unwrap().acknowledged.len();
        eventually("one leads", async || !self.record.lock().unwrap().tenures.is_empty()).await;
        eventually("the workers are back", async || {
            let mut admin = AdminServiceClient::new(connect([&self.nodes[self.leader().node]]));
            let status = admin.get_status(message!(GetStatusRequest {})).await;
            status.is_ok_and(|status| status.get_ref().connected_workers == WORKERS)
        })
        .await;
        let enough = written() + 10;
        eventually("writes go through", async || written() >= enough).await;
    }

    /// With every node running again: checks what must hold after any fault.
    pub async fn verify(mut self) {
        self.recovers().await;
        self.writers.shutdown().await;
        for node in &self.nodes {
            settle(connect([node]), WORKERS).await;
        }
        let stored = catalog(connect(&self.nodes)).await;
        assert!(self.readers.try_join_next().is_none(), "a reader has failed");
        let record = self.record.lock().unwrap();
        assert_eq!(record.violations.first(), None);
        assert_eq!(record.acknowledged.difference(&stored).next(), None, "a write was lost");
        assert_eq!(record.moves, 0, "settled chunks have moved");
        println!("{} writes, {} lookups", record.acknowledged.len(), record.lookups);
    }
}
