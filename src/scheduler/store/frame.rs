//! How an entry or a checkpoint is stored: the XXH3 of what follows (8 bytes), the codec (1 byte),
//! the length when decompressed (4 bytes), and one compressed block. Numbers are little-endian.

use std::io::Read;

use flate2::{
    Compression,
    bufread::{DeflateDecoder, DeflateEncoder},
};
use xxhash_rust::xxh3::xxh3_64;

/// Neither codec makes more bytes than this out of one.
const MAX_EXPANSION: usize = 1032;

#[derive(Clone, Copy)]
pub enum Codec {
    /// For a disk, where the time of a restart counts.
    Lz4 = 1,
    /// For where space counts. Unlike LZ4 it halves hex digests, which are most of a catalog.
    Deflate = 2,
}

/// Why bytes are not a frame.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Damage {
    #[error("an entry is cut short")]
    Short,
    #[error("an entry does not match its checksum")]
    Checksum,
    #[error("an entry cannot be decompressed")]
    Compression,
}

pub fn pack(codec: Codec, content: &[u8]) -> Vec<u8> {
    let mut rest = [[codec as u8].as_slice(), &(content.len() as u32).to_le_bytes()].concat();
    match codec {
        Codec::Lz4 => rest.extend(lz4_flex::block::compress(content)),
        Codec::Deflate => {
            let written = DeflateEncoder::new(content, Compression::fast()).read_to_end(&mut rest);
            written.expect("reading from memory cannot fail");
        }
    }
    [&xxh3_64(&rest).to_le_bytes(), rest.as_slice()].concat()
}

pub fn unpack(frame: &[u8]) -> Result<Vec<u8>, Damage> {
    let (checksum, rest) = frame.split_first_chunk().ok_or(Damage::Short)?;
    if u64::from_le_bytes(*checksum) != xxh3_64(rest) {
        return Err(Damage::Checksum);
    }
    let (&[codec, ref length @ ..], block) = rest.split_first_chunk::<5>().ok_or(Damage::Short)?;
    let length = u32::from_le_bytes(*length) as usize;
    let content = if length > block.len().saturating_mul(MAX_EXPANSION) {
        None
    } else if codec == Codec::Lz4 as u8 {
        lz4_flex::block::decompress(block, length).ok()
    } else if codec == Codec::Deflate as u8 {
        let mut content = vec![0; length];
        DeflateDecoder::new(block).read_exact(&mut content).ok().map(|()| content)
    } else {
        None
    };
    content.filter(|content| content.len() == length).ok_or(Damage::Compression)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheduler::store::tests::noise;

    #[test]
    fn content_comes_back_however_well_it_compresses() {
        for codec in [Codec::Lz4, Codec::Deflate] {
            for content in [vec![], vec![7], vec![0; 1 << 22], noise(1, 100_000)] {
                assert_eq!(unpack(&pack(codec, &content)), Ok(content));
            }
        }
    }

    #[test]
    fn deflate_packs_hex_into_less_than_two_thirds() {
        let digests = hex::encode(noise(1, 100_000));
        assert!(pack(Codec::Deflate, digests.as_bytes()).len() < digests.len() * 2 / 3);
    }

    #[test]
    fn every_flipped_byte_and_every_cut_is_noticed() {
        let frame = pack(Codec::Lz4, b"some entry, some entry, some entry");
        for at in 0..frame.len() {
            let mut flipped = frame.clone();
            flipped[at] ^= 1;
            assert_eq!(unpack(&flipped), Err(Damage::Checksum));
            assert!(unpack(&frame[..at]).is_err());
        }
    }
}
