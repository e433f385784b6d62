//! What an ID stands for, and when two things under one ID are the same.

use std::{ops::Deref, sync::Arc};

use super::id::{BadField, check_id};
use crate::api::Chunk;

/// One pebibyte. The bound leaves sums of sizes room in their integers.
pub const MAX_CHUNK_BYTES: u64 = 1 << 50;
pub const MAX_VERSION_BYTES: usize = 256;

pub type Digest = [u8; 32];

/// The source's name for some bytes, such as an ETag without its quotes. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(Arc<str>);

impl Version {
    /// `None` for empty text, which is how messages and records spell an unknown version.
    pub fn new(text: &str) -> Option<Self> {
        (!text.is_empty()).then(|| Self(text.into()))
    }
}

impl Deref for Version {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// How two things under one ID compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sameness {
    Same,
    Different,
    /// They have one size, and neither a digest nor a version in common.
    Unknown,
}

/// As much as is known of some bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Content<'a> {
    pub size: u64,
    pub digest: Option<Digest>,
    pub version: Option<&'a str>,
}

impl<'a> Content<'a> {
    pub fn sized(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    /// Checks all of `chunk`, its ID too.
    pub fn of(chunk: &'a Chunk) -> Result<Self, BadField> {
        check_id("id", &chunk.id)?;
        Self::of_unnamed(chunk)
    }

    pub fn of_unnamed(chunk: &'a Chunk) -> Result<Self, BadField> {
        let size = chunk.size_bytes.ok_or_else(|| BadField::new("size_bytes", "is required"))?;
        check_size(size)?;
        let version = chunk.version.as_str();
        if version.len() > MAX_VERSION_BYTES || version.contains(char::is_control) {
            let problem = format!("must be text of at most {MAX_VERSION_BYTES} bytes");
            return Err(BadField::new("version", problem));
        }
        let mut digest = None;
        if !chunk.sha256.is_empty() {
            hex::decode_to_slice(&chunk.sha256, digest.insert(Digest::default()))
                .map_err(|_| BadField::new("sha256", "must be 64 hex digits, or empty"))?;
        }
        Ok(Self { size, digest, version: Some(version).filter(|it| !it.is_empty()) })
    }

    /// Checks each of the chunks in the field `list`.
    pub fn of_each(list: &str, chunks: &'a [Chunk]) -> Result<Vec<Self>, BadField> {
        let check = |(at, chunk)| Self::of(chunk).map_err(|bad| bad.within(list, at));
        chunks.iter().enumerate().map(check).collect()
    }

    /// The one comparison. Digests come before versions, since the same bytes can be uploaded again
    /// under another version.
    #[inline]
    pub fn compare(&self, other: &Content) -> Sameness {
        let digests = self.digest.zip(other.digest).map(|(ours, theirs)| ours == theirs);
        let versions = || self.version.zip(other.version).map(|(ours, theirs)| ours == theirs);
        match digests.or_else(versions) {
            _ if self.size != other.size => Sameness::Different,
            Some(true) => Sameness::Same,
            Some(false) => Sameness::Different,
            None => Sameness::Unknown,
        }
    }

    /// Nothing shows that the two differ.
    pub fn agrees_with(&self, other: &Content) -> bool {
        self.compare(other) != Sameness::Different
    }

    /// A digest or a version shows that the two are the same.
    pub fn is_proven_by(&self, other: &Content) -> bool {
        self.compare(other) == Sameness::Same
    }

    /// Whether `copy` will do for this chunk. One that names neither a digest nor a version takes any
    /// bytes of its size.
    pub fn is_met_by(&self, copy: &Content) -> bool {
        if self.says_more_than(&Content::default()) {
            self.is_proven_by(copy)
        } else {
            self.agrees_with(copy)
        }
    }

    /// It has a digest or a version where `other` has none.
    pub fn says_more_than(&self, other: &Content) -> bool {
        (self.digest.is_some() && other.digest.is_none())
            || (self.version.is_some() && other.version.is_none())
    }

    /// The field that shows that the two differ.
    pub fn difference(&self, other: &Content) -> Option<&'static str> {
        match self.digest.and(other.digest) {
            _ if self.agrees_with(other) => None,
            _ if self.size != other.size => Some("size_bytes"),
            Some(_) => Some("sha256"),
            None => Some("version"),
        }
    }

    pub fn to_chunk(self, id: impl Into<String>) -> Chunk {
        Chunk {
            id: id.into(),
            size_bytes: Some(self.size),
            sha256: self.digest.map(hex::encode).unwrap_or_default(),
            version: self.version.unwrap_or_default().to_owned(),
        }
    }
}

pub fn check_size(size: u64) -> Result<(), BadField> {
    let too_large = || BadField::new("size_bytes", format!("is over {MAX_CHUNK_BYTES} (1 PiB)"));
    (size <= MAX_CHUNK_BYTES).then_some(()).ok_or_else(too_large)
}
