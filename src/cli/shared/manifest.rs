//! Checks a whole manifest before any of it is used.

use std::collections::HashMap;

use anyhow::ensure;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{
    manifest_files::{Opened, Opener},
    output,
    source::SourceArgs,
    spool::{Chunks, Spool},
};
use crate::{
    api::Chunk,
    source::Key,
    text::{
        human,
        input::{Bytes, Entry, Format, Manifest, Options, Reading, Sizes},
    },
};

const FAULTS_SHOWN: u64 = 20;

/// What is kept of a row, to compare a later one for the same chunk with.
struct Seen {
    line: u64,
    size: Option<u64>,
    digest: u64,
    version: u64,
}

/// A manifest whose every row is good. Its distinct chunks wait in a temporary file, because standard
/// input can't be read twice.
pub struct Checked {
    pub count: u64,
    pub reading: Reading,
    pub chunks: Chunks,
}

struct Checker {
    options: Options,
    sizes: Sizes,
    spool: Spool,
    seen: HashMap<[u8; 16], Seen>,
    reading: Reading,
    faults: u64,
    /// How many IDs name no path under a source, and the first.
    unfetchable: Option<(u64, String)>,
}

/// `location` is a path, a URL, or `-` for standard input. `done` is what becomes of the chunks.
pub async fn check(
    location: &str,
    credentials: SourceArgs,
    options: &Options,
    sizes: Sizes,
    done: &'static str,
) -> anyhow::Result<Checked> {
    let spool = Spool::new()?;
    let (location, options) = (location.to_owned(), options.clone());
    let (seen, reading, faults, unfetchable) = Default::default();
    let mut checker = Checker { options, sizes, spool, seen, reading, faults, unfetchable };
    let work = move || {
        let opener = Opener { credentials };
        match opener.open(&location)? {
            Opened::File(name, bytes) => checker.take((name, bytes))?,
            Opened::Inventory(parts) => {
                checker.options.format = Some(Format::S3Inventory);
                parts.iter().try_for_each(|part| checker.take(opener.open_file(part)?))?;
            }
        }
        checker.finish(done)
    };
    tokio::task::spawn_blocking(work).await?
}

impl Checker {
    fn take(&mut self, (name, bytes): (String, Bytes)) -> anyhow::Result<()> {
        let mut manifest = Manifest::new(name, bytes, &self.options, self.sizes)?;
        for entry in &mut manifest {
            let entry = entry.map_err(|error| error.to_string());
            match entry.and_then(|entry| admit(entry, &mut self.seen)) {
                Ok(Some(chunk)) => {
                    self.spool.push(&chunk)?;
                    if Key::of_chunk(&chunk.id).is_err() {
                        self.unfetchable.get_or_insert((0, chunk.id)).0 += 1;
                    }
                }
                Ok(None) => {}
                Err(fault) => {
                    self.faults += 1;
                    if self.faults <= FAULTS_SHOWN {
                        output::note(fault)?;
                    }
                }
            }
        }
        self.reading.extend(manifest.reading().clone());
        Ok(())
    }

    fn finish(self, done: &str) -> anyhow::Result<Checked> {
        let Self { spool, seen, reading, faults, unfetchable, .. } = self;
        ensure!(faults == 0, "{}; nothing was {done}", human::counted(faults, "bad row"));
        ensure!(!seen.is_empty() || !reading.has_left_out_any(), "nothing was {done}. {reading}");
        if let Some((count, id)) = unfetchable {
            output::note(format_args!(
                "warning: the bundled worker could never fetch {}, such as {id:?}. An ID is a plain \
                 path under its --source: cut keys down to that with --strip-prefix.",
                human::counted(count, "ID")
            ))?;
        }
        Ok(Checked { count: seen.len() as u64, reading, chunks: spool.into_chunks()? })
    }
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
