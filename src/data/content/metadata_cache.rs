//! What was last heard of each key, in bounded memory.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use crate::source::Object;

const SHARDS: usize = 16;
/// At least the latest this many bytes of entries are kept, and at most twice as many.
const KEPT_BYTES: usize = 48 << 20;
/// What an entry takes besides its key and its headers.
const ENTRY_BYTES: usize = 256;

#[derive(Clone, Debug)]
pub struct Known {
    pub object: Arc<Object>,
    /// When the latest request that found it in the source was sent. `None` if only a copy tells of it.
    pub confirmed: Option<Instant>,
    /// The key has stood for other content before.
    pub has_changed: bool,
}

/// To forget a key costs only a confirmation. That a key is absent is never relied on.
#[derive(Default)]
pub struct MetadataCache([Mutex<Shard>; SHARDS]);

#[derive(Default)]
struct Shard {
    newer: HashMap<Box<str>, Entry>,
    newer_bytes: usize,
    older: HashMap<Box<str>, Entry>,
    /// Answers to requests from before this are ignored.
    cleared: Option<Instant>,
}

#[derive(Clone)]
enum Entry {
    Present(Known),
    /// It was absent then, or has been forgotten on purpose. Older answers are ignored.
    Gone(Instant),
}

impl Known {
    pub fn unconfirmed(object: Arc<Object>) -> Self {
        Self { object, confirmed: None, has_changed: false }
    }
}

impl MetadataCache {
    pub fn get(&self, key: &str) -> Option<Known> {
        match self.shard(key).get(key)? {
            Entry::Present(known) => Some(known.clone()),
            Entry::Gone(_) => None,
        }
    }

    /// Takes an answer unless a later one is known. Returns whether it did.
    pub fn note(&self, key: &str, mut known: Known) -> bool {
        let mut shard = self.shard(key);
        if !shard.takes(key, known.confirmed) {
            return false;
        }
        if let Some(Entry::Present(before)) = shard.get(key) {
            let is_same = before.object.content().agrees_with(&known.object.content());
            known.has_changed |= before.has_changed || !is_same;
            // A listing says less than a read.
            if is_same && known.object.headers.is_none() {
                return false;
            }
        }
        shard.insert(key, Entry::Present(known));
        true
    }

    /// Like [`note`](Self::note), for a request that has found nothing.
    pub fn note_absent(&self, key: &str, sent: Instant) -> bool {
        let mut shard = self.shard(key);
        let is_taken = shard.takes(key, Some(sent));
        // Engines look for many keys that never existed.
        if is_taken && shard.get(key).is_some() {
            shard.insert(key, Entry::Gone(sent));
        }
        is_taken
    }

    /// Also ignores the answers that are on their way.
    pub fn forget(&self, key: &str) {
        self.shard(key).insert(key, Entry::Gone(Instant::now()));
    }

    pub fn forget_matching(&self, is_forgotten: impl Fn(&str) -> bool) {
        for shard in &self.0 {
            let Shard { newer, older, cleared, .. } = &mut *lock(shard);
            *cleared = Some(Instant::now());
            [newer, older].into_iter().for_each(|map| map.retain(|key, _| !is_forgotten(key)));
        }
    }

    fn shard(&self, key: &str) -> MutexGuard<'_, Shard> {
        lock(&self.0[xxh3_64(key.as_bytes()) as usize % SHARDS])
    }
}

impl Shard {
    fn get(&self, key: &str) -> Option<&Entry> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    fn takes(&self, key: &str, sent: Option<Instant>) -> bool {
        let latest = self.get(key).and_then(|entry| match entry {
            Entry::Present(known) => known.confirmed,
            Entry::Gone(at) => sent.and(Some(*at)),
        });
        sent >= latest.max(sent.and(self.cleared))
    }

    fn insert(&mut self, key: &str, entry: Entry) {
        let bytes = |entry: &Entry| match entry {
            Entry::Present(known) => known.object.headers.as_ref().map_or(0, |it| it.line().len()),
            Entry::Gone(_) => 0,
        };
        self.newer_bytes += bytes(&entry);
        match self.newer.get_mut(key) {
            Some(old) => self.newer_bytes -= bytes(&mem::replace(old, entry)),
            None => {
                self.newer_bytes += ENTRY_BYTES + key.len();
                self.newer.insert(key.into(), entry);
            }
        }
        if self.newer_bytes > KEPT_BYTES / SHARDS {
            (self.older, self.newer_bytes) = (mem::take(&mut self.newer), 0);
        }
    }
}

fn lock(shard: &Mutex<Shard>) -> MutexGuard<'_, Shard> {
    shard.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn sized(size_bytes: u64, confirmed: Instant) -> Known {
        let object = Arc::new(Object { size_bytes, ..Object::default() });
        Known { object, confirmed: Some(confirmed), has_changed: false }
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_answer_undoes_neither_a_newer_one_nor_a_purge() {
        let (cache, early) = (MetadataCache::default(), Instant::now());
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(cache.note("a", sized(1, early)) && cache.note("a", sized(2, Instant::now())));
        assert!(!cache.note("a", sized(1, early)) && !cache.note_absent("a", early));
        assert!(cache.get("a").is_some_and(|it| it.has_changed && it.object.size_bytes == 2));
        cache.forget("b");
        assert!(!cache.note("b", sized(1, early)));
        cache.forget_matching(|key| key != "a");
        assert!(!cache.note("c", sized(1, early)) && cache.get("a").is_some());
    }

    #[test]
    fn the_oldest_keys_are_forgotten() {
        let (cache, key) = (MetadataCache::default(), |number| format!("{number:01000}"));
        let enough = 3 * KEPT_BYTES / 1000;
        (0..enough).for_each(|number| assert!(cache.note(&key(number), sized(1, Instant::now()))));
        assert!(cache.get(&key(0)).is_none() && cache.get(&key(enough - 1000)).is_some());
    }
}
