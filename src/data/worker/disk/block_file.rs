//! One open file of a copy: its content, and after that a checksum for each block.
//!
//! A block is there once its checksum is, so a file can be filled in any order, and read meanwhile.

use std::{fs::File, io, ops::Range, sync::Arc};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::{blocking::blocking, buffer::Buffer, damage::damaged, system};

/// A small range reads and hashes at most two of these more than it needs.
pub const BLOCK_BYTES: u64 = 8 << 10;
pub const CHECKSUM_BYTES: u64 = 8;
/// A whole number of blocks, and small enough to stay in a core's cache from the read to the send.
const PIECE_BYTES: u64 = 256 << 10;

/// Positions are those in the object, of which the file may be a stripe.
#[derive(Debug)]
pub struct BlockFile {
    pub(super) file: File,
    pub(super) span: Range<u64>,
    pub(super) block_bytes: u64,
    /// Each checksum is the block's XXH3, XORed with this. So no other copy's file passes for this one.
    pub(super) salt: u64,
}

impl BlockFile {
    /// The first bytes of `wanted`, which are known to be the ones that were written.
    pub async fn read(self: &Arc<Self>, wanted: Range<u64>) -> io::Result<Bytes> {
        let (start, end) = (wanted.start - self.span.start, wanted.end - self.span.start);
        let first = start - start % self.block_bytes;
        let last = end.next_multiple_of(self.block_bytes).min(first + PIECE_BYTES);
        let blocks = first..last.min(self.length());
        let piece = match self.read_blocks(blocks.clone(), system::read_if_cached) {
            Ok(piece) => piece,
            Err(_) => {
                let (file, blocks) = (Arc::clone(self), blocks.clone());
                blocking(move || file.read_blocks(blocks, system::read_at)).await?
            }
        };
        Ok(piece.slice((start - first) as usize..(blocks.end.min(end) - first) as usize))
    }

    /// `content` starts with a block, and ends with one or with the file. It blocks.
    pub fn write(&self, at: u64, content: &[u8]) -> io::Result<()> {
        let start = at - self.span.start;
        system::write_at(&self.file, content, start)?;
        let checksums: Vec<_> = self.checksums(content).flatten().collect();
        system::write_at(&self.file, &checksums, self.checksum_position(start))
    }

    /// Whether each block has been written. It blocks.
    pub(super) fn written_blocks(&self) -> io::Result<Vec<bool>> {
        let mut checksums = vec![0; checksum_bytes(self.length(), self.block_bytes) as usize];
        system::read_at(&self.file, &mut checksums, self.length())?;
        Ok(checksums.as_chunks().0.iter().map(|it| u64::from_le_bytes(*it) != 0).collect())
    }

    fn read_blocks(
        &self,
        blocks: Range<u64>,
        read_at: impl Fn(&File, &mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<Bytes> {
        let length = blocks.end - blocks.start;
        let mut owner = Buffer::new((length + checksum_bytes(length, self.block_bytes)) as usize);
        let buffer = owner.as_mut();
        if length == self.length() {
            read_at(&self.file, buffer, 0)?;
        } else {
            let (content, checksums) = buffer.split_at_mut(length as usize);
            read_at(&self.file, content, blocks.start)?;
            read_at(&self.file, checksums, self.checksum_position(blocks.start))?;
        }
        let (content, checksums) = buffer.split_at(length as usize);
        if !self.checksums(content).eq(checksums.as_chunks().0.iter().copied()) {
            return Err(damaged(format!("bytes {} to {} have changed", blocks.start, blocks.end)));
        }
        Ok(Bytes::from_owner(owner))
    }

    fn checksums(&self, content: &[u8]) -> impl Iterator<Item = [u8; CHECKSUM_BYTES as usize]> {
        let blocks = content.chunks(self.block_bytes as usize);
        blocks.map(|block| (XxHash3_64::oneshot(block) ^ self.salt).to_le_bytes())
    }

    fn checksum_position(&self, block_start: u64) -> u64 {
        self.length() + block_start / self.block_bytes * CHECKSUM_BYTES
    }

    fn length(&self) -> u64 {
        self.span.end - self.span.start
    }
}

/// What the checksums of so much content take.
pub fn checksum_bytes(content_bytes: u64, block_bytes: u64) -> u64 {
    content_bytes.div_ceil(block_bytes) * CHECKSUM_BYTES
}
