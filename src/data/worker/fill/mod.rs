//! Brings an object's bytes to whoever wants them, and downloads each of them once.
//!
//! A *fill* is a download that is being written to a spare stripe or to a planned copy's draft. Its
//! readers follow it through that file, so it goes at its own pace. A download that can't be kept is
//! passed straight to the one reader that asked for it.

mod feed;
mod reader;
mod sink;
mod table;

use std::{ops::Range, sync::Arc};

use futures::TryStreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::debug;

use self::table::{Table, Ticket};
pub use self::{
    feed::Feed,
    reader::{Mode, Reader},
    sink::{Incoming, Sink},
    table::{Gap, Waiter},
};
use super::{
    disk::{BLOCK_BYTES, BlockFile, Disk, OpenStripe},
    eviction::FETCH_UNIT,
    fetch_error::FetchError,
    meter::Meter,
};
use crate::{
    api::{
        content::Version,
        stripe::{STRIPE_BYTES, first_stripe_of, stripes_of},
    },
    data::content::{Freshness, Known, Resolver},
    net::range::ByteRange,
    source::{Download, Error, Get, Key, Object},
};

/// Of spares. A further download is not kept, and nothing further is read ahead.
const FILLS_AT_ONCE: usize = 256;

/// Its clones share their downloads.
#[derive(Clone)]
pub struct Fills {
    pub disk: Arc<Disk>,
    pub resolver: Resolver,
    pub meter: Meter,
    table: Table,
    turns: Arc<Semaphore>,
}

/// Where the start of some range of an object can be had.
pub enum Found {
    Feed(Feed),
    Gap(Gap),
}

impl Fills {
    pub fn new(disk: Arc<Disk>, resolver: Resolver, meter: Meter) -> Self {
        let turns = Arc::new(Semaphore::new(FILLS_AT_ONCE));
        Self { disk, resolver, meter, table: Table::default(), turns }
    }

    /// One that shares these downloads, and gives the source so many attempts for its own.
    #[must_use]
    pub fn with_attempts(&self, attempts: u32) -> Self {
        Self { resolver: self.resolver.clone().with_attempts(attempts), ..self.clone() }
    }

    /// Looks on the disk, and then among the downloads. `wanted` must not be empty.
    pub fn find(&self, key: &Key, object: &Arc<Object>, wanted: Range<u64>, mode: Mode) -> Found {
        let on_disk =
            || Some(Feed::held(wanted.start, self.disk.extent(key.as_str(), object, &wanted)?));
        if let Some(feed) = on_disk() {
            return Found::Feed(feed);
        }
        // A fill leaves the table only once the disk has its blocks, so one of the two shows them now.
        let downloads = self.table.lock(key);
        if let Some(feed) = on_disk().or_else(|| downloads.follow(object, wanted.start, mode)) {
            return Found::Feed(feed);
        }
        let is_kept = mode == Mode::Caching && object.version.is_some();
        let most = if is_kept { first_stripe_of(&rounded(&wanted)).end } else { wanted.end };
        let most =
            most.min(object.size_bytes).min(downloads.next_start(object, wanted.start, mode));
        let end = self.disk.end_of_hole(key.as_str(), object, wanted.start..most);
        let mut start = wanted.start;
        if is_kept {
            let before = rounded(&wanted).start..wanted.start;
            let is_near_held = self.disk.extent(key.as_str(), object, &before).is_some();
            start = if is_near_held { start - start % BLOCK_BYTES } else { before.start };
        }
        Found::Gap(downloads.open(wanted.start, (start..end).into(), mode))
    }

    /// Like [`find`](Self::find), for an object of which nothing is known yet. The range is asked for
    /// as it is.
    pub fn find_unknown(&self, key: &Key, range: ByteRange) -> Gap {
        let position = if let ByteRange::Span { first, .. } = range { first } else { u64::MAX };
        self.table.lock(key).open(position, range, Mode::Caching)
    }

    /// Downloads the range of `ticket`. Returns what the source has, and the feeds that bring the bytes.
    pub async fn start(
        &self,
        ticket: Ticket,
        get: Get,
        mode: Mode,
    ) -> Result<(Known, Vec<Feed>), Error> {
        let key = ticket.key();
        let get = Get { range: ticket.range(), ..get };
        let (known, download) = self.resolver.download(key, &get).await.inspect_err(|error| {
            ticket.fail(error);
            if matches!(error, Error::Changed(_)) {
                // The next read is to know what the source has instead.
                drop(self.resolver.confirm(key, Freshness::now()));
            }
        })?;
        let Download { part, body, .. } = download;
        let kept = match mode {
            Mode::Caching => self.open_stripes(&ticket, &known.object, part.clone()).await,
            _ => None,
        };
        let Some((stripes, turn)) = kept else {
            let is_awaited = mode != Mode::Planning;
            return Ok((
                known,
                vec![Feed::passing(part, self.meter.pass(body, move || is_awaited))],
            ));
        };
        let sinks = stripes.into_iter().map(|(part, stripe)| {
            let (file, copy) = (Arc::clone(&stripe.file), Some(Arc::clone(&stripe.copy)));
            (self.table.write(key, Arc::clone(&known.object), part, file, copy), stripe)
        });
        let sinks: Vec<_> = sinks.collect();
        let feeds = sinks.iter().map(|(sink, _)| sink.follow()).collect();
        let readers: Vec<_> = sinks.iter().map(|(sink, _)| sink.readers()).collect();
        let body = self.meter.pass(body, move || readers.iter().any(|count| count() > 0));
        tokio::spawn(self.clone().write(Incoming::new(part.start, body.err_into()), sinks, turn));
        Ok((known, feeds))
    }

