//! Copies one chunk to the disk, from a peer or from the source.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time::timeout;
use tracing::debug;

use super::{
    disk::{Disk, Draft},
    fetch_error::{FetchError, check_size},
    flights::{Flight, Flights},
    meter::Meter,
    parts::Downloads,
    peer::Peers,
    writer::write_file,
};
use crate::{
    api::{Chunk, Endpoint},
    client::Fetch,
    source::{
        Download, Entry, Key, Source, folder_version, is_folder, {self},
    },
};

/// How often a fetch that waits for room looks whether the downloads that hold it are moving.
const LOOK_AHEAD_EVERY: Duration = Duration::from_millis(250);

pub struct Fetcher {
    pub source: Source,
    pub disk: Arc<Disk>,
    pub flights: Flights,
    pub meter: Meter,
    pub downloads: Downloads,
    pub peers: Option<Peers>,
    /// It shares the bandwidth with `meter`.
    pub peer_meter: Meter,
}

impl Fetcher {
    /// Publishes the chunk whole and checked, or leaves nothing behind, also when it is cancelled.
    /// Returns what the copy turned out to be.
    pub async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, FetchError> {
        let chunk = fetch.chunk();
        let flight = self.flights.begin_in_turn(&chunk.id, || fetch.note_progress()).await;
        if let Some(content) = self.reuse_copy(chunk).await? {
            return Ok(content);
        }
        if !chunk.sha256.is_empty() || is_folder(&chunk.id) {
            flight.hide();
        }
        let draft = match self.try_peers(fetch, true, &flight).await? {
            Some(draft) => draft,
            None => match self.try_source(fetch, &flight).await {
                Err(error) if !error.is_the_disks() => {
                    self.try_peers(fetch, false, &flight).await?.ok_or(error)?
                }
                draft => draft?,
            },
        };
        let content = draft.to_chunk();
        self.disk.publish(draft, flight.purged()).await?;
        Ok(content)
    }

    /// The size and version that the source has now. A spare that is out of date goes.
    pub async fn measure(&self, id: &str) -> Result<Chunk, FetchError> {
        let found = self.source.stat(&Key::parse(id)?).await;
        let outdated = self.disk.any_of(id).is_some_and(|copy| match &found {
            Ok(meta) => copy.is_outdated_by(meta),
            Err(error) => matches!(error, source::Error::NotFound(_)),
        });
        if outdated {
            self.disk.remove_spares(vec![id.to_owned()]).await?;
        }
        let meta = found?;
        Ok(Chunk { size_bytes: Some(meta.size_bytes), version: meta.version, ..Chunk::default() })
    }

    /// Makes the copy that is on the disk a planned one if it is `chunk`, and deletes it if not.
    async fn reuse_copy(&self, chunk: &Chunk) -> Result<Option<Chunk>, FetchError> {
        let Some(copy) = self.disk.get(&chunk.id) else { return Ok(None) };
        if !copy.is(chunk) {
            self.disk.remove(&chunk.id).await?;
            return Ok(None);
        }
        Ok(self.disk.adopt(copy, chunk.version.clone()).await?.map(|copy| copy.to_chunk()))
    }

    /// `None` if none of the peers that are `near`, or that aren't, gives the chunk.
    async fn try_peers(
        &self,
        fetch: &Fetch,
        near: bool,
        flight: &Flight,
    ) -> Result<Option<Draft>, FetchError> {
        let Some(peers) = &self.peers else { return Ok(None) };
        for peer in fetch.peers().iter().filter(|peer| peers.is_near(peer) == near) {
            flight.hide();
            match self.copy_from(peers, peer, fetch, flight).await {
                Err(error) if !error.is_the_disks() => {
                    debug!(chunk = fetch.chunk().id, peer = peer.worker_id, "{error}");
                }
                draft => return draft.map(Some),
            }
        }
        Ok(None)
    }

