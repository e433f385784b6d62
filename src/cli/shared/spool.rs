//! Chunks that wait in temporary files, since there may be more than fit in memory.

use std::{
    env,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
    mem,
};

use anyhow::Context;
use itertools::Itertools;

use crate::api::Chunk;

/// So many are sorted in memory, in some 100 MB.
const RUN_CHUNKS: usize = 400_000;

pub type Chunks = Box<dyn Iterator<Item = io::Result<Chunk>> + Send>;

/// Gives chunks back in the order in which they came.
pub struct Spool(BufWriter<File>);

/// Gives them back sorted by ID. It needs no file for a few.
pub struct Sorter {
    run_chunks: usize,
    run: Vec<Chunk>,
    earlier_runs: Vec<Chunks>,
}

impl Spool {
    pub fn new() -> anyhow::Result<Self> {
        let file = tempfile::tempfile().with_context(|| {
            let folder = env::temp_dir();
            format!(
                "cannot make a temporary file in {} (TMPDIR names another folder)",
                folder.display()
            )
        })?;
        Ok(Self(BufWriter::new(file)))
    }

    /// No part of a valid chunk has a tab, which is a control character.
    pub fn push(&mut self, Chunk { id, size_bytes, sha256, version }: &Chunk) -> io::Result<()> {
        let size = size_bytes.map(|size| size.to_string()).unwrap_or_default();
        writeln!(self.0, "{size}\t{sha256}\t{version}\t{id}")
    }

    pub fn into_chunks(self) -> io::Result<Chunks> {
        let mut file = self.0.into_inner()?;
        file.rewind()?;
        let lines = BufReader::new(file).lines();
        Ok(Box::new(lines.map(|line| parse(&line?).ok_or(io::ErrorKind::InvalidData.into()))))
    }
}

impl Default for Sorter {
    fn default() -> Self {
        Self { run_chunks: RUN_CHUNKS, run: Vec::new(), earlier_runs: Vec::new() }
    }
}

impl Sorter {
    pub fn push(&mut self, chunk: Chunk) -> anyhow::Result<()> {
        if self.run.len() == self.run_chunks {
            let mut spool = Spool::new()?;
            self.take_run().try_for_each(|chunk| spool.push(&chunk))?;
            self.earlier_runs.push(spool.into_chunks()?);
        }
        self.run.push(chunk);
        Ok(())
    }

    pub fn into_chunks(mut self) -> Chunks {
        let last: Chunks = Box::new(self.take_run().map(Ok));
        Box::new(self.earlier_runs.into_iter().chain([last]).kmerge_by(|a, b| match (a, b) {
            (Ok(a), Ok(b)) => a.id < b.id,
            _ => a.is_err(),
        }))
    }

    fn take_run(&mut self) -> impl Iterator<Item = Chunk> + use<> {
        self.run.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        mem::take(&mut self.run).into_iter()
    }
}

fn parse(line: &str) -> Option<Chunk> {
    let mut parts = line.split('\t').map(String::from);
    let size_bytes = parts.next()?.parse().ok();
    Some(Chunk { size_bytes, sha256: parts.next()?, version: parts.next()?, id: parts.next()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_come_back_whole_and_sorted_from_any_number_of_runs() {
        let chunk = |number: u64| Chunk {
            id: format!(" é/{number:03} "),
            size_bytes: (number > 0).then_some(number),
            sha256: "ab".repeat(number as usize % 2 * 32),
            version: "\"v\"".repeat(number as usize % 3),
        };
        for run_chunks in [1, 7, 100, 101] {
            let mut sorter = Sorter { run_chunks, ..Sorter::default() };
            (0..100).for_each(|number| sorter.push(chunk(number * 37 % 100)).unwrap());
            assert_eq!(sorter.earlier_runs.len(), 99 / run_chunks);
            assert!(sorter.into_chunks().map(Result::unwrap).eq((0..100).map(chunk)));
        }
    }
}
