//! Changes at the source that reads have detected.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::Duration,
};

use crate::{routing::table::ChunkIx, scheduler::core::policy::Time};

/// With this many rewritten keys, no `write_once` pattern is trusted any more.
pub const MAX_REWRITTEN: usize = 10_000;
const MAX_CHANGED: usize = 100_000;
/// A change that no read has seen again for this long expires, since it may have been reverted.
const CHANGE_MEMORY: Duration = Duration::from_hours(1);

/// A clone is a cheap snapshot.
#[derive(Clone, Default)]
pub struct Drift {
    /// The catalog chunks that changed or vanished at the source, and when a read last saw that.
    changed: Arc<BTreeMap<ChunkIx, Time>>,
    /// The keys that have changed although they match a `write_once` pattern. They are stored.
    rewritten: Arc<BTreeSet<String>>,
    unsaved: Vec<String>,
}

impl Drift {
    pub fn changed(&self) -> impl Iterator<Item = ChunkIx> {
        self.changed.keys().copied()
    }

    pub fn has_changed(&self, chunk: ChunkIx) -> bool {
        self.changed.contains_key(&chunk)
    }

    /// While the caller keeps a clone, every change makes a new `Arc`, so `ptr_eq` detects it.
    pub fn rewritten(&self) -> &Arc<BTreeSet<String>> {
        &self.rewritten
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub(super) fn note_changed(&mut self, chunk: ChunkIx, now: Time) {
        if self.changed.len() < MAX_CHANGED || self.changed.contains_key(&chunk) {
            Arc::make_mut(&mut self.changed).insert(chunk, now);
        }
    }

    pub(super) fn note_rewritten(&mut self, key: &str) {
        if self.rewritten.len() < MAX_REWRITTEN && !self.rewritten.contains(key) {
            Arc::make_mut(&mut self.rewritten).insert(key.to_owned());
            self.unsaved.push(key.to_owned());
        }
    }

    /// A purge leaves no old copy, so its keys are trusted again.
    pub(super) fn forget_rewritten(&mut self, start: &str, is_purged: impl Fn(&str) -> bool) {
        let candidates = self.rewritten.range(start.to_owned()..);
        let purged: Vec<_> = candidates.take_while(|key| is_purged(key)).cloned().collect();
        for key in purged {
            Arc::make_mut(&mut self.rewritten).remove(&key);
            self.unsaved.retain(|unsaved| *unsaved != key);
        }
    }

    pub(super) fn forget_changed(&mut self, chunk: ChunkIx) {
        if self.has_changed(chunk) {
            Arc::make_mut(&mut self.changed).remove(&chunk);
        }
    }

    pub(super) fn expire(&mut self, now: Time) {
        let is_recent = |met: &Time| now.saturating_sub(*met) < CHANGE_MEMORY;
        if !self.changed.values().all(is_recent) {
            Arc::make_mut(&mut self.changed).retain(|_, met| is_recent(met));
        }
    }

    pub(super) fn take_unsaved(&mut self) -> Vec<String> {
        mem::take(&mut self.unsaved)
    }
}
