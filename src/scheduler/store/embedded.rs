//! The store as one redb file in the data directory.
//!
//! The file comes into being by a rename, complete, both at the first start and at each
//! compaction. So a file that is empty or lacks a table is damaged, never new.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::Arc,
};

use redb::{Database, ReadableDatabase, ReadableTableMetadata, TableDefinition, WriteTransaction};
use tokio::{sync::Mutex, task};

use super::{
    FORMAT, StoreError,
    frame::{self, Codec},
};

pub(super) const FILE: &str = "store.redb";
pub(super) const DRAFT: &str = "store.redb.new";
const LOCK: &str = "lock";

pub(super) const VERSION: TableDefinition<(), u64> = TableDefinition::new("format");
const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
const CHECKPOINT: TableDefinition<(), &[u8]> = TableDefinition::new("checkpoint");

/// The log is read once and then only appended to, so a larger cache would buy nothing.
const CACHE_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 1 << 20;

/// Runs the blocking [`Directory`] off the async threads.
pub struct Embedded {
    file: PathBuf,
    directory: Arc<Mutex<Directory>>,
}

impl Embedded {
    pub async fn open(dir: &Path) -> Result<Self, StoreError> {
        let (file, path) = (dir.join(FILE), dir.to_owned());
        let directory = unblock(&file, move || Directory::open(path)).await?;
        Ok(Self { file, directory: Arc::new(Mutex::new(directory)) })
    }

    pub fn place(&self) -> String {
        self.file.display().to_string()
    }

    /// Some frames from `position` on, and the position after them. None at the end of the log.
    pub async fn read(&self, position: u64) -> Result<(Vec<Vec<u8>>, u64), StoreError> {
        let frames = self.run(move |directory| directory.read(position)).await?;
        let next = position + frames.len() as u64;
        Ok((frames, next))
    }

    pub async fn checkpoint(&self) -> Result<Option<Vec<u8>>, StoreError> {
        self.run(Directory::checkpoint).await
    }

    pub async fn append(&self, entry: Vec<u8>) -> Result<(), StoreError> {
        self.run(move |directory| directory.append(&frame::pack(Codec::Lz4, &entry))).await
    }

    pub async fn save_checkpoint(&self, checkpoint: Vec<u8>) -> Result<(), StoreError> {
        self.run(move |directory| directory.save_checkpoint(&frame::pack(Codec::Lz4, &checkpoint)))
            .await
    }

