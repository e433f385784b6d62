//! How a file has been read, for its owner to check.

use std::fmt;

use super::options::Format;
use crate::text::human;

const SAMPLES: usize = 3;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reading {
    pub format: Format,
    /// The name of the column that the IDs are from, in a format that has a choice.
    pub id_column: Option<String>,
    /// The first few distinct IDs.
    samples: Vec<String>,
    /// Lines for folders, or for requests that are no reads.
    pub left_out: u64,
    /// Rows whose ID lacks the prefix that was to be stripped.
    pub unprefixed: u64,
}

impl Reading {
    pub(super) fn sample(&mut self, id: &str) {
        if self.samples.len() < SAMPLES && !self.samples.iter().any(|sample| sample == id) {
            self.samples.push(id.to_owned());
        }
    }

    /// Adds the reading of a further part of the same list.
    pub fn extend(&mut self, more: Self) {
        (self.format, self.id_column) = (more.format, more.id_column);
        more.samples.iter().for_each(|id| self.sample(id));
        self.left_out += more.left_out;
        self.unprefixed += more.unprefixed;
    }

    pub fn has_left_out_any(&self) -> bool {
        self.left_out + self.unprefixed > 0
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Read as {}", self.format)?;
        if let Some(column) = &self.id_column {
            write!(f, ", from the column {column:?}")?;
        }
        if !self.samples.is_empty() {
            let samples: Vec<_> = self.samples.iter().map(|id| format!("{id:?}")).collect();
            write!(f, ", with IDs such as {}", samples.join(", "))?;
        }
        f.write_str(".")?;
        let why = match self.format {
            format if format.is_log() => "no successful GET",
            Format::S3Inventory => "a folder or no current version",
            _ => "a folder",
        };
        for (lines, why) in
            [(self.left_out, why), (self.unprefixed, "an ID outside --strip-prefix")]
        {
            if lines > 0 {
                write!(f, " Left out {} with {why}.", human::counted(lines, "line"))?;
            }
        }
        Ok(())
    }
}
