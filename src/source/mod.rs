//! Where chunks come from: a directory, or a prefix in a bucket.
//!
//! A *key* names one file under a source. A chunk's ID is a key, or a key with a `/` after it for
//! a chunk that is a whole folder.

mod aws;
mod bucket;
mod clients;
mod connector;
mod credentials;
mod digest;
mod directory;
mod error;
mod exact_names;
mod file;
mod headers;
mod key;
mod listing;
mod pace;
mod page;
mod retry;
mod selection;
mod store_error;
mod transfer;
mod version;

use std::{fmt, path::Path, sync::Arc, time::Duration};

use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::client::ReqwestConnector;
use tokio_util::task::AbortOnDropHandle;

pub use self::{
    aws::{Forwarder, Target},
    clients::is_bucket_name,
    credentials::Credentials,
    digest::Digester,
    error::{Error, Refusal},
    file::{Download, Entry, Get, Object, file_version},
    headers::Headers,
    key::{Key, enclosing_folders, is_folder},
    listing::Listing,
    page::{Page, PageRequest},
    selection::Selection,
    version::folder_version,
};
use self::{
    bucket::Bucket, directory::Directory, retry::Retry, selection::Grouping, transfer::Transfer,
};
use crate::api::{
    Chunk,
    content::{Content, Version},
};

/// Enough attempts for an import or a listing to outlast a minute of throttling.
pub const BATCH_ATTEMPTS: u32 = 45;
const DIGESTS_AT_ONCE: usize = 8;

/// A place to list and read files. It repeats requests and times them out, so callers need not.
///
/// It is cheap to clone, and its clones slow down together while it throttles.
#[derive(Debug, Clone)]
pub struct Source {
    place: Place,
    retry: Retry,
}

#[derive(Debug, Clone)]
enum Place {
    Directory(Directory),
    Bucket(Bucket),
}

impl Source {
    /// Opens a directory's path or an object store's URL. Makes no network call.
    pub fn open(location: &str, credentials: &Credentials) -> Result<Self, Error> {
        if !Self::is_url(location) {
            return Self::directory(Path::new(location));
        }
        let invalid = |reason: String| Error::Location { location: location.to_owned(), reason };
        let url = url::Url::parse(location).map_err(|error| invalid(error.to_string()))?;
        if url.scheme() != "file" {
            let network = Arc::new(ReqwestConnector::default());
            return Bucket::open(&url, credentials, network).map(Place::Bucket).map(Self::at);
        }
        let path = url.to_file_path().map_err(|()| invalid("write file:///PATH".into()))?;
        Self::directory(&path)
    }

    pub fn directory(path: &Path) -> Result<Self, Error> {
        Directory::open(path).map(Place::Directory).map(Self::at)
    }

    fn at(place: Place) -> Self {
        Self { place, retry: Retry::default() }
    }

    /// Sets the only timeout: how long the source may stay silent.
    #[must_use]
    pub fn with_patience(mut self, stall_timeout: Duration) -> Self {
        self.retry.patience = stall_timeout;
        self
    }

    /// Sets how many requests in a row may fail, without progress between them, before a call does.
    #[must_use]
    pub fn with_attempts(mut self, attempts: u32) -> Self {
        self.retry.attempts = attempts;
        self
    }

    /// Whether `location` is written as a URL rather than as a path.
    pub fn is_url(location: &str) -> bool {
        location.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'))
    }

    /// Where it is, in one spelling and without its endpoint.
    pub fn url(&self) -> String {
        match &self.place {
            Place::Directory(directory) => directory.to_string(),
            Place::Bucket(bucket) => bucket.url().to_owned(),
        }
    }

    /// A directory can list a file that is still being written, and its versions may differ from those
    /// that another mount of it gives.
    pub fn is_directory(&self) -> bool {
        matches!(self.place, Place::Directory(_))
    }

    /// `None` unless it is S3, and can answer any client's call.
    pub fn forwarder(&self) -> Option<&Arc<Forwarder>> {
        match &self.place {
            Place::Directory(_) => None,
            Place::Bucket(bucket) => bucket.forwarder(),
        }
    }

    /// A bucket's name, and what its objects' names have before their keys. The name is empty for
    /// `s3://`, and a directory has neither.
    pub fn bucket_and_prefix(&self) -> Option<(&str, &str)> {
        match &self.place {
            Place::Directory(_) => None,
            Place::Bucket(bucket) => Some(bucket.name_and_prefix()),
        }
    }

    pub async fn page(&self, request: &PageRequest) -> Result<Page, Error> {
        match &self.place {
            Place::Directory(it) => it.clone().page(request.clone(), self.retry.clone()).await,
            Place::Bucket(bucket) => self.retry.run(|| bucket.page(request)).await,
        }
    }

