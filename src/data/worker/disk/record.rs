//! What is stored about a copy, at the end of its first file.
//!
//! ```text
//! the record as JSON, perhaps with spaces after it | its length: 4 | its XXH3: 8 | "hrd3"
//! ```
//!
//! Numbers are little-endian.

use std::{
    fs::File,
    io,
    num::NonZeroU64,
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    block_file::{BLOCK_BYTES, checksum_bytes},
    damage::damaged,
    layout::Name,
    system,
};
use crate::{
    api::{
        Chunk,
        content::{Content, Digest, Version},
    },
    source::{Headers, Object},
};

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

#[derive(Debug, Clone)]
pub struct Record {
    pub name: Name,
    pub kind: Kind,
    /// A stripe that was filled by reads has none.
    pub digest: Option<Digest>,
    /// The version that the scheduler knows this content by. It is the bucket's at the download,
    /// unless the digest has proved the copy to be of another as well.
    pub version: Option<Version>,
    /// Sorted by name, and known by their positions. A chunk that is no folder has one.
    pub files: Vec<NamedObject>,
    pub block_bytes: NonZeroU64,
    pub salt: u64,
    /// When every block was last known to be right.
    pub checked: SystemTime,
}

#[derive(Debug, Clone)]
pub struct NamedObject {
    /// Inside a folder chunk. Otherwise it is empty.
    pub name: String,
    /// What the source said of it. For a stripe, of the whole object.
    pub object: Arc<Object>,
}

/// A record as it is stored. Empty text stands for what isn't known.
#[derive(Serialize, Deserialize)]
pub struct StoredRecord {
    pub id: String,
    pub kind: Kind,
    pub sha256: String,
    pub version: String,
    pub files: Vec<StoredFile>,
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "page")]
    pub stripe: Option<StoredStripe>,
    pub block_bytes: NonZeroU64,
    pub salt: u64,
    /// Times are in nanoseconds since 1970.
    pub checked_ns: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredFile {
    pub name: String,
    /// For a stripe, of that stripe.
    pub size_bytes: u64,
    #[serde(default)]
    pub version: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified_ns: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct StoredStripe {
    pub number: u64,
    pub object_bytes: u64,
}

impl Record {
    /// One with no file yet.
    pub fn new(name: Name, kind: Kind) -> Self {
        Self {
            name,
            kind,
            digest: None,
            version: None,
            files: Vec::new(),
            block_bytes: const { NonZeroU64::new(BLOCK_BYTES).unwrap() },
            salt: rand::random(),
            checked: SystemTime::now(),
        }
    }

    /// Also returns how many bytes it takes in the file.
    pub fn read(file: &File) -> io::Result<(Self, u64)> {
        let missing = || damaged("its record is missing or has changed".into());
        let footer_at = file.metadata()?.len().checked_sub(FOOTER_BYTES as u64);
        let (footer_at, mut footer) = (footer_at.ok_or_else(missing)?, [0; FOOTER_BYTES]);
        system::read_at(file, &mut footer, footer_at)?;
        let length = u32::from_le_bytes([footer[0], footer[1], footer[2], footer[3]]);
        let start = footer_at.checked_sub(length.into()).filter(|_| footer.ends_with(MAGIC));
        let (start, mut json) = (start.ok_or_else(missing)?, vec![0; length as usize]);
        system::read_at(file, &mut json, start)?;
        if footer[..] != footer_of(&json) {
            return Err(missing());
        }
        let record = Self::from(serde_json::from_slice::<StoredRecord>(&json)?);
        let is_usable = match record.name.stripe {
            Some(_) => record.files.len() == 1 && record.block_bytes.get() == BLOCK_BYTES,
            None => !record.files.is_empty(),
        };
        is_usable.then_some((record, (json.len() + FOOTER_BYTES) as u64)).ok_or_else(missing)
    }

    /// At least `fewest_bytes` long, so that one write replaces an earlier record of that length.
    pub fn encode(&self, fewest_bytes: u64) -> io::Result<Vec<u8>> {
        let mut bytes = serde_json::to_vec(&StoredRecord::from(self))?;
        bytes.resize(bytes.len().max((fewest_bytes as usize).saturating_sub(FOOTER_BYTES)), b' ');
        bytes.extend(footer_of(&bytes));
        Ok(bytes)
    }

    /// Where in the first file it starts.
    pub fn offset(&self) -> u64 {
        self.with_checksums(0)
    }

    /// What the file at `position` is of its object.
    pub fn span(&self, position: usize) -> Range<u64> {
        self.name.span(self.files[position].object.size_bytes)
    }

    /// The length of a file's content and its checksums.
    pub fn with_checksums(&self, position: usize) -> u64 {
        self.length(position) + checksum_bytes(self.length(position), self.block_bytes.get())
    }

    /// Of the chunk or the stripe, when all of it is there.
    pub fn content(&self) -> Content<'_> {
        let size = (0..self.files.len()).map(|position| self.length(position)).sum();
        Content { size, digest: self.digest, version: self.version.as_deref() }
    }

    pub fn to_chunk(&self) -> Chunk {
        self.content().to_chunk(self.name.to_string())
    }

    /// The position of the file that `path` names: the ID, then the file's name.
    pub fn position_of(&self, path: &str) -> Option<usize> {
        let name = path.strip_prefix(&*self.name.id)?;
        self.files.binary_search_by(|file| file.name.as_str().cmp(name)).ok()
    }

    /// The file at `position` under each version that it is known by: the source's, and for a chunk
    /// of one file the scheduler's.
    pub fn contents_at(&self, position: usize) -> impl Iterator<Item = Content<'_>> {
        let NamedObject { name, object } = &self.files[position];
        let (own, version) =
            (object.content(), self.version.as_deref().filter(|_| name.is_empty()));
        [own].into_iter().chain(version.map(|version| Content { version: Some(version), ..own }))
    }

    /// Whether the file at `position` is proven to have bytes of `object`.
    pub fn has(&self, position: usize, object: &Arc<Object>) -> bool {
        Arc::ptr_eq(&self.files[position].object, object)
            || self.contents_at(position).any(|ours| ours.is_proven_by(&object.content()))
    }

    fn length(&self, position: usize) -> u64 {
        let Range { start, end } = self.span(position);
        end - start
    }
}

