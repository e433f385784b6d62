//! `ListChunks`: pages of the catalog, in the order of the table's indices.
//!
//! A chunk keeps its index for as long as it is in the catalog and the tenure lasts, so a token
//! needs only the tenure and the index to go on from.

use prost::Message;

use super::error::Refusal;
use crate::{
    api::{ListChunksRequest, ListChunksResponse, id::BadField},
    routing::table::ChunkIx,
    scheduler::core::catalog::Catalog,
};

const DEFAULT_PAGE_SIZE: usize = 1000;
const PAGE_BYTES: usize = 1 << 20;
/// Caps the entries scanned per page, so a rare prefix gets short pages and not slow ones.
const MAX_SCAN: usize = 1 << 20;

pub fn page(
    catalog: &Catalog,
    tenure: u64,
    request: &ListChunksRequest,
) -> Result<ListChunksResponse, Refusal> {
    let size = if request.page_size == 0 { DEFAULT_PAGE_SIZE } else { request.page_size as usize };
    let mut next = start(&request.page_token, tenure)?;
    let end = catalog.table().end().min(next + MAX_SCAN);
    let (mut chunks, mut bytes) = (Vec::new(), 0);
    while next < end && chunks.len() < size && bytes < PAGE_BYTES {
        let index = ChunkIx(next as u32);
        if catalog.entry(index).in_catalog() && catalog.id(index).starts_with(&request.prefix) {
            let chunk = catalog.chunk(index);
            bytes += chunk.encoded_len();
            chunks.push(chunk);
        }
        next += 1;
    }
    let token = (next < catalog.table().end()).then(|| format!("{tenure:016x}-{next}"));
    let has_on_demand = catalog.has_on_demand_under(&request.prefix);
    Ok(ListChunksResponse { chunks, next_page_token: token.unwrap_or_default(), has_on_demand })
}

fn start(token: &str, tenure: u64) -> Result<usize, Refusal> {
    if token.is_empty() {
        return Ok(0);
    }
    let parsed = token.split_once('-').and_then(|(tenure, index)| {
        u64::from_str_radix(tenure, 16).ok().zip(index.parse::<u32>().ok())
    });
    match parsed {
        Some((issuer, index)) if issuer == tenure => Ok(index as usize),
        Some(_) => Err(Refusal::StaleToken),
        None => Err(BadField::new("page_token", "is not one that ListChunks gave").into()),
    }
}
