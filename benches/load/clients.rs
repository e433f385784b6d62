//! Workers on the real client, which offers the sums of their inventories.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use chunkherd::{
    api::Chunk,
    client::{ChunkStore, Connection, Fetch, StoreError, Worker},
};
use tokio::{sync::Semaphore, task::spawn_blocking};

use crate::{
    Outcome, chunk,
    fleet::{Disk, hello},
};

/// A disk that is expected to stay as it is.
struct Store {
    disk: Arc<Disk>,
    orders: AtomicUsize,
    inventories: AtomicUsize,
}

impl ChunkStore for Store {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        // The fleet has this one process. Were all to list at once, none could send a heartbeat.
        static TURN: Semaphore = Semaphore::const_new(1);
        let (_turn, disk) = (TURN.acquire().await?, Arc::clone(&self.disk));
        self.inventories.fetch_add(1, Relaxed);
        Ok(spawn_blocking(move || disk.iter().map(|&it| chunk(it)).collect()).await?)
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        self.remove(&fetch.chunk().id).await.map(|()| Chunk::default())
    }

    async fn remove(&self, _: &str) -> Result<(), StoreError> {
        self.orders.fetch_add(1, Relaxed);
        Ok(())
    }
}

pub struct Clients {
    stores: Vec<Arc<Store>>,
    sessions: Vec<Worker>,
}

impl Clients {
    pub fn new(disks: Vec<Disk>) -> Self {
        let stores = disks.into_iter().map(|disk| {
            Arc::new(Store { disk: disk.into(), orders: 0.into(), inventories: 0.into() })
        });
        Self { stores: stores.collect(), sessions: Vec::new() }
    }

    /// All at once.
    pub fn connect(&mut self, address: &str) -> Outcome {
        for (at, store) in self.stores.iter().enumerate() {
            let hello = hello(at);
            let worker = Worker::builder(hello.worker_id, hello.address).zone(hello.zone);
            self.sessions.push(worker.start(Connection::new(address)?, Arc::clone(store)));
        }
        Ok(())
    }

    pub fn disconnect(&mut self) {
        self.sessions.clear();
    }

    /// One for each stream.
    pub fn inventories(&self) -> usize {
        self.stores.iter().map(|store| store.inventories.load(Relaxed)).sum()
    }

    /// The fetches and drops that were sent.
    pub fn orders(&self) -> usize {
        self.stores.iter().map(|store| store.orders.load(Relaxed)).sum()
    }
}
