//! What identifies a chunk's content.

use crate::{
    api::Chunk,
    table::{BadField, check_id},
};

/// One pebibyte. The bound leaves sums of sizes room in their integers.
pub const MAX_CHUNK_BYTES: u64 = 1 << 50;

pub type Digest = [u8; 32];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub size: u64,
    pub digest: Option<Digest>,
}

impl Facts {
    /// Checks all of `chunk`, its ID too.
    pub fn of(chunk: &Chunk) -> Result<Self, BadField> {
        check_id("id", &chunk.id)?;
        let size = chunk.size_bytes.ok_or_else(|| BadField::new("size_bytes", "is required"))?;
        if size > MAX_CHUNK_BYTES {
            return Err(BadField::new("size_bytes", format!("is over {MAX_CHUNK_BYTES} (1 PiB)")));
        }
        if chunk.sha256.is_empty() {
            return Ok(Self { size, digest: None });
        }
        let mut digest = Digest::default();
        hex::decode_to_slice(&chunk.sha256, &mut digest)
            .map_err(|_| BadField::new("sha256", "must be 64 hex digits, or empty"))?;
        Ok(Self { size, digest: Some(digest) })
    }

    /// Checks each of the chunks in the field `list`.
    pub fn of_each(list: &str, chunks: &[Chunk]) -> Result<Vec<Self>, BadField> {
        let check = |(at, chunk)| Self::of(chunk).map_err(|bad| bad.within(list, at));
        chunks.iter().enumerate().map(check).collect()
    }

    /// False if the sizes differ, or if both digests are known and differ.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.size == other.size && self.digest.zip(other.digest).is_none_or(|(a, b)| a == b)
    }

    pub fn to_chunk(self, id: &str) -> Chunk {
        let sha256 = self.digest.map(hex::encode).unwrap_or_default();
        Chunk { id: id.to_owned(), size_bytes: Some(self.size), sha256, ..Default::default() }
    }
}
