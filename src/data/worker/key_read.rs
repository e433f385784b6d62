//! One read by key, from what was last known of the key to its first bytes.
//!
//! It asks the source at most once if nothing has changed. Where bytes are missing, their download is
//! the confirmation. Otherwise a confirmation runs while the copy is being opened.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{future::OptionFuture, join};
use http::StatusCode;

use super::{
    changes::compare,
    fetch_error::FetchError,
    fill::{self, Feed, Gap, Mode, Reader, Waiter},
    serve::Server,
};
use crate::{
    api::{
        RouteDataset,
        content::{Sameness, Version},
    },
    data::{
        content::{Freshness, Known},
        reads::{About, Answer, By, Declined, Mark, Read},
    },
    net::range::ByteRange,
    source::{Error, Get, Key},
};

/// How often a read starts again because its object has just been overwritten.
const RESTARTS: u32 = 3;

pub struct KeyRead<'a> {
    server: &'a Server,
    read: &'a Read,
    key: Key,
    mode: Mode,
    freshness: Freshness,
    /// The only version that will do, if a gateway has confirmed that.
    pin: Option<&'a Version>,
    wants_headers: bool,
    /// What the key is taken to stand for, and whether that is certain enough to answer by.
    known: Option<Known>,
    is_fresh: bool,
    has_compared: bool,
    is_miss: bool,
    waits: u32,
}

/// A reader, and its first piece.
type Opened = (Option<Bytes>, Reader);

impl<'a> KeyRead<'a> {
    pub fn new(
        server: &'a Server,
        read: &'a Read,
        by: By,
        dataset: Option<&RouteDataset>,
    ) -> Result<Self, Declined> {
        let may_download = dataset.is_some_and(|it| it.on_demand) && !read.only_if_cached;
        let key = Key::parse(&read.path).map_err(|_| match may_download {
            true => Declined::Absent(Some(server.source_tag)),
            false => Declined::NotHeld,
        })?;
        let mut this = Self {
            server,
            read,
            key,
            mode: if may_download { Mode::Caching } else { Mode::HeldOnly },
            freshness: Freshness::new(None),
            pin: read.version.as_ref().filter(|_| by == By::Version),
            wants_headers: matches!(by, By::Key { with_headers: true, .. }),
            known: None,
            is_fresh: false,
            has_compared: false,
            is_miss: false,
            waits: 0,
        };
        this.known = this.last_known();
        if let By::Key { max_age, .. } = by {
            this.freshness = this.freshness_in(dataset).at_most(max_age);
        }
        this.is_fresh = this.known.as_ref().is_some_and(|it| this.freshness.accepts(it.confirmed));
        Ok(this)
    }

    pub async fn answer(mut self) -> Result<Answer, Declined> {
        let Self { server, read, .. } = self;
        let (_in_progress, mut restarts) = (server.load.begin_read(), 0);
        loop {
            match self.step().await {
                Ok(None) => {}
                Ok(Some((known, opened))) => return Ok(self.finish(known, opened)),
                Err(FetchError::Source(Error::Changed(_)))
                    if self.pin.is_none() && restarts < RESTARTS =>
                {
                    restarts += 1;
                    (self.is_fresh, self.freshness) = (false, Freshness::now());
                }
                Err(FetchError::NotHeld) if self.holds_a_part() => {
                    return Err(Declined::PartlyHeld);
                }
                Err(error) => return Err(server.decline(read, error)),
            }
        }
    }

    fn last_known(&self) -> Option<Known> {
        let (fills, key) = (&self.server.fills, self.key.as_str());
        let is_pinned =
            |known: &Known| self.pin.is_none_or(|pin| known.object.version.as_ref() == Some(pin));
        let cached = fills.resolver.cache().get(key).filter(is_pinned);
        cached.or_else(|| fills.disk.object(key, self.pin).map(Known::unconfirmed))
    }

    fn freshness_in(&self, dataset: Option<&RouteDataset>) -> Freshness {
        let (key, zero) = (self.key.as_str(), Some(Duration::ZERO));
        let mut freshness = Freshness::new(dataset.map_or(zero, |it| it.max_age_by_key(key)));
        let Some(known) = &self.known else { return freshness };
        let is_write_once = || dataset.is_some_and(|it| it.write_once_pattern(key).is_some());
        // The scheduler has yet to hear of that, or to tell.
        if known.has_changed && !freshness.needs_confirmation() && is_write_once() {
            self.server.changes.note_rewritten(&self.key);
            freshness = freshness.at_most(zero);
        }
        let about = || About::from(Arc::clone(&known.object));
        match self.read.named_version() {
            Some(named) if known.object.version.as_ref() == Some(&named) => {
                freshness.for_named_version()
            }
            // A reader that expects another version may know better than the copy.
            Some(_) => freshness.at_most(zero),
            None if self.read.refusal(&about()) == Some(StatusCode::PRECONDITION_FAILED) => {
                freshness.at_most(zero)
            }
            None => freshness,
        }
    }

