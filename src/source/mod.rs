//! Where chunks come from: a directory, or a prefix in a bucket.
//!
//! A *key* names one file under a source. A chunk's ID is a key, or a key with a `/` after it for
//! a chunk that is a whole folder.

mod bucket;
mod credentials;
mod digest;
mod directory;
mod key;
mod selection;
mod watch;

use std::{fmt, io, ops::Range, path::Path};

use bytes::Bytes;
use futures::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio_util::task::AbortOnDropHandle;

use self::{bucket::Bucket, directory::Directory, selection::Grouping};
pub use self::{
    credentials::Credentials,
    digest::Digester,
    key::{Key, enclosing_folders, is_folder},
    selection::Selection,
    watch::Watch,
};
use crate::api::Chunk;

const DIGESTS_AT_ONCE: usize = 8;

/// Why a source couldn't be opened, listed or read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{location} is not a source: {reason}")]
    Location { location: String, reason: String },
    #[error(
        "no credentials for {location}: set {variables}, or allow the machine's own identity \
         with --instance-credentials (in [discovery]: instance_credentials = true)"
    )]
    NoCredentials { location: String, variables: &'static str },
    #[error("{0:?} is not a path inside the source")]
    Outside(String),
    #[error("{0:?} was not found in the source")]
    NotFound(String),
    #[error("cannot read {path}: {cause}")]
    Io { path: String, cause: io::Error },
    #[error("cannot read the bucket: {0}")]
    Store(String),
    #[error("the read was interrupted")]
    Interrupted(#[from] tokio::task::JoinError),
}

/// One file of a listing.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: Key,
    pub size_bytes: u64,
}

impl Entry {
    /// Its name inside the chunk `id`, which is empty if it is that chunk.
    pub fn name_in(&self, id: &str) -> &str {
        self.key.as_str().strip_prefix(id).unwrap_or_default()
    }
}

/// A file's bytes, on their way.
pub struct Download {
    /// The size of the whole file, whatever part of it was asked for.
    pub size_bytes: u64,
    pub body: BoxStream<'static, Result<Bytes, Error>>,
}

/// A place to list and read files. Cheap to clone.
#[derive(Debug, Clone)]
pub enum Source {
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
            return Bucket::open(&url, credentials).map(Self::Bucket);
        }
        let path = url.to_file_path().map_err(|()| invalid("write file:///PATH".into()))?;
        Self::directory(&path)
    }

    pub fn directory(path: &Path) -> Result<Self, Error> {
        Directory::open(path).map(Self::Directory)
    }

    /// Whether `location` is written as a URL rather than as a path.
    pub fn is_url(location: &str) -> bool {
        location.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'))
    }

    /// Whether a file can be listed while it is still being written.
    pub fn shows_partial_files(&self) -> bool {
        matches!(self, Self::Directory(_))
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

    /// The files that `chunk` consists of, in order.
    pub async fn parts_of(&self, chunk: &Chunk) -> Result<Vec<Entry>, Error> {
        if is_folder(&chunk.id) {
            return self.files_of(&chunk.id).await;
        }
        Ok(vec![Entry { key: Key::parse(&chunk.id)?, size_bytes: chunk.size_bytes() }])
    }

    /// `chunks` in their order, each with its SHA-256. Hashing uses several cores.
    pub fn with_digests(
        &self,
        chunks: impl Stream<Item = Result<Chunk, Error>> + Send + 'static,
    ) -> BoxStream<'static, Result<Chunk, Error>> {
        let source = self.clone();
        let digested = chunks.map_ok(move |chunk| {
            let source = source.clone();
            let task = async move { Ok(Chunk { sha256: source.digest(&chunk).await?, ..chunk }) };
            async { AbortOnDropHandle::new(tokio::spawn(task)).await? }
        });
        digested.try_buffered(DIGESTS_AT_ONCE).boxed()
    }

    /// Reads all of `chunk` to find its SHA-256.
    pub async fn digest(&self, chunk: &Chunk) -> Result<String, Error> {
        let mut digester = Digester::default();
        for file in self.parts_of(chunk).await? {
            let mut body = self.read(&file.key, None).await?.body;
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
            self.size(&Key::of_chunk(id)?).await.map(drop)
        };
        match found {
            Ok(()) => Ok(true),
            Err(Error::NotFound(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The size of one file.
    pub async fn size(&self, key: &Key) -> Result<u64, Error> {
        match self {
            Self::Directory(directory) => Ok(directory.read(key, None).await?.size_bytes),
            Self::Bucket(bucket) => bucket.size(key).await,
        }
    }

    /// Streams a file, or a part of it that is neither empty nor past its end.
    pub async fn read(&self, key: &Key, part: Option<Range<u64>>) -> Result<Download, Error> {
        match self {
            Self::Directory(directory) => directory.read(key, part).await,
            Self::Bucket(bucket) => bucket.read(key, part).await,
        }
    }

    fn list(&self, folder: Option<&Key>) -> BoxStream<'static, Result<Entry, Error>> {
        match self {
            Self::Directory(directory) => directory.list(folder),
            Self::Bucket(bucket) => bucket.list(folder),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(directory) => directory.fmt(formatter),
            Self::Bucket(bucket) => bucket.fmt(formatter),
        }
    }
}

#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
