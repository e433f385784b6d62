//! The replacements and removals that watchers are sent during the warm-up, in place of a table.

use crate::{
    api::Correction,
    routing::{Role, Routes, table::ChunkIx},
};

/// The corrections that `new` has, except for those that `old` had too.
pub fn corrections(old: Option<&Routes>, new: &Routes) -> Vec<Correction> {
    let is_news = |&(chunk, ref now): &(ChunkIx, Correction)| {
        let old = old.filter(|old| old.corrected.binary_search(&chunk).is_ok());
        old.is_none_or(|old| correction(old, chunk) != *now)
    };
    let all = new.corrected.iter().map(|&chunk| (chunk, correction(new, chunk)));
    all.filter(is_news).map(|(_, correction)| correction).collect()
}

fn correction(routes: &Routes, chunk: ChunkIx) -> Correction {
    let chunk_id = routes.table.id(chunk);
    if !routes.table.entry(chunk).in_catalog() {
        return Correction { chunk_id, ..Correction::default() };
    }
    let held = routes.copies_of(chunk).iter().filter(|&&copy| Role::of(copy) == Some(Role::Held));
    let holders = held.filter_map(|copy| routes.fleet.endpoint(copy.worker));
    Correction {
        chunk_id,
        content: Some(routes.table.content(chunk).to_chunk("")),
        generation: routes.table.note(chunk).generation,
        holders: holders.map(|endpoint| endpoint.worker_id.clone()).collect(),
    }
}