    /// `None` if it has learned something, and another step is due.
    async fn step(&mut self) -> Result<Option<(Known, Opened)>, FetchError> {
        let Some(known) = self.known.clone() else { return Box::pin(self.open_unknown()).await };
        if self.is_fresh && self.wants_headers && known.object.headers.is_none() {
            Box::pin(self.learn_headers()).await?;
            return Ok(None);
        }
        let mut reader = self.reader(&known);
        let (gap, disk) = (reader.first_gap(), &self.server.fills.disk);
        // The source's word alone answers a `HEAD`, but not from a worker that was asked for its copy.
        let lacks_copy =
            || self.mode == Mode::HeldOnly && disk.object(self.key.as_str(), None).is_none();
        if gap.is_some() || (reader.is_finished() && lacks_copy()) {
            return Box::pin(self.open_missing(&known, gap)).await;
        }
        self.is_miss |= !reader.is_held();
        if self.is_fresh {
            return Ok(Some((known, (reader.next().await?, reader))));
        }
        let (now, first) = join!(Box::pin(self.confirm(self.freshness)), reader.next());
        let now = now?;
        Ok(match first {
            Ok(first) if now.object.is(&known.object) => {
                // Its time may have changed, and with it the verdict of a condition.
                let wanted = |it: &Known| self.read.wanted(&Arc::clone(&it.object).into());
                (wanted(&now) == wanted(&known)).then_some((now, (first, reader)))
            }
            _ => None,
        })
    }

    async fn open_unknown(&mut self) -> Result<Option<(Known, Opened)>, FetchError> {
        if self.mode == Mode::HeldOnly {
            // A copy that lacks the pinned version may still have its bytes.
            self.pin
                .and(self.server.fills.disk.whole_file(self.key.as_str()))
                .ok_or(FetchError::NotHeld)?;
        }
        let range = fill::first_range(self.read.range)
            .filter(|_| !self.read.head && self.mode == Mode::Caching);
        let Some(range) = range else { return self.confirm(self.freshness).await.map(|_| None) };
        self.open_range(range).await
    }

    async fn open_range(
        &mut self,
        range: ByteRange,
    ) -> Result<Option<(Known, Opened)>, FetchError> {
        let gap = self.server.fills.find_unknown(&self.key, range);
        // Another reader's answer may have come since this one looked.
        if self.recall() { Ok(None) } else { self.fill(gap).await }
    }

    async fn open_missing(
        &mut self,
        known: &Known,
        gap: Option<Gap>,
    ) -> Result<Option<(Known, Opened)>, FetchError> {
        let whole = self.server.fills.disk.whole_file(self.key.as_str());
        if let Some((copy, position)) = whole.filter(|_| !self.has_compared) {
            let is_in_doubt = compare(&copy.record(), position, &known.object) == Sameness::Unknown;
            if is_in_doubt || self.mode == Mode::HeldOnly {
                drop(gap);
                let now = if self.is_fresh {
                    known.clone()
                } else {
                    self.confirm(self.freshness).await?
                };
                self.server.verifier.compare(&self.key, copy, position, &now.object).await;
                self.has_compared = true;
                return Ok(None);
            }
        }
        self.fill(gap.filter(|_| self.mode == Mode::Caching).ok_or(FetchError::NotHeld)?).await
    }

