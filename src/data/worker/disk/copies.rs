//! Keeps the copies in a worker's directory, the index of them and the order of eviction in step.
//!
//! An ID may have a whole copy, and stripes that are all of one version.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, ErrorKind},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use tracing::warn;

use super::{
    copy::Copy,
    damage::{damaged, is_damage},
    draft::Draft,
    index::Index,
    layout::{self, Name},
    record::{Kind, NamedObject, Record},
    space::{Room, Space},
    system, upgrade,
};
use crate::{
    data::worker::eviction::Spares,
    source::{Object, is_folder},
};

/// Reads may come at any time, but the caller must make one change to the files at a time. Those
/// changes block.
#[derive(Default)]
pub struct Copies {
    root: PathBuf,
    index: RwLock<Index>,
    /// The order in which the index's spares go. Whoever needs both locks takes this one second.
    spares: Mutex<Spares<Name>>,
    /// Deleted copies whose files would not go. A restart would bring them back.
    leftovers: Mutex<HashSet<Name>>,
}

impl Copies {
    /// Finds the copies under `root`, and deletes the damaged ones. `adjust` may change their records,
    /// in memory alone.
    pub fn load(root: &Path, space: &Space, adjust: impl Fn(&mut Record)) -> io::Result<Self> {
        let copies = Self { root: root.to_owned(), ..Self::default() };
        let adjust = |record: &mut Record| {
            adjust(record);
            copies.share_with_siblings(record);
        };
        for shelf in layout::shelves(root)? {
            let mut folders: HashSet<_> = layout::folders(&shelf)?.into_iter().collect();
            for folder in &folders {
                unless_damaged(folder, upgrade::convert(folder))?;
            }
            for path in layout::first_files(&shelf)? {
                let loaded = Copy::load(&path, space.room(0), adjust);
                if unless_damaged(&path, loaded.and_then(|it| copies.recover(&path, it)))?
                    == Some(true)
                {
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

    /// The stripes of `id` that are not of `object`.
    pub fn outdated_stripes(&self, id: &str, object: &Arc<Object>) -> Vec<Arc<Copy>> {
        let index = self.index();
        let stripes = index.all_of(id).iter().filter(|copy| copy.name.stripe.is_some());
        stripes.take_while(|copy| !copy.record().has(0, object)).cloned().collect()
    }

    /// Makes a spare stripe of `object`, with no block yet. Nothing is synced: its checksums show
    /// what a power cut has spoiled.
    pub fn create_stripe(
        &self,
        name: Name,
        object: Arc<Object>,
        room: Room,
    ) -> io::Result<Arc<Copy>> {
        self.delete(&name)?;
        let path = name.first_file(&self.root);
        let mut record = Record::new(name, Kind::Spare);
        record.version = object.shared_version().cloned();
        record.files.push(NamedObject { name: String::new(), object });
        self.share_with_siblings(&mut record);
        let bytes = record.encode(0)?;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let written = system::write_at(&File::create_new(&path)?, &bytes, record.offset());
        written.inspect_err(|_| layout::delete_or_warn(&path))?;
        Ok(self.insert(Copy::new(&path, record, bytes.len() as u64, room)))
    }

    /// Notes that `part` of a stripe has been written. It touches no file.
    pub fn add_blocks(&self, copy: &Arc<Copy>, part: Range<u64>) {
        self.edit(copy, || copy.add_blocks(part));
    }

    /// The copy takes the place of any of the same name, and of the spares that it covers.
    pub fn publish(&self, draft: Draft) -> io::Result<()> {
        let name = draft.record.name.clone();
        self.delete(&name)?;
        let copy = self.insert(draft.move_to(&name.first_file(&self.root))?);
        if name.stripe.is_some() {
            return Ok(());
        }
        let is_covered = |other: &Copy| copy.record().has(0, &other.record().files[0].object);
        self.delete_spares(&name.id, is_covered).map(drop)
    }

    /// False if `copy` has been deleted or replaced.
    pub fn amend(&self, copy: &Arc<Copy>, amend: impl FnOnce(&mut Record)) -> io::Result<bool> {
        if !self.index().contains(copy) {
            return Ok(false);
        }
        let mut record = Record::clone(&copy.record());
        amend(&mut record);
        let record_bytes = copy.store_record(&record)?;
        self.edit(copy, || copy.set_record(record, record_bytes));
        Ok(true)
    }

    /// Deletes the spare that is worth least, of those that nobody reads. False if there is none.
    pub fn evict(&self, minds_leases: bool) -> io::Result<bool> {
        let victim = {
            let index = self.index();
            self.spares().evict(|Name { id, stripe }| {
                index.get(id, *stripe).is_some_and(|copy| {
                    Arc::strong_count(copy) > 1 || (minds_leases && copy.is_leased())
                })
            })
        };
        victim.map_or(Ok(false), |name| self.delete(&name).map(|()| true))
    }

    pub fn delete(&self, name: &Name) -> io::Result<()> {
        // Its room is not free before its files have gone.
        let _copy = self.index_mut().remove(name);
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

    /// Deletes the spares of `id` that match, and its leftovers. Returns whether there were any.
    pub fn delete_spares(&self, id: &str, matches: impl Fn(&Copy) -> bool) -> io::Result<bool> {
        let is_due = |copy: &&Arc<Copy>| copy.record().kind == Kind::Spare && matches(copy);
        let names =
            self.index().all_of(id).iter().filter(is_due).map(|it| it.name.clone()).collect();
        let mut names: Vec<_> = names;
        names.extend(self.leftovers().iter().filter(|name| &*name.id == id).cloned());
        let failures: Vec<_> =
            names.iter().rev().filter_map(|name| self.delete(name).err()).collect();
        failures.into_iter().next().map_or(Ok(!names.is_empty()), Err)
    }

    /// Waits until the deletions of these IDs would outlast a power cut.
    pub fn sync_deletions(&self, ids: &[Arc<str>]) -> io::Result<()> {
        let shelf =
            |id: &Arc<str>| Some(Name::whole(id).first_file(&self.root).parent()?.to_owned());
        // Only Unix can open a folder as a file.
        let shelves: HashSet<_> = ids.iter().filter_map(shelf).filter(|_| cfg!(unix)).collect();
        shelves.iter().try_for_each(|shelf| match File::open(shelf) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            opened => opened?.sync_all(),
        })
    }

    /// The IDs that [`delete_spares`](Self::delete_spares) has something to delete for.
    pub fn ids_with_spares(&self) -> HashSet<Arc<str>> {
        let mut ids: HashSet<_> = self.leftovers().iter().map(|it| Arc::clone(&it.id)).collect();
        ids.extend(self.spares().keys().map(|name| Arc::clone(&name.id)));
        ids
    }

    /// Returns whether the copy has further files.
    fn recover(&self, path: &Path, copy: Copy) -> io::Result<bool> {
        if copy.name.first_file(&self.root) != path {
            return Err(damaged("its record is another chunk's".into()));
        }
        let record = copy.record();
        let outdated =
            copy.name.stripe.map(|_| self.outdated_stripes(&copy.name.id, &record.files[0].object));
        if outdated.is_some_and(|others| !others.is_empty()) {
            return Err(damaged("its object's other stripes are of another version".into()));
        }
        let copy = Arc::new(copy);
        self.index_mut().insert(Arc::clone(&copy));
        if record.kind == Kind::Spare {
            self.spares().restore(copy.name.clone(), copy.footprint());
        }
        Ok(copy.has_folder())
    }

    /// An object's stripes keep its ID and its headers in memory once.
    fn share_with_siblings(&self, record: &mut Record) {
        let Some(sibling) = self.index().all_of(&record.name.id).last().map(|it| it.record())
        else {
            return;
        };
        record.name.id = Arc::clone(&sibling.name.id);
        if record.files[0].object == sibling.files[0].object && record.version == sibling.version {
            record.files[0].object = Arc::clone(&sibling.files[0].object);
            record.version.clone_from(&sibling.version);
        }
    }

    fn insert(&self, copy: Copy) -> Arc<Copy> {
        let copy = Arc::new(copy);
        self.index_mut().insert(Arc::clone(&copy));
        self.edit(&copy, || {});
        copy
    }

    fn edit(&self, copy: &Arc<Copy>, edit: impl FnOnce()) {
        let mut index = self.index_mut();
        match (index.edit(copy, edit), copy.record().kind) {
            (true, Kind::Spare) => self.spares().insert(copy.name.clone(), copy.footprint()),
            (true, Kind::Planned) => self.spares().remove(&copy.name),
            (false, _) => {}
        }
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
