//! The copies on a worker's disk. [`layout`] says where their files are.

mod blocking;
mod budget;
mod copies;
mod copy;
mod draft;
mod freshness;
mod index;
mod layout;
mod reader;
mod record;
mod space;
mod system;
#[cfg(test)]
mod tests;
mod upgrade;

use std::{
    fmt::Display,
    fs::{
        File, TryLockError, {self},
    },
    io, iter,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub use self::{
    blocking::blocking,
    copy::{Copy, is_wanted},
    draft::{Draft, OVERHEAD_BYTES, OVERHEAD_PPM},
    index::Usage,
    layout::Name,
    reader::FileReader,
    record::{Kind, Page, from_nanos, is_damage, to_nanos},
};
use self::{
    budget::Room,
    copies::Copies,
    space::{Claim, Space},
};
use crate::{reads::PAGE_BYTES, source::enclosing_folders};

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
        let measured = root.to_owned();
        Self::open_within(root, Space::new(move || system::free(&measured)), lost)
    }

    fn open_within(
        root: &Path,
        space: Space,
        lost: mpsc::UnboundedSender<String>,
    ) -> io::Result<Arc<Self>> {
        fs::create_dir_all(root.join("copies"))?;
        fs::create_dir_all(root.join("incoming"))?;
        let lock = File::options().create(true).append(true).open(root.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another worker is using it"),
            TryLockError::Error(error) => error,
        })?;
        layout::drafts(root)?.iter().for_each(|draft| layout::delete_or_warn(draft));
        let (root, copies) = (root.to_owned(), Copies::load(root)?);
        Ok(Arc::new(Self { root, copies, space, changing: Arc::default(), lost, _lock: lock }))
    }

    /// A whole copy.
    pub fn get(&self, id: &str) -> Option<Arc<Copy>> {
        self.copies.index().get(id, None).cloned()
    }

    pub fn planned(&self, id: &str) -> Option<Arc<Copy>> {
        self.get(id).filter(|copy| copy.kind() == Kind::Planned)
    }

    pub fn page(&self, id: &str, number: u64, version: &str) -> Option<Arc<Copy>> {
        self.copies.index().get(id, Some(number)).filter(|it| it.version() == version).cloned()
    }

    /// The whole copy, or else one of the pages.
    pub fn any_of(&self, id: &str) -> Option<Arc<Copy>> {
        self.copies.index().all_of(id).next().cloned()
    }

    /// What it has of the chunk that `path` names, or else the folder that `path` would be in.
    pub fn find(&self, path: &str) -> Option<Arc<Copy>> {
        self.any_of(path).or_else(|| enclosing_folders(path).find_map(|folder| self.get(folder)))
    }

    pub fn usage(&self) -> Usage {
        self.copies.index().usage()
    }

    /// What it could hold if it had no capacity. It blocks.
    pub fn most_bytes(&self) -> io::Result<u64> {
        let Usage { planned, spares } = self.usage();
        Ok(self.space.free_bytes()?.saturating_add(planned.footprint + spares.footprint))
    }

    /// Every copy and page, once the changes that have begun are over.
    pub async fn copies(&self) -> Vec<Arc<Copy>> {
        let _settled = self.changing.lock().await;
        self.copies.index().all().cloned().collect()
    }

    /// Evicts the spares that no longer fit. It blocks.
    pub fn set_capacity(&self, bytes: u64) -> io::Result<()> {
        self.space.set_capacity(&self.copies, bytes)
    }

    /// Starts a planned copy, which nobody sees until it is published. It evicts spares, and waits
    /// for those that are being downloaded. Fails with `StorageFull` if that cannot be enough.
    pub async fn draft_planned(self: &Arc<Self>, id: &str, bytes: u64) -> io::Result<Draft> {
        let mut budgets = self.space.changes();
        let room = self.claim(Claim::Planned { bytes }).await?;
        let is_held_up = move |disk: &Self| {
            disk.space.evict_for(&disk.copies, bytes).map(|_| disk.space.is_held_up(&disk.copies))
        };
        while self.change(is_held_up).await? && budgets.changed().await.is_ok() {}
        self.draft(id, None, room).await
    }

    /// Starts a spare of an object, or of one page of it. Fails with `StorageFull` if it isn't
    /// worth the room.
    pub async fn draft_spare(self: &Arc<Self>, name: Name, object_bytes: u64) -> io::Result<Draft> {
        let page = name.page.map(|number| Page { number, object_bytes });
        let span = page.map_or(0..object_bytes, Page::span);
        let (id, footprint) =
            (Arc::clone(&name.id), Draft::footprint(&name.id, span.end - span.start));
        let room = self.claim(Claim::Spare { name, footprint, object_bytes }).await?;
        self.draft(&id, page, room).await
    }

    /// Makes a draft visible in place of any earlier copy of its chunk. Nothing happens if it
    /// has been `purged` by its turn, or if a spare would replace a planned copy.
    pub async fn publish(
        self: &Arc<Self>,
        draft: Draft,
        purged: CancellationToken,
    ) -> io::Result<()> {
        let draft = blocking(move || draft.seal()).await?;
        self.change(move |disk| {
            if !purged.is_cancelled() {
                disk.copies.publish(draft)?;
                disk.evict_excess()?;
            }
            Ok(())
        })
        .await
    }

    /// Deletes whatever it has of a chunk. Reads that have begun go on to the end of their file.
    pub async fn remove(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| disk.copies.delete_all(&id).map(drop)).await
    }

    /// Deletes an object's pages, if they are still of `version`.
    pub async fn remove_pages(self: &Arc<Self>, id: &str, version: &str) {
        let (id, version) = (id.to_owned(), version.to_owned());
        let deleted = self.change(move |disk| {
            let held = disk.any_of(&id).filter(|it| it.page().is_some() && it.version() == version);
            held.map(|_| disk.copies.delete_all(&id)).transpose()
        });
        if let Err(error) = deleted.await {
            warn!("cannot delete a stale page: {error}");
        }
    }

    /// Deletes a damaged or stale copy and reports it lost, unless it was dropped or replaced
    /// meanwhile.
    pub async fn discard(self: &Arc<Self>, copy: Arc<Copy>, reason: impl Display) {
        let reason = reason.to_string();
        let deleted = self.change(move |disk| {
            let Some(copy) = disk.copies.current(&copy) else { return Ok(()) };
            warn!(chunk = copy.id(), "lost a copy: {reason}");
            let deleted = disk.copies.delete(&copy.name);
            if copy.kind() == Kind::Planned {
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
    pub fn touch(&self, copy: &Copy) {
        if copy.kind() == Kind::Spare {
            self.copies.spares().touch(&copy.name);
        }
    }

    /// Notes a read that was not kept, which makes the next one worth more.
    pub fn note_unkept(&self, name: &Name) {
        self.copies.spares().remember(name);
    }

    /// The whole spares, and one page of each object that has all of its pages. Those that are
    /// likely to stay longest come first.
    pub async fn complete_spares(self: &Arc<Self>) -> io::Result<Vec<Arc<Copy>>> {
        self.change(|disk| {
            let names: Vec<_> = disk.copies.spares().keys().cloned().collect();
            let index = disk.copies.index();
            let is_complete = |copy: &&Arc<Copy>| {
                copy.page().is_none_or(|Page { number, object_bytes }| {
                    number == 0 && index.page_count(copy.id()) == object_bytes.div_ceil(PAGE_BYTES)
                })
            };
            let copies = names.iter().filter_map(|name| index.get(&name.id, name.page));
            Ok(copies.filter(is_complete).cloned().collect())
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
            copy.last_modified()?;
            disk.copies.amend(&copy, |record| {
                record.kind = Kind::Planned;
                if !version.is_empty() {
                    record.version = version;
                }
            })
        });
        match adopted.await {
            Err(error) if is_damage(&error) => Ok(None),
            adopted => adopted,
        }
    }

    /// Records the source's version of each file of `copy`, unless it has gone meanwhile.
    pub async fn learn_versions(
        self: &Arc<Self>,
        copy: Arc<Copy>,
        versions: Vec<String>,
    ) -> io::Result<()> {
        let amended = self.change(move |disk| {
            disk.copies.amend(&copy, |record| {
                iter::zip(&mut record.files, versions).for_each(|(file, it)| file.version = it);
            })
        });
        amended.await.map(drop)
    }

    /// Notes that every block of `copy` has just matched its checksum.
    pub async fn mark_scrubbed(self: &Arc<Self>, copy: Arc<Copy>) -> io::Result<()> {
        let amended = self.change(move |disk| {
            let now = to_nanos(SystemTime::now().max(copy.last_modified()?));
            disk.copies.amend(&copy, |record| record.checked_ns = now.unwrap_or(u64::MAX))
        });
        amended.await.map(drop)
    }

    /// Makes a chunk's copy a spare, if there is one.
    pub async fn release(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| {
            let Some(copy) = disk.planned(&id) else { return Ok(()) };
            disk.copies.amend(&copy, |record| record.kind = Kind::Spare)?;
            disk.evict_excess()
        })
        .await
    }

    /// Deletes what it has of these IDs unless that is planned, so that not even a power cut brings
    /// it back.
    pub async fn remove_spares(self: &Arc<Self>, ids: Vec<String>) -> io::Result<()> {
        let mut deleted = Vec::new();
        // Each is a change of its own, so that a long list holds up no other change.
        for id in ids {
            let change = self.change(move |disk| {
                Ok((disk.planned(&id).is_none() && disk.copies.delete_all(&id)?).then_some(id))
            });
            deleted.extend(change.await?);
        }
        let disk = Arc::clone(self);
        blocking(move || disk.copies.sync_deletions(&deleted)).await
    }

    /// Every ID that [`remove_spares`](Self::remove_spares) has something to delete for.
    pub async fn unplanned(self: &Arc<Self>) -> io::Result<Vec<String>> {
        self.change(|disk| Ok(disk.copies.unplanned().iter().map(|id| id.to_string()).collect()))
            .await
    }

    async fn claim(self: &Arc<Self>, claim: Claim) -> io::Result<Room> {
        self.change(move |disk| disk.space.claim(&disk.copies, &claim)).await
    }

    async fn draft(&self, id: &str, page: Option<Page>, room: Room) -> io::Result<Draft> {
        let (incoming, id) = (self.root.join("incoming"), id.to_owned());
        blocking(move || Draft::new(&incoming, &id, page, room)).await
    }

    /// A planned copy takes more than it claimed, and the capacity may be smaller than it was.
    fn evict_excess(&self) -> io::Result<()> {
        self.space.evict_for(&self.copies, 0).map(drop)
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
