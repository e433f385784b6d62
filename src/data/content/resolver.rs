//! Asks the source about keys, and takes note of every answer.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::{sync::Semaphore, time::Instant};

use super::{Freshness, Known, MetadataCache};
use crate::source::{Download, Error, Get, Key, Object, Source};

/// For one key. Further readers wait for a turn and share one request, however many they are.
const CONFIRMATIONS_AT_ONCE: usize = 8;

/// Is shown the source's answers.
pub trait Observer: Send + Sync {
    /// A request for an object is about to be sent.
    fn asking(&self);

    /// The source has `now` under the key, or nothing. Returns whether the observer knew the key as
    /// other content. `before` is what the source last said.
    fn found(&self, key: &Key, before: Option<&Known>, now: Option<&Arc<Object>>) -> bool;
}

/// Its clones share what they know.
#[derive(Clone)]
pub struct Resolver {
    source: Source,
    cache: Arc<MetadataCache>,
    observer: Arc<dyn Observer>,
    confirming: Arc<Mutex<HashMap<Key, Line>>>,
}

/// The confirmations of one key.
struct Line {
    turns: Arc<Semaphore>,
    /// How many have yet to end.
    open: usize,
    /// The newest of them, and when it was sent, once it has been.
    latest: (Confirmation, Arc<OnceLock<Instant>>),
}

/// It goes on when it is dropped.
type Confirmation = Shared<BoxFuture<'static, Result<Known, Error>>>;

impl Resolver {
    pub fn new(source: Source, cache: Arc<MetadataCache>, observer: Arc<dyn Observer>) -> Self {
        Self { source, cache, observer, confirming: Arc::default() }
    }

    /// One that gives the source more attempts, or fewer.
    #[must_use]
    pub fn with_attempts(self, attempts: u32) -> Self {
        Self { source: self.source.with_attempts(attempts), ..self }
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    pub fn cache(&self) -> &MetadataCache {
        &self.cache
    }

    /// The object with its headers, from the cache if that is fresh enough.
    pub async fn resolve(&self, key: &Key, freshness: Freshness) -> Result<Known, Error> {
        let cached = self.cache.get(key.as_str()).filter(|known| known.object.headers.is_some());
        match cached.filter(|known| freshness.accepts(known.confirmed)) {
            Some(known) => Ok(known),
            None => self.confirm(key, freshness).await,
        }
    }

    /// Asks for the object without its bytes, or joins a request whose answer will be fresh enough.
    pub fn confirm(&self, key: &Key, freshness: Freshness) -> Confirmation {
        let mut lines = self.lines();
        let line = lines.get(key);
        if let Some(Line { latest: (confirmation, sent), .. }) = line
            && sent
                .get()
                .is_none_or(|&sent| freshness.needs_confirmation() && freshness.accepts(Some(sent)))
        {
            return confirmation.clone();
        }
        let new_turns = || Arc::new(Semaphore::new(CONFIRMATIONS_AT_ONCE));
        let (turns, open) = line.map_or_else(|| (new_turns(), 0), |it| (it.turns.clone(), it.open));
        let sent = Arc::new(OnceLock::new());
        let task =
            tokio::spawn(self.clone().confirm_in_turn(key.clone(), turns.clone(), sent.clone()));
        let confirmation = task.map(|outcome| outcome?).boxed().shared();
        lines.insert(
            key.clone(),
            Line { turns, open: open + 1, latest: (confirmation.clone(), sent) },
        );
        confirmation
    }

    /// The one way to the source's bytes. Its answer is a confirmation too, for the readers that
    /// arrived before this call.
    pub async fn download(&self, key: &Key, get: &Get) -> Result<(Known, Download), Error> {
        let sent = Instant::now();
        self.observer.asking();
        let download =
            self.source.get(key, get).await.inspect_err(|it| self.failed(key, sent, it))?;
        Ok((self.found(key, sent, Arc::clone(&download.object)), download))
    }

    async fn confirm_in_turn(
        self,
        key: Key,
        turns: Arc<Semaphore>,
        sent: Arc<OnceLock<Instant>>,
    ) -> Result<Known, Error> {
        let _turn = turns.acquire().await;
        let sent = *sent.get_or_init(Instant::now);
        self.observer.asking();
        let object = self.source.stat(&key).await.inspect_err(|it| self.failed(&key, sent, it));
        let outcome = object.map(|object| self.found(&key, sent, object));
        let mut lines = self.lines();
        match lines.get_mut(&key) {
            Some(line) if line.open > 1 => line.open -= 1,
            _ => drop(lines.remove(&key)),
        }
        outcome
    }

    fn found(&self, key: &Key, sent: Instant, object: Arc<Object>) -> Known {
        let before = self.cache.get(key.as_str());
        // Copies share the object that they were stored with.
        let same = before.as_ref().map(|known| &known.object).filter(|known| **known == object);
        let object = same.cloned().unwrap_or(object);
        let known = Known { object, confirmed: Some(sent), has_changed: false };
        if self.cache.note(key.as_str(), known.clone())
            && self.observer.found(key, before.as_ref(), Some(&known.object))
        {
            self.cache.note(key.as_str(), Known { has_changed: true, ..known.clone() });
        }
        known
    }

    fn failed(&self, key: &Key, sent: Instant, error: &Error) {
        let before = self.cache.get(key.as_str());
        if error.is_absence() && self.cache.note_absent(key.as_str(), sent) {
            self.observer.found(key, before.as_ref(), None);
        }
    }

    fn lines(&self) -> MutexGuard<'_, HashMap<Key, Line>> {
        self.confirming.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
