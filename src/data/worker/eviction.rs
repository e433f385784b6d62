//! Which spare goes when room is needed. It does no I/O, so the simulator runs it too.
//!
//! A small *window* takes every newcomer. One that leaves the window displaces the least recently used
//! of the others only if it has been read clearly more often, or if that one has been idle for far
//! longer than the newcomer was between its last two reads. So a scan displaces nothing, a loop over
//! more than fits keeps the part that it has, and a new working set still takes over.

use std::{
    borrow::Borrow,
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    mem,
    ops::Range,
};

/// A download starts and ends on a multiple of this, so even a small read counts for as much.
pub const FETCH_UNIT: u64 = 32 << 10;

/// The window has one in this many bytes.
const WINDOW_PART: u64 = 20;
/// After so many idle spares in a row, the older ones in the window are taken to be idle too.
const IDLE_NEWCOMERS: u32 = 16;
/// The lead in reads, or the multiple of its gap, by which a newcomer wins.
const READS_AHEAD: u8 = 2;
const GAPS_IDLE: u64 = 3;
/// Counts of reads are halved whenever this many times the spares' bytes have been read.
const DECAY_PERIOD: u64 = 10;
/// At least this many evicted spares are remembered for each one that is held, and twice as many at most.
const GHOSTS_PER_SPARE: usize = 2;
const MIN_GHOSTS: usize = 1024;

pub struct Spares<K> {
    entries: HashMap<K, Entry>,
    window: Line<K>,
    main: Line<K>,
    /// By the hash of their keys, the newer first.
    ghosts: [HashMap<u64, History>; 2],
    /// Counts reads and insertions. All times are by this clock.
    now: u64,
    /// How often counts have been halved, and the bytes that have been read since.
    halvings: u32,
    read_bytes: u64,
}

struct Entry {
    size: u64,
    is_in_window: bool,
    /// Its place in its line, which catches up with `used` when it gets to the front.
    queued: u64,
    used: u64,
    history: History,
    /// What the current read has taken, and where it has got to.
    read_bytes: u64,
    read_until: u64,
}

/// A *read* is as many bytes as the spare holds, in however many requests.
#[derive(Clone, Copy, Default)]
struct History {
    reads: u8,
    /// Those that `reads` has been through.
    halvings: u32,
    /// When its latest read began, and how long after the one before.
    began: Option<u64>,
    gap: Option<u64>,
}

/// The least recently used first.
struct Line<K> {
    by_time: BTreeMap<u64, K>,
    bytes: u64,
}

impl<K> Default for Spares<K> {
    fn default() -> Self {
        let [window, main] = [(); 2].map(|()| Line { by_time: BTreeMap::new(), bytes: 0 });
        let (entries, ghosts, now, halvings, read_bytes) = Default::default();
        Self { entries, window, main, ghosts, now, halvings, read_bytes }
    }
}

impl<K: Clone + Eq + Hash> Spares<K> {
    pub fn bytes(&self) -> u64 {
        self.window.bytes + self.main.bytes
    }

