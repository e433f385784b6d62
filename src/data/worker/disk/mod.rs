//! The copies on a worker's disk. [`layout`] says where their files are.
//!
//! Bytes are looked up by an object and a position in it, so another version's can't be addressed.

mod block_file;
mod blocking;
mod blocks;
mod buffer;
mod copies;
mod copy;
mod damage;
mod draft;
mod index;
mod layout;
mod open_files;
mod owner;
mod record;
mod space;
mod system;
#[cfg(test)]
mod tests;
mod upgrade;

use std::{
    fmt::Display,
    fs::{self, File, TryLockError},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use tokio::{
    sync::{Mutex, mpsc},
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

pub use self::{
    block_file::{BLOCK_BYTES, BlockFile},
    blocking::blocking,
    copy::Copy,
    damage::is_damage,
    draft::Draft,
    index::Usage,
    layout::Name,
    open_files::OpenFiles,
    owner::{OtherSource, replace_file},
    record::{Kind, NamedObject, Record, StoredFile, StoredRecord, StoredStripe},
    space::{OVERHEAD_BYTES, OVERHEAD_PPM},
};
use self::{
    copies::Copies,
    owner::Owner,
    space::{ALLOCATION_BYTES, Room, Space, allocated, booked, full},
};
use crate::{
    api::{
        content::Version,
        stripe::{STRIPE_BYTES, Stripe, first_stripe_of, stripes_of},
    },
    source::{Object, Source, enclosing_folders, file_version},
};

/// Each spare costs memory, however small it is.
const MAX_SPARES: u64 = 1 << 21;
/// Fewer held bytes than this between two holes are downloaded again, to save a request.
const SHORT_RUN_BYTES: u64 = 256 << 10;
/// How often a planned copy looks whether readers have let go of its room.
const ROOM_POLL: Duration = Duration::from_millis(50);

/// A worker's directory, whose changes it puts in order.
pub struct Disk {
    root: PathBuf,
    owner: Owner,
    copies: Copies,
    pub files: OpenFiles,
    space: Space,
    /// Held from the start of a change to its end, even if its caller is cancelled meanwhile. So
    /// a drop that follows a cancelled fetch can't overtake that fetch's rename.
    changing: Arc<Mutex<()>>,
    lost: mpsc::UnboundedSender<String>,
    /// As of the latest [`test_writing`](Self::test_writing).
    cannot_write: AtomicBool,
    _lock: File,
}

/// Some bytes that the disk holds: those of the file at `position` of `copy`, up to `end`.
pub struct Extent {
    pub copy: Arc<Copy>,
    pub position: usize,
    pub end: u64,
}

/// A spare stripe, with room for a part that is about to be written.
pub struct OpenStripe {
    pub copy: Arc<Copy>,
    pub file: Arc<BlockFile>,
    _room: Room,
}

impl Disk {
    /// Finds the copies under `root`, and deletes the damaged ones. From then on, the ID of each
    /// planned copy that is discarded goes to `lost`. It blocks.
    pub fn open(
        root: &Path,
        (source, other_source): (&Source, OtherSource),
        lost: mpsc::UnboundedSender<String>,
    ) -> io::Result<Arc<Self>> {
        let measured = root.to_owned();
        let space = Space::new(move || system::free(&measured));
        Self::open_within(root, (source, other_source), space, lost)
    }

    fn open_within(
        root: &Path,
        (source, other_source): (&Source, OtherSource),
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
        let owner = Owner::claim(root, &source.url(), other_source)?;
        // A directory's file may have been stored with its time and its size, but no version.
        let add_versions = |record: &mut Record| {
            let objects = record.files.iter_mut().map(|file| Arc::make_mut(&mut file.object));
            for object in objects.filter(|it| source.is_directory() && it.version.is_none()) {
                object.version = object.modified.and_then(|at| file_version(object.size_bytes, at));
            }
        };
        let (root, copies) = (root.to_owned(), Copies::load(root, &space, add_versions)?);
        Ok(Arc::new(Self {
            root,
            owner,
            copies,
            files: OpenFiles::default(),
            space,
            changing: Arc::default(),
            lost,
            cannot_write: AtomicBool::new(false),
            _lock: lock,
        }))
    }

    pub fn identity(&self) -> &str {
        &self.owner.identity
    }

    pub fn get(&self, name: &Name) -> Option<Arc<Copy>> {
        self.copies.index().get(&name.id, name.stripe).cloned()
    }

    /// The whole copy of the chunk that `path` names, or else of the folder that `path` would be in.
    pub fn whole(&self, path: &str) -> Option<Arc<Copy>> {
        let index = self.copies.index();
        let in_folder = || enclosing_folders(path).find_map(|folder| index.get(folder, None));
        index.get(path, None).or_else(in_folder).cloned()
    }

    /// The whole copy that has the file `key`, and the file's position in it.
    pub fn whole_file(&self, key: &str) -> Option<(Arc<Copy>, usize)> {
        let copy = self.whole(key)?;
        let position = copy.record().position_of(key)?;
        Some((copy, position))
    }

    /// One of the stripes of `key`, which are all of one version.
    pub fn any_stripe(&self, key: &str) -> Option<Arc<Copy>> {
        self.copies.index().all_of(key).last().filter(|copy| copy.name.stripe.is_some()).cloned()
    }

    /// What it has bytes of under `key`, in this version or in any. Stripes come first, since they are
    /// only ever made for what a whole copy isn't.
    pub fn object(&self, key: &str, version: Option<&Version>) -> Option<Arc<Object>> {
        let as_asked = |(copy, position): (Arc<Copy>, usize)| {
            let record = copy.record();
            let own = &record.files[position].object;
            if version.is_none_or(|version| own.version.as_ref() == Some(version)) {
                return Some(Arc::clone(own));
            }
            let renamed = Arc::new(Object { version: version.cloned(), ..Object::clone(own) });
            record.has(position, &renamed).then_some(renamed)
        };
        let stripe = self.any_stripe(key).and_then(|copy| as_asked((copy, 0)));
        stripe.or_else(|| as_asked(self.whole_file(key)?))
    }

    /// What it holds of `object` from the start of `wanted` on.
    pub fn extent(&self, key: &str, object: &Arc<Object>, wanted: &Range<u64>) -> Option<Extent> {
        let in_stripe = self.stripe(key, object, wanted.start).and_then(|copy| {
            let end = copy.find(first_stripe_of(wanted), false);
            (end > wanted.start).then_some(Extent { copy, position: 0, end })
        });
        in_stripe.or_else(|| {
            let (copy, position) = self.whole_file(key)?;
            copy.record().has(position, object).then_some(Extent {
                copy,
                position,
                end: wanted.end,
            })
        })
    }

    /// How far one download should go that starts with `wanted`, where the disk has nothing.
    pub fn end_of_hole(&self, key: &str, object: &Arc<Object>, wanted: Range<u64>) -> u64 {
        for mut part in stripes_of(wanted.clone()) {
            let Some(copy) = self.stripe(key, object, part.start) else { continue };
            while !part.is_empty() {
                let held = copy.find(part.clone(), true);
                part.start = copy.find(held..part.end, false);
                if held < part.end && (part.is_empty() || part.start - held >= SHORT_RUN_BYTES) {
                    return held;
                }
            }
        }
        wanted.end
    }

    /// The stripe of `object` that `position` lies in, however little it has of it.
    pub fn stripe(&self, key: &str, object: &Arc<Object>, position: u64) -> Option<Arc<Copy>> {
        let index = self.copies.index();
        let copy = index.get(key, Some(Stripe::at(key, position).number))?;
        copy.record().has(0, object).then(|| Arc::clone(copy))
    }

    pub fn usage(&self) -> Usage {
        self.copies.index().usage()
    }

    pub fn cannot_write(&self) -> bool {
        self.cannot_write.load(Ordering::Relaxed)
    }

    /// Writes a block where a stripe's last one would be, in a file that has no name.
    pub async fn test_writing(self: &Arc<Self>) {
        let (evicted, folder) = (
            self.change(|disk| disk.evict_for(BLOCK_BYTES, Kind::Spare)).await,
            self.root.join("copies"),
        );
        let outcome = blocking(move || {
            evicted.and_then(|_| fs::create_dir_all(&folder))?;
            let file = tempfile::tempfile_in(folder)?;
            system::write_at(&file, &[1; BLOCK_BYTES as usize], STRIPE_BYTES)?;
            file.sync_data()
        });
        let error = outcome.await.err();
        let could_write = !self.cannot_write.swap(error.is_some(), Ordering::Relaxed);
        if let Some(error) = error.filter(|_| could_write) {
            warn!("cannot write to the disk: {error}");
        }
    }

    /// What it could hold if it had no capacity. It blocks.
    pub fn most_bytes(&self) -> io::Result<u64> {
        let Usage { planned, spares } = self.usage();
        Ok(self.space.free_bytes()?.saturating_add(planned.footprint + spares.footprint))
    }

    /// The copies that the scheduler counts on or may adopt, once the changes that have begun are over.
    pub async fn complete_copies(&self) -> Vec<Weak<Copy>> {
        let _settled = self.changing.lock().await;
        let is_listed =
            |it: &&Arc<Copy>| it.name.stripe.is_none() || it.record().kind == Kind::Planned;
        self.copies.index().all().filter(is_listed).map(Arc::downgrade).collect()
    }

    /// Those that are likely to stay longest come first. It blocks.
    pub fn spares(&self) -> Vec<Arc<Record>> {
        let names: Vec<_> = self.copies.spares().keys().cloned().collect();
        names.iter().filter_map(|name| Some(Arc::clone(&self.get(name)?.record()))).collect()
    }

    /// Evicts the spares that no longer fit. It blocks.
    pub fn set_capacity(&self, bytes: u64) -> io::Result<()> {
        self.space.set_capacity(bytes);
        self.evict_for(0, Kind::Planned).map(drop)
    }

    /// Starts a planned copy, which is no copy until it is published. It evicts spares, and waits for
    /// those that are being read or written. Fails with `StorageFull` if that cannot be enough.
    pub async fn draft(self: &Arc<Self>, name: Name, bytes: u64) -> io::Result<Draft> {
        let room = self.change(move |disk| {
            let Usage { planned, spares } = disk.usage();
            disk.space.check(
                booked(1, bytes),
                booked(planned.copies, planned.bytes),
                spares.footprint,
            )?;
            Ok(disk.space.planned_room(booked(1, bytes)))
        });
        let room = room.await?;
        let is_held_up = move |disk: &Self| {
            disk.evict_for(bytes, Kind::Planned)?;
            Ok(disk.space.is_held_up(disk.usage().planned.footprint))
        };
        while self.change(is_held_up).await? {
            sleep(ROOM_POLL).await;
        }
        let incoming = self.root.join("incoming");
        blocking(move || Draft::new(&incoming, name, room)).await
    }

    pub async fn publish(self: &Arc<Self>, draft: Draft) -> io::Result<()> {
        let draft = blocking(move || draft.seal()).await?;
        self.change(move |disk| {
            if draft.record.name.stripe.is_some() {
                disk.lose_outdated_stripes(&draft.record.name.id, &draft.record.files[0].object)?;
            }
            disk.copies.publish(draft)?;
            // A folder takes more than it has claimed.
            disk.evict_for(0, Kind::Planned).map(drop)
        })
        .await
    }

    /// Whether so many bytes of spares could be added now. It evicts for them.
    pub async fn can_keep(self: &Arc<Self>, bytes: u64) -> bool {
        self.change(move |disk| disk.room_for_spare(bytes)).await.is_ok()
    }

    /// Opens the stripe of `object` that `part` lies in, and makes it if need be. Fails with
    /// `StorageFull` if there is no room, or if the download has been `purged` by its turn.
    pub async fn open_stripe(
        self: &Arc<Self>,
        key: &str,
        object: Arc<Object>,
        part: Range<u64>,
        purged: CancellationToken,
    ) -> io::Result<OpenStripe> {
        let name = Name::from(Stripe::at(key, part.start));
        self.change(move |disk| {
            if purged.is_cancelled() {
                return Err(full("it has been purged".into()));
            }
            disk.lose_outdated_stripes(&name.id, &object)?;
            let existing = disk.get(&name);
            let overhead = if existing.is_some() { 0 } else { 2 * ALLOCATION_BYTES };
            let mut room = disk.room_for_spare(allocated(part.end - part.start) + overhead)?;
            room.resize(room.bytes() - overhead);
            let copy = match existing {
                Some(copy) => copy,
                None => disk.copies.create_stripe(name, object, disk.space.room(0))?,
            };
            let file = copy.open_to_write().inspect_err(|error| _ = disk.lose(&copy, error))?;
            Ok(OpenStripe { copy, file: Arc::new(file), _room: room })
        })
        .await
    }

    /// Ends the writing of a stripe, which has been given `part`.
    pub fn close_stripe(&self, stripe: OpenStripe, part: Range<u64>) {
        self.copies.add_blocks(&stripe.copy, part);
    }

    /// Notes a read, which makes a spare worth more.
    pub fn touch(&self, copy: &Copy, part: &Range<u64>, is_held: bool) {
        if copy.record().kind == Kind::Spare {
            copy.renew_lease(part.end);
            let held_bytes = if is_held { copy.size_bytes() } else { u64::MAX };
            self.copies.spares().touch(&copy.name, part, held_bytes);
        }
    }

    /// Deletes a copy, unless it is a spare stripe. Reads that have begun go on to the end of their file.
    pub async fn remove(self: &Arc<Self>, name: Name) -> io::Result<()> {
        self.change(move |disk| {
            let is_spare = disk.get(&name).is_some_and(|it| it.record().kind == Kind::Spare);
            if is_spare && name.stripe.is_some() { Ok(()) } else { disk.copies.delete(&name) }
        })
        .await
    }

    /// Deletes the spares of these IDs, so that not even a power cut brings them back.
    pub async fn remove_spares(self: &Arc<Self>, ids: Vec<Arc<str>>) -> io::Result<()> {
        let mut deleted = Vec::new();
        // Each is a change of its own, so that a long list holds up no other change.
        for id in ids {
            let change = self
                .change(move |disk| Ok(disk.copies.delete_spares(&id, |_| true)?.then_some(id)));
            deleted.extend(change.await?);
        }
        let disk = Arc::clone(self);
        blocking(move || disk.copies.sync_deletions(&deleted)).await
    }

    /// Every ID that [`remove_spares`](Self::remove_spares) has something to delete for.
    pub async fn ids_with_spares(self: &Arc<Self>) -> io::Result<Vec<Arc<str>>> {
        self.change(|disk| Ok(disk.copies.ids_with_spares().into_iter().collect())).await
    }

    /// The whole copy and the stripes of `id`.
    pub fn all_of(&self, id: &str) -> Vec<Arc<Copy>> {
        self.copies.index().all_of(id).to_vec()
    }

    /// Deletes a damaged or stale copy and reports it lost, unless it was dropped or replaced
    /// meanwhile.
    pub async fn discard(self: &Arc<Self>, copy: Arc<Copy>, reason: impl Display) {
        let reason = reason.to_string();
        if let Err(error) = self.change(move |disk| disk.lose(&copy, reason)).await {
            warn!("cannot delete a lost copy: {error}");
        }
    }

    /// Makes a whole copy a planned one, and returns whether it is still there. It goes by `version`
    /// from then on, if that is given.
    pub async fn adopt(
        self: &Arc<Self>,
        copy: Arc<Copy>,
        version: Option<Version>,
    ) -> io::Result<bool> {
        let adopted = self.change(move |disk| {
            copy.last_modified()?;
            disk.copies.amend(&copy, |record| {
                (record.kind, record.version) = (Kind::Planned, version.or(record.version.take()));
            })
        });
        adopted.await.or_else(|error| if is_damage(&error) { Ok(false) } else { Err(error) })
    }

    /// Records that the file at `position` of `copy` has the bytes of `object`.
    pub async fn learn(self: &Arc<Self>, copy: Arc<Copy>, position: usize, object: Arc<Object>) {
        let learn = move |record: &mut Record| record.files[position].object = object;
        let name = copy.name.clone();
        if let Err(error) = self.change(move |disk| disk.copies.amend(&copy, learn)).await {
            warn!(chunk = %name, "cannot amend a copy's record: {error}");
        }
    }

    /// Notes that every block of `copy` has just matched its checksum.
    pub async fn mark_scrubbed(self: &Arc<Self>, copy: Arc<Copy>) -> io::Result<()> {
        let amended = self.change(move |disk| {
            let now = SystemTime::now().max(copy.last_modified()?);
            disk.copies.amend(&copy, |record| record.checked = now)
        });
        amended.await.map(drop)
    }

    /// Makes a planned copy a spare, if there is one.
    pub async fn release(self: &Arc<Self>, name: Name) -> io::Result<()> {
        self.change(move |disk| {
            let Some(copy) = disk.get(&name) else { return Ok(()) };
            disk.copies.amend(&copy, |record| record.kind = Kind::Spare)?;
            drop(copy);
            disk.evict_for(0, Kind::Planned).map(drop)
        })
        .await
    }

    fn room_for_spare(&self, bytes: u64) -> io::Result<Room> {
        let Usage { planned, spares } = self.usage();
        self.space.check(bytes, planned.footprint, spares.footprint)?;
        let room = self.space.room(bytes);
        let has_room = self.evict_for(bytes, Kind::Spare)?;
        has_room.then_some(room).ok_or_else(|| full("all that it holds is being read".into()))
    }

    /// Evicts spares until everything fits and the file system has `bytes` to give, for a copy of
    /// this kind. False if none is left to evict before that.
    fn evict_for(&self, bytes: u64, kind: Kind) -> io::Result<bool> {
        while !self.space.is_enough(bytes)? || self.usage().spares.copies >= MAX_SPARES {
            if !self.copies.evict(kind == Kind::Spare)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn lose_outdated_stripes(&self, id: &str, object: &Arc<Object>) -> io::Result<()> {
        let outdated = self.copies.outdated_stripes(id, object);
        outdated.iter().rev().try_for_each(|copy| self.lose(copy, "the source has changed"))
    }

    fn lose(&self, copy: &Arc<Copy>, reason: impl Display) -> io::Result<()> {
        if !self.copies.index().contains(copy) {
            return Ok(());
        }
        let deleted = self.copies.delete(&copy.name);
        if copy.record().kind == Kind::Planned {
            warn!(chunk = %copy.name, "lost a copy: {reason}");
            // Nobody listens once the worker is stopping.
            let _ = self.lost.send(copy.name.to_string());
        }
        deleted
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
