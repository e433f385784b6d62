//! What is kept beside a chunk's ID. Each part takes room only if the chunk has it.

use crate::api::content::{Content, Digest};

const HAS_DIGEST: u8 = 1 << 4;
const HAS_GENERATION: u8 = 1 << 5;

/// How the scheduler came to know a digest or a version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// It came with the chunk, so every fetch has named it.
    #[default]
    Added,
    /// An operator gave it afterwards.
    Completed,
    /// It is that of the first copy, and isn't stored.
    Learned,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Note<'a> {
    pub digest: Option<Digest>,
    pub digest_origin: Origin,
    pub version: Option<&'a str>,
    pub version_origin: Origin,
    /// Zero, unless the ID may have stood for other content before.
    pub generation: u64,
}

impl<'a> Note<'a> {
    pub fn new(Content { digest, version, .. }: Content<'a>, generation: u64) -> Self {
        Self { digest, version, generation, ..Self::default() }
    }

    /// A byte of flags, the digest, the generation, and then the version.
    pub fn encode(&self) -> Vec<u8> {
        let origins = self.digest_origin as u8 | (self.version_origin as u8) << 2;
        if *self == Self::default() {
            return Vec::new();
        }
        let mut bytes = vec![origins];
        if let Some(digest) = self.digest {
            bytes[0] |= HAS_DIGEST;
            bytes.extend(digest);
        }
        if self.generation > 0 {
            bytes[0] |= HAS_GENERATION;
            bytes.extend(self.generation.to_le_bytes());
        }
        bytes.extend(self.version.unwrap_or_default().as_bytes());
        bytes
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Self {
        let Some((&flags, mut rest)) = bytes.split_first() else { return Self::default() };
        let origin = |bits: u8| match bits & 3 {
            0 => Origin::Added,
            1 => Origin::Completed,
            _ => Origin::Learned,
        };
        Self {
            digest: take(&mut rest, flags & HAS_DIGEST != 0),
            digest_origin: origin(flags),
            generation: take(&mut rest, flags & HAS_GENERATION != 0).map_or(0, u64::from_le_bytes),
            version: str::from_utf8(rest).ok().filter(|it| !it.is_empty()),
            version_origin: origin(flags >> 2),
        }
    }
}

fn take<const N: usize>(bytes: &mut &[u8], is_there: bool) -> Option<[u8; N]> {
    bytes.split_off(..if is_there { N } else { 0 })?.try_into().ok()
}
