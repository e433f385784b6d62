//! The complete copies in a worker's directory, and the index of them. A change blocks.

use std::{
    collections::{HashMap, HashSet},
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use sha2::{Digest, Sha256};
use tracing::warn;

use super::{
    copy::{Copy, is_damage},
    kind::Kind,
};
use crate::worker::eviction::Spares;

#[derive(Default)]
struct Index {
    copies: HashMap<String, Arc<Copy>>,
    bytes: u64,
    /// Deleted copies whose files would not go. A restart would bring them back.
    leftovers: HashSet<String>,
}

/// How many copies there are of each kind, and their bytes.
#[derive(Clone, Copy)]
pub struct Usage {
    pub planned: usize,
    pub planned_bytes: u64,
    pub spares: usize,
    pub spare_bytes: u64,
}

/// Reads may come at any time, but the caller must make one change at a time.
pub struct Copies {
    root: PathBuf,
    index: RwLock<Index>,
    /// Which of the index's copies are spares.
    spares: Mutex<Spares>,
}

impl Copies {
    /// Finds the complete copies under `root`, and deletes the damaged ones.
    pub fn load(root: &Path) -> io::Result<Self> {
        let copies =
            Self { root: root.to_owned(), index: RwLock::default(), spares: Mutex::default() };
        let hex = |digits| move |name: &str| name.len() == digits && hex::decode(name).is_ok();
        for shelf in folders(&root.join("copies"), hex(2))? {
            for path in folders(&shelf, hex(64))? {
                copies.recover(&path)?;
            }
        }
        Ok(copies)
    }

    pub fn get(&self, id: &str) -> Option<Arc<Copy>> {
        self.index().copies.get(id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Copy>> {
        self.index().copies.values().cloned().collect()
    }

    /// Whether `copy` has been neither deleted nor replaced.
    pub fn is_current(&self, copy: &Arc<Copy>) -> bool {
        self.get(copy.id()).is_some_and(|current| Arc::ptr_eq(&current, copy))
    }

    /// The size of every copy together, spares included.
    pub fn bytes(&self) -> u64 {
        self.index().bytes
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

    pub fn spares(&self) -> MutexGuard<'_, Spares> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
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

    /// Takes the place of the chunk's earlier entry, if there is one.
    pub fn insert(&self, copy: Copy) -> Arc<Copy> {
        let (mut index, copy) = (self.index_mut(), Arc::new(copy));
        index.bytes += copy.size_bytes();
        let earlier = index.copies.insert(copy.id().to_owned(), Arc::clone(&copy));
        index.bytes -= earlier.map_or(0, |copy| copy.size_bytes());
        copy
    }

    pub fn delete(&self, id: &str) -> io::Result<()> {
        let mut index = self.index_mut();
        index.bytes -= index.copies.remove(id).map_or(0, |copy| copy.size_bytes());
        index.leftovers.remove(id);
        drop(index);
        self.spares().remove(id);
        match fs::remove_dir_all(self.path_of(id)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                self.index_mut().leftovers.insert(id.to_owned());
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Waits until the deletions of these IDs would outlast a power cut.
    pub fn sync_deletions(&self, ids: &[String]) -> io::Result<()> {
        let shelf = |id: &String| Some(self.path_of(id).parent()?.to_owned());
        // Only Unix can open a folder as a file.
        let shelves: HashSet<_> = ids.iter().filter_map(shelf).filter(|_| cfg!(unix)).collect();
        shelves.iter().try_for_each(|shelf| match fs::File::open(shelf) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            opened => opened?.sync_all(),
        })
    }

    /// Whether `id` has files on the disk and no planned copy.
    pub fn is_unplanned(&self, id: &str) -> bool {
        let is_leftover = self.index().leftovers.contains(id);
        is_leftover || self.spares().contains(id)
    }

    /// The IDs that have files on the disk and no planned copy.
    pub fn unplanned(&self) -> Vec<String> {
        let mut ids: Vec<_> = self.index().leftovers.iter().cloned().collect();
        ids.extend(self.spares().ids().map(|id| id.to_string()));
        ids
    }

    pub fn is_planned(&self, id: &str) -> bool {
        self.get(id).is_some() && !self.spares().contains(id)
    }

    pub fn path_of(&self, id: &str) -> PathBuf {
        let name = hex::encode(Sha256::digest(id));
        self.root.join("copies").join(&name[..2]).join(name)
    }

    fn index_mut(&self) -> RwLockWriteGuard<'_, Index> {
        self.index.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn index(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The folders in `parent` that have one of our names. Whatever else is there isn't ours to touch.
pub fn folders(parent: &Path, ours: impl Fn(&str) -> bool) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(parent)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() && entry.file_name().to_str().is_some_and(&ours) {
            found.push(entry.path());
        }
    }
    Ok(found)
}
