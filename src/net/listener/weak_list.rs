//! A list of values that others own.

use std::sync::{Arc, Mutex, PoisonError, Weak};

#[derive(Debug)]
pub struct WeakList<T>(Mutex<Vec<Weak<T>>>);

impl<T> Default for WeakList<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> WeakList<T> {
    /// Amortized O(1): the entries of dropped values go whenever the list would have to grow.
    pub fn push(&self, value: &Arc<T>) {
        let mut list = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if list.len() == list.capacity() {
            list.retain(|entry| entry.strong_count() > 0);
            let live = list.len();
            list.reserve(live);
        }
        list.push(Arc::downgrade(value));
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        let list = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        list.iter().filter_map(Weak::upgrade).collect()
    }
}
