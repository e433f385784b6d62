//! Workers that said that the source lacks an object which another place then found.

use std::{
    collections::BTreeSet,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::api::id::IdFlaw;

const MAX_WORKERS: usize = 256;

/// Their IDs, in bounded memory. One that finds no room is contradicted again soon enough.
#[derive(Default)]
pub struct Contradicted(Mutex<BTreeSet<String>>);

impl Contradicted {
    /// Text that can't be an ID is ignored.
    pub fn add(&self, worker_id: &str) {
        let mut workers = self.lock();
        if workers.len() < MAX_WORKERS && IdFlaw::find(worker_id).is_none() {
            workers.insert(worker_id.to_owned());
        }
    }

    /// Takes those that were added since the last call, in order of ID.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut *self.lock()).into_iter().collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_valid_id_is_kept_once_up_to_a_limit() {
        let contradicted = Contradicted::default();
        ["b", "", "a", "b", "line\n"].into_iter().for_each(|id| contradicted.add(id));
        assert_eq!(contradicted.take(), ["a", "b"]);
        (0..1000).for_each(|number| contradicted.add(&format!("w{number}")));
        assert_eq!(contradicted.take().len(), MAX_WORKERS);
    }
}