    pub fn contains<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.entries.contains_key(key)
    }

    /// Those that are likely to stay longest come first.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        [&self.main, &self.window].into_iter().flat_map(|line| line.by_time.values().rev())
    }

    /// Adds a spare, or gives one that is there another size.
    pub fn insert(&mut self, key: K, size: u64) {
        if let Some(entry) = self.entries.get_mut(&key) {
            let line = if entry.is_in_window { &mut self.window } else { &mut self.main };
            line.bytes = line.bytes - mem::replace(&mut entry.size, size) + size;
            return;
        }
        let history = self.ghosts.iter_mut().find_map(|ghosts| ghosts.remove(&hash(&key)));
        self.add(key, size, true, history.unwrap_or_default());
    }

    /// Adds a spare from before a restart, whose reads are forgotten.
    pub fn restore(&mut self, key: K, size: u64) {
        self.add(key, size, false, History { reads: 1, ..History::default() });
    }

    /// Notes a request for `part` of a spare that had `held_bytes` by then, if `key` is one.
    pub fn touch<Q: Eq + Hash + ?Sized>(&mut self, key: &Q, part: &Range<u64>, held_bytes: u64)
    where
        K: Borrow<Q>,
    {
        let period = DECAY_PERIOD.saturating_mul(self.bytes());
        let Some(entry) = self.entries.get_mut(key) else { return };
        let length = part.end - part.start;
        let follows_on = mem::replace(&mut entry.read_until, part.end) == part.start;
        let bytes = if follows_on { length } else { length.max(FETCH_UNIT) }.min(held_bytes);
        self.now += 1;
        entry.used = self.now;
        if !follows_on && entry.read_bytes.saturating_add(bytes / 2) >= held_bytes {
            entry.history.begin_read(self.now, self.halvings);
            entry.read_bytes = 0;
        }
        entry.read_bytes = entry.read_bytes.saturating_add(bytes);
        self.read_bytes += bytes;
        if self.read_bytes > period {
            (self.halvings, self.read_bytes) = (self.halvings.wrapping_add(1), 0);
        }
    }

    /// The copy is a spare no more. Should it become one again soon, its reads still count.
    pub fn remove(&mut self, key: &K) {
        let Some(entry) = self.dequeue(key) else { return };
        let [newer, older] = &mut self.ghosts;
        if newer.len() >= MIN_GHOSTS.max(GHOSTS_PER_SPARE * self.entries.len()) {
            *older = mem::take(newer);
        }
        newer.insert(hash(key), entry.history);
    }

    /// Takes out the spare that is worth least, of those that aren't in use.
    pub fn evict(&mut self, is_in_use: impl Fn(&K) -> bool) -> Option<K> {
        let window_share = self.bytes() / WINDOW_PART + self.bytes_in_flight(&is_in_use);
        let loser = loop {
            let Some(newcomer) = self.least_recent(true, &is_in_use) else {
                break self.least_recent(false, &is_in_use)?;
            };
            let size = self.entries[&newcomer].size;
            // The others have room for it without a contest, as while the disk fills up.
            if self.window.bytes - size >= window_share {
                self.promote(&newcomer);
                continue;
            }
            let Some(victim) = self.least_recent(false, &is_in_use) else { break newcomer };
            if self.window.bytes + size <= window_share {
                break victim;
            } else if self.displaces(&self.entries[&newcomer], &self.entries[&victim]) {
                self.promote(&newcomer);
                break victim;
            }
            break newcomer;
        };
        self.remove(&loser);
        Some(loser)
    }

    /// What the newest spares take that are still in use. Were the window no larger for them, a long
    /// read would have to displace older spares all along its way.
    fn bytes_in_flight(&self, is_in_use: impl Fn(&K) -> bool) -> u64 {
        let (mut bytes, mut idle) = (0, 0);
        for key in self.window.by_time.values().rev() {
            if is_in_use(key) {
                (bytes, idle) = (bytes + self.entries[key].size, 0);
            } else if idle < IDLE_NEWCOMERS {
                idle += 1;
            } else {
                break;
            }
        }
        bytes
    }

    fn displaces(&self, newcomer: &Entry, victim: &Entry) -> bool {
        let reads = |entry: &Entry| entry.history.reads_after(self.halvings);
        reads(newcomer) >= reads(victim).saturating_add(READS_AHEAD)
            || newcomer.history.gap.is_some_and(|gap| self.now - victim.used >= GAPS_IDLE * gap)
    }

    fn least_recent(&mut self, in_window: bool, is_in_use: impl Fn(&K) -> bool) -> Option<K> {
        let line = if in_window { &mut self.window } else { &mut self.main };
        let mut from = 0;
        loop {
            let (&queued, key) = line.by_time.range(from..).next()?;
            let entry = self.entries.get_mut(key)?;
            if entry.used > queued {
                let key = line.by_time.remove(&queued)?;
                entry.queued = entry.used;
                line.by_time.insert(entry.used, key);
            } else if is_in_use(key) {
                from = queued + 1;
            } else {
                return Some(key.clone());
            }
        }
    }

    fn promote(&mut self, key: &K) {
        if let Some(entry) = self.dequeue(key) {
            self.enqueue(key.clone(), Entry { is_in_window: false, ..entry });
        }
    }

    fn add(&mut self, key: K, size: u64, is_in_window: bool, history: History) {
        self.dequeue(&key);
        self.now += 1;
        let (queued, used, read_bytes, read_until) = (self.now, self.now, u64::MAX, u64::MAX);
        self.enqueue(
            key,
            Entry { size, is_in_window, queued, used, history, read_bytes, read_until },
        );
    }

    fn enqueue(&mut self, key: K, entry: Entry) {
        let line = if entry.is_in_window { &mut self.window } else { &mut self.main };
        line.by_time.insert(entry.queued, key.clone());
        line.bytes += entry.size;
        self.entries.insert(key, entry);
    }

    fn dequeue(&mut self, key: &K) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        let line = if entry.is_in_window { &mut self.window } else { &mut self.main };
        line.by_time.remove(&entry.queued);
        line.bytes -= entry.size;
        Some(entry)
    }
}

