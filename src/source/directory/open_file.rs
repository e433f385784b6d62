//! What is left to read of one file.

use std::{
    fs::File,
    io::{
        Read, Seek, SeekFrom, {self},
    },
    ops::Range,
    path::Path,
};

use bytes::Bytes;

use super::{failed, meta};
use crate::source::{Error, Key, Meta};

const READ_BYTES: u64 = 256 * 1024;

pub struct OpenFile {
    key: Key,
    pub meta: Meta,
    rest: io::Take<File>,
}

impl OpenFile {
    pub fn new(key: Key, path: &Path, part: Option<Range<u64>>) -> io::Result<Self> {
        let mut file = File::open(path)?;
        let meta = meta(&file.metadata()?);
        let part = part.unwrap_or(0..meta.size_bytes);
        file.seek(SeekFrom::Start(part.start))?;
        let length = part.end.min(meta.size_bytes).saturating_sub(part.start);
        Ok(Self { key, meta, rest: file.take(length) })
    }

    pub fn is_finished(&self) -> bool {
        self.rest.limit() == 0
    }

    /// Fails once the file has been written to, since the piece may then be of other content.
    pub fn next_piece(&mut self) -> Result<Bytes, Error> {
        let length = self.rest.limit().min(READ_BYTES);
        let mut piece = vec![0; length as usize];
        let read = self.rest.read_exact(&mut piece);
        let name = Path::new(self.key.as_str());
        if meta(&self.rest.get_ref().metadata().map_err(failed(name))?) != self.meta {
            return Err(Error::Changed(self.key.clone().into()));
        }
        read.map_err(failed(name))?;
        Ok(piece.into())
    }
}
