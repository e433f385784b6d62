//! Reads a copy back, and checks every byte.

use std::{
    fs::File,
    io::{
        Read, Seek, SeekFrom, {self},
    },
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::{
    blocking::blocking,
    copy::Copy,
    record::{CHECKSUM_BYTES, damaged},
    system,
};

/// A whole number of blocks, and small enough to stay in a core's cache from the read to the send.
const PIECE_BYTES: u64 = 256 << 10;

/// Yields a part of one file, piece by piece.
pub struct FileReader {
    file: Arc<CheckedFile>,
    rest: Range<u64>,
}

struct CheckedFile {
    file: File,
    size_bytes: u64,
    block_bytes: u64,
    salt: u64,
}

impl FileReader {
    /// `part` must lie within the file at `position`.
    pub async fn open(copy: &Copy, position: usize, part: Range<u64>) -> io::Result<Self> {
        let (path, record) = (copy.path(position), &copy.record);
        let file = match system::open_if_cached(&path) {
            Some(file) => file,
            None => {
                let path = path.into_owned();
                blocking(move || File::open(path)).await?
            }
        };
        let (size_bytes, block_bytes) =
            (record.files[position].size_bytes, record.block_bytes.get());
        let file = Arc::new(CheckedFile { file, size_bytes, block_bytes, salt: record.salt });
        Ok(Self { file, rest: part })
    }

    /// The next bytes, which are known to be the ones that were fetched.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let (Range { start, end }, block_bytes) = (self.rest.clone(), self.file.block_bytes);
        let first = start - start % block_bytes;
        let last = end.next_multiple_of(block_bytes).min(first + PIECE_BYTES);
        let blocks = first..last.min(self.file.size_bytes);
        let piece = match self.file.read(blocks.clone(), system::read_if_cached) {
            Ok(piece) => piece,
            Err(_) => {
                let (file, blocks) = (Arc::clone(&self.file), blocks.clone());
                blocking(move || file.read(blocks, read_from_disk)).await?
            }
        };
        self.rest.start = blocks.end.min(end);
        Ok(Some(piece.slice((start - first) as usize..(self.rest.start - first) as usize)))
    }
}

impl CheckedFile {
    fn read(
        &self,
        blocks: Range<u64>,
        read_at: impl Fn(&File, &mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<Bytes> {
        let length = blocks.end - blocks.start;
        let checksum_bytes = length.div_ceil(self.block_bytes) * CHECKSUM_BYTES;
        let mut buffer = vec![0; (length + checksum_bytes) as usize];
        if length == self.size_bytes {
            read_at(&self.file, &mut buffer, 0)?;
        } else {
            let checksums_at = self.size_bytes + blocks.start / self.block_bytes * CHECKSUM_BYTES;
            let (content, checksums) = buffer.split_at_mut(length as usize);
            read_at(&self.file, content, blocks.start)?;
            read_at(&self.file, checksums, checksums_at)?;
        }
        let (content, checksums) = buffer.split_at(length as usize);
        let found = content.chunks(self.block_bytes as usize).map(XxHash3_64::oneshot);
        if !found.eq(checksums.as_chunks().0.iter().map(|it| u64::from_le_bytes(*it) ^ self.salt)) {
            return Err(damaged(format!("bytes {} to {} have changed", blocks.start, blocks.end)));
        }
        Ok(buffer.into())
    }
}

fn read_from_disk(mut file: &File, buffer: &mut [u8], at: u64) -> io::Result<()> {
    file.seek(SeekFrom::Start(at))?;
    file.read_exact(buffer)
}