    async fn copy_from(
        &self,
        peers: &Peers,
        peer: &Endpoint,
        fetch: &Fetch,
        flight: &Flight,
    ) -> Result<Draft, FetchError> {
        let chunk = fetch.chunk();
        let described = peers.describe(peer, chunk).await?;
        let draft = self.disk.draft_planned(&chunk.id, chunk.size_bytes());
        let mut draft = self.behind_other_downloads(fetch, draft).await?;
        for file in described.files.iter().enumerate() {
            let download = peers.read(peer, &chunk.id, file).await?;
            let download = Download {
                body: self.peer_meter.for_flight(flight).pass(download.body),
                ..download
            };
            draft =
                write_file(download, &file.1.name, draft, flight, || fetch.note_progress()).await?;
        }
        check_digest(&described.sha256, draft.sha256())?;
        draft.set_version(if chunk.version.is_empty() {
            described.version
        } else {
            chunk.version.clone()
        });
        Ok(draft)
    }

    async fn try_source(&self, fetch: &Fetch, flight: &Flight) -> Result<Draft, FetchError> {
        let chunk = fetch.chunk();
        let has_digest = !chunk.sha256.is_empty();
        let mut draft = match self.download(fetch, &chunk.version, flight).await {
            // The same bytes may have been uploaded again.
            Err(FetchError::Source(source::Error::Changed(_)))
                if has_digest && !chunk.version.is_empty() =>
            {
                self.download(fetch, "", flight).await?
            }
            draft => draft?,
        };
        if has_digest {
            check_digest(&chunk.sha256, draft.sha256())?;
            if !chunk.version.is_empty() {
                draft.set_version(chunk.version.clone());
            }
        }
        Ok(draft)
    }

    /// Downloads every file of the chunk. Unless `version` is empty, the source must have that one.
    async fn download(
        &self,
        fetch: &Fetch,
        version: &str,
        flight: &Flight,
    ) -> Result<Draft, FetchError> {
        let chunk = Chunk { version: version.to_owned(), ..fetch.chunk().clone() };
        let (files, in_folder) = (self.files_of(&chunk).await?, is_folder(&chunk.id));
        let draft = self.disk.draft_planned(&chunk.id, chunk.size_bytes());
        let mut draft = self.behind_other_downloads(fetch, draft).await?;
        if in_folder {
            draft.set_version(folder_version(&files));
        }
        for file in files {
            let download = match self.downloads.open(&file, self.meter.for_flight(flight)).await {
                Err(source::Error::NotFound(key)) if in_folder => Err(source::Error::Changed(key)),
                download => download,
            }?;
            fetch.note_progress();
            check_size(file.size_bytes, download.meta.size_bytes)?;
            if !in_folder {
                draft.set_version(download.meta.version.clone());
            }
            let name = file.name_in(&chunk.id);
            draft = write_file(download, name, draft, flight, || fetch.note_progress()).await?;
        }
        Ok(draft)
    }

    async fn files_of(&self, chunk: &Chunk) -> Result<Vec<Entry>, FetchError> {
        let files = self.source.parts_of(chunk).await?;
        let total = files.iter().map(|file| file.size_bytes).fold(0, u64::saturating_add);
        check_size(chunk.size_bytes(), total)?;
        if is_folder(&chunk.id) && source::versions_differ(&chunk.version, &folder_version(&files))
        {
            return Err(source::Error::Changed(chunk.id.clone()).into());
        }
        Ok(files)
    }

    /// Counts the progress of other downloads as that of `fetch`, while it is `waiting` for them.
    async fn behind_other_downloads<T>(
        &self,
        fetch: &Fetch,
        waiting: impl Future<Output = T>,
    ) -> T {
        let mut waiting = pin!(waiting);
        loop {
            let before = self.meter.downloaded_bytes();
            match timeout(LOOK_AHEAD_EVERY, &mut waiting).await {
                Ok(outcome) => return outcome,
                Err(_) if self.meter.downloaded_bytes() > before => fetch.note_progress(),
                Err(_) => {}
            }
        }
    }
}

fn check_digest(expected: &str, found: String) -> Result<(), FetchError> {
    if expected.eq_ignore_ascii_case(&found) {
        return Ok(());
    }
    Err(FetchError::Digest { expected: expected.to_owned(), found })
}
