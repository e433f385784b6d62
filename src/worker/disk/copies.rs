//! Keeps the complete copies in a worker's directory and the index of them in step. A change blocks.
//!
//! An ID has either one whole copy, or pages that are all of one version.

use std::{
    collections::HashSet,
    fs,
    io::{
        ErrorKind, {self},
    },
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use tracing::warn;

use super::{
    copy::Copy,
    draft::Draft,
    index::Index,
    layout::{
        Name, {self},
    },
    record::{Kind, Record, damaged, is_damage},
    upgrade,
};
use crate::{source::is_folder, worker::eviction::Spares};

/// Reads may come at any time, but the caller must make one change at a time.
#[derive(Default)]
pub struct Copies {
    root: PathBuf,
    index: RwLock<Index>,
    /// The order in which the index's spares go.
    spares: Mutex<Spares<Name>>,
    /// Deleted copies whose files would not go. A restart would bring them back.
    leftovers: Mutex<HashSet<Name>>,
}

impl Copies {
    /// Finds the complete copies under `root`, and deletes the damaged ones.
    pub fn load(root: &Path) -> io::Result<Self> {
        let copies = Self { root: root.to_owned(), ..Self::default() };
        for shelf in layout::shelves(root)? {
            let mut folders: HashSet<_> = layout::folders(&shelf)?.into_iter().collect();
            for folder in &folders {
                unless_damaged(folder, upgrade::convert(folder))?;
            }
            for path in layout::first_files(&shelf)? {
                if unless_damaged(&path, copies.recover(&path))? == Some(true) {
                    folders.remove(&layout::folder_of(&path));
                }
            }
            folders.iter().for_each(|unused| layout::delete_or_warn(unused));
        }
        Ok(copies)
    }

    pub fn index(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn spares(&self) -> MutexGuard<'_, Spares<Name>> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `copy` with its latest record, unless it has been deleted or replaced.
    pub fn current(&self, copy: &Copy) -> Option<Arc<Copy>> {
        let found = self.index().get(copy.id(), copy.name.page).cloned();
        found.filter(|found| found.record.salt == copy.record.salt)
    }

    /// Does nothing if a spare would replace a planned copy.
    pub fn publish(&self, draft: Draft) -> io::Result<()> {
        let name = draft.name();
        if self.make_way(&name, draft.kind(), draft.version())? {
            self.delete(&name)?;
            self.insert(draft.move_to(name.first_file(&self.root))?);
        }
        Ok(())
    }

    /// `None` if `copy` has been deleted or replaced.
    pub fn amend(
        &self,
        copy: &Copy,
        amend: impl FnOnce(&mut Record),
    ) -> io::Result<Option<Arc<Copy>>> {
        self.current(copy).map(|copy| Ok(self.insert(copy.amended(amend)?))).transpose()
    }

    pub fn delete(&self, name: &Name) -> io::Result<()> {
        self.index_mut().remove(name);
        self.spares().remove(name);
        let first_file = name.first_file(&self.root);
        let mut deleted = layout::delete(&first_file);
        if is_folder(&name.id) {
            deleted = deleted.and_then(|()| layout::delete(&layout::folder_of(&first_file)));
        }
        match deleted {
            Ok(()) => self.leftovers().remove(name),
            Err(_) => self.leftovers().insert(name.clone()),
        };
        deleted
    }

    /// Deletes whatever the disk has of `id`, and returns whether there was anything.
    pub fn delete_all(&self, id: &str) -> io::Result<bool> {
        let mut names: Vec<_> = self.index().all_of(id).map(|copy| copy.name.clone()).collect();
        names.extend(self.leftovers().iter().filter(|name| &*name.id == id).cloned());
        let failures: Vec<_> = names.iter().filter_map(|name| self.delete(name).err()).collect();
        failures.into_iter().next().map_or(Ok(!names.is_empty()), Err)
    }

    /// Waits until the deletions of these IDs would outlast a power cut.
    pub fn sync_deletions(&self, ids: &[String]) -> io::Result<()> {
        let shelf = |id: &String| Some(Name::whole(id).first_file(&self.root).parent()?.to_owned());
        // Only Unix can open a folder as a file.
        let shelves: HashSet<_> = ids.iter().filter_map(shelf).filter(|_| cfg!(unix)).collect();
        shelves.iter().try_for_each(|shelf| match fs::File::open(shelf) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            opened => opened?.sync_all(),
        })
    }

    /// The IDs that have files on the disk and no planned copy.
    pub fn unplanned(&self) -> HashSet<Arc<str>> {
        let mut ids: HashSet<_> = self.leftovers().iter().map(|it| Arc::clone(&it.id)).collect();
        ids.extend(self.spares().keys().map(|name| Arc::clone(&name.id)));
        ids
    }

    /// Returns whether the copy has further files.
    fn recover(&self, path: &Path) -> io::Result<bool> {
        let copy = Copy::load(path)?;
        if copy.name.first_file(&self.root) != path {
            return Err(damaged("its record is another chunk's".into()));
        } else if !self.make_way(&copy.name, copy.kind(), copy.version())? {
            return Err(damaged("a planned copy has replaced it".into()));
        }
        let copy = self.insert(copy);
        if copy.kind() == Kind::Spare {
            self.spares().restore(copy.name.clone(), copy.footprint());
        }
        Ok(copy.has_folder())
    }

    /// Deletes what can't be held beside a new copy. False if that is planned, and the new one isn't.
    fn make_way(&self, name: &Name, kind: Kind, version: &str) -> io::Result<bool> {
        let Some(held) = self.index().all_of(&name.id).next().cloned() else { return Ok(true) };
        if kind == Kind::Spare && held.kind() == Kind::Planned {
            return Ok(false);
        }
        if !(name.page.is_some() && held.page().is_some() && held.version() == version) {
            self.delete_all(&name.id)?;
        }
        Ok(true)
    }

    fn insert(&self, mut copy: Copy) -> Arc<Copy> {
        if let Some(sibling) = self.index().pages_of(copy.id()).next() {
            copy.freshness = sibling.freshness.clone();
        }
        let copy = Arc::new(copy);
        let earlier = self.index_mut().insert(Arc::clone(&copy));
        match copy.kind() {
            kind if earlier.is_some_and(|earlier| earlier.kind() == kind) => {}
            Kind::Spare => self.spares().insert(copy.name.clone(), copy.footprint()),
            Kind::Planned => self.spares().remove(&copy.name),
        }
        copy
    }

    fn index_mut(&self) -> RwLockWriteGuard<'_, Index> {
        self.index.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn leftovers(&self) -> MutexGuard<'_, HashSet<Name>> {
        self.leftovers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Damage costs the copy at `path` and no more, even if it can't be deleted.
fn unless_damaged<T>(path: &Path, outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if is_damage(&error) => {
            warn!(?path, "deleting a damaged copy: {error}");
            layout::delete_or_warn(path);
            Ok(None)
        }
        outcome => outcome.map(Some).map_err(layout::naming(path)),
    }
}
