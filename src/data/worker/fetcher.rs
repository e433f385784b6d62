//! Makes one planned copy: from the disk, from a peer or from the source.

use std::{collections::VecDeque, ops::Range, pin::pin, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::{
    disk::{BlockFile, Draft, Name, NamedObject, blocking},
    fetch_error::{FetchError, check_size},
    fill::{Feed, Fills, Gap, Incoming, Mode, Reader, Sink},
    meter::Meter,
    peer::Peers,
};
use crate::{
    api::{
        Chunk, Endpoint,
        content::{Content, Version},
        stripe::STRIPE_BYTES,
    },
    client::Fetch,
    data::content::Freshness,
    net::range::ByteRange,
    source::{Digester, Entry, Error, Get, Key, Object, folder_version, is_folder},
};

/// How often a fetch that waits for room looks whether the downloads that hold it are moving.
const LOOK_AHEAD_EVERY: Duration = Duration::from_millis(250);
/// A file of at least this size comes in parts, over several connections.
const SPLIT_BYTES: u64 = 4 * STRIPE_BYTES;
const PARTS_AT_ONCE: usize = 8;
/// Readers can follow the latest so many parts of a draft.
const PARTS_SHOWN: usize = 64;

pub struct Fetcher {
    pub fills: Arc<Fills>,
    pub peers: Option<Peers>,
    /// It shares the bandwidth with the meter of `fills`.
    pub peer_meter: Meter,
}

/// A draft, file by file.
struct Writer<'a> {
    fetch: &'a Fetch,
    draft: Draft,
    digester: Digester,
    /// Until the copy is published, readers find its bytes through these.
    shown: VecDeque<Sink>,
}

impl Fetcher {
    /// Publishes the chunk whole and checked, or leaves nothing behind, also when it is cancelled.
    /// Returns what the copy turned out to be.
    pub async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, FetchError> {
        let wanted = Content::of(fetch.chunk()).map_err(|bad| Error::Outside(bad.to_string()))?;
        if let Some(content) = self.reuse_copy(fetch.chunk(), &wanted).await? {
            return Ok(content);
        }
        let near = if self.holds_all_of(fetch.chunk()) {
            None
        } else {
            self.try_peers(fetch, true).await?
        };
        let Writer { draft, shown: _shown, .. } = match near {
            Some(writer) => writer,
            None => match self.try_source(fetch).await {
                Err(error) if !error.is_the_disks() => {
                    self.try_peers(fetch, false).await?.ok_or(error)?
                }
                writer => writer?,
            },
        };
        let content = draft.record.to_chunk();
        self.fills.disk.publish(draft).await?;
        Ok(content)
    }

    /// The size and the version that the source has now.
    pub async fn measure(&self, id: &str) -> Result<Chunk, FetchError> {
        let name = Name::parse(id);
        let now =
            self.fills.resolver.confirm(&Key::parse(&name.id)?, Freshness::now()).await?.object;
        let span = name.span(now.size_bytes);
        if span.is_empty() && name.stripe.is_some() {
            return Err(Error::NotFound(id.to_owned()).into());
        }
        Ok(Content { size: span.end - span.start, ..now.shared_content() }.to_chunk(""))
    }

    /// Makes the complete copy that is on the disk a planned one if it is `chunk`, and deletes it if not.
    async fn reuse_copy(
        &self,
        chunk: &Chunk,
        wanted: &Content<'_>,
    ) -> Result<Option<Chunk>, FetchError> {
        let (disk, name) = (&self.fills.disk, Name::parse(&chunk.id));
        let Some(copy) = disk.get(&name).filter(|copy| copy.record().digest.is_some()) else {
            return Ok(None);
        };
        let record = Arc::clone(&copy.record());
        let by_file =
            Content { version: record.files[0].object.version.as_deref(), ..record.content() };
        if !(wanted.is_met_by(&record.content())
            || !is_folder(&chunk.id) && wanted.is_met_by(&by_file))
        {
            self.fills.resolver.cache().forget(&name.id);
            disk.remove(name).await?;
            return Ok(None);
        }
        let is_adopted = disk.adopt(Arc::clone(&copy), Version::new(&chunk.version)).await?;
        Ok(is_adopted.then(|| copy.record().to_chunk()))
    }

    fn holds_all_of(&self, chunk: &Chunk) -> bool {
        let (name, version) = (Name::parse(&chunk.id), Version::new(&chunk.version));
        let object = version.and_then(|version| self.fills.disk.object(&name.id, Some(&version)));
        object.zip(Key::parse(&name.id).ok()).is_some_and(|(object, key)| {
            let span = name.span(object.size_bytes);
            Reader::new(&self.fills, key, object, span, Mode::HeldOnly).first_gap().is_none()
        })
    }