    pub async fn compact(
        &self,
        entries: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Result<(), StoreError> {
        self.run(move |directory| {
            let checkpoint = directory.checkpoint()?;
            directory.replace(
                entries.map(|entry| frame::pack(Codec::Lz4, &entry)),
                checkpoint.as_deref(),
            )
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Directory) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, StoreError> {
        // Locking before the spawn keeps jobs in order even if a caller stops waiting for one.
        let mut directory = Arc::clone(&self.directory).lock_owned().await;
        // After an I/O error redb refuses all work until it is opened again.
        unblock(&self.file, move || job(&mut directory).inspect_err(|_| directory.database = None))
            .await
    }
}

async fn unblock<T: Send + 'static>(
    file: &Path,
    job: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, StoreError> {
    let result = task::spawn_blocking(job).await;
    result.unwrap_or_else(|error| Err(io::Error::other(error).into())).map_err(|f| f.at(file))
}

struct Directory {
    path: PathBuf,
    database: Option<Database>,
    /// Entries that were acknowledged. The next one overwrites whatever a failure left behind.
    length: u64,
    /// redb's own lock would lapse whenever the file is reopened or replaced.
    _lock: File,
}

impl Directory {
    fn open(path: PathBuf) -> Result<Self, Failure> {
        fs::create_dir_all(&path)?;
        let lock = File::options().create(true).append(true).open(path.join(LOCK))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Failure::InUse(path.clone()),
            TryLockError::Error(error) => error.into(),
        })?;

        let mut directory = Self { path, database: None, length: 0, _lock: lock };
        directory.discard_draft()?;
        if !directory.path.join(FILE).try_exists()? {
            directory.replace(std::iter::empty(), None)?;
            sync_directory(&directory.path.join(".."))?;
        }
        let transaction = directory.database()?.begin_read()?;
        match transaction.open_table(VERSION)?.get_owned(())?.map(|format| format.value()) {
            Some(FORMAT) => {}
            Some(found) if found > FORMAT => return Err(Failure::NewerFormat(found)),
            _ => return Err(corrupt("it has no format version")),
        }
        directory.length = transaction.open_table(LOG)?.len()?;
        Ok(directory)
    }

    fn database(&mut self) -> Result<&Database, Failure> {
        let database = match self.database.take() {
            Some(database) => database,
            None => {
                // Nothing is written to a file whose rename a power loss could still undo.
                sync_directory(&self.path)?;
                Database::builder()
                    .set_cache_size(CACHE_BYTES)
                    .set_check_integrity_on_open(true)
                    .open(self.path.join(FILE))?
            }
        };
        Ok(self.database.insert(database))
    }

    fn read(&mut self, from: u64) -> Result<Vec<Vec<u8>>, Failure> {
        let log = self.database()?.begin_read()?.open_table(LOG)?;
        let (mut frames, mut bytes) = (Vec::new(), 0);
        for position in from..self.length {
            let frame = log.get_owned(position)?.ok_or_else(|| corrupt("an entry is missing"))?;
            bytes += frame.value().len();
            frames.push(frame.value().to_vec());
            if bytes >= READ_BYTES {
                break;
            }
        }
        Ok(frames)
    }

    fn checkpoint(&mut self) -> Result<Option<Vec<u8>>, Failure> {
        let table = self.database()?.begin_read()?.open_table(CHECKPOINT)?;
        Ok(table.get_owned(())?.map(|frame| frame.value().to_vec()))
    }

    fn append(&mut self, frame: &[u8]) -> Result<(), Failure> {
        let transaction = begin_write(self.database()?)?;
        transaction.open_table(LOG)?.insert(self.length, frame)?;
        transaction.commit()?;
        self.length += 1;
        Ok(())
    }

    fn save_checkpoint(&mut self, frame: &[u8]) -> Result<(), Failure> {
        let transaction = begin_write(self.database()?)?;
        transaction.open_table(CHECKPOINT)?.insert((), frame)?;
        Ok(transaction.commit()?)
    }

    /// Swaps in a new file, which also gives the old one's space back to the disk.
    fn replace(
        &mut self,
        frames: impl Iterator<Item = Vec<u8>>,
        checkpoint: Option<&[u8]>,
    ) -> Result<(), Failure> {
        let draft = self.path.join(DRAFT);
        let written = write_file(&draft, frames, checkpoint).and_then(|length| {
            self.database = None;
            fs::rename(&draft, self.path.join(FILE))?;
            Ok(length)
        });
        if written.is_err() {
            self.discard_draft()?;
        }
        self.length = written?;
        self.database().map(drop)
    }

    fn discard_draft(&self) -> io::Result<()> {
        match fs::remove_file(self.path.join(DRAFT)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

/// Writes a complete store and returns the length of its log.
fn write_file(
    path: &Path,
    frames: impl Iterator<Item = Vec<u8>>,
    checkpoint: Option<&[u8]>,
) -> Result<u64, Failure> {
    let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
    let transaction = begin_write(&database)?;
    transaction.open_table(VERSION)?.insert((), FORMAT)?;
    let length = {
        let mut table = transaction.open_table(CHECKPOINT)?;
        if let Some(frame) = checkpoint {
            table.insert((), frame)?;
        }
        let mut log = transaction.open_table(LOG)?;
        for (position, frame) in (0..).zip(frames) {
            log.insert(position, frame.as_slice())?;
        }
        log.len()?
    };
    transaction.commit()?;
    database.close()?;
    Ok(length)
}

fn begin_write(database: &Database) -> Result<WriteTransaction, Failure> {
    let mut transaction = database.begin_write()?;
    // With one phase, redb takes damage to the last commit for a torn write and silently rolls
    // back to the one before, which would lose an acknowledged entry.
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// A [`StoreError`] that doesn't know its place yet.
enum Failure {
    InUse(PathBuf),
    NewerFormat(u64),
    Redb(redb::Error),
}

impl<E: Into<redb::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Redb(error.into())
    }
}

fn corrupt(detail: &str) -> Failure {
    redb::Error::Corrupted(detail.to_owned()).into()
}

impl Failure {
    fn at(self, file: &Path) -> StoreError {
        let place = file.display().to_string();
        match self {
            Self::InUse(dir) => StoreError::InUse(dir),
            Self::NewerFormat(found) => StoreError::NewerFormat { place, found },
            Self::Redb(redb::Error::Io(error)) => {
                let detail = error.to_string();
                match error.kind() {
                    ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                        StoreError::Full { place, detail }
                    }
                    ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                        StoreError::Corrupt { place, detail }
                    }
                    _ => StoreError::Unavailable { place, detail },
                }
            }
            Self::Redb(redb::Error::Corrupted(detail)) => StoreError::Corrupt { place, detail },
            Self::Redb(
                error @ (redb::Error::TableDoesNotExist(_)
                | redb::Error::TableTypeMismatch(_)
                | redb::Error::UpgradeRequired(_)),
            ) => StoreError::Corrupt { place, detail: error.to_string() },
            Self::Redb(error) => StoreError::Unavailable { place, detail: error.to_string() },
        }
    }
}
