//! A plain router: Locate, then HTTP to each worker in turn. It checks every byte.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{anyhow, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;
use rand_distr::Zipf;
use sha2::{Digest, Sha256};
use tokio::{
    task::JoinSet,
    time::{MissedTickBehavior, interval},
};

use crate::{
    api::{
        Chunk, Endpoint, LocateRequest, LocateResponse, router_service_client::RouterServiceClient,
    },
    client::Connection,
    data::{
        gateway::Workers,
        reads::{Caller, Read},
    },
    net::client_tls::ClientTls,
};

const READS_AT_ONCE: usize = 8;
/// With eight readers, at most a thousand reads a second.
const PACE: Duration = Duration::from_millis(8);
const SKEW: f64 = 1.1;

#[derive(Clone, Default)]
pub struct ReadStats {
    pub reads: u64,
    pub bytes: u64,
    pub retries: u64,
    /// Reads that got no bytes, or the wrong ones.
    pub failures: u64,
    pub first_failure: Option<String>,
    pub by_worker: BTreeMap<String, u64>,
}

#[derive(Clone)]
pub struct Reader {
    scheduler: RouterServiceClient<Connection>,
    workers: Workers,
    /// The most popular first.
    chunks: Arc<[Chunk]>,
    popularity: Zipf<f64>,
    stats: Arc<Mutex<ReadStats>>,
}

impl Reader {
    pub fn new(connection: Connection, chunks: Vec<Chunk>) -> anyhow::Result<Self> {
        Ok(Self {
            scheduler: RouterServiceClient::new(connection),
            workers: Workers::remote(Caller::new(&ClientTls::default(), None)?),
            popularity: Zipf::new(chunks.len() as f64, SKEW)?,
            chunks: chunks.into(),
            stats: Arc::default(),
        })
    }

    pub fn stats(&self) -> ReadStats {
        self.lock().clone()
    }

    /// The IDs of the workers that serve a chunk.
    pub async fn replicas(&self, id: &str) -> anyhow::Result<Vec<String>> {
        let found = self.locate(id, true).await?;
        Ok(found.replicas.into_iter().map(|replica| replica.worker_id).collect())
    }

    /// Reads every chunk once, without making it look popular.
    pub async fn read_each(&self) {
        let chunks = stream::iter(self.chunks.iter());
        chunks.for_each_concurrent(READS_AT_ONCE, |chunk| self.read(chunk, true)).await;
    }

    /// They go on until the result is dropped.
    pub fn start_skewed_reads(&self) -> JoinSet<()> {
        (0..READS_AT_ONCE as u64).map(|seed| self.clone().read_skewed(seed)).collect()
    }

    async fn read_skewed(self, seed: u64) {
        let (mut rng, mut pace) = (StdRng::seed_from_u64(seed), interval(PACE));
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            pace.tick().await;
            let rank = self.popularity.sample(&mut rng) as usize;
            self.read(&self.chunks[rank - 1], false).await;
        }
    }

    async fn read(&self, chunk: &Chunk, peek: bool) {
        let served = self.read_from_any(chunk, peek).await;
        let mut stats = self.lock();
        stats.reads += 1;
        match served {
            Ok(worker) => {
                stats.bytes += chunk.size_bytes();
                *stats.by_worker.entry(worker).or_default() += 1;
            }
            Err(error) => {
                stats.failures += 1;
                stats.first_failure.get_or_insert_with(|| format!("{:?}: {error}", chunk.id));
            }
        }
    }

    /// Returns the worker that served it.
    async fn read_from_any(&self, chunk: &Chunk, peek: bool) -> anyhow::Result<String> {
        let found = self.locate(&chunk.id, peek).await?;
        let mut failure = anyhow!("no worker is connected");
        for worker in found.replicas.into_iter().chain(found.fallbacks) {
            match self.digest_at(&worker.address, &chunk.id).await {
                Ok(digest) => {
                    ensure!(digest == chunk.sha256, "{} sent the wrong bytes", worker.worker_id);
                    return Ok(worker.worker_id);
                }
                Err(miss) => failure = anyhow!("{} {miss}", worker.worker_id),
            }
            self.lock().retries += 1;
        }
        Err(failure)
    }

    async fn locate(&self, id: &str, peek: bool) -> anyhow::Result<LocateResponse> {
        let request = LocateRequest { chunk_id: id.into(), peek, ..LocateRequest::default() };
        Ok(self.scheduler.clone().locate(request).await?.into_inner())
    }

    async fn digest_at(&self, address: &str, id: &str) -> anyhow::Result<String> {
        let read = Read { path: id.into(), ..Read::default() };
        let mut body = self
            .workers
            .open(&Endpoint { address: address.into(), ..Endpoint::default() }, id, &read)
            .await?
            .body;
        let mut digest = Sha256::new();
        while let Some(piece) = body.try_next().await? {
            digest.update(piece);
        }
        Ok(hex::encode(digest.finalize()))
    }

    fn lock(&self) -> MutexGuard<'_, ReadStats> {
        self.stats.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
