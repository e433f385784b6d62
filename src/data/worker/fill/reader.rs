//! The one loop by which a worker reads a range of an object: each byte is held, or is being filled,
//! or a fill is started for it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{Stream, stream};
use tracing::warn;

use super::{Feed, Fills, Found, Gap, feed::Failure};
use crate::{
    api::stripe::{STRIPE_BYTES, first_stripe_of},
    data::worker::{disk::is_damage, fetch_error::FetchError},
    source::{Error, Get, Key, Object},
};

/// How much of one read is on its way at once.
const WINDOW_BYTES: u64 = 8 * STRIPE_BYTES;

/// What a reader does about the bytes that the disk lacks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// It follows a fill, and fails if there is none.
    HeldOnly,
    /// It fills spare stripes.
    Caching,
    /// It downloads them for a planned copy, and makes no spare.
    Planning,
    /// It downloads them for itself, since a fill has let it down.
    Bypassing,
}

pub struct Reader {
    fills: Arc<Fills>,
    key: Key,
    object: Arc<Object>,
    rest: Range<u64>,
    mode: Mode,
    current: Option<Feed>,
    /// For later parts of `rest`.
    ahead: Vec<Feed>,
    prefetched_until: u64,
}

impl Mode {
    pub(super) fn follows(self, is_planned: bool) -> bool {
        match self {
            Self::HeldOnly | Self::Caching => true,
            // That fill is its own.
            Self::Planning => !is_planned,
            Self::Bypassing => false,
        }
    }
}

impl Reader {
    pub fn new(
        fills: &Arc<Fills>,
        key: Key,
        object: Arc<Object>,
        wanted: Range<u64>,
        mode: Mode,
    ) -> Self {
        let (fills, prefetched_until) = (Arc::clone(fills), first_stripe_of(&wanted).end);
        Self {
            fills,
            key,
            object,
            rest: wanted,
            mode,
            current: None,
            ahead: Vec::new(),
            prefetched_until,
        }
    }

    /// The feeds must be of its object.
    #[must_use]
    pub fn with_feeds(self, ahead: Vec<Feed>) -> Self {
        Self { ahead, ..self }
    }

    pub fn is_finished(&self) -> bool {
        self.rest.is_empty()
    }

    /// Whether all that [`first_gap`](Self::first_gap) has found was on the disk.
    pub fn is_held(&self) -> bool {
        self.ahead.iter().chain(&self.current).all(Feed::is_held)
    }

    /// Looks ahead for the first bytes that nothing brings, so that the source can be asked for them
    /// before the response begins.
    pub fn first_gap(&mut self) -> Option<Gap> {
        let (mut rest, window_end) =
            (self.rest.clone(), self.rest.start.saturating_add(WINDOW_BYTES));
        while !rest.is_empty() && (rest.start < window_end || self.mode == Mode::HeldOnly) {
            match self.fills.find(&self.key, &self.object, rest.clone(), self.mode) {
                Found::Feed(feed) => {
                    let is_near = std::mem::replace(&mut rest.start, feed.end()) < window_end;
                    self.ahead.extend(is_near.then_some(feed));
                }
                Found::Gap(gap) => return Some(gap),
            }
        }
        None
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        while !self.rest.is_empty() {
            let mut feed = match self.current.take().filter(|feed| feed.covers(self.rest.start)) {
                Some(feed) => feed,
                None => self.next_feed().await?,
            };
            match feed.read(&self.fills.disk.files, self.rest.clone()).await {
                Ok(piece) => {
                    self.rest.start += piece.len() as u64;
                    self.current = Some(feed);
                    if !piece.is_empty() {
                        return Ok(Some(piece));
                    }
                }
                Err(failure) => Box::pin(self.recover(feed, failure)).await?,
            }
        }
        Ok(None)
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, FetchError>> {
        stream::try_unfold(self, |mut reader| async {
            Ok(reader.next().await?.map(|piece| (piece, reader)))
        })
    }

    async fn next_feed(&mut self) -> Result<Feed, FetchError> {
        self.read_ahead();
        let (position, mut waits) = (self.rest.start, 0);
        let feed = loop {
            self.ahead.retain(|feed| feed.end() > position);
            if let Some(at) = self.ahead.iter().position(|feed| feed.covers(position)) {
                break self.ahead.swap_remove(at);
            }
            match self.fills.find(&self.key, &self.object, self.rest.clone(), self.mode) {
                Found::Feed(feed) => break feed,
                Found::Gap(gap) => Box::pin(self.fill(gap.after(&mut waits))).await?,
            }
        };
        if let Some(copy) = feed.copy().filter(|_| self.mode != Mode::Planning) {
            self.fills.disk.touch(copy, &(position..feed.end().min(self.rest.end)), feed.is_held());
        }
        Ok(feed)
    }

    async fn fill(&mut self, gap: Gap) -> Result<(), FetchError> {
        let changed = || Error::Changed(self.key.clone().into()).into();
        match gap.for_size(self.object.size_bytes) {
            _ if self.mode == Mode::HeldOnly => Err(FetchError::NotHeld),
            // Only a version keeps the parts of a response together.
            _ if self.object.version.is_none() => Err(changed()),
            // Its other failures may be about its own version or conditions.
            Gap::Opening(waiter) => match waiter.answered().await {
                Err(error) if error.may_pass() => Err(error.into()),
                _ => Ok(()),
            },
            Gap::Missing(ticket) => {
                let get = Get { version: self.object.version.clone(), ..Get::default() };
                match self.fills.start(ticket, get, self.mode).await {
                    Ok((known, feeds)) if known.object.is(&self.object) => {
                        self.ahead.extend(feeds);
                        Ok(())
                    }
                    Ok(_) | Err(Error::NotFound(_) | Error::NoBytes(_)) => Err(changed()),
                    Err(error) => Err(error.into()),
                }
            }
        }
    }

    /// Damage costs the copy, and the bytes are found anew.
    async fn recover(&mut self, feed: Feed, failure: Failure) -> Result<(), FetchError> {
        match failure {
            Failure::Source(error) => return Err(error.into()),
            Failure::Disk(error) if !is_damage(&error) => {
                warn!(chunk = self.key.as_str(), "cannot read a copy: {error}");
                return Err(FetchError::Unreadable(error));
            }
            Failure::Disk(error) => {
                if let Some(copy) = feed.copy() {
                    self.fills.disk.discard(Arc::clone(copy), error).await;
                }
            }
            Failure::Abandoned => {}
        }
        match self.mode {
            Mode::HeldOnly => return Err(FetchError::NotHeld),
            Mode::Caching | Mode::Planning if feed.is_held() => {}
            _ => self.mode = Mode::Bypassing,
        }
        Ok(())
    }

    fn read_ahead(&mut self) {
        let stripe_start = self.rest.start - self.rest.start % STRIPE_BYTES;
        let until = self.rest.end.min(stripe_start.saturating_add(WINDOW_BYTES));
        if self.mode == Mode::Caching
            && self.prefetched_until < until
            && let Some(version) = &self.object.version
        {
            self.fills.prefetch(&self.key, version, self.prefetched_until..until);
            self.prefetched_until = until;
        }
    }
}
