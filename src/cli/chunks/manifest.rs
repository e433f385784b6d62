//! Checks a whole manifest before any of it is imported.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
    path::Path,
};

use anyhow::{Context, ensure};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::{
    cli::shared::output::safe,
    human,
    input::{Entry, Manifest, Options},
    proto::Chunk,
    table::Facts,
};

const FAULTS_SHOWN: u64 = 20;

/// What is kept of a row, to compare a later one for the same chunk with.
struct Seen {
    line: u64,
    size: u64,
    digest: Option<u64>,
}

/// The distinct chunks of the manifest at `path`, if every row is good. They wait in a temporary
/// file, because standard input can't be read twice.
pub fn check(
    path: &Path,
    options: &Options,
) -> anyhow::Result<impl Iterator<Item = io::Result<Chunk>> + use<>> {
    let mut spool = BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?);
    let (mut seen, mut faults) = (HashMap::new(), 0);
    for entry in Manifest::open(path, options)? {
        match entry.map_err(|error| error.to_string()).and_then(|entry| admit(entry, &mut seen)) {
            Ok(Some(chunk)) => {
                writeln!(spool, "{} {} {}", chunk.size_bytes(), chunk.sha256, chunk.id)?;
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
    ensure!(faults == 0, "{}; nothing was imported", human::counted(faults, "bad row"));

    let mut spool = spool.into_inner()?;
    spool.rewind()?;
    Ok(BufReader::new(spool)
        .lines()
        .map(|line| unspool(&line?).ok_or(io::ErrorKind::InvalidData.into())))
}

/// `None` for a row that says nothing new.
fn admit(
    Entry { line, chunk }: Entry,
    seen: &mut HashMap<[u8; 16], Seen>,
) -> Result<Option<Chunk>, String> {
    let facts = Facts::of(&chunk).map_err(|bad| format!("line {line}: {bad}"))?;
    let this = Seen { line, size: facts.size, digest: facts.digest.map(|digest| xxh3_64(&digest)) };
    let key = xxh3_128(chunk.id.as_bytes()).to_le_bytes();
    let Some(first) = seen.get(&key) else {
        seen.insert(key, this);
        return Ok(Some(chunk));
    };
    if first.size == this.size && first.digest == this.digest {
        return Ok(None);
    }
    Err(format!("line {line}: {:?} has another size or digest on line {}", chunk.id, first.line))
}

fn unspool(line: &str) -> Option<Chunk> {
    let (size, rest) = line.split_once(' ')?;
    let (sha256, id) = rest.split_once(' ')?;
    Some(Chunk { id: id.into(), size_bytes: Some(size.parse().ok()?), sha256: sha256.into() })
}
