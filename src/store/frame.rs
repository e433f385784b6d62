//! How an entry or a checkpoint is stored: the XXH3 of what follows (8 bytes), the length when
//! decompressed (4 bytes), both little-endian, and one LZ4 block.

use xxhash_rust::xxh3::xxh3_64;

/// LZ4 spends at least one byte on every 255 that it stands for.
const MAX_EXPANSION: usize = 255;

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

pub fn pack(content: &[u8]) -> Vec<u8> {
    let block = lz4_flex::block::compress_prepend_size(content);
    [&xxh3_64(&block).to_le_bytes(), block.as_slice()].concat()
}

pub fn unpack(frame: &[u8]) -> Result<Vec<u8>, Damage> {
    let (checksum, rest) = frame.split_first_chunk().ok_or(Damage::Short)?;
    if u64::from_le_bytes(*checksum) != xxh3_64(rest) {
        return Err(Damage::Checksum);
    }
    let (length, block) = rest.split_first_chunk().ok_or(Damage::Short)?;
    let length = u32::from_le_bytes(*length) as usize;
    if length > block.len().saturating_mul(MAX_EXPANSION) {
        return Err(Damage::Compression);
    }
    let content = lz4_flex::block::decompress(block, length).ok();
    content.filter(|content| content.len() == length).ok_or(Damage::Compression)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_comes_back_however_well_it_compresses() {
        for content in [vec![], vec![7], vec![0; 1 << 22], (0..=255).collect()] {
            assert_eq!(unpack(&pack(&content)), Ok(content));
        }
    }

    #[test]
    fn every_flipped_byte_and_every_cut_is_noticed() {
        let frame = pack(b"some entry, some entry, some entry");
        for at in 0..frame.len() {
            let mut flipped = frame.clone();
            flipped[at] ^= 1;
            assert_eq!(unpack(&flipped), Err(Damage::Checksum));
            assert!(unpack(&frame[..at]).is_err());
        }
    }
}
