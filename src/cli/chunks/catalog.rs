//! The scheduler's catalog, in calls that outlast its restart.

use tonic::{Code, Status};

use super::owners::Owners;
use crate::{
    api::{
        AddChunksRequest, AddChunksResponse, Chunk, ExplainChunkRequest, ExplainChunkResponse,
        ListChunksRequest, RemoveChunksRequest,
    },
    cli::shared::patience::Patience,
    client::{Connection, paging::page},
};

const PAGE_SIZE: u32 = 10_000;

/// It follows delegations to the cluster that owns each ID.
pub struct Catalog {
    owners: Owners,
    patience: Patience,
    /// Listings and removals follow no further delegation.
    ignore_delegation: bool,
}

impl Catalog {
    pub fn new(connection: Connection) -> Self {
        Self {
            owners: Owners::new(connection),
            patience: Patience::default(),
            ignore_delegation: false,
        }
    }

    pub fn ignore_delegation(&mut self) {
        self.ignore_delegation = true;
    }

    /// The parts of `chunks` that go to one cluster each. There is at least one.
    pub fn by_owner(&self, mut chunks: Vec<Chunk>) -> Vec<Vec<Chunk>> {
        let owner = |chunk: &Chunk| self.owners.of(&chunk.id);
        if chunks.iter().all(|chunk| owner(chunk) == owner(&chunks[0])) {
            return vec![chunks];
        }
        chunks.sort_by_key(owner);
        chunks.chunk_by(|a, b| owner(a) == owner(b)).map(Vec::from).collect()
    }

    /// Adds one message's worth of one owner's chunks, all or none. `None` if some turn out to have
    /// another [owner](Self::by_owner).
    pub async fn add(
        &mut self,
        chunks: &[Chunk],
        replace: bool,
    ) -> Result<Option<AddChunksResponse>, Status> {
        let owner = chunks.first().map(|it| self.owners.of(&it.id)).unwrap_or_default();
        let mut admin = self.owners.admin(owner);
        let add =
            async || admin.add_chunks(AddChunksRequest { chunks: chunks.into(), replace }).await;
        match self.patience.call(add).await {
            Err(refusal) => {
                self.owners.follow(owner, chunks.iter().map(|it| &*it.id), refusal).map(|()| None)
            }
            added => added.map(Some),
        }
    }

    pub async fn explain(&mut self, id: &str) -> Result<ExplainChunkResponse, Status> {
        loop {
            let (owner, request) =
                (self.owners.of(id), ExplainChunkRequest { chunk_id: id.into() });
            match self.owners.admin(owner).explain_chunk(request).await {
                Ok(explanation) => return Ok(explanation.into_inner()),
                Err(refusal) => self.owners.follow(owner, [id], refusal)?,
            }
        }
    }

    /// Returns how many of them were in the catalog, or were purged.
    pub async fn remove(&mut self, ids: impl IntoIterator<Item = String>) -> Result<u64, Status> {
        let (mut ids, mut removed) = (ids.into_iter(), 0);
        let mut unsent = page(&mut ids, String::len);
        while let Some(owner) = unsent.first().map(|id| self.owners.of(id)) {
            let chunk_ids = unsent.extract_if(.., |id| self.owners.of(id) == owner).collect();
            let (request, mut admin) = (
                RemoveChunksRequest {
                    chunk_ids,
                    ignore_delegation: self.ignore_delegation,
                    purge_prefix: None,
                },
                self.owners.admin(owner),
            );
            match self.patience.call(async || admin.remove_chunks(request.clone()).await).await {
                Ok(answer) => removed += u64::from(answer.removed),
                Err(refusal) => {
                    self.owners.follow(owner, request.chunk_ids.iter().map(|id| &**id), refusal)?;
                    unsent.extend(request.chunk_ids);
                }
            }
            if unsent.is_empty() {
                unsent = page(&mut ids, String::len);
            }
        }
        Ok(removed)
    }

    /// Whether the cluster that a listing of `prefix` has led to has on-demand objects under it.
    pub async fn has_on_demand_under(&mut self, prefix: &str) -> Result<bool, Status> {
        let Self { ignore_delegation, .. } = *self;
        let request = ListChunksRequest {
            prefix: prefix.into(),
            page_size: 1,
            ignore_delegation,
            ..Default::default()
        };
        let mut admin = self.owners.admin(self.owners.of(prefix));
        let page = self.patience.call(async || admin.list_chunks(request.clone()).await).await?;
        Ok(page.has_on_demand)
    }

    /// Purges those objects from its workers.
    pub async fn purge_under(&mut self, prefix: &str) -> Result<(), Status> {
        let (ignore_delegation, purge_prefix) = (self.ignore_delegation, Some(prefix.into()));
        let request =
            RemoveChunksRequest { chunk_ids: Vec::new(), ignore_delegation, purge_prefix };
        let mut admin = self.owners.admin(self.owners.of(prefix));
        self.patience.call(async || admin.remove_chunks(request.clone()).await).await.map(drop)
    }

    pub async fn list(&mut self, prefix: &str) -> anyhow::Result<Vec<Chunk>> {
        let keep = |chunks: &mut Vec<_>, chunk| {
            chunks.push(chunk);
            Ok(())
        };
        self.fold(prefix, || Ok(Vec::new()), keep).await
    }

    /// Folds each chunk under `prefix`, in the one cluster that owns that, into what `start` makes.
    /// If the scheduler restarts meanwhile it starts over, so no chunk is missed or seen twice.
    pub async fn fold<T>(
        &mut self,
        prefix: &str,
        start: impl Fn() -> anyhow::Result<T>,
        step: impl Fn(&mut T, Chunk) -> anyhow::Result<()>,
    ) -> anyhow::Result<T> {
        let (mut folded, mut page_token) = (start()?, String::new());
        loop {
            let request = ListChunksRequest {
                prefix: prefix.into(),
                page_size: PAGE_SIZE,
                page_token,
                ignore_delegation: self.ignore_delegation,
            };
            let owner = self.owners.of(prefix);
            let mut admin = self.owners.admin(owner);
            let list = async || admin.list_chunks(request.clone()).await;
            let page = match self.patience.call(list).await {
                Err(refusal) => {
                    if refusal.code() != Code::Aborted || request.page_token.is_empty() {
                        self.owners.follow(owner, [prefix], refusal)?;
                    }
                    (folded, page_token) = (start()?, String::new());
                    continue;
                }
                Ok(page) => page,
            };
            page.chunks.into_iter().try_for_each(|chunk| step(&mut folded, chunk))?;
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(folded);
            }
        }
    }
}
