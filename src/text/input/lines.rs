//! From bytes to numbered lines: gzip, encodings and line ends.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::error::{Cause, Error, Fault};

/// The longest line or record. It bounds the memory that any file can take.
pub const MAX_RECORD_BYTES: usize = 1 << 20;

/// Files that get handed over by mistake, by their first bytes.
const FOREIGN: [(&[u8], &str); 9] = [
    (b"PK\x03\x04", "a workbook or a zip archive"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook"),
    (b"PAR1\x15", "a Parquet file"),
    (b"\x28\xB5\x2F\xFD", "compressed with zstd"),
    (b"\xFD7zXZ", "compressed with xz"),
    (b"BZh91AY", "compressed with bzip2"),
    (b"\x1F\x8B", "gzipped twice"),
    (b"\xFF\xFE\0\0", "in UTF-32"),
    (b"\0\0\xFE\xFF", "in UTF-32"),
];

pub type Bytes = Box<dyn Read + Send>;

/// Opens a file, or standard input for `-`. Also returns what to call it in messages.
pub fn open(path: &Path) -> Result<(String, Bytes), Error> {
    if path == Path::new("-") {
        return Ok(("standard input".to_owned(), Box::new(io::stdin())));
    }
    let name = path.display().to_string();
    match File::open(path) {
        Ok(file) => Ok((name, Box::new(file))),
        Err(error) => Err(Fault::from(Cause::Io(error)).in_file(&name)),
    }
}

pub struct Line {
    pub number: u64,
    pub text: String,
}

/// The lines of a file. They end at the first error.
pub struct Lines {
    reader: Option<BufReader<Bytes>>,
    /// The decoder then writes a replacement character for what is not valid.
    is_transcoded: bool,
    count: u64,
    unread: VecDeque<Line>,
}

impl Lines {
    pub fn new(bytes: Bytes, encoding: Option<&'static Encoding>) -> Result<Self, Cause> {
        let (mut start, mut bytes) = peek(bytes)?;
        if start.starts_with(b"\x1F\x8B") {
            (start, bytes) = peek(Box::new(MultiGzDecoder::new(bytes)))?;
        }
        if let Some((_, kind)) = FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(Cause::Unsupported(kind));
        }
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(encoding).bom_override(true).utf8_passthru(encoding.is_none());
        let text = decoder.build(bytes);
        let reader = Some(BufReader::with_capacity(1 << 16, Box::new(text) as Bytes));
        let is_transcoded = encoding.is_some() || matches!(start[..], [0xFE | 0xFF, ..]);
        Ok(Self { reader, is_transcoded, count: 0, unread: VecDeque::new() })
    }

    /// Makes `lines` the next ones to be read.
    pub fn put_back(&mut self, lines: impl DoubleEndedIterator<Item = Line>) {
        lines.rev().for_each(|line| self.unread.push_front(line));
    }

    pub fn stop(&mut self) {
        self.reader = None;
        self.unread.clear();
    }

    pub fn read(&mut self) -> Result<Option<Line>, Fault> {
        if self.unread.is_empty()
            && let Err(cause) = self.read_more()
        {
            self.stop();
            return Err(cause.at(self.count + 1));
        }
        Ok(self.unread.pop_front())
    }

    fn read_more(&mut self) -> Result<(), Cause> {
        let Some(reader) = &mut self.reader else { return Ok(()) };
        let mut bytes = Vec::new();
        if reader.take(MAX_RECORD_BYTES as u64 + 1).read_until(b'\n', &mut bytes)?
            > MAX_RECORD_BYTES
        {
            return Err(Cause::TooLong);
        }
        let text = String::from_utf8(bytes).or(Err(Cause::Encoding))?;
        for text in text.lines().flat_map(|line| line.split('\r')) {
            if text.contains('\0')
                || (self.is_transcoded && text.contains(char::REPLACEMENT_CHARACTER))
            {
                return Err(Cause::Encoding);
            }
            self.count += 1;
            // Files joined with `cat` have byte-order marks in the middle too.
            let text = text.trim_start_matches('\u{FEFF}').to_owned();
            self.unread.push_back(Line { number: self.count, text });
        }
        Ok(())
    }
}

/// The first bytes of a stream, and the whole stream.
fn peek(mut bytes: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut start = Vec::new();
    bytes.by_ref().take(256).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}

pub fn is_comment(text: &str) -> bool {
    ["#", "//"].iter().any(|start| text.trim_start().starts_with(start))
}
