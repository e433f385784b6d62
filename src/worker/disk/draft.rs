//! A copy that is being written. Every method blocks.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    copy::{BLOCK_BYTES, Copy, FileRecord, RECORD, Record},
    kind::Kind,
    room::Room,
};
use crate::source::Digester;

/// The finished files of a copy. Dropping it deletes them.
pub struct Draft {
    dir: TempDir,
    record: Record,
    digester: Digester,
    /// After `dir`, so that the files are gone before their room is free.
    room: Room,
}

/// A draft, and the file of it that is open.
pub struct DraftFile {
    file: File,
    record: FileRecord,
    block: Vec<u8>,
    draft: Draft,
}

impl Draft {
    pub(super) fn new(id: String, dir: TempDir, room: Room) -> Self {
        let record = Record { id, sha256: String::new(), files: Vec::new() };
        Self { dir, record, digester: Digester::default(), room }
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

    /// Opens the next file. Files come in the order of their names.
    pub fn add_file(self, name: String) -> io::Result<DraftFile> {
        let file = File::create_new(self.next_path())?;
        let record = FileRecord { name, size_bytes: 0, block_xxh3: Vec::new() };
        Ok(DraftFile { file, record, block: Vec::new(), draft: self })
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
        Ok(Copy { path, record: self.record })
    }
}

impl DraftFile {
    /// Another handle, for reading what has been [`written`](Self::written).
    pub fn reopen(&self) -> io::Result<File> {
        File::open(self.draft.next_path())
    }

    pub fn written(&self) -> u64 {
        self.record.size_bytes
    }

    pub fn write(mut self, mut bytes: &[u8]) -> io::Result<Self> {
        while !bytes.is_empty() {
            let room = BLOCK_BYTES as usize - self.block.len();
            let (fitting, rest) = bytes.split_at(room.min(bytes.len()));
            self.block.extend_from_slice(fitting);
            if fitting.len() == room {
                self.write_block()?;
            }
            bytes = rest;
        }
        Ok(self)
    }

    /// Writes the last block, which may be short.
    pub fn end(mut self) -> io::Result<Self> {
        if !self.block.is_empty() {
            self.write_block()?;
        }
        Ok(self)
    }

    /// Waits for the disk, after the [`end`](Self::end).
    pub fn finish(self) -> io::Result<Draft> {
        self.file.sync_data()?;
        let Self { mut draft, record, .. } = self;
        draft.digester.end_file(&record.name);
        draft.record.files.push(record);
        Ok(draft)
    }

    fn write_block(&mut self) -> io::Result<()> {
        self.file.write_all(&self.block)?;
        self.draft.digester.update(&self.block);
        self.record.block_xxh3.push(xxh3_64(&self.block));
        self.record.size_bytes += self.block.len() as u64;
        self.block.clear();
        Ok(())
    }
}
