//! What an ID stands for, and when two things under one ID are the same.

use super::id::{BadField, check_id};
use crate::api::Chunk;

/// One pebibyte. The bound leaves sums of sizes room in their integers.
pub const MAX_CHUNK_BYTES: u64 = 1 << 50;
const MAX_VERSION_BYTES: usize = 256;

pub type Digest = [u8; 32];

/// As much as is known of some bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Content<'a> {
    pub size: u64,
    pub digest: Option<Digest>,
    /// The source's name for them. Empty if it isn't known.
    pub version: &'a str,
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
        Ok(Self { size, digest, version })
    }

    /// Checks each of the chunks in the field `list`.
    pub fn of_each(list: &str, chunks: &'a [Chunk]) -> Result<Vec<Self>, BadField> {
        let check = |(at, chunk)| Self::of(chunk).map_err(|bad| bad.within(list, at));
        chunks.iter().enumerate().map(check).collect()
    }

    /// Nothing shows that the two differ.
    pub fn agrees_with(&self, other: &Content) -> bool {
        self.difference(other).is_none()
    }

    /// A digest or a version shows that the two are the same.
    pub fn is_proven_by(&self, other: &Content) -> bool {
        self.size == other.size && self.compare(other).is_some_and(|(_, is_same)| is_same)
    }

    /// It has a digest or a version where `other` has none.
    pub fn says_more_than(&self, other: &Content) -> bool {
        (self.digest.is_some() && other.digest.is_none())
            || (!self.version.is_empty() && other.version.is_empty())
    }

    /// The field that shows that the two differ.
    pub fn difference(&self, other: &Content) -> Option<&'static str> {
        if self.size != other.size {
            return Some("size_bytes");
        }
        self.compare(other).and_then(|(field, is_same)| (!is_same).then_some(field))
    }

    pub fn to_chunk(self, id: impl Into<String>) -> Chunk {
        Chunk {
            id: id.into(),
            size_bytes: Some(self.size),
            sha256: self.digest.map(hex::encode).unwrap_or_default(),
            version: self.version.to_owned(),
        }
    }

    /// The best field that both have, and whether it is the same. Digests come first, since the
    /// same bytes can be uploaded again under another version.
    fn compare(&self, other: &Content) -> Option<(&'static str, bool)> {
        match (self.digest, other.digest) {
            (Some(ours), Some(theirs)) => Some(("sha256", ours == theirs)),
            _ if self.version.is_empty() || other.version.is_empty() => None,
            _ => Some(("version", self.version == other.version)),
        }
    }
}

pub fn check_size(size: u64) -> Result<(), BadField> {
    let too_large = || BadField::new("size_bytes", format!("is over {MAX_CHUNK_BYTES} (1 PiB)"));
    (size <= MAX_CHUNK_BYTES).then_some(()).ok_or_else(too_large)
}
