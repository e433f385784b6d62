//! A source on a local or mounted file system.

mod names;
mod open_file;
mod pager;

use std::{
    fmt, fs,
    io::{self, ErrorKind},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tracing::warn;
use walkdir::{DirEntry, WalkDir};

use self::{names::NameCache, open_file::OpenFile, pager::Pager};
use super::{
    Download, Entry, Error, Get, Headers, Key, Object, Page, PageRequest, file_version,
    retry::Retry,
};

const ENTRIES_PER_STEP: usize = 1024;
const STEP_TIME: Duration = Duration::from_millis(50);

/// The regular files under one directory. A symbolic link counts only if it leads to one of them.
#[derive(Debug, Clone)]
pub struct Directory {
    root: Arc<Path>,
    /// The root's [`identity`] when the source was opened.
    opened: Option<(u64, u64)>,
    names: Arc<NameCache>,
}

impl Directory {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let invalid = |reason| Error::Location { location: path.display().to_string(), reason };
        let root = path.canonicalize().map_err(|error| invalid(error.to_string()))?;
        if !root.is_dir() {
            return Err(invalid("it is not a directory".into()));
        }
        Ok(Self { opened: identity(&root), root: root.into(), names: Arc::default() })
    }

    pub(super) fn list(
        &self,
        folder: Option<&Key>,
        retry: Retry,
    ) -> BoxStream<'static, Result<Entry, Error>> {
        let start = Some((self.clone(), folder.cloned(), None));
        stream::try_unfold(start, move |state| {
            blocking(retry.clone(), move || {
                let Some((directory, folder, walk)) = state else { return Ok(None) };
                let mut walk = match walk {
                    Some(walk) => walk,
                    None => directory.walk(folder.as_ref())?,
                };
                let (entries, has_more) = directory.step(&mut walk)?;
                let next = has_more.then_some((directory, folder, Some(walk)));
                Ok(Some((stream::iter(entries).map(Ok), next)))
            })
        })
        .try_flatten()
        .boxed()
    }

    pub(super) async fn page(self, request: PageRequest, retry: Retry) -> Result<Page, Error> {
        blocking(retry, move || Pager::new(&self, request).finish()).await
    }

    /// Some entries, and whether more may follow. It returns soon, so that a slow walk is not taken
    /// for a stalled one.
    fn step(&self, walk: &mut walkdir::IntoIter) -> Result<(Vec<Entry>, bool), Error> {
        let (mut entries, started) = (Vec::new(), Instant::now());
        for found in walk {
            entries.extend(self.entry(found)?);
            if entries.len() == ENTRIES_PER_STEP || started.elapsed() > STEP_TIME {
                return Ok((entries, true));
            }
        }
        Ok((entries, false))
    }

    pub(super) async fn get(self, key: Key, get: Get, retry: Retry) -> Result<Download, Error> {
        let file = blocking(retry.clone(), move || {
            let path = self.resolve(&key)?;
            // Opening a named pipe would block for ever.
            if !fs::metadata(&path).map_err(failed(&path))?.is_file() {
                return Err(Error::NotFound(key.into()));
            }
            match OpenFile::new(key.clone(), &path, get.range).map_err(failed(&path))? {
                file if file.object.contradicts(get.version.as_ref()) => {
                    Err(Error::Changed(key.into()))
                }
                file => Ok(file),
            }
        });
        let file = file.await?;
        let (object, part) = (Arc::new(file.object.clone()), file.part.clone());
        let body = stream::try_unfold(file, move |mut file| {
            let retry = retry.clone();
            async move {
                if file.is_finished() {
                    return Ok(None);
                }
                blocking(retry, move || Ok(Some((file.next_piece()?, file)))).await
            }
        });
        Ok(Download { object, part, body: body.boxed() })
    }

    /// The real path of `key`, after its links.
    fn resolve(&self, key: &Key) -> Result<Box<Path>, Error> {
        use ErrorKind::{InvalidFilename, NotADirectory, NotFound};
        let path = self.root.join(key.as_str());
        match path.canonicalize() {
            Ok(real) if real.starts_with(&self.root) => Ok(real.into()),
            Ok(_) => Err(Error::Outside(key.clone().into())),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | InvalidFilename) => {
                self.check_root()?;
                Err(Error::NotFound(key.clone().into()))
            }
            Err(error) => Err(failed(&path)(error)),
        }
    }

    /// Fails if the root has gone, or an empty directory has taken its place, as after an unmount.
    fn check_root(&self) -> Result<(), Error> {
        let mut entries = fs::read_dir(&self.root).map_err(failed(&self.root))?;
        if identity(&self.root) != self.opened && entries.next().is_none() {
            return Err(Error::Unmounted(self.to_string()));
        }
        Ok(())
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
                Ok(Some(Entry { key, size_bytes: about.len(), version: None }))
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

fn object(file: &fs::Metadata) -> Object {
    let (size_bytes, modified) = (file.len(), file.modified().ok());
    let version = modified.and_then(|modified| file_version(size_bytes, modified));
    Object { size_bytes, version, modified, headers: Some(Headers::NONE) }
}

/// Its device and its inode.
#[cfg(unix)]
fn identity(path: &Path) -> Option<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    fs::metadata(path).ok().map(|about| (about.dev(), about.ino()))
}

#[cfg(not(unix))]
fn identity(_: &Path) -> Option<(u64, u64)> {
    None
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    |cause| Error::Io { path: path.display().to_string(), cause: cause.into() }
}

/// A hung mount holds its thread for good, so the work is not tried again.
async fn blocking<T: Send + 'static>(
    retry: Retry,
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    retry.unless_stalled(async { tokio::task::spawn_blocking(work).await? }).await
}
