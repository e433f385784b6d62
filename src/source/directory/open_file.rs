//! What is left to read of one file.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    path::Path,
    thread,
    time::{Duration, UNIX_EPOCH},
};

use bytes::Bytes;

use super::{failed, object};
use crate::{
    api::content::Version,
    net::range::ByteRange,
    source::{Error, Key, Object},
};

const READ_BYTES: u64 = 256 * 1024;
/// File systems stamp writes with a clock that moves in ticks: of at most this long, or of up to two
/// seconds where times have no fraction.
const FINE_TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(2);

/// Its size, its version and its bytes all come from one open file.
pub struct OpenFile {
    key: Key,
    pub object: Object,
    pub part: Range<u64>,
    /// As the file system described it at the opening.
    opened: Object,
    rest: io::Take<File>,
}

impl OpenFile {
    /// It blocks. A file that was written within the clock's current tick could be written again
    /// without a change of its version, so it is opened once more when that tick is over.
    pub fn new(key: Key, path: &Path, range: Option<ByteRange>) -> io::Result<Self> {
        let open = || {
            let file = File::open(path)?;
            io::Result::Ok((object(&file.metadata()?), file))
        };
        let (mut opened, mut file) = open()?;
        if let Some(rest) = rest_of_tick(&opened) {
            thread::sleep(rest);
            (opened, file) = open()?;
        }
        let mut object = opened.clone();
        if rest_of_tick(&opened).is_some() {
            // It keeps being written. No later read may take itself for this one.
            let unique =
                |it: Version| Version::new(&format!("{}-{:x}", &*it, rand::random::<u64>()));
            object.version = object.version.and_then(unique);
        }
        let part = range.map_or(0..object.size_bytes, |range| range.within(object.size_bytes).part);
        file.seek(SeekFrom::Start(part.start))?;
        Ok(Self { key, object, opened, rest: file.take(part.end - part.start), part })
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
        if object(&self.rest.get_ref().metadata().map_err(failed(name))?) != self.opened {
            return Err(Error::Changed(self.key.clone().into()));
        }
        read.map_err(failed(name))?;
        Ok(piece.into())
    }
}

/// `None` once a write would give the file another time.
fn rest_of_tick(file: &Object) -> Option<Duration> {
    let modified = file.modified?;
    let is_coarse = modified.duration_since(UNIX_EPOCH).ok()?.subsec_nanos() == 0;
    let tick = if is_coarse { COARSE_TICK } else { FINE_TICK };
    tick.checked_sub(modified.elapsed().ok()?)
}
