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

mod blocking;
mod copies;
mod copy;
mod draft;
mod freshness;
mod kind;
mod room;

use std::{
    fmt::Display,
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    iter,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub use self::{
    blocking::blocking,
    copies::Usage,
    copy::{Copy, FileReader, is_damage},
    draft::Draft,
    kind::Kind,
};
use self::{
    copies::{Copies, folders},
    room::{Room, Space},
};
use crate::source::enclosing_folders;

const DRAFT_PREFIX: &str = "fetch-";

/// A worker's directory, whose changes it puts in order.
pub struct Disk {
    root: PathBuf,
    copies: Copies,
    space: Space,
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
        for draft in folders(&root.join("incoming"), |name| name.starts_with(DRAFT_PREFIX))? {
            fs::remove_dir_all(draft)?;
        }
        Ok(Arc::new(Self {
            root: root.to_owned(),
            copies: Copies::load(root)?,
            space: Space::default(),
            changing: Arc::default(),
            lost,
            _lock: lock,
        }))
    }

    pub fn get(&self, id: &str) -> Option<Arc<Copy>> {
        self.copies.get(id)
    }

    /// The copy that `path` names, or else the folder that it would be in.
    pub fn find(&self, path: &str) -> Option<Arc<Copy>> {
        self.get(path).or_else(|| enclosing_folders(path).find_map(|folder| self.get(folder)))
    }

    pub fn is_planned(&self, id: &str) -> bool {
        self.copies.is_planned(id)
    }

    /// Whether `copy` may answer a read of `path` that asks for `version`, or for none. A planned
    /// copy that has no version may, since the scheduler vouches for it.
    pub fn can_answer(&self, copy: &Copy, path: &str, version: &str) -> bool {
        version.is_empty()
            || copy.versions_at(path).any(|known| known == version)
            || (copy.versions_at(path).next().is_none() && self.is_planned(copy.id()))
    }

    pub fn usage(&self) -> Usage {
        self.copies.usage()
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        self.copies.free_bytes()
    }

    /// Every copy, once the changes that have begun are over.
    pub async fn copies(&self) -> Vec<Arc<Copy>> {
        let _settled = self.changing.lock().await;
        self.copies.all()
    }

    /// Evicts the spares that no longer fit. It blocks.
    pub fn set_capacity(&self, bytes: u64) -> io::Result<()> {
        self.space.set_capacity(&self.copies, bytes)
    }

    /// Evicts spares until `bytes` more fit. A planned copy also waits for the spares that are being
    /// downloaded, and evicts those. Fails with `StorageFull` if none of that can be enough.
    pub async fn make_room(self: &Arc<Self>, bytes: u64, kind: Kind) -> io::Result<Room> {
        let mut budgets = self.space.changes();
        let (room, mut fits) = self
            .change(move |disk| {
                let room = disk.space.promise(&disk.copies, bytes, kind)?;
                Ok((room, disk.evict_for(bytes)?))
            })
            .await?;
        while !fits && budgets.changed().await.is_ok() {
            fits = self.change(move |disk| disk.evict_for(bytes)).await?;
        }
        Ok(room)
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

    /// Makes a draft visible in place of any earlier copy of its chunk. Nothing happens if it
    /// has been `purged` by its turn, or if a spare would replace a planned copy.
    pub async fn publish(
        self: &Arc<Self>,
        draft: Draft,
        purged: CancellationToken,
    ) -> io::Result<()> {
        self.change(move |disk| {
            let (path, kind) = (disk.copies.path_of(draft.id()), draft.kind());
            if purged.is_cancelled() || (kind == Kind::Spare && disk.is_planned(draft.id())) {
                return Ok(());
            }
            disk.copies.delete(draft.id())?;
            let copy = draft.move_to(path)?;
            if kind == Kind::Spare {
                disk.copies.spares().insert(copy.id(), copy.size_bytes());
            }
            disk.copies.insert(copy);
            Ok(())
        })
        .await
    }

    /// Deletes a chunk's copy, if there is one. Reads that have begun go on to their end.
    pub async fn remove(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| disk.copies.delete(&id)).await
    }

    /// Deletes a damaged or stale copy and reports it lost, unless it was dropped or replaced
    /// meanwhile.
    pub async fn discard(self: &Arc<Self>, copy: Arc<Copy>, reason: impl Display) {
        let reason = reason.to_string();
        let deleted = self.change(move |disk| {
            if !disk.copies.is_current(&copy) {
                return Ok(());
            }
            warn!(chunk = copy.id(), "lost a copy: {reason}");
            let was_planned = !disk.copies.spares().contains(copy.id());
            let deleted = disk.copies.delete(copy.id());
            if was_planned {
                // Nobody listens once the worker is stopping.
                let _ = disk.lost.send(copy.id().to_owned());
            }
            deleted
        });
        if let Err(error) = deleted.await {
            warn!("cannot delete a lost copy: {error}");
        }
    }

    /// Notes a read, which makes a spare worth more.
    pub fn touch(&self, id: &str) {
        self.copies.spares().touch(id);
    }

    /// The planned copies, once the changes that have begun are over.
    pub async fn planned_copies(&self) -> Vec<Arc<Copy>> {
        let mut copies = self.copies().await;
        copies.retain(|copy| !self.copies.spares().contains(copy.id()));
        copies
    }

    /// Those that are likely to stay longest come first.
    pub async fn spare_copies(self: &Arc<Self>) -> io::Result<Vec<Arc<Copy>>> {
        self.change(|disk| {
            let ids: Vec<_> = disk.copies.spares().ids().cloned().collect();
            Ok(ids.iter().filter_map(|id| disk.get(id)).collect())
        })
        .await
    }

    /// Makes a copy a planned one, and returns it unless it has gone meanwhile. It goes by `version`
    /// from then on, unless that is empty.
    pub async fn adopt(
        self: &Arc<Self>,
        copy: Arc<Copy>,
        version: String,
    ) -> io::Result<Option<Arc<Copy>>> {
        let adopted = self.change(move |disk| {
            if !disk.copies.is_current(&copy) {
                return Ok(None);
            }
            let copy = if version.is_empty() || version == copy.record.version {
                copy
            } else {
                disk.copies.insert(copy.amended(|record| record.version = version)?)
            };
            if disk.copies.spares().contains(copy.id()) {
                Kind::Planned.write(&copy.path)?;
                disk.copies.spares().remove(copy.id());
            }
            Ok(Some(copy))
        });
        match adopted.await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            adopted => adopted,
        }
    }

    /// Records the source's version of each file of `copy`, unless it has gone meanwhile.
    pub async fn learn_versions(
        self: &Arc<Self>,
        copy: Arc<Copy>,
        versions: Vec<String>,
    ) -> io::Result<()> {
        self.change(move |disk| {
            if disk.copies.is_current(&copy) {
                disk.copies.insert(copy.amended(|record| {
                    iter::zip(&mut record.files, versions).for_each(|(file, it)| file.version = it);
                })?);
            }
            Ok(())
        })
        .await
    }

    /// Makes a chunk's copy a spare, if there is one.
    pub async fn release(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| {
            let Some(copy) = disk.get(&id) else { return Ok(()) };
            Kind::Spare.write(&copy.path)?;
            disk.copies.spares().insert(&id, copy.size_bytes());
            // A disk that has been given a smaller capacity may still be over it.
            disk.space.evict_for(&disk.copies, 0)
        })
        .await
    }

    /// Deletes the copies of these IDs that are spares, so that not even a power cut brings them back.
    pub async fn remove_spares(self: &Arc<Self>, ids: Vec<String>) -> io::Result<()> {
        let mut deleted = Vec::new();
        // Each is a change of its own, so that a long list holds up no other change.
        for id in ids {
            let change = self.change(move |disk| {
                let is_unplanned = disk.copies.is_unplanned(&id);
                is_unplanned.then(|| disk.copies.delete(&id).map(|()| id)).transpose()
            });
            deleted.extend(change.await?);
        }
        let disk = Arc::clone(self);
        blocking(move || disk.copies.sync_deletions(&deleted)).await
    }

    /// Every ID that [`remove_spares`](Self::remove_spares) has something to delete for.
    pub async fn unplanned(self: &Arc<Self>) -> io::Result<Vec<String>> {
        self.change(|disk| Ok(disk.copies.unplanned())).await
    }

    /// Returns whether everything fits afterwards.
    fn evict_for(&self, bytes: u64) -> io::Result<bool> {
        self.space.evict_for(&self.copies, bytes)?;
        Ok(self.space.fits(&self.copies))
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
}
