//! Sorts the chunks of an `AddChunks` into new ones, replacements, completions and repeats.

use std::collections::HashMap;

use super::record::Record;
use crate::{
    api::{Chunk, FailureCause, content::Content},
    routing::table::ChunkIx,
    scheduler::core::{catalog::Purge, inspect::View, policy::Rejection},
};

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Repeat,
    New,
    /// The catalog's chunk gains a digest or a version.
    Completion,
    Replacement,
}

/// Other content under a known ID is a conflict, unless it may `replace` the old.
pub fn prepare(view: &View, chunks: Vec<Chunk>, replace: bool) -> Result<Record, Rejection> {
    let verdicts = judge_all(view, &chunks, replace)?;
    let (removals, mut record) = (view.catalog.removals(), Record::default());
    let mut generation = removals.generation();
    for (chunk, verdict) in chunks.into_iter().zip(verdicts) {
        let has_past = match verdict {
            Verdict::Repeat => continue,
            Verdict::New => removals.may_include(&chunk.id),
            Verdict::Completion => false,
            Verdict::Replacement => true,
        };
        generation = generation.saturating_add(has_past.into());
        if verdict == Verdict::Replacement && view.catalog.dataset_of(&chunk.id).on_demand {
            record.purged.push(Purge { id: chunk.id.clone(), generation, is_prefix: false });
        }
        record.add(chunk, if has_past { generation } else { 0 });
    }
    Ok(record)
}

fn judge_all(view: &View, chunks: &[Chunk], replace: bool) -> Result<Vec<Verdict>, Rejection> {
    let mut taken = HashMap::with_capacity(chunks.len());
    let mut verdicts = Vec::with_capacity(chunks.len());
    let known = view.catalog.find_each(chunks, |chunk| &chunk.id);
    for (index, (chunk, known)) in chunks.iter().zip(known).enumerate() {
        let content = Content::of(chunk).map_err(|bad| bad.within("chunks", index))?;
        let known = known.filter(|&known| view.catalog.entry(known).in_catalog());
        let verdict = match (taken.get(chunk.id.as_str()), known) {
            (Some(first), _) => content.difference(first).map_or(Ok(Verdict::Repeat), Err),
            (None, Some(known)) => judge(view, known, &content, replace),
            (None, None) => Ok(Verdict::New),
        };
        let conflict = |field| Rejection::Conflict { index, chunk_id: chunk.id.clone(), field };
        if *verdicts.push_mut(verdict.map_err(conflict)?) != Verdict::Repeat || replace {
            taken.entry(chunk.id.as_str()).or_insert(content);
        }
    }
    let (new, limit) = (
        verdicts.iter().filter(|&&verdict| verdict == Verdict::New).count(),
        view.config.max_chunks,
    );
    if new > 0 && view.catalog.total().chunks as usize + new > limit {
        return Err(Rejection::Limit { what: "chunks", setting: "max_chunks", limit });
    }
    view.holdings.check_room(view.catalog, view.config, taken.into_iter())?;
    Ok(verdicts)
}

/// The error is the field that conflicts.
fn judge(
    view: &View,
    chunk: ChunkIx,
    content: &Content,
    replace: bool,
) -> Result<Verdict, &'static str> {
    // A file in a directory can change so that only the workers' digests show it.
    let has_changed = view.delivery.backoffs().last_cause(chunk) == Some(FailureCause::Changed)
        || view.catalog.drift().has_changed(chunk);
    match view.catalog.content(chunk).difference(content) {
        Some(field) if !replace => Err(field),
        Some(_) => Ok(Verdict::Replacement),
        None if replace && has_changed => Ok(Verdict::Replacement),
        None if view.catalog.would_gain(chunk, content) => Ok(Verdict::Completion),
        None => Ok(Verdict::Repeat),
    }
}