impl From<StoredRecord> for Record {
    fn from(stored: StoredRecord) -> Self {
        let StoredRecord {
            id,
            kind,
            sha256,
            version,
            files,
            stripe,
            block_bytes,
            salt,
            checked_ns,
        } = stored;
        Self {
            name: Name { id: id.into(), stripe: stripe.map(|stripe| stripe.number) },
            kind,
            digest: hex::FromHex::from_hex(sha256).ok(),
            version: Version::new(&version),
            files: files.into_iter().map(|file| file.into_object(stripe)).collect(),
            block_bytes,
            salt,
            checked: from_nanos(checked_ns),
        }
    }
}

impl From<&Record> for StoredRecord {
    fn from(record: &Record) -> Self {
        let files =
            record.files.iter().enumerate().map(|(position, NamedObject { name, object })| {
                let headers = object.headers.as_ref().and_then(|it| it.line().to_str().ok());
                StoredFile {
                    name: name.clone(),
                    size_bytes: record.length(position),
                    version: object.version.as_deref().unwrap_or_default().to_owned(),
                    modified_ns: object.modified.and_then(to_nanos),
                    headers: headers.map(String::from),
                }
            });
        let Chunk { sha256, version, .. } = record.to_chunk();
        let object_bytes = record.files.first().map_or(0, |file| file.object.size_bytes);
        Self {
            id: record.name.id.to_string(),
            kind: record.kind,
            sha256,
            version,
            files: files.collect(),
            stripe: record.name.stripe.map(|number| StoredStripe { number, object_bytes }),
            block_bytes: record.block_bytes,
            salt: record.salt,
            checked_ns: to_nanos(record.checked).unwrap_or(0),
        }
    }
}

impl StoredFile {
    pub fn into_object(self, stripe: Option<StoredStripe>) -> NamedObject {
        let object = Object {
            size_bytes: stripe.map_or(self.size_bytes, |stripe| stripe.object_bytes),
            version: Version::new(&self.version),
            modified: self.modified_ns.map(from_nanos),
            headers: self.headers.and_then(|line| Headers::parse(line.as_bytes())),
        };
        NamedObject { name: self.name, object: Arc::new(object) }
    }
}

fn footer_of(json: &[u8]) -> Vec<u8> {
    [&(json.len() as u32).to_le_bytes()[..], &xxh3_64(json).to_le_bytes(), MAGIC].concat()
}

pub fn to_nanos(time: SystemTime) -> Option<u64> {
    time.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

fn from_nanos(nanos: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_nanos(nanos)
}