    async fn fill(&mut self, gap: Gap) -> Result<Option<(Known, Opened)>, FetchError> {
        self.is_miss = true;
        let size_bytes = self.known.as_ref().map_or(u64::MAX, |known| known.object.size_bytes);
        let ticket = match gap.after(&mut self.waits).for_size(size_bytes) {
            Gap::Missing(ticket) => ticket,
            Gap::Opening(waiter) => return self.wait_for(waiter).await.map(|()| None),
        };
        // Once the source has judged the conditions, they would only be refused again.
        let conditions = if self.is_fresh {
            Default::default()
        } else {
            self.read.conditions.refusing().clone()
        };
        let get = Get { version: self.pin.cloned(), conditions, range: None };
        let (known, feeds) = match self.server.fills.start(ticket, get, Mode::Caching).await {
            Err(Error::NoBytes(_)) if !self.is_fresh => {
                return self.confirm(Freshness::now()).await.map(|_| None);
            }
            Err(Error::NoBytes(_)) => Err(Error::Changed(self.key.clone().into())),
            started => started,
        }?;
        (self.known, self.is_fresh) = (Some(known.clone()), true);
        let wanted = self.read.wanted(&Arc::clone(&known.object).into());
        let covers_all = |feed: &Feed| feed.covers(wanted.start) && feed.end() >= wanted.end;
        // Without a version, the response must come from one download.
        if known.object.version.is_none() && !wanted.is_empty() && !feeds.iter().any(covers_all) {
            return Err(Error::Changed(self.key.clone().into()).into());
        }
        let mut reader = self.reader(&known).with_feeds(feeds);
        Ok(Some((known, (reader.next().await?, reader))))
    }

    /// Another reader's request brings the bytes. If it was sent too early to confirm them for this
    /// one, a confirmation runs beside it.
    async fn wait_for(&mut self, waiter: Waiter) -> Result<(), FetchError> {
        let is_too_early = !self.is_fresh && !self.freshness.accepts(Some(waiter.sent));
        let confirmation = OptionFuture::from(is_too_early.then(|| self.confirm(self.freshness)));
        match join!(confirmation, waiter.answered()) {
            (Some(Err(error)), _) => Err(error),
            (_, Err(error)) if error.may_pass() => Err(error.into()),
            (Some(Ok(_)), _) => Ok(()),
            // What it has found out may hold for its own time or conditions alone.
            (None, Err(_)) => self.confirm(Freshness::now()).await.map(drop),
            (None, Ok(())) => {
                self.recall();
                Ok(())
            }
        }
    }

    /// Takes what other readers have found out, if that is more than it knows. Returns whether it was.
    fn recall(&mut self) -> bool {
        let Some(latest) = self.last_known() else { return false };
        let is_fresh = self.freshness.accepts(latest.confirmed);
        let is_more = is_fresh || self.known.is_none();
        if is_more {
            (self.known, self.is_fresh) = (Some(latest), is_fresh);
        }
        is_more
    }

    async fn confirm(&mut self, freshness: Freshness) -> Result<Known, FetchError> {
        if self.known.is_some() {
            self.server.confirmed_reads.inc();
        }
        let now = self.server.fills.resolver.confirm(&self.key, freshness).await?;
        (self.known, self.is_fresh) = (Some(now.clone()), true);
        Ok(now)
    }

    /// For a copy that was stored without its headers. It is served all the same if the source can't tell.
    async fn learn_headers(&mut self) -> Result<(), FetchError> {
        self.wants_headers = false;
        if let Some(now) = self.server.try_to_confirm(&self.key, self.freshness).await {
            self.known = Some(now?);
        }
        Ok(())
    }

    fn reader(&self, Known { object, .. }: &Known) -> Reader {
        let wanted = self.read.wanted(&Arc::clone(object).into());
        Reader::new(&self.server.fills, self.key.clone(), Arc::clone(object), wanted, self.mode)
    }

    fn holds_a_part(&self) -> bool {
        self.known.as_ref().is_some_and(|Known { object, .. }| {
            let start = self.read.wanted(&Arc::clone(object).into()).start;
            self.server.fills.disk.stripe(self.key.as_str(), object, start).is_some()
        })
    }

    fn finish(self, Known { object, confirmed, .. }: Known, (first, reader): Opened) -> Answer {
        let Self { server, read, key, freshness, is_miss, .. } = self;
        let answer = Answer::new(read, Arc::clone(&object).into(), server.body(first, reader));
        if is_miss {
            server.misses.inc();
        }
        // A gateway sees all the ranges of an object, and so reads ahead by itself.
        if let Some(version) =
            object.version.as_ref().filter(|_| read.by.is_none() && self.mode == Mode::Caching)
        {
            let ahead = server.runs.follow(key.as_str(), &answer.part, object.size_bytes);
            server.fills.prefetch(&key, version, ahead);
        }
        let mark =
            Mark { age: confirmed.map(|sent| freshness.age_of(sent)), source: server.source_tag };
        Answer { mark: Some(mark), is_miss, ..answer }
    }
}
