//! The copies on a worker's disk.
//!
//! ```text
//! lock                    held while a worker uses the directory
//! incoming/fetch-XXXXXX/  a copy that is being written
//! copies/ab/abcd.../      a complete copy, named by the SHA-256 of its chunk's ID
//!     chunk.json          its `Record`
//!     0, 1, ...           its files
//!     spare               there if the copy is a spare
//! ```
//!
//! No name on the disk comes from an ID, so no ID can leave the directory, be too long for it, or
//! collide with another by letter case. One rename publishes a copy.

mod copy;
mod draft;
mod room;
mod spares;

use std::{
    collections::HashMap,
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard},
};

use sha2::{Digest, Sha256};
use tokio::sync::{Mutex, mpsc, watch};
use tracing::warn;

use self::room::{Budget, Room};
pub use self::{
    copy::{Copy, FileReader, is_damage},
    draft::Draft,
    spares::Kind,
};
use super::eviction::Spares;
use crate::source::enclosing_folders;

const DRAFT_PREFIX: &str = "fetch-";

#[derive(Default)]
struct Index {
    copies: HashMap<String, Arc<Copy>>,
    bytes: u64,
}

/// How many copies there are of each kind, and their bytes.
#[derive(Clone, Copy)]
pub struct Usage {
    pub planned: usize,
    pub planned_bytes: u64,
    pub spares: usize,
    pub spare_bytes: u64,
}

/// A worker's directory, and the index of what is in it.
pub struct Disk {
    root: PathBuf,
    index: RwLock<Index>,
    /// Which of the index's copies are spares.
    spares: std::sync::Mutex<Spares>,
    budget: watch::Sender<Budget>,
    /// Held from the start of a change to its end, even if its caller is cancelled meanwhile. So
    /// a drop that follows a cancelled fetch can't overtake that fetch's rename.
    changing: Arc<Mutex<()>>,
    lost: mpsc::UnboundedSender<String>,
    _lock: File,
}

impl Disk {
    /// Finds the complete copies under `root`, and deletes the others. From then on, the ID of each
    /// planned copy that is discarded goes to `lost`.
    pub fn open(root: &Path, lost: mpsc::UnboundedSender<String>) -> io::Result<Arc<Self>> {
        fs::create_dir_all(root.join("copies"))?;
        fs::create_dir_all(root.join("incoming"))?;
        let lock = File::options().create(true).append(true).open(root.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another worker is using it"),
            TryLockError::Error(error) => error,
        })?;
        let disk = Self {
            root: root.to_owned(),
            index: RwLock::default(),
            spares: Default::default(),
            budget: watch::Sender::default(),
            changing: Arc::default(),
            lost,
            _lock: lock,
        };