    /// `None` if none of the peers that are `near`, or that aren't, gives the chunk.
    async fn try_peers<'a>(
        &self,
        fetch: &'a Fetch,
        near: bool,
    ) -> Result<Option<Writer<'a>>, FetchError> {
        let Some(peers) = &self.peers else { return Ok(None) };
        for peer in fetch.peers().iter().filter(|peer| peers.is_near(peer) == near) {
            match self.copy_from(peers, peer, fetch).await {
                Err(error) if !error.is_the_disks() => {
                    debug!(chunk = fetch.chunk().id, peer = peer.worker_id, "{error}");
                }
                writer => return writer.map(Some),
            }
        }
        Ok(None)
    }

    async fn copy_from<'a>(
        &self,
        peers: &Peers,
        peer: &Endpoint,
        fetch: &'a Fetch,
    ) -> Result<Writer<'a>, FetchError> {
        let chunk = fetch.chunk();
        let described = peers.describe(peer, chunk).await?;
        let mut writer = self.begin(fetch).await?;
        for (position, file) in described.files.iter().enumerate() {
            let file = file.clone().into_object(described.stripe);
            let name = &writer.draft.record.name;
            let (key, span) = (
                Key::parse(&format!("{}{}", name.id, file.name))?,
                name.span(file.object.size_bytes),
            );
            let body = self.peer_meter.pass(peers.read(peer, chunk, position).await?, || false);
            let target;
            (writer, target) = writer.next_file(span.clone()).await?;
            let sink =
                self.fills.plan(&key, Arc::clone(&file.object), span.clone(), Arc::clone(&target));
            let sink =
                write(sink, Incoming::new(span.start, noting_progress(body.err_into(), fetch)))
                    .await?;
            writer.add_part(sink, &target, span).await?;
            writer.end_file(file);
        }
        writer.check_digest(&described.sha256)?;
        writer.check_digest(&chunk.sha256)?;
        writer.draft.record.version =
            Version::new(&chunk.version).or(Version::new(&described.version));
        Ok(writer)
    }

    async fn try_source<'a>(&self, fetch: &'a Fetch) -> Result<Writer<'a>, FetchError> {
        let chunk = fetch.chunk();
        let has_digest = !chunk.sha256.is_empty();
        let mut writer = match self.download(fetch, &chunk.version).await {
            // The same bytes may have been uploaded again.
            Err(FetchError::Source(Error::Changed(_)))
                if has_digest && !chunk.version.is_empty() =>
            {
                self.download(fetch, "").await?
            }
            writer => writer?,
        };
        writer.check_digest(&chunk.sha256)?;
        if let Some(version) = Version::new(&chunk.version).filter(|_| has_digest) {
            writer.draft.record.version = Some(version);
        }
        Ok(writer)
    }

    /// Downloads every file of the chunk. Unless `version` is empty, a bucket must have that one.
    async fn download<'a>(
        &self,
        fetch: &'a Fetch,
        version: &str,
    ) -> Result<Writer<'a>, FetchError> {
        let name = Name::parse(&fetch.chunk().id);
        let chunk =
            Chunk { id: name.id.to_string(), version: version.to_owned(), ..fetch.chunk().clone() };
        let files = self.fills.resolver.source().parts_of(&chunk).await?;
        check_size(
            chunk.size_bytes(),
            files.iter().map(|it| it.size_bytes).fold(0, u64::saturating_add),
        )?;
        let (mut writer, in_folder) = (self.begin(fetch).await?, is_folder(&chunk.id));
        for file in &files {
            writer = match self.download_file(writer, file).await {
                Err(FetchError::Source(Error::NotFound(key))) if in_folder => {
                    Err(Error::Changed(key).into())
                }
                writer => writer,
            }?;
        }
        let record = &mut writer.draft.record;
        record.version = if in_folder {
            folder_version(&files)
        } else {
            record.files[0].object.shared_version().cloned()
        };
        Ok(writer)
    }

    /// Reads the file as any reader does, so that what is on the disk or on its way is not downloaded.
    async fn download_file<'a>(
        &self,
        writer: Writer<'a>,
        file: &Entry,
    ) -> Result<Writer<'a>, FetchError> {
        let (name, fetch) = (writer.draft.record.name.clone(), writer.fetch);
        let start = name.span(1 << 62).start;
        let span = start..start.saturating_add(file.size_bytes);
        let (mut writer, target) = writer.next_file(span.clone()).await?;
        let mut part_bytes = if file.size_bytes >= SPLIT_BYTES { STRIPE_BYTES } else { u64::MAX };
        let first = |part_bytes: u64| start..span.end.min(start.saturating_add(part_bytes));
        let whole_bytes = name.stripe.is_none().then_some(file.size_bytes);
        let (mut object, mut feeds) = self.open(file, first(part_bytes), whole_bytes).await?;
        // Only a version keeps parts together.
        if object.version.is_none() && first(part_bytes) != span {
            part_bytes = u64::MAX;
            (object, feeds) = self.open(file, span.clone(), whole_bytes).await?;
        }
        fetch.note_progress();
        let found = name.span(object.size_bytes);
        check_size(file.size_bytes, found.end - found.start)?;

        let starts = span.clone().step_by(part_bytes.try_into().unwrap_or(usize::MAX));
        let parts = starts.map(|start| start..span.end.min(start.saturating_add(part_bytes)));
        let written = stream::iter(parts).map(|part| {
            let (key, object) = (&file.key, Arc::clone(&object));
            let sink = self.fills.plan(key, Arc::clone(&object), part.clone(), Arc::clone(&target));
            let reader =
                Reader::new(&self.fills, key.clone(), object, part.clone(), Mode::Planning);
            let body =
                noting_progress(reader.with_feeds(std::mem::take(&mut feeds)).into_stream(), fetch);
            let task =
                AbortOnDropHandle::new(tokio::spawn(write(sink, Incoming::new(part.start, body))));
            async { Ok::<_, FetchError>((task.await.map_err(Error::from)??, part)) }
        });
        let mut written = written.buffered(PARTS_AT_ONCE).boxed();
        while let Some((sink, part)) = written.try_next().await? {
            writer.add_part(sink, &target, part).await?;
        }
        drop(written);
        writer.end_file(NamedObject { name: file.name_in(&name.id).to_owned(), object });
        Ok(writer)
    }

    /// Finds out which object the file is, by asking for `part` of it unless the disk has some already.
    async fn open(
        &self,
        file: &Entry,
        part: Range<u64>,
        whole_bytes: Option<u64>,
    ) -> Result<(Arc<Object>, Vec<Feed>), FetchError> {
        let (Fills { disk, resolver, .. }, key) = (&*self.fills, &file.key);
        let mut waits = 0;
        let ticket = loop {
            let held = match &file.version {
                Some(version) => disk.object(key.as_str(), Some(version)),
                None if disk.any_stripe(key.as_str()).is_none() => None,
                None => Some(resolver.confirm(key, Freshness::now()).await?.object),
            };
            if let Some(object) = held.filter(|object| object.version.is_some()) {
                return Ok((object, Vec::new()));
            }
            let range = ByteRange::Span { first: part.start, last: part.end.max(1) - 1 };
            match self
                .fills
                .find_unknown(key, range)
                .after(&mut waits)
                .for_size(whole_bytes.unwrap_or(u64::MAX))
            {
                Gap::Opening(waiter) => drop(waiter.answered().await),
                Gap::Missing(ticket) => break ticket,
            }
        };
        let get = Get { version: file.version.clone(), ..Get::default() };
        match self.fills.start(ticket, get, Mode::Planning).await {
            Err(Error::NoBytes(_)) => Err(Error::Changed(key.clone().into()).into()),
            started => Ok(started.map(|(known, feeds)| (known.object, feeds))?),
        }
    }

    /// While it waits for room, the progress of other downloads counts as that of `fetch`.
    async fn begin<'a>(&self, fetch: &'a Fetch) -> Result<Writer<'a>, FetchError> {
        let (Fills { disk, meter, .. }, chunk) = (&*self.fills, fetch.chunk());
        let mut draft = pin!(disk.draft(Name::parse(&chunk.id), chunk.size_bytes()));
        let draft = loop {
            let before = meter.downloaded_bytes();
            match timeout(LOOK_AHEAD_EVERY, &mut draft).await {
                Ok(draft) => break draft?,
                Err(_) if meter.downloaded_bytes() > before => fetch.note_progress(),
                Err(_) => {}
            }
        };
        Ok(Writer { fetch, draft, digester: Digester::default(), shown: VecDeque::new() })
    }
}