    /// Lets readers follow `part` of a planned copy's file while it is written, and until the sink is
    /// dropped.
    pub fn plan(
        &self,
        key: &Key,
        object: Arc<Object>,
        part: Range<u64>,
        file: Arc<BlockFile>,
    ) -> Sink {
        self.table.write(key, object, part, file, None)
    }

    /// Caches what it can of `wanted` in the background, for a read that is expected.
    pub fn prefetch(&self, key: &Key, version: &Version, wanted: Range<u64>) {
        for part in stripes_of(wanted).take(FILLS_AT_ONCE) {
            let object = self.disk.object(key.as_str(), Some(version));
            let mut rest =
                part.start..part.end.min(object.as_ref().map_or(u64::MAX, |it| it.size_bytes));
            let gap = loop {
                match &object {
                    _ if rest.is_empty() || self.turns.available_permits() == 0 => break None,
                    None => break Some(self.find_unknown(key, rounded(&rest).into())),
                    Some(object) => match self.find(key, object, rest.clone(), Mode::Caching) {
                        Found::Feed(feed) => rest.start = feed.end(),
                        Found::Gap(gap) => break Some(gap),
                    },
                }
            };
            let Some(Gap::Missing(ticket)) = gap else { continue };
            let (fills, get) =
                (self.clone(), Get { version: Some(version.clone()), ..Get::default() });
            tokio::spawn(async move {
                if fills.disk.can_keep(rest.end - rest.start).await
                    && let Ok((_, feeds)) = fills.start(ticket, get, Mode::Caching).await
                {
                    feeds.iter().for_each(Feed::lease);
                }
            });
        }
    }

    /// Forgets all about the keys that match, and keeps their downloads from becoming spares. The
    /// readers that those have are served to the end.
    pub fn purge_matching(&self, is_purged: impl Fn(&str) -> bool) {
        self.resolver.cache().forget_matching(&is_purged);
        self.table.purge(is_purged);
    }

    pub fn purge(&self, key: &str) {
        self.resolver.cache().forget(key);
        self.table.purge(|other| other == key);
    }

    /// `None` unless all the whole blocks of `part` can be kept.
    async fn open_stripes(
        &self,
        ticket: &Ticket,
        object: &Arc<Object>,
        part: Range<u64>,
    ) -> Option<(Vec<(Range<u64>, OpenStripe)>, OwnedSemaphorePermit)> {
        let key = ticket.key().as_str();
        // A late answer must not take the place of a newer version's stripes.
        let is_latest =
            self.resolver.cache().get(key).is_none_or(|latest| latest.object.is(object));
        let blocks = part.start.next_multiple_of(BLOCK_BYTES)..part.end;
        if object.version.is_none() || !is_latest || blocks.is_empty() {
            return None;
        }
        let (turn, mut stripes) = (Arc::clone(&self.turns).try_acquire_owned().ok()?, Vec::new());
        for part in stripes_of(blocks) {
            let stripe =
                self.disk.open_stripe(key, Arc::clone(object), part.clone(), ticket.purged());
            stripes
                .push((part, stripe.await.inspect_err(|why| debug!(key, "not kept: {why}")).ok()?));
        }
        Some((stripes, turn))
    }

    async fn write(
        self,
        mut body: Incoming,
        sinks: Vec<(Sink, OpenStripe)>,
        _turn: OwnedSemaphorePermit,
    ) {
        let mut outcome: Result<(), FetchError> = Ok(());
        for (sink, stripe) in sinks {
            if outcome.is_ok() {
                outcome = sink.write(&mut body).await;
            }
            self.disk.close_stripe(stripe, sink.written());
        }
        body.finish();
        outcome.unwrap_or_else(|error| debug!("a download was not kept whole: {error}"));
    }
}

/// What to ask for first, of an object whose size isn't known. `None` if that size is needed.
pub fn first_range(wanted: Option<ByteRange>) -> Option<ByteRange> {
    match wanted.unwrap_or(ByteRange::Span { first: 0, last: u64::MAX }) {
        ByteRange::Span { first, .. } if first >= 1 << 62 => None,
        ByteRange::Span { first, last } => {
            Some(first_stripe_of(&rounded(&(first..last.saturating_add(1)))).into())
        }
        // Its first block may be incomplete, and so of no use.
        ByteRange::Tail(length @ 1..=STRIPE_BYTES) => {
            Some(ByteRange::Tail((length + BLOCK_BYTES).next_multiple_of(FETCH_UNIT)))
        }
        ByteRange::Tail(_) => None,
    }
}

fn rounded(part: &Range<u64>) -> Range<u64> {
    let end = part.end.checked_next_multiple_of(FETCH_UNIT).unwrap_or(u64::MAX);
    part.start - part.start % FETCH_UNIT..end
}