impl History {
    fn begin_read(&mut self, now: u64, halvings: u32) {
        let reads = self.reads_after(halvings).saturating_add(1);
        *self =
            Self { reads, halvings, began: Some(now), gap: self.began.map(|began| now - began) };
    }

    fn reads_after(self, halvings: u32) -> u8 {
        self.reads.checked_shr(halvings.wrapping_sub(self.halvings)).unwrap_or(0)
    }
}

/// The same in every run, as the simulator needs.
fn hash(key: &impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOM: u64 = 200;
    const SIZE: u64 = 1 << 20;

    type Id = (&'static str, u64);

    fn objects(name: &'static str, count: u64) -> Vec<Id> {
        (0..count).map(|number| (name, number)).collect()
    }

    /// Reads each object through in so many ranges, and returns how many were hits.
    fn read(spares: &mut Spares<Id>, ids: &[Id], ranges: u64) -> usize {
        let is_hit = |id: &&Id| {
            let is_hit = spares.contains(id);
            while !is_hit && spares.bytes() >= ROOM * SIZE {
                spares.evict(|_| false).unwrap();
            }
            spares.insert(**id, SIZE);
            for start in (0..SIZE).step_by((SIZE / ranges) as usize) {
                spares.touch(*id, &(start..start + SIZE / ranges), SIZE);
            }
            is_hit
        };
        ids.iter().filter(is_hit).count()
    }

    #[test]
    fn a_scan_displaces_nothing_however_small_its_ranges() {
        for ranges in [1, 8, 256] {
            let (mut spares, job) = (Spares::default(), objects("job", 180));
            read(&mut spares, &job, 1);
            read(&mut spares, &objects("scan", 3000), ranges);
            assert_eq!(read(&mut spares, &job, 1), 180, "{ranges}");
            assert!(spares.ghosts.iter().all(|ghosts| ghosts.len() <= MIN_GHOSTS));
        }
    }

    #[test]
    fn nor_does_a_scan_that_has_more_in_flight_than_the_window_takes() {
        let (mut spares, job) = (Spares::default(), objects("job", 150));
        read(&mut spares, &job, 1);
        for (name, number) in objects("scan", 3000) {
            while spares.bytes() >= ROOM * SIZE {
                spares.evict(|&(other, at)| other == name && at + 30 > number).unwrap();
            }
            spares.insert((name, number), SIZE);
        }
        assert_eq!(read(&mut spares, &job, 1), 150);
    }

    #[test]
    fn every_spare_can_be_evicted_whatever_its_size_unless_it_is_in_use() {
        let mut spares = Spares::default();
        for (id, size) in [("a", 0), ("b", 5), ("c", 0), ("b", 7), ("read", 3)] {
            spares.insert(id, size);
            spares.touch(&id, &(0..size), size);
        }
        assert_eq!((spares.bytes(), spares.keys().count()), (10, 4));
        assert_eq!(std::iter::from_fn(|| spares.evict(|id| *id == "read")).count(), 3);
        assert_eq!((spares.bytes(), spares.keys().count()), (3, 1));
    }
}
