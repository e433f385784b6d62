//! Lists of chunks.

use std::io::Read;

use super::{
    columns::{Column, DIGEST, ETAG, ID, SIZE},
    error::{Cause, Error, Flaw},
    number::Numbers,
    options::{Kilo, Options},
    reading::Reading,
    row::{Cell, Row},
    rows::Rows,
    size,
};
use crate::api::{Chunk, content::MAX_CHUNK_BYTES, id::IdFlaw};

const MAX_VERSION_BYTES: usize = 256;

/// A valid chunk, and the line that it starts on.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub line: u64,
    pub chunk: Chunk,
}

/// Whether every row must give a size. If not, a plain list of IDs is a manifest too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sizes {
    Required,
    Optional,
}

/// The chunks of a manifest, in constant memory. It goes on after a bad row, so that one pass can
/// report them all.
pub struct Manifest {
    name: String,
    rows: Rows<4>,
    numbers: Numbers,
    kilo: Option<Kilo>,
    sizes: Sizes,
    total_bytes: u64,
}

impl Manifest {
    /// Reads `bytes`, which errors call `name`.
    pub fn new(
        name: impl Into<String>,
        bytes: impl Read + Send + 'static,
        options: &Options,
        sizes: Sizes,
    ) -> Result<Self, Error> {
        let (name, required) = (name.into(), sizes == Sizes::Required);
        let columns = [
            Column { stands_alone: !required, ..ID }.named(options.id_column.as_ref()),
            Column { required, ..SIZE }.named(options.size_column.as_ref()),
            DIGEST,
            ETAG,
        ];
        let rows = Rows::new(Box::new(bytes), columns, options).map_err(|f| f.in_file(&name))?;
        Ok(Self {
            name,
            numbers: rows.numbers(options),
            rows,
            kilo: options.kilo,
            sizes,
            total_bytes: 0,
        })
    }

    /// How it has been read so far.
    pub fn reading(&self) -> &Reading {
        &self.rows.reading
    }

    fn chunk(&mut self, row: Row<4>) -> Result<Chunk, Cause> {
        let [id, size, digest, etag] = row.cells;
        let id = id.ok_or(Cause::Missing(ID.what))?.text;
        if let Some(flaw) = IdFlaw::find(&id) {
            return Err(Flaw::Id(flaw).of(ID.what, &id));
        }

        if size.is_none() && self.sizes == Sizes::Required {
            return Err(Cause::Missing(SIZE.what));
        }
        let size_bytes = size.map(|cell| self.size(&id, &cell)).transpose()?;

        let digest = digest.map(|cell| cell.text).unwrap_or_default();
        let sha256 = parse_digest(&digest).map_err(|flaw| flaw.of(DIGEST.what, &digest))?;
        let etag = etag.map(|cell| cell.text).unwrap_or_default();
        let version = parse_etag(&etag).map_err(|flaw| flaw.of(ETAG.what, &etag))?;
        Ok(Chunk { id, size_bytes, sha256, version })
    }

    fn size(&mut self, id: &str, cell: &Cell) -> Result<u64, Cause> {
        let size = size::parse(cell, &mut self.numbers, self.kilo)
            .and_then(|size| if size > MAX_CHUNK_BYTES { Err(Flaw::TooLarge) } else { Ok(size) })
            .map_err(|flaw| flaw.of(SIZE.what, &cell.text))?;
        // Sizes with units are rounded, so their total is only near the sum.
        let is_sum = size > 0 && size.abs_diff(self.total_bytes) <= size / 20;
        if is_sum && self.rows.is_totals_label(id) {
            return Err(Cause::Totals(id.into()));
        }
        self.total_bytes = self.total_bytes.saturating_add(size);
        Ok(size)
    }
}

impl Iterator for Manifest {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let entry = self.rows.read().transpose()?.and_then(|row| {
            let line = row.line;
            self.chunk(row).map(|chunk| Entry { line, chunk }).map_err(|cause| cause.at(line))
        });
        Some(entry.map_err(|fault| fault.in_file(&self.name)))
    }
}

/// Most tools print an ETag with its quotes. No request can be pinned to a weak one.
fn parse_etag(text: &str) -> Result<String, Flaw> {
    const BLANKS: [&str; 7] = ["-", "null", "none", "nan", "na", "n/a", "\\n"];
    if text.starts_with("W/\"") || BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(text)) {
        return Ok(String::new());
    }
    let version = text.trim_matches('"');
    let valid = version.len() <= MAX_VERSION_BYTES && !version.contains(char::is_control);
    valid.then(|| version.to_owned()).ok_or(Flaw::NotEtag)
}

fn parse_digest(text: &str) -> Result<String, Flaw> {
    let hex = text.strip_prefix("sha256:").unwrap_or(text);
    let valid = text.is_empty() || (hex.len() == 64 && hex.bytes().all(|b| b.is_ascii_hexdigit()));
    valid.then(|| hex.to_ascii_lowercase()).ok_or(Flaw::NotDigest)
}
