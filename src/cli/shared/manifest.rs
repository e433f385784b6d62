//! Checks a whole manifest before any of it is used.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
    path::Path,
};

use anyhow::{Context, ensure};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::output::safe;
use crate::{
    api::Chunk,
    human,
    input::{Entry, Manifest, Options, Sizes},
};

const FAULTS_SHOWN: u64 = 20;

/// What is kept of a row, to compare a later one for the same chunk with.
struct Seen {
    line: u64,
    size: Option<u64>,
    digest: u64,
    version: u64,
}

/// The distinct chunks of the manifest at `path` and their number, if every row is good. They wait
/// in a temporary file, because standard input can't be read twice. `done` is what becomes of them.
pub fn check(
    path: &Path,
    options: &Options,
    sizes: Sizes,
    done: &str,
) -> anyhow::Result<(u64, impl Iterator<Item = io::Result<Chunk>> + use<>)> {
    let mut spool = BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?);
    let (mut seen, mut faults) = (HashMap::new(), 0);
    for entry in Manifest::open(path, options, sizes)? {
        match entry.map_err(|error| error.to_string()).and_then(|entry| admit(entry, &mut seen)) {
            Ok(Some(chunk)) => {
                let size = chunk.size_bytes.map(|size| size.to_string()).unwrap_or_default();
                writeln!(spool, "{size}\t{}\t{}\t{}", chunk.sha256, chunk.version, chunk.id)?;
            }
            Ok(None) => {}
            Err(fault) => {
                faults += 1;
                if faults <= FAULTS_SHOWN {
                    writeln!(io::stderr(), "{}", safe(&fault))?;
                }
            }
        }
    }
    ensure!(faults == 0, "{}; nothing was {done}", human::counted(faults, "bad row"));

    let mut spool = spool.into_inner()?;
    spool.rewind()?;
    let lines = BufReader::new(spool).lines();
    let chunks = lines.map(|line| unspool(&line?).ok_or(io::ErrorKind::InvalidData.into()));
    Ok((seen.len() as u64, chunks))
}

/// `None` for a row that says nothing new.
fn admit(
    Entry { line, chunk }: Entry,
    seen: &mut HashMap<[u8; 16], Seen>,
) -> Result<Option<Chunk>, String> {
    let [digest, version] = [&chunk.sha256, &chunk.version].map(|text| xxh3_64(text.as_bytes()));
    let this = Seen { line, size: chunk.size_bytes, digest, version };
    let key = xxh3_128(chunk.id.as_bytes()).to_le_bytes();
    let Some(first) = seen.get(&key) else {
        seen.insert(key, this);
        return Ok(Some(chunk));
    };
    if (first.size, first.digest, first.version) == (this.size, digest, version) {
        return Ok(None);
    }
    Err(format!(
        "line {line}: {:?} has another size, digest or ETag on line {}",
        chunk.id, first.line
    ))
}

/// No part has a tab, which is a control character.
fn unspool(line: &str) -> Option<Chunk> {
    let mut parts = line.split('\t').map(String::from);
    let size_bytes = parts.next()?.parse().ok();
    Some(Chunk { size_bytes, sha256: parts.next()?, version: parts.next()?, id: parts.next()? })
}
