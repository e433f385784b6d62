//! Workers that have just failed a read.
//!
//! The scheduler takes seconds to notice a hung worker, and never does while it is down itself.
//! Asking such a worker last makes it cost a few reads a timeout, rather than every read.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;

const SUSPICION: Duration = Duration::from_secs(10);

/// When each address last failed.
#[derive(Default)]
pub struct Suspects(Mutex<HashMap<String, Instant>>);

impl Suspects {
    /// Returns whether that is news.
    pub fn add(&self, address: &str) -> bool {
        self.current().insert(address.to_owned(), Instant::now()).is_none()
    }

    /// Keeps the order otherwise.
    pub fn put_last<T>(&self, workers: &mut [(String, T)]) {
        let suspects = self.current();
        if !suspects.is_empty() {
            workers.sort_by_key(|(address, _)| suspects.contains_key(address));
        }
    }

    fn current(&self) -> MutexGuard<'_, HashMap<String, Instant>> {
        let mut suspects = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        suspects.retain(|_, failed| failed.elapsed() < SUSPICION);
        suspects
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_worker_that_failed_is_asked_last_for_a_while() {
        let suspects = Suspects::default();
        let order = || {
            let mut workers = ["a", "c", "b"].map(|address| (address.to_owned(), ()));
            suspects.put_last(&mut workers);
            workers.map(|(address, ())| address)
        };
        suspects.add("a");
        assert_eq!(order(), ["c", "b", "a"]);
        tokio::time::sleep(SUSPICION).await;
        assert_eq!(order(), ["a", "c", "b"]);
    }
}
