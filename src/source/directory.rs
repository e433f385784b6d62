//! A source on a local or mounted file system.

use std::{
    fmt,
    fs::{self, File},
    io::{self, ErrorKind, Seek, SeekFrom},
    ops::Range,
    path::Path,
    sync::Arc,
};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;
use tracing::warn;
use walkdir::{DirEntry, WalkDir};

use super::{Download, Entry, Error, Key, Meta};

const ENTRIES_PER_STEP: usize = 1024;
const READ_BYTES: u64 = 256 * 1024;

/// The regular files under one directory. A symbolic link counts only if it leads to one of them.
#[derive(Debug, Clone)]
pub struct Directory {
    root: Arc<Path>,
}

impl Directory {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let invalid = |reason| Error::Location { location: path.display().to_string(), reason };
        let root = path.canonicalize().map_err(|error| invalid(error.to_string()))?;
        if !root.is_dir() {
            return Err(invalid("it is not a directory".into()));
        }
        Ok(Self { root: root.into() })
    }

    pub(super) fn list(&self, folder: Option<&Key>) -> BoxStream<'static, Result<Entry, Error>> {
        let start = (self.clone(), folder.cloned(), None);
        stream::try_unfold(start, |(directory, folder, walk)| {
            blocking(move || {
                let mut walk = match walk {
                    Some(walk) => walk,
                    None => directory.walk(folder.as_ref())?,
                };
                let found = walk.by_ref().filter_map(|found| directory.entry(found).transpose());
                let step = found.take(ENTRIES_PER_STEP).collect::<Result<Vec<_>, _>>()?;
                let next = (directory, folder, Some(walk));
                Ok((!step.is_empty()).then(|| (stream::iter(step).map(Ok), next)))
            })
        })
        .try_flatten()
        .boxed()
    }

    pub(super) async fn read(
        &self,
        key: &Key,
        part: Option<Range<u64>>,
    ) -> Result<Download, Error> {
        let (directory, key) = (self.clone(), key.clone());
        blocking(move || {
            let path = directory.resolve(&key)?;
            // Opening a named pipe would block for ever.
            if !path.is_file() {
                return Err(Error::NotFound(key.into()));
            }
            let mut file = File::open(&path).map_err(failed(&path))?;
            let about = file.metadata().map_err(failed(&path))?;
            let meta = Meta {
                size_bytes: about.len(),
                version: String::new(),
                modified: about.modified().ok(),
            };
            let part = part.unwrap_or(0..meta.size_bytes);
            file.seek(SeekFrom::Start(part.start)).map_err(failed(&path))?;

            let length = part.end.saturating_sub(part.start);
            let reader = tokio::fs::File::from_std(file).take(length);
            let body = ReaderStream::with_capacity(reader, length.clamp(1, READ_BYTES) as usize);
            Ok(Download { meta, body: body.map_err(move |e| failed(&path)(e)).boxed() })
        })
        .await
    }

    /// The real path of `key`, after its links.
    fn resolve(&self, key: &Key) -> Result<Box<Path>, Error> {
        use ErrorKind::{InvalidFilename, NotADirectory, NotFound};
        let path = self.root.join(key.as_str());
        match path.canonicalize() {
            Ok(real) if real.starts_with(&self.root) => Ok(real.into()),
            Ok(_) => Err(Error::Outside(key.clone().into())),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | InvalidFilename) => {
                Err(Error::NotFound(key.clone().into()))
            }
            Err(error) => Err(failed(&path)(error)),
        }
    }

    fn walk(&self, folder: Option<&Key>) -> Result<walkdir::IntoIter, Error> {
        let start = match folder {
            Some(folder) => self.resolve(folder).map(|_| self.root.join(folder.as_str()))?,
            None => self.root.to_path_buf(),
        };
        Ok(WalkDir::new(start).min_depth(1).into_iter())
    }

    /// `None` for what is no file of this source. An unreadable folder is an error, because a
    /// listing that went on without it would pass for a complete one.
    fn entry(&self, found: walkdir::Result<DirEntry>) -> Result<Option<Entry>, Error> {
        let found = found.map_err(|error| {
            let path = error.path().unwrap_or(&self.root).to_owned();
            failed(&path)(error.into_io_error().unwrap_or_else(|| ErrorKind::Other.into()))
        })?;
        if found.file_type().is_dir() {
            return Ok(None);
        }
        let path = found.path();
        let skip = |reason: &str| {
            warn!(?path, "skipped: {reason}");
            Ok(None)
        };
        let Some(key) = self.key_of(path) else {
            return skip("a chunk ID is at most 1,024 bytes of text without control characters");
        };
        if found.path_is_symlink() && self.resolve(&key).is_err() {
            return skip("the link is broken or leads outside the source");
        }
        match fs::metadata(path) {
            Ok(about) if about.is_file() => {
                Ok(Some(Entry { key, size_bytes: about.len(), version: String::new() }))
            }
            Ok(_) => skip("it is not a regular file"),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(failed(path)(error)),
        }
    }

    fn key_of(&self, path: &Path) -> Option<Key> {
        let names = path.strip_prefix(&self.root).ok()?.iter().map(|name| name.to_str());
        Key::parse(&names.collect::<Option<Vec<_>>>()?.join("/")).ok()
    }
}

impl fmt::Display for Directory {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(formatter)
    }
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    |cause| Error::Io { path: path.display().to_string(), cause }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await?
}
