//! One complete copy, and reading it back.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{blocking::blocking, freshness::Freshness};
use crate::{
    api::Chunk,
    source::{Meta, versions_differ},
};

/// Each block of a file has a checksum, so that any range is checked before a byte of it is sent.
pub(super) const BLOCK_BYTES: u64 = 256 * 1024;
/// The file that holds a copy's `Record`. It was last modified when the copy was last known good.
pub(super) const RECORD: &str = "chunk.json";

/// The first release wrote no versions and no times, and skips them when it reads a record.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub id: String,
    pub sha256: String,
    /// The version that the scheduler knows this content by. It is the source's at the download,
    /// unless the digest has proved the copy to be of another as well.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub version: String,
    /// Sorted by name. A chunk that is no folder has one file, with an empty name.
    pub files: Vec<FileRecord>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct FileRecord {
    pub name: String,
    pub size_bytes: u64,
    pub block_xxh3: Vec<u64>,
    /// The source's, at the download.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub version: String,
    /// The source's too, in nanoseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified_ns: Option<u64>,
}

impl Record {
    pub fn size_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size_bytes).sum()
    }

    pub fn to_chunk(&self) -> Chunk {
        Chunk {
            id: self.id.clone(),
            size_bytes: Some(self.size_bytes()),
            sha256: self.sha256.clone(),
            version: self.version.clone(),
        }
    }
}

impl FileRecord {
    fn modified(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(self.modified_ns?))
    }
}

/// A chunk on the disk. Its files are known by their position.
#[derive(Debug)]
pub struct Copy {
    pub(super) path: PathBuf,
    pub(super) record: Record,
    pub freshness: Freshness,
}

impl Copy {
    pub(super) fn load(path: &Path) -> io::Result<Self> {
        let record = serde_json::from_slice(&fs::read(path.join(RECORD))?)?;
        let copy = Self { path: path.to_owned(), record, freshness: Freshness::default() };
        copy.last_modified()?;
        Ok(copy)
    }

    pub fn id(&self) -> &str {
        &self.record.id
    }

    pub fn sha256(&self) -> &str {
        &self.record.sha256
    }

    pub fn size_bytes(&self) -> u64 {
        self.record.size_bytes()
    }

    pub fn to_chunk(&self) -> Chunk {
        self.record.to_chunk()
    }