    /// The selected chunks, in no order. Folders come last, and only after a listing without errors.
    pub fn chunks(&self, selection: &Selection) -> BoxStream<'static, Result<Chunk, Error>> {
        let start = (self.list(selection.folder.as_ref()).fuse(), Grouping::new(selection.clone()));
        stream::try_unfold(start, |(mut entries, mut grouping)| async move {
            while let Some(entry) = entries.try_next().await? {
                if let Some(file) = grouping.add(entry) {
                    return Ok(Some((file, (entries, grouping))));
                }
            }
            Ok(grouping.take_folder().map(|folder| (folder, (entries, grouping))))
        })
        .boxed()
    }

    /// The files of the folder chunk `id`, sorted by key. A folder without files doesn't exist.
    pub async fn files_of(&self, id: &str) -> Result<Vec<Entry>, Error> {
        let mut entries: Vec<Entry> = self.list(Some(&Key::of_chunk(id)?)).try_collect().await?;
        if entries.is_empty() {
            return Err(Error::NotFound(id.to_owned()));
        }
        entries.sort();
        Ok(entries)
    }

    /// The files that `chunk` consists of, in order, each with the version to read it at.
    pub async fn parts_of(&self, chunk: &Chunk) -> Result<Vec<Entry>, Error> {
        if !is_folder(&chunk.id) {
            let version = Version::new(&chunk.version).filter(|_| !self.is_directory());
            let key = Key::parse(&chunk.id)?;
            return Ok(vec![Entry { key, size_bytes: chunk.size_bytes(), version }]);
        }
        let files = self.files_of(&chunk.id).await?;
        let (ours, theirs) = (Version::new(&chunk.version), folder_version(&files));
        let [ours, theirs] =
            [&ours, &theirs].map(|it| Content { version: it.as_deref(), ..Content::default() });
        if !ours.agrees_with(&theirs) {
            return Err(Error::Changed(chunk.id.clone()));
        }
        Ok(files)
    }

    /// `chunks` in their order, each with its SHA-256. Hashing uses several cores.
    ///
    /// One that is no longer as it was listed is an [`Error::Changed`], and the stream goes on.
    pub fn with_digests(
        &self,
        chunks: impl Stream<Item = Result<Chunk, Error>> + Send + 'static,
    ) -> BoxStream<'static, Result<Chunk, Error>> {
        let source = self.clone();
        let digested = chunks.map_ok(move |chunk| {
            let source = source.clone();
            let task = async move {
                match source.digest(&chunk).await {
                    Ok(sha256) => Ok(Chunk { sha256, ..chunk }),
                    Err(Error::Changed(_) | Error::NotFound(_)) => Err(Error::Changed(chunk.id)),
                    Err(error) => Err(Error::Undigested(chunk.id, error.into())),
                }
            };
            async { AbortOnDropHandle::new(tokio::spawn(task)).await? }
        });
        digested.try_buffered(DIGESTS_AT_ONCE).boxed()
    }

    /// Reads all of `chunk` to find its SHA-256.
    pub async fn digest(&self, chunk: &Chunk) -> Result<String, Error> {
        let mut digester = Digester::default();
        for file in self.parts_of(chunk).await? {
            let get = Get { version: file.version.clone(), ..Get::default() };
            let Download { object, mut body, .. } = self.get(&file.key, &get).await?;
            if object.size_bytes != file.size_bytes {
                return Err(Error::Changed(file.key.into()));
            }
            while let Some(piece) = body.try_next().await? {
                digester.update(&piece);
            }
            digester.end_file(file.name_in(&chunk.id));
        }
        Ok(digester.of_chunk(&chunk.id))
    }

    /// Whether the chunk `id` is there now.
    pub async fn has(&self, id: &str) -> Result<bool, Error> {
        let found = if is_folder(id) {
            self.files_of(id).await.map(drop)
        } else {
            self.has_file(&Key::of_chunk(id)?).await
        };
        match found {
            Ok(()) => Ok(true),
            Err(Error::NotFound(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Only a response with a body says whether the object or the bucket is missing.
    async fn has_file(&self, key: &Key) -> Result<(), Error> {
        let absent = match self.stat(key).await {
            Err(absent @ Error::NotFound(_)) => absent,
            found => return found.map(drop),
        };
        // SeaweedFS gives an empty body for a folder.
        let found = self.get(key, &Get::default()).await?.object;
        if found.size_bytes > 0 { Ok(()) } else { Err(absent) }
    }

    /// What the source has under `key` now.
    pub async fn stat(&self, key: &Key) -> Result<Arc<Object>, Error> {
        match &self.place {
            Place::Directory(_) => Ok(self.get(key, &Get::default()).await?.object),
            Place::Bucket(bucket) => self.retry.run(|| bucket.stat(key)).await.map(Arc::new),
        }
    }

    /// Streams a file, or a part of it.
    pub async fn get(&self, key: &Key, get: &Get) -> Result<Download, Error> {
        let (key, retry) = (key.clone(), self.retry.clone());
        match self.place.clone() {
            Place::Directory(directory) => directory.get(key, get.clone(), retry).await,
            Place::Bucket(bucket) => Transfer::start(bucket, retry, key, get).await,
        }
    }

    /// Why the latest request failed, if that is worth trying again.
    pub fn trouble(&self) -> Option<String> {
        self.retry.pace.trouble()
    }

    /// A caller has given up on a request after so long. That is [`trouble`](Self::trouble) too.
    pub fn note_silence(&self, waited: Duration) {
        self.retry.pace.record(tokio::time::Instant::now(), Some(&Error::Stalled(waited)));
    }

    fn list(&self, folder: Option<&Key>) -> BoxStream<'static, Result<Entry, Error>> {
        match &self.place {
            Place::Directory(directory) => directory.list(folder, self.retry.clone()),
            Place::Bucket(bucket) => bucket.list(folder, self.retry.clone()),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Directory(directory) => directory.fmt(formatter),
            Place::Bucket(bucket) => bucket.fmt(formatter),
        }
    }
}

#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
