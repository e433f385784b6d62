//! A cache of one snapshot's encoded pages, shared by concurrent watchers.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock, PoisonError, Weak},
};

use super::encoded::Encoded;
use crate::scheduler::core::feed::Changes;

/// A page is kept only while a watcher holds it, so a snapshot is never in memory whole.
#[derive(Default)]
pub struct SnapshotPages(Mutex<HashMap<Place, Weak<Page>>>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    pub with_content: bool,
    pub number: usize,
}

/// The encoded message, and the remaining changes. `None` past the end.
#[derive(Default)]
pub struct Page(OnceLock<Option<(Encoded, Changes)>>);

impl SnapshotPages {
    pub fn at(&self, place: Place) -> Arc<Page> {
        let mut pages = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        pages.retain(|_, page| page.strong_count() > 0);
        let page = pages.get(&place).and_then(Weak::upgrade).unwrap_or_default();
        pages.insert(place, Arc::downgrade(&page));
        page
    }
}

impl Page {
    /// Encodes the first of `changes`, unless another watcher has. May block.
    pub fn get(&self, mut changes: Changes) -> Option<(Encoded, Changes)> {
        self.0.get_or_init(|| Some((Encoded::of(&changes.next()?), changes))).clone()
    }
}