        for draft in folders(&root.join("incoming"), |name| name.starts_with(DRAFT_PREFIX))? {
            fs::remove_dir_all(draft)?;
        }
        let hex = |digits| move |name: &str| name.len() == digits && hex::decode(name).is_ok();
        for shelf in folders(&root.join("copies"), hex(2))? {
            for path in folders(&shelf, hex(64))? {
                disk.recover(&path)?;
            }
        }
        Ok(Arc::new(disk))
    }

    pub fn get(&self, id: &str) -> Option<Arc<Copy>> {
        self.index().copies.get(id).cloned()
    }

    /// The copy that `path` names, or else the folder that it would be in.
    pub fn find(&self, path: &str) -> Option<Arc<Copy>> {
        self.get(path).or_else(|| enclosing_folders(path).find_map(|folder| self.get(folder)))
    }

    pub fn usage(&self) -> Usage {
        let (index, spares) = (self.index(), self.spares());
        Usage {
            planned: index.copies.len().saturating_sub(spares.len()),
            planned_bytes: index.bytes.saturating_sub(spares.bytes()),
            spares: spares.len(),
            spare_bytes: spares.bytes(),
        }
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        fs4::available_space(&self.root)
    }

    /// Every copy, once the changes that have begun are over.
    pub async fn copies(&self) -> Vec<Arc<Copy>> {
        let _settled = self.changing.lock().await;
        self.index().copies.values().cloned().collect()
    }

    /// Starts a copy that nobody sees until it is published.
    pub fn draft(&self, id: String, room: Room) -> io::Result<Draft> {
        let incoming = self.root.join("incoming");
        fs::create_dir_all(&incoming)?;
        Ok(Draft::new(
            id,
            tempfile::Builder::new().prefix(DRAFT_PREFIX).tempdir_in(incoming)?,
            room,
        ))
    }

    /// Makes a draft visible, in place of any earlier copy of its chunk. A spare replaces none.
    pub async fn publish(self: &Arc<Self>, draft: Draft) -> io::Result<()> {
        self.change(move |disk| {
            let (path, kind) = (disk.path_of(draft.id()), draft.kind());
            if kind == Kind::Spare && disk.get(draft.id()).is_some() {
                return Ok(());
            }
            disk.delete(draft.id())?;
            let copy = draft.move_to(path)?;
            if kind == Kind::Spare {
                disk.spares().insert(copy.id(), copy.size_bytes());
            }
            disk.insert(copy);
            Ok(())
        })
        .await
    }

    /// Deletes a chunk's copy, if there is one. Reads that have begun go on to their end.
    pub async fn remove(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| disk.delete(&id)).await
    }

    /// Deletes a damaged copy and reports it lost, unless it was dropped or replaced meanwhile.
    pub async fn discard(self: &Arc<Self>, copy: Arc<Copy>, damage: &io::Error) {
        let damage = damage.to_string();
        let deleted = self.change(move |disk| {
            if !disk.is_current(&copy) {
                return Ok(());
            }
            warn!(chunk = copy.id(), "lost a copy: {damage}");
            let was_planned = !disk.spares().contains(copy.id());
            let deleted = disk.delete(copy.id());
            if was_planned {
                // Nobody listens once the worker is stopping.
                let _ = disk.lost.send(copy.id().to_owned());
            }
            deleted
        });
        if let Err(error) = deleted.await {
            warn!("cannot delete a damaged copy: {error}");
        }
    }

    fn is_current(&self, copy: &Arc<Copy>) -> bool {
        self.get(copy.id()).is_some_and(|current| Arc::ptr_eq(&current, copy))
    }

    async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (disk, turn) = (Arc::clone(self), Arc::clone(&self.changing).lock_owned().await);
        blocking(move || {
            let _turn = turn;
            change(&disk)
        })
        .await
    }

    fn recover(&self, path: &Path) -> io::Result<()> {
        let damage = match Copy::load(path) {
            Ok(copy) if self.path_of(copy.id()) == path => {
                if Kind::read(path)? == Kind::Spare {
                    self.spares().restore(copy.id(), copy.size_bytes());
                }
                self.insert(copy);
                return Ok(());
            }
            Ok(_) => "its record is another chunk's".to_owned(),
            Err(error) if is_damage(&error) => error.to_string(),
            Err(error) => return Err(error),
        };
        warn!(?path, "deleting a damaged copy: {damage}");
        fs::remove_dir_all(path)
    }

    fn insert(&self, copy: Copy) {
        let mut index = self.index.write().unwrap_or_else(PoisonError::into_inner);
        index.bytes += copy.size_bytes();
        index.copies.insert(copy.id().to_owned(), Arc::new(copy));
    }

    fn delete(&self, id: &str) -> io::Result<()> {
        let mut index = self.index.write().unwrap_or_else(PoisonError::into_inner);
        index.bytes -= index.copies.remove(id).map_or(0, |copy| copy.size_bytes());
        drop(index);
        self.spares().remove(id);
        match fs::remove_dir_all(self.path_of(id)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    fn path_of(&self, id: &str) -> PathBuf {
        let name = hex::encode(Sha256::digest(id));
        self.root.join("copies").join(&name[..2]).join(name)
    }

    fn index(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The folders in `parent` that have one of our names. Whatever else is there isn't ours to touch.
fn folders(parent: &Path, ours: impl Fn(&str) -> bool) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(parent)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() && entry.file_name().to_str().is_some_and(&ours) {
            found.push(entry.path());
        }
    }
    Ok(found)
}

/// Runs disk work off the threads that serve the network.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
