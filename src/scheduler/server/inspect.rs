//! Pages of workers and of chunks, for operators.

use std::ops::Bound;

use prost::Message;

use crate::{
    api::{
        ChunkView, InspectChunksRequest, InspectChunksResponse, ListWorkersRequest,
        ListWorkersResponse, id::BadField,
    },
    client::paging::page,
    routing::table::ChunkIx,
    scheduler::core::inspect::{self, Position, View},
};

const DEFAULT_PAGE_SIZE: usize = 1000;
/// About as many as fit one message.
const MAX_PAGE_SIZE: usize = 10_000;

/// The token is the ID that the next page starts at.
pub fn workers(view: &View, request: &ListWorkersRequest, loads: &[f64]) -> ListWorkersResponse {
    let ListWorkersRequest { prefix, page_token, .. } = request;
    let from_start = inspect::worker_statuses(view, Bound::Included(prefix.max(page_token)), loads);
    let mut matching = from_start.take_while(|worker| worker.worker_id.starts_with(prefix));
    let workers = page(&mut matching.by_ref().take(size(request.page_size)), Message::encoded_len);
    let next_page_token = matching.next().map(|worker| worker.worker_id).unwrap_or_default();
    ListWorkersResponse { workers, next_page_token }
}

/// The token is the position that the next page starts at.
pub fn chunks(
    view: &View,
    request: &InspectChunksRequest,
) -> Result<InspectChunksResponse, BadField> {
    if request.view() == ChunkView::Unspecified {
        return Err(BadField::new("view", "must be one of the ChunkView values"));
    }
    let bad_token = || BadField::new("page_token", "is not one that InspectChunks gave");
    let (start, size) =
        (position(&request.page_token).ok_or_else(bad_token)?, size(request.page_size));
    let found = inspect::chunks_in(view, request.view(), &request.prefix, start, size + 1);
    let mut statuses = found.iter().take(size).map(|at| inspect::chunk_status(view, at.chunk));
    let chunks = page(&mut statuses, Message::encoded_len);
    let next = found.get(chunks.len()).map(|next| format!("{}-{}", next.coldness, next.chunk.0));
    Ok(InspectChunksResponse { chunks, next_page_token: next.unwrap_or_default() })
}

fn position(token: &str) -> Option<Position> {
    if token.is_empty() {
        return Some(Position::default());
    }
    let (coldness, chunk) = token.split_once('-')?;
    Some(Position { coldness: coldness.parse().ok()?, chunk: ChunkIx(chunk.parse().ok()?) })
}

fn size(page_size: u32) -> usize {
    if page_size == 0 { DEFAULT_PAGE_SIZE } else { MAX_PAGE_SIZE.min(page_size as usize) }
}
