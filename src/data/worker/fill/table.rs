//! The one table of the downloads that are under way.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::{sync::watch, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{Feed, Mode, Sink};
use crate::{
    data::worker::disk::{BlockFile, Copy},
    net::range::ByteRange,
    source::{Error, Key, Object},
};

const MOST_WAITS: u32 = 2;

/// Its clones share it. No list in it is empty.
#[derive(Clone, Default)]
pub(super) struct Table(Arc<Mutex<HashMap<Key, Vec<Entry>>>>);

/// The table, locked, as it concerns one key.
pub(super) struct Downloads<'a> {
    table: &'a Table,
    key: &'a Key,
    entries: MutexGuard<'a, HashMap<Key, Vec<Entry>>>,
}

struct Entry {
    progress: watch::Sender<Progress>,
    purged: CancellationToken,
    state: State,
}

enum State {
    /// The source has yet to answer, so the version may not be known.
    Opening {
        range: ByteRange,
        sent: Instant,
    },
    Writing {
        object: Arc<Object>,
        target: Target,
    },
}

/// The file that `part` of an object is being written to.
#[derive(Clone)]
pub(super) struct Target {
    pub part: Range<u64>,
    pub file: Arc<BlockFile>,
    /// `None` for a planned copy's draft.
    pub stripe: Option<Arc<Copy>>,
}

/// The end of a download closes its channel.
#[derive(Default)]
pub(super) struct Progress {
    pub written_until: u64,
    /// Any other reader of the same bytes would meet it too.
    pub failure: Option<Error>,
}

/// Some bytes that nothing brings yet.
pub enum Gap {
    /// Another reader has just asked the source for them.
    Opening(Waiter),
    Missing(Ticket),
}

/// The right and the duty to ask for a range. Others wait for it until it is dropped.
pub struct Ticket {
    range: Option<ByteRange>,
    place: Place,
}

pub struct Waiter {
    /// When the request was made.
    pub sent: Instant,
    progress: watch::Receiver<Progress>,
    /// What its reader would have asked for.
    own: (Table, Key, ByteRange),
}

/// An entry's place in the table, until this is dropped.
pub(super) struct Place {
    table: Table,
    key: Key,
    pub progress: watch::Sender<Progress>,
    purged: CancellationToken,
}

impl Table {
    pub fn lock<'a>(&'a self, key: &'a Key) -> Downloads<'a> {
        Downloads { table: self, key, entries: self.entries() }
    }

    pub fn write(
        &self,
        key: &Key,
        object: Arc<Object>,
        part: Range<u64>,
        file: Arc<BlockFile>,
        stripe: Option<Arc<Copy>>,
    ) -> Sink {
        let (written_until, target) = (part.start, Target { part, file, stripe });
        let state = State::Writing { object, target: target.clone() };
        Sink::new(self.lock(key).insert(state, written_until), target)
    }

    /// Nobody joins the downloads of these keys any more.
    pub fn purge(&self, is_purged: impl Fn(&str) -> bool) {
        let mut entries = self.entries();
        let purged = entries.extract_if(|key, _| is_purged(key.as_str()));
        purged.flat_map(|(_, entries)| entries).for_each(|entry| entry.purged.cancel());
    }

