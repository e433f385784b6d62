//! What the demo serves.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::{
    api::Chunk,
    source::{Selection, Source},
    text::human,
};

const GENERATED_FILES: u32 = 500;
/// A demo should start soon and not fill a disk, whatever directory it is given.
const MAX_FILES: usize = 50_000;
const MAX_BYTES: u64 = 2 << 30;
/// A larger file is never a popular one, or reading it would be all that the demo does.
const SMALL_BYTES: u64 = 1 << 20;

pub struct Files {
    pub source: Source,
    /// Never empty. With their digests, the most popular first.
    pub chunks: Vec<Chunk>,
    /// Files that were past the limits.
    pub left_out: u64,
}

impl Files {
    /// The files of `dir`, or new ones under `scratch`.
    pub async fn find(dir: Option<PathBuf>, scratch: &Path) -> anyhow::Result<Self> {
        let dir = dir.map_or_else(|| generate(scratch.join("source")), Ok)?;
        let source = Source::directory(&dir)?;
        let mut listing = source.chunks(&Selection::default());
        let (mut chunks, mut room, mut left_out) = (Vec::new(), MAX_BYTES, 0);
        while let Some(chunk) = listing.try_next().await? {
            match room.checked_sub(chunk.size_bytes()).filter(|_| chunks.len() < MAX_FILES) {
                Some(rest) => {
                    room = rest;
                    chunks.push(chunk);
                }
                None => left_out += 1,
            }
        }
        ensure!(!chunks.is_empty(), "{source} has no file of at most {}", human::bytes(MAX_BYTES));

        chunks.sort_by(|a, b| a.id.cmp(&b.id));
        chunks.shuffle(&mut StdRng::seed_from_u64(0));
        chunks.sort_by_key(|chunk| chunk.size_bytes() > SMALL_BYTES);
        let chunks = source.with_digests(stream::iter(chunks).map(Ok)).try_collect().await?;
        Ok(Self { source, chunks, left_out })
    }
}

fn generate(dir: PathBuf) -> anyhow::Result<PathBuf> {
    let mut rng = StdRng::seed_from_u64(0);
    fs::create_dir(&dir)?;
    for number in 0..GENERATED_FILES {
        let mut content = vec![0; rng.random_range(4 << 10..32 << 10)];
        rng.fill_bytes(&mut content);
        let path = dir.join(format!("part-{number:04}"));
        fs::write(&path, content).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(dir)
}
