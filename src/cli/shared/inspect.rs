//! Listings of the chunks that are hot, short of copies, failing or orphaned.

use std::num::NonZeroU32;

use anyhow::ensure;

use super::{connect::Admin, exit::Exit, output};
use crate::{
    api::{ChunkStatus, ChunkView, InspectChunksRequest, InspectChunksResponse},
    text::human,
};

#[derive(clap::Args)]
pub struct InspectArgs {
    /// Only chunks whose ID starts with this
    #[arg(long)]
    prefix: Option<String>,
    /// Show at most this many
    #[arg(long, short = 'n', value_name = "N", default_value = "20")]
    limit: NonZeroU32,
    /// Show all of them
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

impl InspectArgs {
    /// Prints the listing. Finding a chunk that is short or failing is a reason for attention.
    pub async fn show(self, view: ChunkView, admin: Admin, json: bool) -> anyhow::Result<()> {
        let (what, is_trouble) = match view {
            ChunkView::Hot | ChunkView::Unspecified => ("in demand", false),
            ChunkView::Short => ("short of copies", true),
            ChunkView::Failing => ("failing to fetch", true),
            ChunkView::Orphaned => ("orphaned", false),
        };
        let listing = self.fetch(view, admin).await?;
        if json {
            output::message(&listing)?;
        } else if listing.chunks.is_empty() {
            output::line(format_args!("No chunk is {what}."))?;
        } else {
            print(view, &listing.chunks)?;
            if !listing.next_page_token.is_empty() {
                output::line("There are more: see --limit and --all.")?;
            }
        }
        let well = !is_trouble || listing.chunks.is_empty();
        ensure!(well, Exit::Attention(format!("some chunks are {what}")));
        Ok(())
    }

    async fn fetch(
        self,
        view: ChunkView,
        mut admin: Admin,
    ) -> anyhow::Result<InspectChunksResponse> {
        let limit = if self.all { u32::MAX } else { self.limit.get() };
        let mut listing = InspectChunksResponse::default();
        loop {
            let request = InspectChunksRequest {
                view: view.into(),
                prefix: self.prefix.clone().unwrap_or_default(),
                page_size: limit - listing.chunks.len() as u32,
                page_token: listing.next_page_token,
            };
            let page = admin.inspect_chunks(request).await?.into_inner();
            listing.chunks.extend(page.chunks);
            listing.next_page_token = page.next_page_token;
            if listing.next_page_token.is_empty() || listing.chunks.len() >= limit as usize {
                return Ok(listing);
            }
        }
    }
}

fn print(view: ChunkView, chunks: &[ChunkStatus]) -> anyhow::Result<()> {
    let chunks = chunks.iter().map(|chunk| (chunk.chunk_id.clone(), chunk));
    match view {
        ChunkView::Failing => {
            let rows = chunks.map(|(id, chunk)| {
                let trouble = chunk.trouble.clone().unwrap_or_default();
                let failures = human::count(trouble.failures);
                [id, chunk.replicas.to_string(), failures, trouble.worker_id, trouble.reason]
            });
            output::table(["CHUNK", ">REPLICAS", ">FAILURES", "LAST ON", "REASON"], rows)
        }
        ChunkView::Orphaned => {
            let rows = chunks.map(|(id, chunk)| {
                [id, human::bytes(chunk.size_bytes), chunk.replicas.to_string()]
            });
            output::table(["CHUNK", ">SIZE", ">COPIES"], rows)
        }
        ChunkView::Hot | ChunkView::Short | ChunkView::Unspecified => {
            let rows = chunks.map(|(id, chunk)| {
                [
                    id,
                    human::bytes(chunk.size_bytes),
                    human::percent(chunk.demand_share),
                    chunk.replicas.to_string(),
                    chunk.target_replicas.to_string(),
                    chunk.min_replicas.to_string(),
                ]
            });
            output::table(["CHUNK", ">SIZE", ">DEMAND", ">REPLICAS", ">TARGET", ">MINIMUM"], rows)
        }
    }
}
