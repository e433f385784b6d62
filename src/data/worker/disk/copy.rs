//! A whole copy of a chunk, or as much of one stripe as has been read.

use std::{
    borrow::Cow,
    fs::{self, File},
    io,
    ops::Range,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use tokio::time::Instant;

use super::{
    block_file::{BLOCK_BYTES, BlockFile},
    blocking::blocking,
    blocks::Blocks,
    damage::damaged,
    layout::{Name, folder_of},
    record::Record,
    space::{ALLOCATION_BYTES, Room, allocated},
    system,
};

/// How long a stripe that was read ahead waits for its reader, before it may be evicted.
const LEASE: Duration = Duration::from_secs(10);

/// Whoever holds one keeps it from being evicted. It takes its room until the last holder lets go,
/// since the file system frees a deleted file only then.
#[derive(Debug)]
pub struct Copy {
    pub name: Name,
    first_file: Box<Path>,
    record: ArcSwap<Record>,
    /// `None` for a whole copy.
    blocks: Option<Box<Blocks>>,
    pub(super) kept_open: ArcSwapOption<BlockFile>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// What the record takes in the first file.
    record_bytes: u64,
    room: Room,
    leased_until: Option<Instant>,
}

impl Copy {
    /// A stripe starts with no block.
    pub(super) fn new(first_file: &Path, record: Record, record_bytes: u64, room: Room) -> Self {
        let copy = Self {
            name: record.name.clone(),
            first_file: first_file.into(),
            blocks: record.name.stripe.map(|_| Box::default()),
            record: ArcSwap::from_pointee(record),
            kept_open: ArcSwapOption::empty(),
            state: Mutex::new(State { record_bytes, room, leased_until: None }),
        };
        copy.fit_room();
        copy
    }

    /// `adjust` may change its record, in memory alone. It blocks.
    pub(super) fn load(path: &Path, room: Room, adjust: impl Fn(&mut Record)) -> io::Result<Self> {
        let file = File::open(path)?;
        let (mut record, record_bytes) = Record::read(&file)?;
        adjust(&mut record);
        let copy = Self::new(path, record, record_bytes, room);
        copy.last_modified()?;
        if let Some(blocks) = &copy.blocks {
            let file = copy.block_file(file, 0);
            let starts =
                file.span.clone().step_by(BLOCK_BYTES as usize).zip(file.written_blocks()?);
            starts.filter(|(_, is_there)| *is_there).for_each(|(at, _)| blocks.insert(at..at + 1));
            copy.fit_room();
        }
        Ok(copy)
    }

    pub fn record(&self) -> Guard<Arc<Record>> {
        self.record.load()
    }

    /// The first position of `part` that it holds, or that it doesn't. The end if there is none.
    pub fn find(&self, part: Range<u64>, is_held: bool) -> u64 {
        match &self.blocks {
            Some(blocks) => blocks.find(part, is_held),
            None if is_held => part.start,
            None => part.end,
        }
    }

    /// Of the content that it holds.
    pub fn size_bytes(&self) -> u64 {
        let all = self.record().content().size;
        self.blocks.as_ref().map_or(all, |blocks| all.min(blocks.count() * BLOCK_BYTES))
    }

    pub async fn open(&self, position: usize) -> io::Result<Arc<BlockFile>> {
        let path = self.path(position);
        let file = match system::open_if_cached(&path) {
            Some(file) => file,
            None => {
                let path = path.into_owned();
                blocking(move || File::open(path)).await?
            }
        };
        Ok(Arc::new(self.block_file(file, position)))
    }

    /// Keeps it from being evicted for a while.
    pub fn lease(&self) {
        self.state().leased_until = Some(Instant::now() + LEASE);
    }

    /// Checks that every file is there at its size. True if they should also be read through:
    /// something has written to one, or they were last read more than `max_age` ago.
    pub fn needs_scrub(&self, max_age: Duration) -> io::Result<bool> {
        let known_good = self.record().checked;
        let stale = known_good.elapsed().is_ok_and(|age| age > max_age);
        Ok(self.last_modified()? > known_good || stale)
    }

    /// A lease lasts for as long as its reader is on its way through the stripe.
    pub(super) fn renew_lease(&self, read_until: u64) {
        let mut state = self.state();
        if state.leased_until.is_some() {
            let has_more = read_until < self.record().span(0).end;
            let renewed = state.leased_until.filter(|&until| has_more && until > Instant::now());
            state.leased_until = renewed.map(|_| Instant::now() + LEASE);
        }
    }

    pub(super) fn is_leased(&self) -> bool {
        self.state().leased_until.is_some_and(|until| until > Instant::now())
    }

    /// What it takes of the disk.
    pub(super) fn footprint(&self) -> u64 {
        self.state().room.bytes()
    }

    pub(super) fn has_folder(&self) -> bool {
        self.record().files.len() > 1
    }

    /// It blocks.
    pub(super) fn open_to_write(&self) -> io::Result<BlockFile> {
        Ok(self.block_file(File::options().read(true).write(true).open(&self.first_file)?, 0))
    }

    /// Notes that `part` of a stripe has been written.
    pub(super) fn add_blocks(&self, part: Range<u64>) {
        self.blocks.iter().for_each(|blocks| blocks.insert(part.clone()));
        self.fit_room();
    }

    /// Writes another record over its own, and returns what that takes. It blocks, and is not synced:
    /// after a power cut, the scheduler puts right a copy of the wrong kind, and one with a torn
    /// record is fetched again.
    pub(super) fn store_record(&self, record: &Record) -> io::Result<u64> {
        let bytes = record.encode(self.state().record_bytes)?;
        let file = File::options().write(true).open(&self.first_file)?;
        let modified = file.metadata()?.modified()?;
        system::write_at(&file, &bytes, record.offset())?;
        // Only other writers are to change its time.
        file.set_modified(modified)?;
        Ok(bytes.len() as u64)
    }

    pub(super) fn set_record(&self, record: Record, record_bytes: u64) {
        self.record.store(Arc::new(record));
        self.state().record_bytes = record_bytes;
        self.fit_room();
    }

    /// Fails unless every file is there at its size. It blocks.
    pub(super) fn last_modified(&self) -> io::Result<SystemTime> {
        let mut latest = SystemTime::UNIX_EPOCH;
        for position in 0..self.record().files.len() {
            let (expected, about) =
                (self.stored_bytes(position), fs::metadata(self.path(position))?);
            if about.len() < expected {
                return Err(damaged(format!("a file has {} bytes of {expected}", about.len())));
            }
            latest = latest.max(about.modified()?);
        }
        Ok(latest)
    }

    fn fit_room(&self) {
        let record = self.record();
        let files = (0..record.files.len()).map(|position| allocated(self.stored_bytes(position)));
        let complete = files.sum::<u64>() + if self.has_folder() { ALLOCATION_BYTES } else { 0 };
        // The blocks that a stripe lacks are holes, and may end within a unit of allocation.
        let holes = (record.content().size - self.size_bytes()).saturating_sub(ALLOCATION_BYTES);
        self.state().room.resize(complete - holes / ALLOCATION_BYTES * ALLOCATION_BYTES);
    }

    fn block_file(&self, file: File, position: usize) -> BlockFile {
        let record = self.record();
        let (span, block_bytes) = (record.span(position), record.block_bytes.get());
        BlockFile { file, span, block_bytes, salt: record.salt }
    }

    fn path(&self, position: usize) -> Cow<'_, Path> {
        match position {
            0 => Cow::Borrowed(&self.first_file),
            _ => folder_of(&self.first_file).join(position.to_string()).into(),
        }
    }

    fn stored_bytes(&self, position: usize) -> u64 {
        let record_bytes = if position == 0 { self.state().record_bytes } else { 0 };
        self.record().with_checksums(position) + record_bytes
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
