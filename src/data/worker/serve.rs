//! Answers reads: finds out what a path stands for, and then reads that.

use std::{io, sync::Arc, time::Duration};

use axum::{
    Router,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use prometheus_client::metrics::counter::Counter;
use tokio::time::timeout;

use super::{
    changes::Changes,
    datasets::Datasets,
    disk::{Copy, Extent, Kind},
    fetch_error::FetchError,
    fill::{Feed, Fills, Mode, Reader},
    key_read::KeyRead,
    load::Load,
    verifier::Verifier,
};
use crate::{
    api::{RouteDataset, content::Sameness, stripe::first_stripe_of},
    data::{
        content::{Freshness, Known},
        reads::{self, About, Answer, By, Declined, Pieces, Read, ReadMetrics, Runs, SourceTag},
    },
    net::{listener::App, range::ByteRange},
    source::{Error, Key, Object, is_folder},
};

/// How long a read that could do without a confirmation waits for one.
const OPTIONAL_WAIT: Duration = Duration::from_secs(5);

/// What a worker needs to answer reads.
pub struct Server {
    pub fills: Arc<Fills>,
    pub datasets: Arc<Datasets>,
    pub changes: Arc<Changes>,
    pub verifier: Verifier,
    pub source_tag: SourceTag,
    pub load: Arc<Load>,
    pub runs: Runs,
    pub reads: ReadMetrics,
    pub misses: Counter,
    pub confirmed_reads: Counter,
}

/// Serves reads, and everything else with `others`.
pub fn app(server: Arc<Server>, others: Router) -> impl App {
    let identity = server.fills.disk.identity().to_owned();
    let read = move |read: Read| {
        let server = Arc::clone(&server);
        async move { server.reads.observe(server.respond(read)).await }
    };
    reads::only_for(identity, reads::app(read, others))
}

impl Server {
    async fn respond(&self, read: Read) -> Response {
        if read.by == Some(By::Prefetch) {
            self.prefetch(&read);
            return StatusCode::ACCEPTED.into_response();
        }
        match self.answer(&read).await {
            Ok(answer) => answer.into_response(&read),
            Err(declined) => declined.into_response(),
        }
    }

    pub async fn answer(&self, read: &Read) -> Result<Answer, Declined> {
        let datasets = Arc::clone(&self.datasets.current());
        let dataset = RouteDataset::of(&datasets, &read.path);
        let whole = || self.fills.disk.whole(&read.path);
        let by = read.by.unwrap_or_else(|| {
            // A folder is always an imported chunk. Without settings, a spare is not to be trusted.
            let is_chunk = |copy: Arc<Copy>| {
                is_folder(&copy.name.id)
                    || (dataset.is_none() && copy.record().kind == Kind::Planned)
            };
            match dataset.is_some_and(|it| !it.on_demand) || whole().is_some_and(is_chunk) {
                true => By::Chunk,
                false => By::Key { max_age: None, with_headers: false },
            }
        });
        if by == By::Chunk {
            return self.by_chunk(read, whole().ok_or(Declined::NotHeld)?, dataset).await;
        }
        KeyRead::new(self, read, by, dataset)?.answer().await
    }

    /// Like a confirmation, for a read that goes on without. `None` if the source has no answer soon.
    pub async fn try_to_confirm(
        &self,
        key: &Key,
        freshness: Freshness,
    ) -> Option<Result<Known, Error>> {
        let resolver = &self.fills.resolver;
        let confirmation = resolver.confirm(key, freshness);
        // It goes on, and so finds out when the source is well again.
        if resolver.source().trouble().is_some() {
            return None;
        }
        self.confirmed_reads.inc();
        let outcome = timeout(OPTIONAL_WAIT, confirmation).await;
        let outcome =
            outcome.inspect_err(|_| resolver.source().note_silence(OPTIONAL_WAIT)).ok()?;
        Some(outcome).filter(|outcome| outcome.as_ref().err().is_none_or(Error::is_absence))
    }

    /// The body of a response whose `first` piece has been read. It counts as load until it is dropped.
    pub fn body(&self, first: Option<Bytes>, reader: Reader) -> Pieces {
        if reader.is_finished() {
            return Pieces::Whole(first.unwrap_or_default());
        }
        let in_progress = self.load.begin_read();
        let rest = reader.into_stream().map_err(io::Error::other);
        let pieces = stream::iter(first.map(Ok)).chain(rest);
        Pieces::Stream(pieces.inspect(move |_| _ = &in_progress).boxed())
    }

    pub fn decline(&self, read: &Read, error: FetchError) -> Declined {
        match error {
            FetchError::NotHeld => Declined::NotHeld,
            FetchError::Source(error) if error.is_absence() => {
                Declined::Absent(Some(self.source_tag))
            }
            FetchError::Source(Error::Changed(_)) if read.version.is_some() => {
                Declined::OtherVersion
            }
            FetchError::Source(Error::Refused(refusal)) => {
                Declined::SourceRefused(refusal.to_string())
            }
            FetchError::Source(error) => {
                tracing::warn!(chunk = read.path, "cannot read the source: {error}");
                Declined::BadGateway(error.to_string())
            }
            error => Declined::Status(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    }

    pub fn prefetch(&self, read: &Read) {
        if let (Ok(key), Some(version), Some(range @ ByteRange::Span { .. })) =
            (Key::parse(&read.path), &read.version, read.range)
            && self.datasets.is_on_demand(&read.path)
        {
            let part = range.within(1 << 62).part;
            self.fills.prefetch(&key, version, first_stripe_of(&part));
        }
    }

    async fn by_chunk(
        &self,
        read: &Read,
        copy: Arc<Copy>,
        dataset: Option<&RouteDataset>,
    ) -> Result<Answer, Declined> {
        let record = Arc::clone(&copy.record());
        if is_folder(&read.path) && read.path == *record.name.id {
            let listing =
                reads::listing(record.files.iter().map(|it| (&*it.name, it.object.size_bytes)));
            let (size_bytes, version) = (listing.len() as u64, record.version.clone());
            let object = Arc::new(Object { size_bytes, version, ..Object::default() });
            let answer = Answer::new(read, About::with_digest(object, record.digest), Pieces::NONE);
            let body =
                Pieces::Whole(listing.slice(answer.part.start as usize..answer.part.end as usize));
            return Ok(Answer { body, ..answer });
        }
        let position = record.position_of(&read.path).ok_or(Declined::NotHeld)?;
        let key = Key::parse(&read.path).or(Err(Declined::NotHeld))?;
        if let Some(max_age) = dataset.and_then(|dataset| dataset.max_age_by_chunk(&read.path)) {
            Box::pin(self.revalidate(&key, &copy, position, max_age)).await?;
        }
        let stored = Arc::clone(&record.files[position].object);
        let of_chunk = record.version.as_ref().filter(|_| read.path == *record.name.id);
        let is_asked_for = stored.version.is_some() && stored.version == read.version;
        let version = of_chunk.filter(|_| !is_asked_for).or(stored.shared_version());
        let shown = match version == stored.version.as_ref() {
            true => Arc::clone(&stored),
            false => Arc::new(Object { version: version.cloned(), ..Object::clone(&stored) }),
        };
        let about = About::with_digest(shown, record.digest);
        let wanted = read.wanted(&about);
        let feed = Feed::held(wanted.start, Extent { copy, position, end: wanted.end });
        let mut reader =
            Reader::new(&self.fills, key, stored, wanted, Mode::HeldOnly).with_feeds(vec![feed]);
        // The first piece is read before the status is chosen, so that most damage is a clean 404.
        let _in_progress = self.load.begin_read();
        let first = reader.next().await.map_err(|error| self.decline(read, error))?;
        Ok(Answer::new(read, about, self.body(first, reader)))
    }

    /// Discards a chunk's copy if the source has other content now, or none.
    async fn revalidate(
        &self,
        key: &Key,
        copy: &Arc<Copy>,
        position: usize,
        max_age: Duration,
    ) -> Result<(), Declined> {
        let (freshness, cached) =
            (Freshness::new(Some(max_age)), self.fills.resolver.cache().get(key.as_str()));
        let now = match cached.filter(|known| freshness.accepts(known.confirmed)) {
            Some(known) => Some(Ok(known)),
            None => self.try_to_confirm(key, freshness).await,
        };
        let sameness = match now {
            Some(Ok(now)) => {
                self.verifier.compare(key, Arc::clone(copy), position, &now.object).await
            }
            Some(Err(_)) => Sameness::Different,
            None => Sameness::Unknown,
        };
        if sameness != Sameness::Different {
            return Ok(());
        }
        self.fills.disk.discard(Arc::clone(copy), "the source has changed").await;
        Err(Declined::NotHeld)
    }
}
