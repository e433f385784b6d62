//! What is stored about a copy, at the end of its first file.
//!
//! ```text
//! the record as JSON, perhaps with spaces after it | its length: 4 | its XXH3: 8 | "hrd3"
//! ```
//!
//! Numbers are little-endian.

use std::{
    fs::File,
    io::{
        ErrorKind, Read, Seek, SeekFrom, {self},
    },
    num::NonZeroU64,
    ops::Range,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{api::Chunk, reads::page_span};

pub const CHECKSUM_BYTES: u64 = 8;
const MAGIC: &[u8; 4] = b"hrd3";
const FOOTER_BYTES: usize = 16;

/// Why a copy is on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// The scheduler counts on it.
    Planned,
    /// It may go at any time.
    Spare,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub id: String,
    pub kind: Kind,
    /// Empty for a page.
    pub sha256: String,
    /// The version that the scheduler knows this content by. It is the source's at the download,
    /// unless the digest has proved the copy to be of another as well.
    pub version: String,
    /// Sorted by name. A chunk that is no folder has one file, with an empty name.
    pub files: Vec<FileRecord>,
    /// Set if its one file is only a part of the object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page: Option<Page>,
    /// A file's bytes are followed by a checksum for each block of this size.
    pub block_bytes: NonZeroU64,
    /// Each checksum is the block's XXH3, XORed with this. So no other copy's file passes for one
    /// of this copy's.
    pub salt: u64,
    /// When every block was last known to be right, in nanoseconds since 1970.
    pub checked_ns: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FileRecord {
    pub name: String,
    pub size_bytes: u64,
    /// The source's, at the download.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub version: String,
    /// The source's too, in nanoseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified_ns: Option<u64>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Page {
    pub number: u64,
    pub object_bytes: u64,
}

impl Page {
    /// Where it lies in its object.
    pub fn span(self) -> Range<u64> {
        page_span(self.number, self.object_bytes)
    }
}

impl Record {
    /// Also returns how many bytes it takes in the file.
    pub fn read(file: &mut File) -> io::Result<(Self, u64)> {
        let missing = || damaged("its record is missing or has changed".into());
        let footer_at = file.metadata()?.len().checked_sub(FOOTER_BYTES as u64);
        let (footer_at, mut footer) = (footer_at.ok_or_else(missing)?, [0; FOOTER_BYTES]);
        file.seek(SeekFrom::Start(footer_at))?;
        file.read_exact(&mut footer)?;
        let length = u32::from_le_bytes([footer[0], footer[1], footer[2], footer[3]]);
        let start = footer_at.checked_sub(length.into()).filter(|_| footer.ends_with(MAGIC));
        file.seek(SeekFrom::Start(start.ok_or_else(missing)?))?;
        let mut json = vec![0; length as usize];
        file.read_exact(&mut json)?;
        if footer[..] != footer_of(&json) {
            return Err(missing());
        }
        Ok((serde_json::from_slice(&json)?, (json.len() + FOOTER_BYTES) as u64))
    }

    /// At least `fewest_bytes` long, so that one write replaces an earlier record of that length.
    pub fn encode(&self, fewest_bytes: u64) -> io::Result<Vec<u8>> {
        let mut bytes = serde_json::to_vec(self)?;
        bytes.resize(bytes.len().max((fewest_bytes as usize).saturating_sub(FOOTER_BYTES)), b' ');
        bytes.extend(footer_of(&bytes));
        Ok(bytes)
    }

    /// Where in the first file it starts.
    pub fn offset(&self) -> u64 {
        self.files.first().map_or(0, |file| self.with_checksums(file))
    }

    /// The length of a file's bytes and their checksums.
    pub fn with_checksums(&self, file: &FileRecord) -> u64 {
        file.size_bytes + file.size_bytes.div_ceil(self.block_bytes.get()) * CHECKSUM_BYTES
    }

    pub fn size_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size_bytes).sum()
    }

    /// For a page, its whole object.
    pub fn to_chunk(&self) -> Chunk {
        Chunk {
            id: self.id.clone(),
            size_bytes: Some(self.page.map_or(self.size_bytes(), |page| page.object_bytes)),
            sha256: self.sha256.clone(),
            version: self.version.clone(),
        }
    }
}

fn footer_of(json: &[u8]) -> Vec<u8> {
    [&(json.len() as u32).to_le_bytes()[..], &xxh3_64(json).to_le_bytes(), MAGIC].concat()
}

pub fn to_nanos(time: SystemTime) -> Option<u64> {
    time.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

pub fn from_nanos(nanos: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_nanos(nanos)
}

pub fn damaged(how: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, how)
}

/// Whether an error is the copy's fault. Running out of file handles, say, is not, and must not
/// cost a worker everything it holds.
pub fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, IsADirectory, NotADirectory, NotFound, UnexpectedEof};
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidData | UnexpectedEof)
        || super::system::is_corruption(error)
}