    /// Each version that the content at `path` is known by, the usual one first.
    pub fn versions_at(&self, path: &str) -> impl Iterator<Item = &str> + use<'_> {
        let of_chunk = Some(&self.record.version);
        let of_file = self.file_at(path).map(|position| &self.record.files[position].version);
        let both = if path == self.id() { [of_chunk, of_file] } else { [of_file, of_chunk] };
        both.into_iter().flatten().map(String::as_str).filter(|version| !version.is_empty())
    }

    /// The source's version of each file, in order. One that is not known is empty.
    pub fn file_versions(&self) -> impl Iterator<Item = &str> {
        self.record.files.iter().map(|file| file.version.as_str())
    }

    /// What the source said of the file at `position`.
    pub fn meta(&self, position: usize) -> Meta {
        let file = &self.record.files[position];
        Meta {
            size_bytes: file.size_bytes,
            version: file.version.clone(),
            modified: file.modified(),
        }
    }

    /// Whether it is proven to be `chunk`: by the digest if that names one, or else by the version.
    pub fn is(&self, chunk: &Chunk) -> bool {
        let same_content = if chunk.sha256.is_empty() {
            chunk.version.is_empty() || self.versions_at(self.id()).any(|it| it == chunk.version)
        } else {
            chunk.sha256.eq_ignore_ascii_case(self.sha256())
        };
        same_content && chunk.size_bytes == Some(self.size_bytes())
    }

    /// Whether there is a sign that the source's file, which `meta` describes, is not this one.
    /// A time can raise that doubt, though it can never prove two files the same.
    pub fn is_outdated_by(&self, meta: &Meta) -> bool {
        let [file] = self.record.files.as_slice() else { return true };
        let touched = file.modified().zip(meta.modified).is_some_and(|(then, now)| then != now);
        file.size_bytes != meta.size_bytes
            || versions_differ(&file.version, &meta.version)
            || (meta.version.is_empty() && touched)
    }

    /// The same files with an amended record, which one rename stores. It blocks.
    pub(super) fn amended(&self, amend: impl FnOnce(&mut Record)) -> io::Result<Self> {
        let mut record = self.record.clone();
        amend(&mut record);
        let (current, next) = (self.path.join(RECORD), self.path.join("chunk.next"));
        let mut file = File::create(&next)?;
        file.write_all(&serde_json::to_vec(&record)?)?;
        file.set_modified(fs::metadata(&current)?.modified()?)?;
        fs::rename(next, current)?;
        Ok(Self { path: self.path.clone(), record, freshness: self.freshness.clone() })
    }

    /// The name and size of each file, in order.
    pub fn files(&self) -> impl Iterator<Item = (&str, u64)> {
        self.record.files.iter().map(|file| (file.name.as_str(), file.size_bytes))
    }

    /// The position of the file that `path` names: the ID, then the file's name.
    pub fn file_at(&self, path: &str) -> Option<usize> {
        let (name, files) = (path.strip_prefix(self.id())?, &self.record.files);
        files.binary_search_by(|file| file.name.as_str().cmp(name)).ok()
    }

    /// Opens a part of the file at `position`.
    pub async fn read(
        self: Arc<Self>,
        position: usize,
        part: Range<u64>,
    ) -> io::Result<FileReader> {
        blocking(move || {
            let file = File::open(self.path.join(position.to_string()))?;
            check_size(&file.metadata()?, &self.record.files[position])?;
            Ok(FileReader { copy: self, position, file: Arc::new(file), rest: part })
        })
        .await
    }

    /// Checks that every file is there at its size. True if they should also be read through:
    /// something has written to one, or they were last read more than `max_age` ago.
    pub fn needs_scrub(&self, max_age: Duration) -> io::Result<bool> {
        let known_good = fs::metadata(self.path.join(RECORD))?.modified()?;
        let stale = known_good.elapsed().is_ok_and(|age| age > max_age);
        Ok(self.last_modified()? > known_good || stale)
    }

    /// Notes that every block has just matched its checksum.
    pub fn mark_scrubbed(&self) -> io::Result<()> {
        let record = File::options().append(true).open(self.path.join(RECORD))?;
        record.set_modified(SystemTime::now().max(self.last_modified()?))
    }

    fn last_modified(&self) -> io::Result<SystemTime> {
        let mut latest = SystemTime::UNIX_EPOCH;
        for (position, file) in self.record.files.iter().enumerate() {
            let about = fs::metadata(self.path.join(position.to_string()))?;
            check_size(&about, file)?;
            latest = latest.max(about.modified()?);
        }
        Ok(latest)
    }
}

/// Yields a part of one file, block by block.
pub struct FileReader {
    copy: Arc<Copy>,
    position: usize,
    file: Arc<File>,
    rest: Range<u64>,
}

impl FileReader {
    /// The next bytes, which are known to be the ones that were fetched.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let record = &self.copy.record.files[self.position];
        let number = self.rest.start / BLOCK_BYTES;
        let start = number * BLOCK_BYTES;
        let end = record.size_bytes.min(start + BLOCK_BYTES);
        let expected = record.block_xxh3.get(number as usize).copied();

        let file = Arc::clone(&self.file);
        let block = blocking(move || {
            let mut block = vec![0; (end - start) as usize];
            (&*file).seek(SeekFrom::Start(start))?;
            (&*file).read_exact(&mut block)?;
            if Some(xxh3_64(&block)) != expected {
                return Err(damaged(format!("bytes {start} to {end} have changed")));
            }
            Ok(Bytes::from(block))
        })
        .await?;

        let wanted = (self.rest.start - start) as usize..(self.rest.end.min(end) - start) as usize;
        self.rest.start = end;
        Ok(Some(block.slice(wanted)))
    }
}

/// Whether an error is the copy's fault. Running out of file handles, say, is not, and must not
/// cost a worker everything it holds.
pub fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, NotADirectory, NotFound, UnexpectedEof};
    const EIO: i32 = 5;
    matches!(error.kind(), NotFound | NotADirectory | InvalidData | UnexpectedEof)
        || (cfg!(unix) && error.raw_os_error() == Some(EIO))
}

fn check_size(about: &fs::Metadata, record: &FileRecord) -> io::Result<()> {
    if about.len() == record.size_bytes {
        return Ok(());
    }
    Err(damaged(format!("a file has {} bytes instead of {}", about.len(), record.size_bytes)))
}

fn damaged(how: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, how)
}
