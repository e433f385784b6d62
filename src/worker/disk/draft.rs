//! A copy that is being written. Every method that touches a file blocks.

use std::{
    fs::{
        File, {self},
    },
    hash::Hasher,
    io::{
        Seek, SeekFrom, Write, {self},
    },
    num::NonZeroU64,
    ops::Range,
    path::{Path, PathBuf},
    time::SystemTime,
};

use tempfile::{NamedTempFile, TempDir};
use tokio::time::Instant;
use twox_hash::XxHash3_64;

use super::{
    budget::Room,
    copy::{ALLOCATION_BYTES, Copy, allocated},
    freshness::Freshness,
    layout::{DRAFT_PREFIX, Name, folder_of},
    record::{CHECKSUM_BYTES, FileRecord, Kind, Page, Record, from_nanos, to_nanos},
};
use crate::{
    api::Chunk,
    source::{Digester, Meta},
};

/// A small range reads and hashes at most two of these more than it needs.
const BLOCK_BYTES: u64 = 8 << 10;
/// Checksums are written once there are this many bytes of them.
const CHECKSUM_BATCH_BYTES: usize = 64 << 10;
/// The usual length of a record, besides its ID.
const RECORD_BYTES: u64 = 512;
/// The most that a copy of one file takes besides its content, if its ID and version together are
/// no longer than the rest of its record: so many bytes, and so many millionths of its size.
pub const OVERHEAD_BYTES: u32 = (ALLOCATION_BYTES + 2 * RECORD_BYTES) as u32;
pub const OVERHEAD_PPM: u32 = (1_000_000 * CHECKSUM_BYTES).div_ceil(BLOCK_BYTES) as u32;

/// The finished files of a copy. Dropping it deletes them.
pub struct Draft {
    first_file: NamedTempFile,
    further_files: Option<TempDir>,
    record: Record,
    /// Zero until it is sealed.
    record_bytes: u64,
    digester: Digester,
    began: Instant,
    /// Last, so that the files are gone before their room is free.
    _room: Room,
}

/// A draft, and the file of it that is open.
pub struct DraftFile {
    file: File,
    path: PathBuf,
    record: FileRecord,
    written: u64,
    /// The checksum of the last block so far.
    block: XxHash3_64,
    /// Those that have yet to be written, and where they go.
    checksums: Vec<u8>,
    checksums_at: u64,
    draft: Draft,
}

impl Draft {
    pub(super) fn new(
        incoming: &Path,
        id: &str,
        page: Option<Page>,
        room: Room,
    ) -> io::Result<Self> {
        fs::create_dir_all(incoming)?;
        let first_file = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .make_in(incoming, |path| File::create_new(path))?;
        let record = Record {
            id: id.to_owned(),
            kind: room.kind,
            sha256: String::new(),
            version: String::new(),
            files: Vec::new(),
            page,
            block_bytes: const { NonZeroU64::new(BLOCK_BYTES).unwrap() },
            salt: rand::random(),
            checked_ns: 0,
        };
        Ok(Self {
            first_file,
            further_files: None,
            record,
            record_bytes: 0,
            digester: Digester::default(),
            began: Instant::now(),
            _room: room,
        })
    }

    /// About what a copy of one file will take of the disk.
    pub(super) fn footprint(id: &str, size_bytes: u64) -> u64 {
        let checksums = size_bytes.div_ceil(BLOCK_BYTES) * CHECKSUM_BYTES;
        allocated(size_bytes.saturating_add(checksums + RECORD_BYTES + id.len() as u64))
    }

    pub(super) fn name(&self) -> Name {
        Name { id: self.record.id.as_str().into(), page: self.record.page.map(|it| it.number) }
    }

    pub(super) fn kind(&self) -> Kind {
        self.record.kind
    }

    pub(super) fn version(&self) -> &str {
        &self.record.version
    }

    /// The part of a file of this size that it is for.
    pub fn span(&self, size_bytes: u64) -> Range<u64> {
        self.record.page.map_or(0..size_bytes, Page::span)
    }

    /// The digest of the files so far.
    pub fn sha256(&self) -> String {
        self.digester.of_chunk(&self.record.id)
    }

    /// What the copy will be, if it has all of its files.
    pub fn to_chunk(&self) -> Chunk {
        Chunk { sha256: self.sha256(), ..self.record.to_chunk() }
    }

    pub fn set_version(&mut self, version: String) {
        self.record.version = version;
    }

