//! Chunks that have no file behind them, for tests of the catalog alone.

use std::collections::BTreeSet;

use chunkherd::{
    api::{Chunk, ListChunksRequest, admin_service_client::AdminServiceClient},
    client::Connection,
};

pub fn chunks(ids: impl IntoIterator<Item: ToString>) -> Vec<Chunk> {
    ids.into_iter()
        .map(|id| message!(Chunk { id: id.to_string(), size_bytes: Some(100) }))
        .collect()
}

/// Every ID in the catalog.
pub async fn catalog(connection: Connection) -> BTreeSet<String> {
    let (mut admin, mut ids) = (AdminServiceClient::new(connection), BTreeSet::new());
    let mut request = ListChunksRequest::default();
    loop {
        let page = admin.list_chunks(request.clone()).await.unwrap().into_inner();
        ids.extend(page.chunks.into_iter().map(|chunk| chunk.id));
        if page.next_page_token.is_empty() {
            return ids;
        }
        request.page_token = page.next_page_token;
    }
}
