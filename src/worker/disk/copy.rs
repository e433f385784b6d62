//! One complete copy of a chunk, or of a page.

use std::{
    borrow::Cow,
    fs::{
        File, {self},
    },
    io::{
        Seek, SeekFrom, Write, {self},
    },
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use super::{
    freshness::Freshness,
    layout::{Name, folder_of},
    record::{Kind, Page, Record, damaged, from_nanos},
};
use crate::{
    api::Chunk,
    source::{Meta, versions_differ},
};

/// The unit in which file systems usually give out room.
pub(super) const ALLOCATION_BYTES: u64 = 4096;

/// Its files are known by their position.
#[derive(Debug)]
pub struct Copy {
    pub(super) name: Name,
    first_file: PathBuf,
    pub(super) record: Record,
    /// What the record takes in the first file.
    record_bytes: u64,
    /// The pages of an object share theirs.
    pub freshness: Freshness,
}

impl Copy {
    pub(super) fn new(first_file: PathBuf, record: Record, record_bytes: u64) -> Self {
        let name = Name { id: record.id.as_str().into(), page: record.page.map(|it| it.number) };
        Self { name, first_file, record, record_bytes, freshness: Freshness::default() }
    }

    pub(super) fn load(first_file: &Path) -> io::Result<Self> {
        let (record, record_bytes) = Record::read(&mut File::open(first_file)?)?;
        let copy = Self::new(first_file.to_owned(), record, record_bytes);
        copy.last_modified()?;
        Ok(copy)
    }

    pub fn id(&self) -> &str {
        &self.record.id
    }

    pub fn kind(&self) -> Kind {
        self.record.kind
    }

    pub fn page(&self) -> Option<Page> {
        self.record.page
    }

    pub fn sha256(&self) -> &str {
        &self.record.sha256
    }

    pub fn version(&self) -> &str {
        &self.record.version
    }

    /// Of the content that it holds.
    pub fn size_bytes(&self) -> u64 {
        self.record.size_bytes()
    }

    /// What it takes of the disk.
    pub(super) fn footprint(&self) -> u64 {
        let files = (0..self.record.files.len()).map(|at| allocated(self.stored_bytes(at)));
        files.sum::<u64>() + if self.has_folder() { ALLOCATION_BYTES } else { 0 }
    }

    pub(super) fn has_folder(&self) -> bool {
        self.record.files.len() > 1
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

    /// Whether it may answer a read of `path` that asks for `version`, or for none. A planned
    /// copy that has no version may, since the scheduler vouches for it.
    pub fn can_answer(&self, path: &str, version: &str) -> bool {
        version.is_empty()
            || self.versions_at(path).any(|known| known == version)
            || (self.versions_at(path).next().is_none() && self.kind() == Kind::Planned)
    }

    /// The source's version of each file, in order. One that is not known is empty.
    pub fn file_versions(&self) -> impl Iterator<Item = &str> {
        self.record.files.iter().map(|file| file.version.as_str())
    }

    /// What the source said of the file at `position`.
    pub fn meta(&self, position: usize) -> Meta {
        let file = &self.record.files[position];
        Meta {
            size_bytes: self.page().map_or(file.size_bytes, |page| page.object_bytes),
            version: file.version.clone(),
            modified: file.modified_ns.map(from_nanos),
        }
    }

    /// Whether it is proven to be `chunk`.
    pub fn is(&self, chunk: &Chunk) -> bool {
        is_wanted(chunk, self.sha256(), |version| {
            self.versions_at(self.id()).any(|it| it == version)
        }) && chunk.size_bytes == Some(self.size_bytes())
    }

    /// Whether there is a sign that the source's file, which `now` describes, is not this one.
    /// A time can raise that doubt, though it can never prove two files the same.
    pub fn is_outdated_by(&self, now: &Meta) -> bool {
        if self.record.files.len() != 1 {
            return true;
        }
        let then = self.meta(0);
        let touched = then.modified.zip(now.modified).is_some_and(|(then, now)| then != now);
        then.size_bytes != now.size_bytes
            || versions_differ(&then.version, &now.version)
            || (now.version.is_empty() && touched)
    }

    /// The same files with an amended record. It blocks, and is not synced: after a power cut, the
    /// scheduler puts right a copy of the wrong kind, and one with a torn record is fetched again.
    pub(super) fn amended(&self, amend: impl FnOnce(&mut Record)) -> io::Result<Self> {
        let mut record = self.record.clone();
        amend(&mut record);
        let bytes = record.encode(self.record_bytes)?;
        let mut file = File::options().write(true).open(&self.first_file)?;
        let modified = file.metadata()?.modified()?;
        file.seek(SeekFrom::Start(record.offset()))?;
        file.write_all(&bytes)?;
        // Only other writers are to change its time.
        file.set_modified(modified)?;
        let freshness = self.freshness.clone();
        Ok(Self { freshness, ..Self::new(self.first_file.clone(), record, bytes.len() as u64) })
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

    pub(super) fn path(&self, position: usize) -> Cow<'_, Path> {
        match position {
            0 => Cow::Borrowed(&self.first_file),
            _ => folder_of(&self.first_file).join(position.to_string()).into(),
        }
    }

    /// Checks that every file is there at its size. True if they should also be read through:
    /// something has written to one, or they were last read more than `max_age` ago.
    pub fn needs_scrub(&self, max_age: Duration) -> io::Result<bool> {
        let known_good = from_nanos(self.record.checked_ns);
        let stale = known_good.elapsed().is_ok_and(|age| age > max_age);
        Ok(self.last_modified()? > known_good || stale)
    }

    /// Fails unless every file is there at its size.
    pub(super) fn last_modified(&self) -> io::Result<SystemTime> {
        let mut latest = SystemTime::UNIX_EPOCH;
        for position in 0..self.record.files.len() {
            let (about, expected) =
                (fs::metadata(self.path(position))?, self.stored_bytes(position));
            // The patrol may look while the record is being amended, which can lengthen it.
            if about.len() < expected {
                return Err(damaged(format!("a file has {} bytes of {expected}", about.len())));
            }
            latest = latest.max(about.modified()?);
        }
        Ok(latest)
    }

    fn stored_bytes(&self, position: usize) -> u64 {
        let record = if position == 0 { self.record_bytes } else { 0 };
        self.record.with_checksums(&self.record.files[position]) + record
    }
}

/// What a file of this length takes of the disk.
pub(super) fn allocated(file_bytes: u64) -> u64 {
    file_bytes.checked_next_multiple_of(ALLOCATION_BYTES).unwrap_or(u64::MAX)
}

/// The digest decides if `chunk` names one, and otherwise the version, if it names that.
pub fn is_wanted(chunk: &Chunk, sha256: &str, has_version: impl Fn(&str) -> bool) -> bool {
    match chunk.sha256.as_str() {
        "" => chunk.version.is_empty() || has_version(&chunk.version),
        wanted => wanted.eq_ignore_ascii_case(sha256),
    }
}
