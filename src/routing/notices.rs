//! What the scheduler has yet to be told about some workers or keys.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::api::id::IdFlaw;

const MAX_NOTICES: usize = 256;

/// The latest notice for each ID, in bounded memory. A notice that finds no room is dropped, since
/// the next read that meets the same trouble brings it again.
pub struct Notices<T>(Mutex<BTreeMap<String, T>>);

impl<T> Default for Notices<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Notices<T> {
    /// Text that can't be an ID is ignored.
    pub fn add(&self, id: &str, notice: T) {
        let mut notices = self.lock();
        if notices.len() < MAX_NOTICES && IdFlaw::find(id).is_none() {
            notices.insert(id.to_owned(), notice);
        }
    }

    /// Takes those that were added since the last call.
    pub fn take(&self) -> BTreeMap<String, T> {
        std::mem::take(&mut *self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
