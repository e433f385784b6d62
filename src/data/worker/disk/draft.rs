//! A planned copy that is being written. Every method that touches a file blocks.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    path::Path,
    sync::Arc,
    time::SystemTime,
};

use tempfile::{NamedTempFile, TempDir};

use super::{
    block_file::{BLOCK_BYTES, BlockFile},
    copy::Copy,
    layout::{DRAFT_PREFIX, Name, folder_of},
    record::{Kind, Record},
    space::PlannedRoom,
    system,
};

/// Dropping it deletes its files.
pub struct Draft {
    /// Its files are those that are complete.
    pub record: Record,
    first_file: NamedTempFile,
    further_files: Option<TempDir>,
    /// The further file that was added last, which has yet to be synced.
    unsynced: Option<Arc<BlockFile>>,
    /// Zero until it is sealed.
    record_bytes: u64,
    /// Last, so that the files are gone before their room is free.
    room: PlannedRoom,
}

impl Draft {
    pub(super) fn new(incoming: &Path, name: Name, room: PlannedRoom) -> io::Result<Self> {
        fs::create_dir_all(incoming)?;
        let first_file = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .make_in(incoming, |path| File::create_new(path))?;
        let record = Record::new(name, Kind::Planned);
        Ok(Self { record, first_file, further_files: None, unsynced: None, record_bytes: 0, room })
    }

    /// Opens the file that comes after those of its record, for `span` of an object.
    pub fn next_file(&mut self, span: Range<u64>) -> io::Result<Arc<BlockFile>> {
        self.sync_further_file()?;
        let position = self.record.files.len();
        let file = match position {
            0 => self.first_file.as_file().try_clone()?,
            _ => File::create_new(self.folder()?.join(position.to_string()))?,
        };
        let file =
            Arc::new(BlockFile { file, span, block_bytes: BLOCK_BYTES, salt: self.record.salt });
        self.unsynced = (position > 0).then(|| Arc::clone(&file));
        Ok(file)
    }

    /// Adds the record, and waits for the disk.
    pub(super) fn seal(mut self) -> io::Result<Self> {
        self.sync_further_file()?;
        self.record.checked = SystemTime::now();
        let (bytes, file) = (self.record.encode(0)?, self.first_file.as_file());
        system::write_at(file, &bytes, self.record.offset())?;
        file.set_modified(self.record.checked)?;
        file.sync_data()?;
        Ok(Self { record_bytes: bytes.len() as u64, ..self })
    }

    /// If a power cut takes a rename, the next start finds no copy or a damaged one, and the chunk
    /// is fetched again.
    pub(super) fn move_to(self, path: &Path) -> io::Result<Copy> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        if let Some(mut folder) = self.further_files {
            fs::rename(folder.path(), folder_of(path))?;
            folder.disable_cleanup(true);
        }
        self.first_file.persist(path)?;
        let span = self.record.span(0);
        let copy = Copy::new(path, self.record, self.record_bytes, self.room.used);
        if copy.name.stripe.is_some() {
            copy.add_blocks(span);
        }
        Ok(copy)
    }

    fn sync_further_file(&mut self) -> io::Result<()> {
        self.unsynced.take().map_or(Ok(()), |unsynced| unsynced.file.sync_data())
    }

    fn folder(&mut self) -> io::Result<&Path> {
        let incoming = self.first_file.path().with_file_name("");
        let folder = match self.further_files.take() {
            Some(folder) => folder,
            None => tempfile::Builder::new().prefix(DRAFT_PREFIX).tempdir_in(incoming)?,
        };
        Ok(self.further_files.insert(folder).path())
    }
}
