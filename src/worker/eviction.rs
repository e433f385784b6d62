//! Which spare copy goes when room is needed. It does no I/O, so the simulator runs it too.
//!
//! This is the S3-FIFO policy. A new spare is on probation, and goes first unless it is read again.
//! So a scan, however long, displaces only its own objects. Those that went are remembered by hash
//! for a while, and one that comes back skips probation: that is how a job that repeats less often
//! than the scans between its runs gets its objects kept.

use std::{
    borrow::Borrow,
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
};

/// Probation gives way first while it has more than one in this many bytes.
const PROBATION_PART: u64 = 10;
/// A proven spare is passed over once for each read, up to this many times.
const MAX_CREDIT: u8 = 3;
/// How many evicted IDs are remembered for each spare.
const GHOSTS_PER_SPARE: usize = 8;
const MIN_GHOSTS: usize = 1024;

pub struct Spares<K> {
    entries: HashMap<K, Entry>,
    probation: Line<K>,
    proven: Line<K>,
    ghosts: Ghosts,
    tickets: u64,
}

struct Entry {
    size: u64,
    credit: u8,
    proven: bool,
    ticket: u64,
}

/// First in, first out.
struct Line<K> {
    by_ticket: BTreeMap<u64, K>,
    bytes: u64,
}

#[derive(Default)]
struct Ghosts {
    hashes: HashSet<u64>,
    oldest_first: VecDeque<u64>,
}

impl<K> Default for Spares<K> {
    fn default() -> Self {
        let [probation, proven] = [(); 2].map(|()| Line { by_ticket: BTreeMap::new(), bytes: 0 });
        Self { entries: HashMap::new(), probation, proven, ghosts: Ghosts::default(), tickets: 0 }
    }
}

impl<K: Clone + Eq + Hash> Spares<K> {
    pub fn bytes(&self) -> u64 {
        self.probation.bytes + self.proven.bytes
    }

    pub fn contains<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.entries.contains_key(key)
    }

    /// Those that are likely to stay longest come first.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        let lines = [&self.proven, &self.probation].into_iter();
        lines.flat_map(|line| line.by_ticket.values().rev())
    }

    pub fn insert(&mut self, key: K, size: u64) {
        self.remove(&key);
        let proven = self.has_returned(&key);
        self.enqueue(key, size, 0, proven);
    }

    /// Adds a spare from before a restart. Its reads are forgotten, so it is given the benefit of
    /// the doubt.
    pub fn restore(&mut self, key: K, size: u64) {
        self.dequeue(&key);
        self.enqueue(key, size, 0, true);
    }

    /// Notes a read, if `key` is a spare.
    pub fn touch<Q: Eq + Hash + ?Sized>(&mut self, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some(entry) = self.entries.get_mut(key) {
            entry.credit = MAX_CREDIT.min(entry.credit + 1);
        }
    }

    /// The copy is a spare no more. Should it become one again, it keeps the standing it had.
    pub fn remove(&mut self, key: &K) {
        if self.dequeue(key).is_some_and(|entry| entry.proven || entry.credit > 0) {
            self.remember(key);
        }
    }

    /// Takes out the spare that is worth least.
    pub fn evict(&mut self) -> Option<K> {
        self.evict_from(|spares| {
            let crowded = spares.probation.bytes > spares.bytes() / PROBATION_PART;
            if crowded || spares.proven.by_ticket.is_empty() {
                &spares.probation
            } else {
                &spares.proven
            }
        })
    }

    /// Takes out a spare that has been read only once, if there is one.
    pub fn evict_unproven(&mut self) -> Option<K> {
        self.evict_from(|spares| &spares.probation)
    }

    /// Whether it was wanted a short while ago, and then evicted or turned away.
    pub fn has_returned(&self, key: &K) -> bool {
        self.ghosts.hashes.contains(&hash(key))
    }

    pub fn remember(&mut self, key: &K) {
        let limit = MIN_GHOSTS.max(GHOSTS_PER_SPARE * self.entries.len());
        let Ghosts { hashes, oldest_first } = &mut self.ghosts;
        if hashes.insert(hash(key)) {
            oldest_first.push_back(hash(key));
        }
        for forgotten in oldest_first.drain(..oldest_first.len().saturating_sub(limit)) {
            hashes.remove(&forgotten);
        }
    }

    fn evict_from(&mut self, line: fn(&Self) -> &Line<K>) -> Option<K> {
        loop {
            let key = line(self).by_ticket.values().next()?.clone();
            let Entry { size, credit, .. } = self.dequeue(&key)?;
            if credit == 0 {
                self.remember(&key);
                return Some(key);
            }
            self.enqueue(key, size, credit - 1, true);
        }
    }

    fn line(&mut self, proven: bool) -> &mut Line<K> {
        if proven { &mut self.proven } else { &mut self.probation }
    }

    fn enqueue(&mut self, key: K, size: u64, credit: u8, proven: bool) {
        self.tickets += 1;
        let ticket = self.tickets;
        let line = self.line(proven);
        line.by_ticket.insert(ticket, key.clone());
        line.bytes += size;
        self.entries.insert(key, Entry { size, credit, proven, ticket });
    }

    fn dequeue(&mut self, key: &K) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        let line = self.line(entry.proven);
        line.by_ticket.remove(&entry.ticket);
        line.bytes -= entry.size;
        Some(entry)
    }
}

/// The same in every run, as the simulator needs.
fn hash(key: &impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOM: u64 = 100;

    /// Reads each object through, and returns how many were hits.
    fn read(spares: &mut Spares<String>, name: &str, objects: u32) -> u32 {
        let mut hits = 0;
        for id in (0..objects).map(|number| format!("{name}/{number}")) {
            if spares.contains(&id) {
                spares.touch(&id);
                hits += 1;
            } else {
                while spares.bytes() >= ROOM {
                    spares.evict().unwrap();
                }
                spares.insert(id, 1);
            }
        }
        hits
    }

    #[test]
    fn a_scan_leaves_what_was_read_twice() {
        let mut spares = Spares::default();
        assert_eq!([read(&mut spares, "hot", 80), read(&mut spares, "hot", 80)], [0, 80]);
        read(&mut spares, "scan", 10_000);
        assert_eq!(read(&mut spares, "hot", 80), 80);
        assert_eq!(spares.ghosts.hashes.len(), MIN_GHOSTS);
    }

    #[test]
    fn a_job_with_a_scan_after_every_run_hits_from_its_third_run() {
        let mut spares = Spares::default();
        let runs = ["a", "b", "c"].map(|scan| {
            let hits = read(&mut spares, "job", 80);
            read(&mut spares, scan, 500);
            hits
        });
        assert_eq!(runs, [0, 0, 80]);
    }

    #[test]
    fn a_new_working_set_displaces_an_old_one() {
        let mut spares = Spares::default();
        for name in ["old", "new"] {
            let runs = [(); 5].map(|()| read(&mut spares, name, 80));
            assert_eq!(runs[4], 80, "{name}: {runs:?}");
        }
    }

    #[test]
    fn every_spare_can_be_evicted_whatever_its_size() {
        let mut spares = Spares::default();
        for (id, size) in [("a", 0), ("b", 5), ("c", 0), ("b", 7)] {
            spares.insert(id, size);
            spares.touch(&id);
        }
        assert_eq!((spares.bytes(), spares.keys().count()), (7, 3));
        assert_eq!(std::iter::from_fn(|| spares.evict()).count(), 3);
        assert_eq!((spares.bytes(), spares.keys().count()), (0, 0));
    }
}
