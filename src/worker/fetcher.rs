//! Copies one chunk from the source to the disk.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{TryStreamExt, stream::BoxStream};
use prometheus_client::metrics::counter::Counter;

use super::{
    disk::{Disk, Draft, Kind, blocking},
    fetch_error::FetchError,
    flights::{Flight, Flights},
    throttle::Throttle,
};
use crate::{
    api::Chunk,
    source::{self, Download, Entry, Key, Meta, Source, is_folder},
};

pub struct Fetcher {
    pub source: Source,
    pub disk: Arc<Disk>,
    pub flights: Flights,
    pub throttle: Option<Throttle>,
    pub stall_timeout: Duration,
    pub downloaded_bytes: Counter,
}

impl Fetcher {
    /// Publishes the chunk whole and checked, or leaves nothing behind, also when it is cancelled.
    /// It holds one piece of the download in memory at a time. A spare of the chunk saves the download.
    pub async fn fetch(&self, chunk: &Chunk) -> Result<(), FetchError> {
        let flight = self.flights.begin_in_turn(&chunk.id).await;
        let held = self.disk.get(&chunk.id).filter(|copy| {
            Some(copy.size_bytes()) == chunk.size_bytes
                && check_digest(chunk, copy.sha256()).is_ok()
        });
        if let Some(copy) = held
            && self.disk.adopt(copy).await?
        {
            return Ok(());
        }

        let files = self.files_of(chunk).await?;
        let mut draft = self.draft(&chunk.id, chunk.size_bytes(), Kind::Planned).await?;
        let shown = (chunk.sha256.is_empty() && !is_folder(&chunk.id)).then_some(&flight);
        for file in files {
            let download = self.unless_stalled(self.source.read(&file.key, None, "")).await?;
            check_size(file.size_bytes, download.meta.size_bytes)?;
            draft = self.write(download, file.name_in(&chunk.id), draft, shown).await?;
        }
        check_digest(chunk, &draft.sha256())?;
        Ok(self.disk.publish(draft).await?)
    }

    /// Downloads one file, whatever its size turns out to be, and publishes it as a spare.
    pub async fn fetch_spare(&self, flight: &Flight) -> Result<(), FetchError> {
        if self.disk.get(flight.id()).is_some() {
            return Ok(());
        }
        let key = Key::parse(flight.id())?;
        let download = self.unless_stalled(self.source.read(&key, None, "")).await?;
        let draft = self.draft(flight.id(), download.meta.size_bytes, Kind::Spare).await?;
        let draft = self.write(download, "", draft, Some(flight)).await?;
        Ok(self.disk.publish(draft).await?)
    }

    /// The size of one file, which is asked of the source only if there is no copy.
    pub async fn measure(&self, id: &str) -> Result<u64, FetchError> {
        let key = Key::parse(id)?;
        match self.disk.get(id) {
            Some(copy) => Ok(copy.size_bytes()),
            None => Ok(self.unless_stalled(self.source.stat(&key)).await?.size_bytes),
        }
    }

    /// The next piece of a download, counted and throttled.
    pub async fn next_piece(
        &self,
        body: &mut BoxStream<'static, Result<Bytes, source::Error>>,
    ) -> Result<Option<Bytes>, FetchError> {
        let Some(piece) = self.unless_stalled(body.try_next()).await? else { return Ok(None) };
        self.downloaded_bytes.inc_by(piece.len() as u64);
        if let Some(throttle) = &self.throttle {
            throttle.admit(piece.len()).await;
        }
        Ok(Some(piece))
    }

    async fn files_of(&self, chunk: &Chunk) -> Result<Vec<Entry>, FetchError> {
        let files = self.unless_stalled(self.source.parts_of(chunk)).await?;
        let total = files.iter().map(|file| file.size_bytes).fold(0, u64::saturating_add);
        check_size(chunk.size_bytes(), total)?;
        Ok(files)
    }

    async fn draft(&self, id: &str, bytes: u64, kind: Kind) -> Result<Draft, FetchError> {
        let room = self.disk.make_room(bytes, kind).await?;
        let (disk, id) = (Arc::clone(&self.disk), id.to_owned());
        Ok(blocking(move || disk.draft(id, room)).await?)
    }

    /// Adds one file to the draft. The readers of `shown` follow it as it grows.
    async fn write(
        &self,
        Download { meta: Meta { size_bytes, .. }, mut body }: Download,
        name: &str,
        draft: Draft,
        shown: Option<&Flight>,
    ) -> Result<Draft, FetchError> {
        let name = name.to_owned();
        let (reader, mut file) = blocking(move || {
            let file = draft.add_file(name)?;
            Ok((file.reopen()?, file))
        })
        .await?;
        shown.inspect(|flight| flight.show(reader, size_bytes));
        let mut received = 0;
        while let Some(piece) = self.next_piece(&mut body).await? {
            received += piece.len() as u64;
            if received > size_bytes {
                break;
            }
            file = blocking(move || file.write(&piece)).await?;
            shown.inspect(|flight| flight.wrote(file.written()));
        }
        check_size(size_bytes, received)?;
        let file = blocking(move || file.end()).await?;
        shown.inspect(|flight| flight.wrote(size_bytes));
        Ok(blocking(move || file.finish()).await?)
    }

    pub async fn unless_stalled<T>(
        &self,
        step: impl Future<Output = Result<T, source::Error>>,
    ) -> Result<T, FetchError> {
        let ended = tokio::time::timeout(self.stall_timeout, step).await;
        Ok(ended.map_err(|_| FetchError::Stalled(self.stall_timeout))??)
    }
}

fn check_size(expected: u64, found: u64) -> Result<(), FetchError> {
    if found == expected { Ok(()) } else { Err(FetchError::Size { expected, found }) }
}

fn check_digest(chunk: &Chunk, found: &str) -> Result<(), FetchError> {
    if chunk.sha256.is_empty() || chunk.sha256.eq_ignore_ascii_case(found) {
        return Ok(());
    }
    Err(FetchError::Digest { expected: chunk.sha256.clone(), found: found.to_owned() })
}
