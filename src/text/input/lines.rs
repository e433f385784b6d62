//! From bytes to numbered lines: gzip, encodings and line ends.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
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
    /// The bytes weren't valid, so only the ASCII in `text` is certain.
    pub garbled: bool,
}

/// The lines of a file. They end at the first error.
pub struct Lines {
    reader: Option<BufReader<Bytes>>,
    transcoded: bool,
    after_cr: bool,
    count: u64,
    put_back: VecDeque<Line>,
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
        let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
        let encoding = marked.or(encoding).or_else(|| unmarked_utf16(&start)).unwrap_or(UTF_8);
        let transcoded = encoding != UTF_8;
        if transcoded {
            bytes = Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes));
        }
        let reader = Some(BufReader::with_capacity(1 << 16, bytes));
        Ok(Self { reader, transcoded, after_cr: false, count: 0, put_back: VecDeque::new() })
    }

    /// Makes `lines` the next ones to be read.
    pub fn put_back(&mut self, lines: impl DoubleEndedIterator<Item = Line>) {
        lines.rev().for_each(|line| self.put_back.push_front(line));
    }

    pub fn stop(&mut self) {
        self.reader = None;
        self.put_back.clear();
    }

    pub fn read(&mut self) -> Result<Option<Line>, Fault> {
        if let Some(line) = self.put_back.pop_front() {
            return Ok(Some(line));
        }
        self.count += 1;
        match self.read_bytes() {
            Ok(bytes) => Ok(bytes.map(|bytes| self.decode(bytes))),
            Err(cause) => {
                self.stop();
                Err(cause.at(self.count))
            }
        }
    }

    /// Reads up to LF, CRLF or CR.
    fn read_bytes(&mut self) -> Result<Option<Vec<u8>>, Cause> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        let mut line = Vec::new();
        loop {
            let buffer = match reader.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let Some(&first) = buffer.first() else {
                self.reader = None;
                return Ok((!line.is_empty()).then_some(line));
            };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                reader.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            line.extend_from_slice(&buffer[..length]);
            if line.len() > MAX_RECORD_BYTES {
                return Err(Cause::TooLong);
            }
            if end.is_some() {
                self.after_cr = buffer[length] == b'\r';
                reader.consume(length + 1);
                return Ok(Some(line));
            }
            reader.consume(length);
        }
    }

    fn decode(&self, bytes: Vec<u8>) -> Line {
        let (mut text, garbled) = match String::from_utf8(bytes) {
            Ok(text) => {
                let replaced = self.transcoded && text.contains(char::REPLACEMENT_CHARACTER);
                (text, replaced)
            }
            // This code page gives every byte its own character, so distinct IDs stay distinct.
            Err(error) => {
                (WINDOWS_1252.decode_without_bom_handling(error.as_bytes()).0.into_owned(), true)
            }
        };
        // Files joined with `cat` have byte-order marks in the middle too.
        if text.starts_with('\u{FEFF}') {
            text.remove(0);
        }
        Line { number: self.count, text, garbled }
    }
}

/// The first bytes of a stream, and the whole stream.
fn peek(mut bytes: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut start = Vec::new();
    bytes.by_ref().take(256).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(bytes))))
}

/// In UTF-16, every other byte of ASCII text is zero.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let mostly_zero = |offset| {
        start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count() * 4 > start.len()
    };
    match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => None,
    }
}

/// A comment, or the fence around text that was copied from Markdown.
pub fn is_remark(text: &str) -> bool {
    ["#", "//", "```"].iter().any(|start| text.trim_start().starts_with(start))
}
