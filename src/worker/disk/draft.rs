//! A copy that is being written. Every method blocks.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
    time::UNIX_EPOCH,
};

use tempfile::TempDir;
use tokio::time::Instant;
use xxhash_rust::xxh3::Xxh3Default;

use super::{
    copy::{BLOCK_BYTES, Copy, FileRecord, RECORD, Record},
    freshness::Freshness,
    kind::Kind,
    room::Room,
};
use crate::{
    api::Chunk,
    source::{Digester, Meta},
};

/// The finished files of a copy. Dropping it deletes them.
pub struct Draft {
    dir: TempDir,
    record: Record,
    digester: Digester,
    began: Instant,
    /// After `dir`, so that the files are gone before their room is free.
    room: Room,
}

/// A draft, and the file of it that is open.
pub struct DraftFile {
    file: File,
    record: FileRecord,
    /// The checksum of the last block so far.
    block: Box<Xxh3Default>,
    draft: Draft,
}

impl Draft {
    pub(super) fn new(id: String, dir: TempDir, room: Room) -> Self {
        let record =
            Record { id, sha256: String::new(), version: String::new(), files: Vec::new() };
        Self { dir, record, digester: Digester::default(), began: Instant::now(), room }
    }

    pub fn id(&self) -> &str {
        &self.record.id
    }

    pub(super) fn kind(&self) -> Kind {
        self.room.kind
    }

    /// The digest of the files so far.
    pub fn sha256(&self) -> String {
        self.digester.of_chunk(self.id())
    }

    /// What the copy will be, if it has all of its files.
    pub fn to_chunk(&self) -> Chunk {
        Chunk { sha256: self.sha256(), ..self.record.to_chunk() }
    }

    pub fn set_version(&mut self, version: String) {
        self.record.version = version;
    }

    /// Opens the next file. Files come in the order of their names.
    pub fn add_file(self, name: String, meta: Meta) -> io::Result<DraftFile> {
        let file = File::create_new(self.next_path())?;
        let since_1970 = meta.modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let modified_ns = since_1970.and_then(|since| since.as_nanos().try_into().ok());
        let record =
            FileRecord { name, version: meta.version, modified_ns, ..FileRecord::default() };
        Ok(DraftFile { file, record, block: Box::default(), draft: self })
    }

    fn next_path(&self) -> PathBuf {
        self.dir.path().join(self.record.files.len().to_string())
    }

    /// Only the data is synced. If a power cut takes the record or the rename, the next start
    /// finds no copy or a damaged one, and the chunk is fetched again.
    pub(super) fn move_to(mut self, path: PathBuf) -> io::Result<Copy> {
        self.record.sha256 = self.sha256();
        fs::write(self.dir.path().join(RECORD), serde_json::to_vec(&self.record)?)?;
        if self.kind() == Kind::Spare {
            Kind::Spare.write(self.dir.path())?;
        }
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::rename(self.dir.path(), &path)?;
        self.dir.disable_cleanup(true);
        Ok(Copy { path, record: self.record, freshness: Freshness::confirmed_at(self.began) })
    }
}

impl DraftFile {
    /// Another handle, for reading what has been written.
    pub fn reopen(&self) -> io::Result<File> {
        File::open(self.draft.next_path())
    }

    fn written(&self) -> u64 {
        self.record.size_bytes
    }

    /// Keeps nothing back, so that a reader who follows the file gets every byte at once.
    pub fn write(mut self, mut bytes: &[u8]) -> io::Result<Self> {
        self.file.write_all(bytes)?;
        self.draft.digester.update(bytes);
        while !bytes.is_empty() {
            let room = (BLOCK_BYTES - self.written() % BLOCK_BYTES) as usize;
            let (fitting, rest) = bytes.split_at(room.min(bytes.len()));
            self.block.update(fitting);
            self.record.size_bytes += fitting.len() as u64;
            if fitting.len() == room {
                self.end_block();
            }
            bytes = rest;
        }
        Ok(self)
    }

    /// Waits for the disk.
    pub fn finish(mut self) -> io::Result<Draft> {
        if !self.written().is_multiple_of(BLOCK_BYTES) {
            self.end_block();
        }
        self.file.sync_data()?;
        let Self { mut draft, record, .. } = self;
        draft.digester.end_file(&record.name);
        draft.record.files.push(record);
        Ok(draft)
    }

    fn end_block(&mut self) {
        self.record.block_xxh3.push(self.block.digest());
        self.block.reset();
    }
}
