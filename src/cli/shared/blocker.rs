//! Finds what keeps copies from being made, for a wait to name.

use tonic::{Code, Status};

use super::connect::Admin;
use crate::api::{
    ChunkView, CopyState, ExplainChunkRequest, FetchTrouble, GetStatusResponse,
    InspectChunksRequest, RankedWorker,
};

/// How many of the failing chunks are looked into.
const SAMPLE: u32 = 10;

/// Why the copies that are missing won't come by themselves. With a `holder`, only failures of
/// the chunks on that worker count.
pub async fn blocker(
    admin: &mut Admin,
    status: &GetStatusResponse,
    holder: Option<&str>,
) -> Result<Option<String>, Status> {
    if status.settled {
        let idle = || "The scheduler has nothing under way.".to_owned();
        return Ok(Some(if status.warnings.is_empty() {
            idle()
        } else {
            status.warnings.join(" ")
        }));
    }
    let failure = if status.failing_chunks > 0 { failure(admin, holder).await? } else { None };
    Ok(failure.or_else(|| stall(status)))
}

/// The scheduler's warning of fetches that have been silent for its `fetch_timeout`.
pub fn stall(status: &GetStatusResponse) -> Option<String> {
    status.warnings.iter().find(|warning| warning.contains("made no known progress")).cloned()
}

async fn failure(admin: &mut Admin, holder: Option<&str>) -> Result<Option<String>, Status> {
    let view = ChunkView::Failing.into();
    let request = InspectChunksRequest { view, page_size: SAMPLE, ..Default::default() };
    for chunk in admin.inspect_chunks(request).await?.into_inner().chunks {
        let request = ExplainChunkRequest { chunk_id: chunk.chunk_id.clone() };
        let workers = match admin.explain_chunk(request).await {
            Err(status) if status.code() == Code::NotFound => continue,
            explained => explained?.into_inner().workers,
        };
        if let Some(FetchTrouble { worker_id, reason, .. }) = chunk.trouble
            && blocks(&workers, holder)
        {
            return Ok(Some(format!(
                "The fetch of {:?} fails on {worker_id:?} ({reason:?}): see `chunkherd chunks \
                 failing`.",
                chunk.chunk_id
            )));
        }
    }
    Ok(None)
}

/// A chunk counts as failing until a fetch of it succeeds, which a long one may be about to do.
fn blocks(workers: &[RankedWorker], holder: Option<&str>) -> bool {
    let holds = |id| workers.iter().any(|at| at.worker_id == id && at.copy() == CopyState::Held);
    holder.is_none_or(holds) && workers.iter().all(|at| at.copy() != CopyState::Fetching)
}
