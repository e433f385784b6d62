//! Converts a copy from the layout in which each was a folder: its files `0`, `1` and so on, its
//! record and checksums in `chunk.json`, and an empty file `spare` if it was one.
//!
//! No byte of content is read or moved. Every step can be repeated, and `chunk.json` goes last, so a
//! conversion that is cut short starts over. Nothing is synced: a power cut costs a download at worst.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    num::NonZeroU64,
    path::Path,
};

use serde::Deserialize;

use super::{
    damage::damaged,
    layout,
    record::{Kind, Record, StoredFile, StoredRecord, to_nanos},
};

const RECORD: &str = "chunk.json";
const SPARE: &str = "spare";
const BLOCK_BYTES: NonZeroU64 = NonZeroU64::new(256 << 10).unwrap();

#[derive(Deserialize)]
struct OldRecord {
    id: String,
    sha256: String,
    #[serde(default)]
    version: String,
    files: Vec<OldFile>,
}

#[derive(Deserialize)]
struct OldFile {
    #[serde(flatten)]
    record: StoredFile,
    block_xxh3: Vec<u64>,
}

/// Does nothing to a folder of today's layout.
pub fn convert(folder: &Path) -> io::Result<()> {
    let OldRecord { id, sha256, version, files } = match fs::read(folder.join(RECORD)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        json => serde_json::from_slice(&json?)?,
    };
    if folder.join("0").try_exists()? {
        let record = Record::from(StoredRecord {
            id,
            kind: if folder.join(SPARE).try_exists()? { Kind::Spare } else { Kind::Planned },
            sha256,
            version,
            files: files.iter().map(|file| file.record.clone()).collect(),
            stripe: None,
            block_bytes: BLOCK_BYTES,
            salt: 0,
            checked_ns: to_nanos(fs::metadata(folder.join(RECORD))?.modified()?).unwrap_or(0),
        });
        for (position, file) in files.iter().enumerate() {
            let mut rest: Vec<_> = file.block_xxh3.iter().flat_map(|it| it.to_le_bytes()).collect();
            if position == 0 {
                rest.extend(record.encode(0)?);
            }
            append_after(&folder.join(position.to_string()), file.record.size_bytes, &rest)?;
        }
        fs::rename(folder.join("0"), folder.with_extension(layout::WHOLE))?;
    }
    [SPARE, "chunk.next", RECORD].iter().try_for_each(|name| layout::delete(&folder.join(name)))
}

/// The file keeps its time, by which the patrol sees whether something else has written to it.
fn append_after(path: &Path, size_bytes: u64, rest: &[u8]) -> io::Result<()> {
    let mut file = File::options().append(true).open(path)?;
    let before = file.metadata()?;
    if before.len() < size_bytes {
        return Err(damaged(format!("a file has {} bytes instead of {size_bytes}", before.len())));
    }
    file.set_len(size_bytes)?;
    file.write_all(rest)?;
    file.set_modified(before.modified()?)
}
