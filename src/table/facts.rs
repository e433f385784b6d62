//! What identifies a chunk's content, and the rules for IDs.

#[cfg(feature = "cli")]
use crate::api::Chunk;

pub const MAX_ID_BYTES: usize = 1024;
/// One pebibyte. The bound leaves sums of sizes room in their integers.
#[cfg(feature = "cli")]
pub const MAX_CHUNK_BYTES: u64 = 1 << 50;

pub type Digest = [u8; 32];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub size: u64,
    pub digest: Option<Digest>,
}

/// A field that breaks the contract.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct BadField {
    pub field: String,
    pub problem: String,
}

impl BadField {
    pub fn new(field: impl Into<String>, problem: impl Into<String>) -> Self {
        Self { field: field.into(), problem: problem.into() }
    }

    /// Names the field by its path from the element `list[index]`.
    #[cfg(feature = "cli")]
    pub fn within(self, list: &str, index: usize) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{list}[{index}]{dot}{}", self.field), ..self }
    }
}

/// How some text breaks the rule for IDs: 1 to 1,024 bytes without control characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdFlaw {
    #[error("is empty")]
    Empty,
    #[error("has {0} bytes, and the limit is {MAX_ID_BYTES}")]
    Long(usize),
    #[error("has a control character")]
    Control,
}

impl IdFlaw {
    pub fn find(id: &str) -> Option<Self> {
        let printable_ascii = id.bytes().fold(true, |all, byte| all & matches!(byte, b' '..=b'~'));
        match id.len() {
            0 => Some(Self::Empty),
            bytes if bytes > MAX_ID_BYTES => Some(Self::Long(bytes)),
            _ => (!printable_ascii && id.contains(char::is_control)).then_some(Self::Control),
        }
    }
}

pub fn check_id(field: &str, id: &str) -> Result<(), BadField> {
    IdFlaw::find(id).map_or(Ok(()), |flaw| Err(BadField::new(field, flaw.to_string())))
}

#[cfg(feature = "cli")]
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

    /// False if the sizes differ, or if both digests are known and differ.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.size == other.size && self.digest.zip(other.digest).is_none_or(|(a, b)| a == b)
    }

    pub fn to_chunk(self, id: &str) -> Chunk {
        let sha256 = self.digest.map(hex::encode).unwrap_or_default();
        Chunk { id: id.to_owned(), size_bytes: Some(self.size), sha256 }
    }
}
