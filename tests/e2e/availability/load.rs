//! Steady work for a service under test, and a record of what must never happen to it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use chunkherd::{
    api::{
        AddChunksRequest, Chunk, ListChunksRequest, LocateRequest,
        admin_service_client::AdminServiceClient, router_service_client::RouterServiceClient,
    },
    client::{ChunkStore, Connection, Fetch, Router, StoreError},
};
use tokio::time::{sleep, timeout};
use tonic::{Code, Request};

use crate::support::chunks;

/// The prefix of the chunks that were in place before the fault.
pub const SETTLED: &str = "settled/";
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Record {
    pub acknowledged: BTreeSet<String>,
    /// Fetches and drops of settled chunks.
    pub moves: usize,
    pub lookups: usize,
    /// In the order in which they were first heard from.
    pub tenures: Vec<Tenure>,
    pub violations: Vec<String>,
}

#[derive(Clone)]
pub struct Tenure {
    id: String,
    pub node: usize,
    pub since: Instant,
}

pub type Shared = Arc<Mutex<Record>>;

/// A worker's disk, in memory.
pub struct Disk {
    held: Mutex<BTreeMap<String, Chunk>>,
    record: Shared,
}

impl Disk {
    pub fn new(record: &Shared) -> Self {
        Self { held: Mutex::default(), record: Arc::clone(record) }
    }

    fn note_move(&self, id: &str) {
        self.record.lock().unwrap().moves += usize::from(id.starts_with(SETTLED));
    }
}

impl ChunkStore for Disk {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(self.held.lock().unwrap().values().cloned().collect())
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        let chunk = fetch.chunk();
        self.note_move(&chunk.id);
        self.held.lock().unwrap().insert(chunk.id.clone(), chunk.clone());
        Ok(Chunk::default())
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.note_move(id);
        self.held.lock().unwrap().remove(id);
        Ok(())
    }
}

/// Adds one chunk after another through one node.
pub async fn write(node: usize, connection: Connection, record: Shared) {
    let mut admin = AdminServiceClient::new(connection);
    for number in 0u64.. {
        let id = [format!("written/{node}/{number:08}")];
        match admin.add_chunks(message!(AddChunksRequest { chunks: chunks(&id) })).await {
            Ok(_) => record.lock().unwrap().acknowledged.extend(id),
            // A connection that breaks in mid-answer has no code of the scheduler's.
            Err(status) if matches!(status.code(), Code::Unavailable | Code::Unknown) => {}
            Err(status) => record.lock().unwrap().violations.push(format!("a write: {status}")),
        }
        sleep(4 * PAUSE).await;
    }
}

/// Asks one node for the chunk that the next node has acknowledged last.
pub async fn locate(node: usize, connection: Connection, record: Shared) {
    let mut router = RouterServiceClient::new(connection);
    loop {
        sleep(PAUSE).await;
        let end = format!("written/{}/~", (node + 1) % 3);
        let newest = record.lock().unwrap().acknowledged.range(..end).next_back().cloned();
        let Some(chunk_id) = newest else { continue };
        let request = message!(LocateRequest { chunk_id, peek: true });
        if let Err(status) = router.locate(request).await
            && status.code() == Code::NotFound
        {
            record.lock().unwrap().violations.push(format!("node {node}: {status}"));
        }
    }
}

/// Looks up every settled chunk, again and again, through a router that has all the addresses. The
/// first worker that it names must be a holder: a fallback, if all holders are reconnecting.
pub async fn route(router: Router, ids: Vec<String>, record: Shared) {
    let holders =
        |id: &String| -> Vec<_> { router.peek(id).unwrap().replicas().cloned().collect() };
    let holders: Vec<_> = ids.iter().map(holders).collect();
    loop {
        let failure = ids.iter().zip(&holders).find_map(|(id, holders)| {
            let first =
                router.peek(id).map(|at| at.replicas().chain(at.fallbacks(1)).next().cloned());
            let is_right = matches!(&first, Ok(Some(worker)) if holders.contains(worker));
            (!is_right).then(|| format!("{id}: {first:?}"))
        });
        record.lock().unwrap().violations.extend(failure);
        record.lock().unwrap().lookups += ids.len();
        sleep(PAUSE).await;
    }
}

/// Keeps asking one node for an answer that only an acting leader's main loop gives.
///
/// Calls don't wait for each other, so that a frozen leader wakes to some that were made after its
/// successor had answered.
pub async fn witness(node: usize, connection: Connection, record: Shared) {
    let mut calls = tokio::task::JoinSet::new();
    loop {
        let (mut admin, record) =
            (AdminServiceClient::new(connection.clone()), Arc::clone(&record));
        calls.spawn(async move {
            let mut request = Request::new(message!(ListChunksRequest { page_size: 1 }));
            request.metadata_mut().insert("chunkherd-forwarded", 1.into());
            let asked = Instant::now();
            let answer = timeout(Duration::from_secs(60), admin.list_chunks(request)).await;
            let Ok(Ok(page)) = answer else { return };
            let id = page.get_ref().next_page_token.split_once('-').unwrap().0.to_owned();
            let mut record = record.lock().unwrap();
            match record.tenures.iter().position(|tenure| tenure.id == id) {
                None => record.tenures.push(Tenure { id, node, since: Instant::now() }),
                Some(at) if record.tenures.get(at + 1).is_some_and(|next| next.since < asked) => {
                    record.violations.push(format!("node {node} acted after its successor"));
                }
                Some(_) => {}
            }
        });
        while let Some(call) = calls.try_join_next() {
            call.unwrap();
        }
        sleep(PAUSE).await;
    }
}