    /// Opens the next file, which must be given all of its [`span`](Self::span). Files come in the
    /// order of their names.
    pub fn add_file(mut self, name: String, meta: Meta) -> io::Result<DraftFile> {
        let path = match self.record.files.len() {
            0 => self.first_file.path().to_owned(),
            position => self.folder()?.join(position.to_string()),
        };
        let span = self.span(meta.size_bytes);
        let (size_bytes, modified_ns) = (span.end - span.start, meta.modified.and_then(to_nanos));
        Ok(DraftFile {
            file: File::options().write(true).create(true).truncate(false).open(&path)?,
            path,
            record: FileRecord { name, size_bytes, version: meta.version, modified_ns },
            written: 0,
            block: XxHash3_64::new(),
            checksums: Vec::new(),
            checksums_at: size_bytes,
            draft: self,
        })
    }

    fn folder(&mut self) -> io::Result<&Path> {
        let incoming = self.first_file.path().with_file_name("");
        let folder = match self.further_files.take() {
            Some(folder) => folder,
            None => tempfile::Builder::new().prefix(DRAFT_PREFIX).tempdir_in(incoming)?,
        };
        Ok(self.further_files.insert(folder).path())
    }

    /// Adds the record, and waits for the disk. A page never becomes a planned copy, so one that a
    /// power cut has spoiled costs no more than its download, and isn't waited for.
    pub(super) fn seal(mut self) -> io::Result<Self> {
        self.record.sha256 = self.sha256();
        self.record.checked_ns = to_nanos(SystemTime::now()).unwrap_or(0);
        let (bytes, mut file) = (self.record.encode(0)?, self.first_file.as_file());
        file.seek(SeekFrom::Start(self.record.offset()))?;
        file.write_all(&bytes)?;
        file.set_modified(from_nanos(self.record.checked_ns))?;
        if self.record.page.is_none() {
            file.sync_data()?;
        }
        Ok(Self { record_bytes: bytes.len() as u64, ..self })
    }

    /// If a power cut takes a rename, the next start finds no copy or a damaged one, and the chunk
    /// is fetched again.
    pub(super) fn move_to(self, path: PathBuf) -> io::Result<Copy> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        if let Some(mut folder) = self.further_files {
            fs::rename(folder.path(), folder_of(&path))?;
            folder.disable_cleanup(true);
        }
        self.first_file.persist(&path)?;
        let mut copy = Copy::new(path, self.record, self.record_bytes);
        copy.freshness = Freshness::confirmed_at(self.began);
        Ok(copy)
    }
}

impl DraftFile {
    /// Another handle, for reading what has been written.
    pub fn reopen(&self) -> io::Result<File> {
        File::open(&self.path)
    }

    /// Keeps nothing back, so that a reader who follows the file gets every byte at once.
    pub fn write(mut self, mut bytes: &[u8]) -> io::Result<Self> {
        self.file.write_all(bytes)?;
        if self.draft.record.page.is_none() {
            self.draft.digester.update(bytes);
        }
        while !bytes.is_empty() {
            let room = (BLOCK_BYTES - self.written % BLOCK_BYTES) as usize;
            let (fitting, rest) = bytes.split_at(room.min(bytes.len()));
            self.block.write(fitting);
            self.written += fitting.len() as u64;
            if fitting.len() == room {
                self.end_block();
            }
            bytes = rest;
        }
        if self.checksums.len() >= CHECKSUM_BATCH_BYTES {
            self.write_checksums()?;
        }
        Ok(self)
    }

    pub fn finish(mut self) -> io::Result<Draft> {
        if !self.written.is_multiple_of(BLOCK_BYTES) {
            self.end_block();
        }
        self.write_checksums()?;
        let Self { mut draft, file, record, .. } = self;
        // The first file is synced with its record.
        if !draft.record.files.is_empty() {
            file.sync_data()?;
        }
        if draft.record.page.is_none() {
            draft.digester.end_file(&record.name);
        }
        draft.record.files.push(record);
        Ok(draft)
    }

    fn end_block(&mut self) {
        let checksum = std::mem::take(&mut self.block).finish() ^ self.draft.record.salt;
        self.checksums.extend(checksum.to_le_bytes());
    }

    fn write_checksums(&mut self) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(self.checksums_at))?;
        self.file.write_all(&self.checksums)?;
        self.checksums_at += self.checksums.len() as u64;
        self.checksums.clear();
        self.file.seek(SeekFrom::Start(self.written)).map(drop)
    }
}
