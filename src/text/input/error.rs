//! Why a file can't be read, and where.

use std::{fmt, io};

use super::options::Format;
use crate::api::id::IdFlaw;

/// A fault in a named file.
#[derive(Debug)]
pub struct Error {
    file: String,
    fault: Fault,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.fault.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.file, self.fault.cause),
            None => write!(f, "{}: {}", self.file, self.fault.cause),
        }
    }
}

impl std::error::Error for Error {}

/// A cause, and its line unless it concerns the whole file.
#[derive(Debug)]
pub(super) struct Fault {
    line: Option<u64>,
    cause: Cause,
}

impl Fault {
    pub fn in_file(self, file: &str) -> Error {
        Error { file: file.to_owned(), fault: self }
    }
}

impl From<Cause> for Fault {
    fn from(cause: Cause) -> Self {
        Self { line: None, cause }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("can't be read: {0}")]
    Io(#[from] io::Error),
    #[error("is {0}; save it as CSV or JSON Lines in UTF-8, gzipped or not")]
    Unsupported(&'static str),
    #[error("is empty")]
    Empty,
    #[error("has a header but no accesses")]
    NoAccesses,
    #[error("has no line that counts. {0}")]
    AllLeftOut(String),
    #[error(
        "is unlike the other lines, which were read as {0}; delete it, or choose with --format"
    )]
    NotInFormat(Format),
    #[error("has a rounded size; list again without --human-readable")]
    Rounded,
    #[error(
        "has no header, and looks like S3 Inventory, whose keys are URL-encoded; pass --format \
         s3-inventory if it is, or else name its columns with --columns"
    )]
    MayBeInventory,
    #[error("says that the listing goes on; list again without --max-items or --no-paginate")]
    Truncated,
    #[error("has more than {0} accesses; replay a part of it")]
    TooManyAccesses(u64),
    #[error("is longer than 1 MiB; write one record a line, and end each with LF or CRLF")]
    TooLong,
    #[error(
        "is not valid text; name the file's encoding, as in --encoding windows-1252 or \
         --encoding utf-16le, or save the file as UTF-8"
    )]
    Encoding,
    #[error(
        "{found} is no header with {wanted}, and none follows; name the column with {option}, \
         or all columns of a file without a header with --columns"
    )]
    NoHeader { found: Excerpt, wanted: &'static str, option: &'static str },
    #[error("lacks {wanted}; name it with {option}")]
    NoColumn { wanted: &'static str, option: &'static str },
    #[error("there is no column {name}, which {option} names")]
    NoSuchColumn { name: Excerpt, option: &'static str },
    #[error("the {what} is ambiguous: it could be column {first} or {second}; {fix}")]
    TwoColumns { what: &'static str, first: Excerpt, second: Excerpt, fix: String },
    #[error(
        "looks like data, but the header is below it, on line {0}; \
         move the header up, or leave a blank line under a title"
    )]
    DataAboveHeader(u64),
    #[error(
        "{0} could be a header or an ID; pass --id-column if it is a header, \
         or --columns id if the file is a plain list"
    )]
    HeaderOrId(Excerpt),
    #[error(
        "has {found} cells, but the header has {expected}; quote values that contain the separator"
    )]
    TooManyCells { found: usize, expected: usize },
    #[error("a quote opens here and never closes")]
    OpenQuote,
    #[error("text follows a closing quote; inside quotes, write a quote as \"\"")]
    AfterQuote,
    #[error("is not a JSON object: {0}")]
    Json(String),
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("the {what} {value} {flaw}")]
    Value { what: &'static str, value: Excerpt, flaw: Flaw },
    #[error("{0} looks like a row of totals; delete it, or move it up if it is a chunk")]
    Totals(Excerpt),
}

impl Cause {
    pub fn at(self, line: u64) -> Fault {
        Fault { line: Some(line), cause: self }
    }
}

/// What is wrong with one value. Each completes "the size "x" ...".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Flaw {
    #[error("is not a number")]
    NotNumber,
    #[error("is negative")]
    Negative,
    #[error("is too large")]
    TooLarge,
    #[error("is not a whole number")]
    Fraction,
    #[error(
        "is ambiguous: its mark could set off decimals or thousands; \
         pass --decimal-mark point or --decimal-mark comma"
    )]
    AmbiguousMark,
    #[error("has an unknown unit; write it like 1048576, 200 MiB or 1.5 GB")]
    UnknownUnit,
    #[error("is ambiguous: write the unit like MB or MiB, or pass --kilo 1000 or --kilo 1024")]
    AmbiguousUnit,
    #[error("is neither a number nor a valid date like 2024-01-31 12:00:00")]
    NotTime,
    #[error(
        "is ambiguous: the day or the month could come first; \
         pass --date-order day-first or --date-order month-first"
    )]
    AmbiguousDate,
    #[error("doesn't have its day and month in the order of the other dates")]
    DateOrder,
    #[error("is ambiguous: it has no unit; pass --time-unit")]
    AmbiguousTimeUnit,
    #[error("is {this}, but earlier lines have {earlier}; write all times the same way")]
    MixedTimes { this: &'static str, earlier: &'static str },
    #[error("is ambiguous: it may be past midnight; add the dates")]
    PastMidnight,
    #[error(transparent)]
    Id(IdFlaw),
    #[error("is not 64 hexadecimal digits")]
    NotDigest,
    #[error("is over 256 bytes long, or has a control character")]
    NotEtag,
    #[error("is neither text nor a number")]
    NotScalar,
}

impl Flaw {
    pub fn of(self, what: &'static str, value: &str) -> Cause {
        Cause::Value { what, value: value.into(), flaw: self }
    }
}

/// The start of some text from a file, quoted and safe to print.
#[derive(Debug)]
pub(super) struct Excerpt(Box<str>);

impl From<&str> for Excerpt {
    fn from(text: &str) -> Self {
        Self(match text.char_indices().nth(70) {
            Some((end, _)) => format!("{}...", &text[..end]).into(),
            None => text.into(),
        })
    }
}

impl fmt::Display for Excerpt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}
