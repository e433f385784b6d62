//! Workers that have just failed a read.
//!
//! The router steers among replicas, but fallbacks have a fixed order. Asking such a worker last
//! among them makes it cost a few reads a timeout, rather than every read.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;

use crate::api::Endpoint;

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
    pub fn put_last<T>(&self, workers: &mut [(&Endpoint, T)]) {
        let suspects = self.current();
        if !suspects.is_empty() {
            workers.sort_by_key(|(worker, _)| suspects.contains_key(&worker.address));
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
            let at = |address: &str| Endpoint { address: address.into(), ..Endpoint::default() };
            let workers = ["a", "c", "b"].map(at);
            let mut workers = workers.each_ref().map(|worker| (worker, ()));
            suspects.put_last(&mut workers);
            workers.map(|(worker, ())| worker.address.clone())
        };
        suspects.add("a");
        assert_eq!(order(), ["c", "b", "a"]);
        tokio::time::sleep(SUSPICION).await;
        assert_eq!(order(), ["a", "c", "b"]);
    }
}
