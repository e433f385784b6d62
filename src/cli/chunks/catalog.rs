//! The scheduler's catalog, in calls that outlast its restart.

use tonic::{Code, Status};

use crate::{
    api::{
        AddChunksRequest, AddChunksResponse, Chunk, ListChunksRequest, RemoveChunksRequest,
        admin_service_client::AdminServiceClient,
    },
    cli::shared::patience::Patience,
    client::{Connection, paging::page},
};

const PAGE_SIZE: u32 = 10_000;

pub struct Catalog {
    admin: AdminServiceClient<Connection>,
    patience: Patience,
}

impl Catalog {
    pub fn new(admin: AdminServiceClient<Connection>) -> Self {
        Self { admin, patience: Patience::default() }
    }

    /// Adds one message's worth of chunks, all or none.
    pub async fn add(
        &mut self,
        chunks: &[Chunk],
        replace: bool,
    ) -> Result<AddChunksResponse, Status> {
        let add = async || {
            self.admin.add_chunks(AddChunksRequest { chunks: chunks.into(), replace }).await
        };
        self.patience.call(add).await
    }

    /// Whether the catalog has the chunk `id` without a version.
    pub async fn lacks_version(&mut self, id: &str) -> anyhow::Result<bool> {
        let check = |lacks: &mut bool, chunk: Chunk| {
            *lacks |= chunk.id == id && chunk.version.is_empty();
            Ok(())
        };
        self.fold(id, || Ok(false), check).await
    }

    /// Returns how many of them were in the catalog, or were purged.
    pub async fn remove(&mut self, ids: impl IntoIterator<Item = String>) -> Result<u64, Status> {
        let (mut ids, mut removed) = (ids.into_iter(), 0);
        loop {
            let request = RemoveChunksRequest { chunk_ids: page(&mut ids, String::len) };
            if request.chunk_ids.is_empty() {
                return Ok(removed);
            }
            let remove = async || self.admin.remove_chunks(request.clone()).await;
            removed += u64::from(self.patience.call(remove).await?.removed);
        }
    }

    /// Folds each chunk under `prefix` into what `start` makes. If the scheduler restarts
    /// meanwhile it starts over, so no chunk is missed or seen twice.
    pub async fn fold<T>(
        &mut self,
        prefix: &str,
        start: impl Fn() -> anyhow::Result<T>,
        step: impl Fn(&mut T, Chunk) -> anyhow::Result<()>,
    ) -> anyhow::Result<T> {
        let (mut folded, mut page_token) = (start()?, String::new());
        loop {
            let request =
                ListChunksRequest { prefix: prefix.into(), page_size: PAGE_SIZE, page_token };
            let list = async || self.admin.list_chunks(request.clone()).await;
            let page = match self.patience.call(list).await {
                Err(status) if status.code() == Code::Aborted && !request.page_token.is_empty() => {
                    (folded, page_token) = (start()?, String::new());
                    continue;
                }
                page => page?,
            };
            page.chunks.into_iter().try_for_each(|chunk| step(&mut folded, chunk))?;
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return Ok(folded);
            }
        }
    }
}