impl Writer<'_> {
    async fn next_file(self, span: Range<u64>) -> Result<(Self, Arc<BlockFile>), FetchError> {
        let mut draft = self.draft;
        let (file, draft) = blocking(move || Ok((draft.next_file(span)?, draft))).await?;
        Ok((Self { draft, ..self }, file))
    }

    /// Takes the next part that has been written. Parts arrive side by side, so the digest is of
    /// what is read back.
    async fn add_part(
        &mut self,
        sink: Sink,
        file: &Arc<BlockFile>,
        mut part: Range<u64>,
    ) -> Result<(), FetchError> {
        if self.shown.len() == PARTS_SHOWN {
            self.shown.pop_front();
        }
        self.shown.push_back(sink);
        while !part.is_empty() {
            let piece = file.read(part.clone()).await?;
            self.digester.update(&piece);
            part.start += piece.len() as u64;
            self.fetch.note_progress();
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn end_file(&mut self, file: NamedObject) {
        self.digester.end_file(&file.name);
        let record = &mut self.draft.record;
        record.digest = hex::FromHex::from_hex(self.digester.of_chunk(&record.name.id)).ok();
        record.files.push(file);
    }

    /// Any digest will do if `expected` is empty.
    fn check_digest(&self, expected: &str) -> Result<(), FetchError> {
        let found = self.draft.record.to_chunk().sha256;
        if expected.is_empty() || expected.eq_ignore_ascii_case(&found) {
            return Ok(());
        }
        Err(FetchError::Digest { expected: expected.to_owned(), found })
    }
}

async fn write(sink: Sink, mut incoming: Incoming) -> Result<Sink, FetchError> {
    sink.write(&mut incoming).await?;
    incoming.finish();
    Ok(sink)
}

fn noting_progress<S: futures::Stream>(
    pieces: S,
    fetch: &Fetch,
) -> impl futures::Stream<Item = S::Item> + use<S> {
    let fetch = fetch.clone();
    pieces.inspect(move |_| fetch.note_progress())
}
