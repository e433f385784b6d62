//! Values that follow their files, so that secrets rotate without a restart.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use arc_swap::{ArcSwap, Guard};
use tokio::time::Instant;

/// How stale a value may be.
pub const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// A certificate, key or token file that can't be used. It never quotes the file's contents.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct FileError {
    path: PathBuf,
    problem: String,
}

impl FileError {
    pub(super) fn new(path: &Path, problem: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// The text of a file, and where it came from.
#[derive(PartialEq)]
pub struct Loaded {
    path: PathBuf,
    pub text: String,
}

impl Loaded {
    fn read(path: &Path) -> Result<Self, FileError> {
        let text = super::text::read(path).map_err(|error| FileError::new(path, error))?;
        Ok(Self { path: path.to_owned(), text })
    }

    /// An error that names this file.
    pub fn error(&self, problem: impl fmt::Display) -> FileError {
        FileError::new(&self.path, problem)
    }
}

type Parse<T, const N: usize> = fn(&[Loaded; N]) -> Result<T, FileError>;

/// A value parsed from `N` files, which are read again on use, at most once per
/// [`RELOAD_INTERVAL`]. Files that stop making sense, as in the middle of a rotation, leave the last
/// good value in force.
pub struct Reloading<T, const N: usize = 1> {
    paths: [PathBuf; N],
    parse: Parse<T, N>,
    value: ArcSwap<T>,
    opened: Instant,
    /// Milliseconds after `opened`.
    next_check: AtomicU64,
    /// Contents are compared, because modification times miss quick edits and swapped links.
    last_read: Mutex<Result<[Loaded; N], FileError>>,
}

impl<T, const N: usize> Reloading<T, N> {
    pub fn open(paths: [&Path; N], parse: Parse<T, N>) -> Result<Self, FileError> {
        let paths = paths.map(Path::to_owned);
        let files = read_all(&paths)?;
        Ok(Self {
            value: ArcSwap::from_pointee(parse(&files)?),
            paths,
            parse,
            opened: Instant::now(),
            next_check: AtomicU64::new(RELOAD_INTERVAL.as_millis() as u64),
            last_read: Mutex::new(Ok(files)),
        })
    }

    /// The current value. Don't hold it across an `await`.
    pub fn get(&self) -> Guard<Arc<T>> {
        let now = self.opened.elapsed().as_millis() as u64;
        if now >= self.next_check.load(Ordering::Relaxed) {
            self.next_check.store(now + RELOAD_INTERVAL.as_millis() as u64, Ordering::Relaxed);
            self.reload();
        }
        self.value.load()
    }

    fn reload(&self) {
        let Ok(mut last_read) = self.last_read.try_lock() else { return };
        let files = read_all(&self.paths);
        if files == *last_read {
            return;
        }
        match files.as_ref().map_err(Clone::clone).and_then(self.parse) {
            Ok(value) => {
                self.value.store(Arc::new(value));
                tracing::info!(files = ?self.paths, "reloaded");
            }
            Err(error) => tracing::warn!("cannot reload, so the last good version stays: {error}"),
        }
        *last_read = files;
    }
}

fn read_all<const N: usize>(paths: &[PathBuf; N]) -> Result<[Loaded; N], FileError> {
    let mut files = std::array::from_fn(|_| Loaded { path: PathBuf::new(), text: String::new() });
    for (file, path) in files.iter_mut().zip(paths) {
        *file = Loaded::read(path)?;
    }
    Ok(files)
}

impl<T, const N: usize> fmt::Debug for Reloading<T, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reloading").field("paths", &self.paths).finish_non_exhaustive()
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn follows_the_file_and_outlasts_a_bad_or_missing_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("number");
        fs::write(&path, "1").unwrap();
        let number: Reloading<u32> =
            Reloading::open([&path], |[file]| file.text.parse().map_err(|e| file.error(e)))
                .unwrap();

        for (text, expected) in [(Some("2"), 2), (Some("two"), 2), (None, 2), (Some("3"), 3)] {
            text.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
            tokio::time::advance(RELOAD_INTERVAL).await;
            assert_eq!(**number.get(), expected);
        }
    }
}
