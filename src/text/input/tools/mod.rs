//! The formats of other tools that have one record on each line, and no header of the usual kind.

mod listings;
mod logs;

use super::{
    columns::{Column, Found},
    error::{Cause, Fault},
    lines::{Line, Lines, is_comment},
    options::Format,
    row::{Cell, Row},
};

/// What every such format is taken to call its fields.
pub const FIELDS: [&str; 4] = ["key", "size", "time", "etag"];

/// What one line turns out to be.
pub enum Parsed {
    /// By [`FIELDS`]. One that it lacks is empty.
    Record([String; 4]),
    /// A folder, or a request that is no read.
    LeftOut,
    /// A total, or some other note.
    Filler,
    Refused(Cause),
    /// Not of this format.
    Foreign,
}

impl Parsed {
    fn record(key: &str, size: &str, time: &str, etag: &str) -> Self {
        Self::Record([key, size, time, etag].map(String::from))
    }
}

pub struct Records<const N: usize> {
    format: Format,
    found: [Option<Found>; N],
    /// Those of a log that names them.
    log_fields: Vec<String>,
}

/// The one of these formats that the first lines are in, if any.
pub fn detect(head: &[Line]) -> Option<Format> {
    use Format::*;
    if head.iter().any(|line| logs::named_fields(&line.text).is_some()) {
        return Some(Cloudfront);
    }
    let lines = || head.iter().map(|line| line.text.as_str()).filter(|text| !is_comment(text));
    // A title, or a line that a log has cut short, doesn't change what the rest are.
    let fits = |&format: &Format| {
        let is_foreign = |text: &&str| matches!(parse(format, text, &[]), Parsed::Foreign);
        let is_filler = |text: &&str| matches!(parse(format, text, &[]), Parsed::Filler);
        2 * lines().filter(is_foreign).count() < lines().count()
            && !lines().all(|it| is_filler(&it))
    };
    let is_aligned = |format: &Format| {
        !matches!(format, RcloneLs | RcloneLsl) || lines().any(listings::is_aligned_as_rclone)
    };
    [AwsS3Ls, AwsS3apiText, RcloneLsl, RcloneLs, S3AccessLog, CommonLog]
        .into_iter()
        .find(|format| fits(format) && is_aligned(format))
}

/// Its keys are encoded, so it is never taken for one unasked.
pub fn looks_like_inventory(head: &[Line]) -> bool {
    head.iter().all(|line| {
        let record = listings::s3_inventory(&line.text);
        line.text.starts_with('"') && !matches!(record, Parsed::Foreign)
    })
}

impl<const N: usize> Records<N> {
    pub fn new(format: Format, columns: &[Column; N]) -> Result<Self, Cause> {
        let found = Column::find_all(columns, &FIELDS.map(String::from))?;
        Ok(Self { format, found, log_fields: Vec::new() })
    }

    pub fn read(&mut self, lines: &mut Lines, left_out: &mut u64) -> Result<Option<Row<N>>, Fault> {
        while let Some(Line { number, text }) = lines.read()? {
            if let Some(names) = logs::named_fields(&text) {
                self.log_fields = names;
            }
            if text.trim().is_empty() || is_comment(&text) {
                continue;
            }
            match parse(self.format, &text, &self.log_fields) {
                Parsed::Record(fields) => {
                    let cells = self.found.each_ref().map(|found| {
                        let text = Some(&fields[found.as_ref()?.index]).filter(|it| !it.is_empty());
                        Some(Cell { text: text?.clone(), unit: String::new() })
                    });
                    return Ok(Some(Row { line: number, cells }));
                }
                Parsed::Filler => {}
                Parsed::Refused(cause) => return Err(cause.at(number)),
                // Anyone can put a strange line in a log. In a listing it may stand for a lost chunk.
                Parsed::Foreign if !self.format.is_log() => {
                    return Err(Cause::NotInFormat(self.format).at(number));
                }
                Parsed::LeftOut | Parsed::Foreign => *left_out += 1,
            }
        }
        Ok(None)
    }
}

fn parse(format: Format, text: &str, log_fields: &[String]) -> Parsed {
    // As in a table, spaces at the end are likelier padding than part of an ID.
    let text = text.trim_end();
    let parsed = match format {
        Format::AwsS3Ls => listings::aws_s3_ls(text),
        Format::AwsS3apiText => listings::aws_s3api_text(text),
        Format::RcloneLs => listings::rclone_ls(text),
        Format::RcloneLsl => listings::rclone_lsl(text),
        Format::S3Inventory => Some(listings::s3_inventory(text)),
        Format::CommonLog => logs::common(text),
        Format::S3AccessLog => logs::s3_access(text),
        Format::Cloudfront => logs::by_fields(text, log_fields),
        Format::Csv | Format::Json | Format::AwsS3api | Format::RcloneLsjson => None,
    };
    parsed.unwrap_or(Parsed::Foreign)
}

/// The next word, and what follows the one space after it.
fn word(text: &str) -> Option<(&str, &str)> {
    text.trim_start().split_once(' ')
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `text` has digits wherever `shape` has a zero, and is the same elsewhere.
fn has_shape(text: &str, shape: &str) -> bool {
    let fits =
        |(byte, shape): (u8, u8)| if shape == b'0' { byte.is_ascii_digit() } else { byte == shape };
    text.len() >= shape.len() && text.bytes().zip(shape.bytes()).all(fits)
}