    fn entries(&self) -> MutexGuard<'_, HashMap<Key, Vec<Entry>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Downloads<'_> {
    /// The fill that has the byte at `position`, or will.
    pub fn follow(&self, object: &Object, position: u64, mode: Mode) -> Option<Feed> {
        let (entry, target) =
            self.fills(object, mode).find(|(_, it)| it.part.contains(&position))?;
        Some(Feed::filling(target.clone(), entry.progress.subscribe()))
    }

    /// Where the first fill after `position` starts.
    pub fn next_start(&self, object: &Object, position: u64, mode: Mode) -> u64 {
        let starts = self.fills(object, mode).map(|(_, target)| target.part.start);
        starts.filter(|&start| start > position).min().unwrap_or(u64::MAX)
    }

    /// Waits for a request that has `position` in its range, or else enters one for `range`. The
    /// last position stands for any object's tail.
    pub fn open(self, position: u64, range: ByteRange, mode: Mode) -> Gap {
        let opening = self.all().filter(|_| mode != Mode::Bypassing).find_map(|entry| {
            let State::Opening { range: theirs, sent } = entry.state else { return None };
            let has_it = match theirs {
                ByteRange::Span { first, last } => (first..=last).contains(&position),
                ByteRange::Tail(_) => position == u64::MAX,
            };
            let own = || (self.table.clone(), self.key.clone(), range);
            has_it.then(|| Waiter { sent, progress: entry.progress.subscribe(), own: own() })
        });
        opening.map_or_else(|| Gap::Missing(self.enter(range)), Gap::Opening)
    }

    fn enter(mut self, range: ByteRange) -> Ticket {
        let place = self.insert(State::Opening { range, sent: Instant::now() }, 0);
        Ticket { range: Some(range), place }
    }

    fn fills(&self, object: &Object, mode: Mode) -> impl Iterator<Item = (&Entry, &Target)> {
        self.all().filter_map(move |entry| match &entry.state {
            State::Writing { object: theirs, target } if theirs.is(object) => {
                mode.follows(target.stripe.is_none()).then_some((entry, target))
            }
            _ => None,
        })
    }

    fn all(&self) -> impl Iterator<Item = &Entry> {
        self.entries.get(self.key).into_iter().flatten()
    }

    fn insert(&mut self, state: State, written_until: u64) -> Place {
        let progress = watch::Sender::new(Progress { written_until, failure: None });
        let purged = CancellationToken::new();
        let entry = Entry { progress: progress.clone(), purged: purged.clone(), state };
        self.entries.entry(self.key.clone()).or_default().push(entry);
        Place { table: self.table.clone(), key: self.key.clone(), progress, purged }
    }
}

impl Gap {
    /// Counts a reader's `waits`, and has it ask for itself once those have been in vain too often.
    /// Readers of what isn't kept would otherwise take turns.
    #[must_use]
    pub fn after(self, waits: &mut u32) -> Self {
        match self {
            Self::Opening(Waiter { own: (table, key, range), .. }) if *waits >= MOST_WAITS => {
                Self::Missing(table.lock(&key).enter(range))
            }
            Self::Opening(_) => {
                *waits += 1;
                self
            }
            Self::Missing(_) => self,
        }
    }

    /// Asks for no range if that comes to the same for an object of this size. Not every store takes one.
    #[must_use]
    pub fn for_size(self, size_bytes: u64) -> Self {
        let Self::Missing(ticket) = self else { return self };
        let is_partial = |range: &ByteRange| range.within(size_bytes).part != (0..size_bytes);
        Self::Missing(Ticket { range: ticket.range.filter(is_partial), ..ticket })
    }
}

impl Ticket {
    pub(super) fn key(&self) -> &Key {
        &self.place.key
    }

    pub(super) fn range(&self) -> Option<ByteRange> {
        self.range
    }

    pub(super) fn purged(&self) -> CancellationToken {
        self.place.purged.clone()
    }

    pub(super) fn fail(&self, error: &Error) {
        self.place.progress.send_modify(|progress| progress.failure = Some(error.clone()));
    }
}

impl Waiter {
    /// Ends when the request has been answered or given up, and fails if it has.
    pub async fn answered(mut self) -> Result<(), Error> {
        let failed = self.progress.wait_for(|progress| progress.failure.is_some()).await;
        failed.ok().and_then(|progress| progress.failure.clone()).map_or(Ok(()), Err)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut table = self.table.entries();
        if let Some(entries) = table.get_mut(&self.key) {
            entries.retain(|entry| !entry.progress.same_channel(&self.progress));
            if entries.is_empty() {
                table.remove(&self.key);
            }
        }
    }
}
