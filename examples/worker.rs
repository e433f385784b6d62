//! A worker that keeps its copies in memory, and serves `GET /chunks/{id}`.
//!
//! ```sh
//! cargo run --example worker -- SCHEDULER WORKER_ID SOURCE_DIR LISTEN_ADDR
//! ```

use std::{
    collections::HashMap,
    io::ErrorKind,
    path::{Component, Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use axum::{body::Bytes, extract, http::StatusCode, routing::get};
use chunkherd::{
    api::{Chunk, FailureCause},
    client::{ChunkStore, Connection, Fetch, StoreError, StoreFailure, Worker},
};
use sha2::{Digest, Sha256};
use tokio::{net::TcpListener, sync::RwLock, time::timeout};

struct Memory {
    source: PathBuf,
    copies: RwLock<HashMap<String, (Chunk, Bytes)>>,
}

impl ChunkStore for Memory {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(self.copies.read().await.values().map(|(chunk, _)| chunk.clone()).collect())
    }

    /// A directory has no versions, so the digest is what ties all copies of a chunk together.
    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        let chunk = fetch.chunk();
        // To the scheduler an ID is just text, so it may well be `../x`.
        if !Path::new(&chunk.id).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err("the ID is not a path inside the source".into());
        }
        let bytes = tokio::fs::read(self.source.join(&chunk.id)).await.map_err(|error| {
            let missing = error.kind() == ErrorKind::NotFound;
            StoreFailure::new(
                if missing { FailureCause::Missing } else { FailureCause::Source },
                error,
            )
        })?;
        let digest = hex::encode(Sha256::digest(&bytes));
        let digest_agrees = chunk.sha256.is_empty() || chunk.sha256.eq_ignore_ascii_case(&digest);
        if bytes.len() as u64 != chunk.size_bytes() || !digest_agrees {
            let reason = "the file has another size or digest";
            return Err(StoreFailure::new(FailureCause::Changed, reason).into());
        }
        let mut copy = chunk.clone();
        (copy.sha256, copy.version) = (digest, String::new());
        self.copies.write().await.insert(copy.id.clone(), (copy.clone(), bytes.into()));
        Ok(copy)
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.copies.write().await.remove(id);
        Ok(())
    }
}

async fn read(
    store: extract::State<Arc<Memory>>,
    extract::Path(id): extract::Path<String>,
) -> Result<Bytes, StatusCode> {
    store.copies.read().await.get(&id).map(|(_, bytes)| bytes.clone()).ok_or(StatusCode::NOT_FOUND)
}

#[tokio::main]
async fn main() -> Result<(), StoreError> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [scheduler, id, source, listen] = args.as_slice() else {
        return Err("usage: worker SCHEDULER WORKER_ID SOURCE_DIR LISTEN_ADDR".into());
    };
    let store = Arc::new(Memory { source: source.into(), copies: RwLock::default() });
    let listener = TcpListener::bind(listen).await?;
    let worker = Worker::builder(id, listener.local_addr()?.to_string())
        .capacity_bytes(1 << 30)
        .start(Connection::new(scheduler)?, Arc::clone(&store));

    let app = axum::Router::new().route("/chunks/{*id}", get(read)).with_state(store);
    tokio::spawn(axum::serve(listener, app).into_future());

    tokio::select! {
        ended = worker.ended() => ended?,
        // Memory doesn't outlast the process, so its copies are replaced before it goes.
        _ = tokio::signal::ctrl_c() => timeout(Duration::from_secs(120), worker.retire()).await??,
    }
    Ok(())
}
