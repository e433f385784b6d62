//! Which of the things that a worker was known to have its sums vouch for.

use crate::{
    catalog::Catalog,
    table::{ChunkIx, Content, Sums},
};

pub struct Comparison<'a> {
    /// The buckets that the worker must list, in ascending order.
    pub unlike: Vec<u32>,
    /// What it has in the others, with the number of its spares there.
    pub alike: Vec<(ChunkIx, Content<'a>)>,
    pub alike_spares: usize,
    /// What it was thought to have in those buckets.
    pub doubted: Vec<ChunkIx>,
    pub doubted_spares: Vec<ChunkIx>,
}

pub fn compare<'a>(
    catalog: &Catalog,
    theirs: &Sums,
    held: Vec<(ChunkIx, Content<'a>)>,
    spares: Vec<ChunkIx>,
) -> Comparison<'a> {
    let (mut ours, hash) = (theirs.emptied(), |chunk| catalog.entry(chunk).hash);
    held.iter().for_each(|(chunk, content)| ours.add(hash(*chunk), content, false));
    spares.iter().for_each(|&chunk| ours.add(hash(chunk), &catalog.content(chunk), true));
    let unlike = theirs.buckets_unlike(&ours);
    let is_alike = |chunk| unlike.binary_search(&theirs.bucket(hash(chunk))).is_err();

    let (alike, doubted): (Vec<_>, Vec<_>) = held.into_iter().partition(|it| is_alike(it.0));
    let (alike_spares, doubted_spares): (Vec<_>, _) =
        spares.into_iter().partition(|&it| is_alike(it));
    let doubted = doubted.into_iter().map(|(chunk, _)| chunk).collect();
    Comparison { unlike, alike, alike_spares: alike_spares.len(), doubted, doubted_spares }
}
