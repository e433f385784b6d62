//! The wanted columns of each record, whatever the format.

use super::columns::Column;
use super::error::{Cause, Fault};
use super::json::{self, Objects};
use super::lines::{Bytes, Line, Lines};
use super::number::Numbers;
use super::options::Options;
use super::row::Row;
use super::table::Table;

/// How many lines with text are searched for the header or the first object.
const HEAD_LINES: usize = 64;

pub struct Rows<const N: usize> {
    lines: Lines,
    format: Format<N>,
}

enum Format<const N: usize> {
    Table(Table<N>),
    Json(Objects<N>),
}

impl<const N: usize> Rows<N> {
    pub fn new(bytes: Bytes, columns: [Column; N], options: &Options) -> Result<Self, Fault> {
        let mut lines = Lines::new(bytes, options.encoding)?;
        let head = read_head(&mut lines)?;
        if head.is_empty() {
            return Err(Cause::Empty.into());
        }
        let (skip, format) = match json::start(&head) {
            Some(skip) => (skip, Format::Json(Objects::new(columns))),
            None => {
                let (skip, table) = Table::detect(&head, &columns, &options.columns)?;
                (skip, Format::Table(table))
            }
        };
        lines.put_back(head.into_iter().skip(skip));
        Ok(Self { lines, format })
    }

    /// The next row. After a bad one, reading goes on where that makes sense.
    pub fn read(&mut self) -> Result<Option<Row<N>>, Fault> {
        match &mut self.format {
            Format::Table(table) => table.read(&mut self.lines),
            Format::Json(objects) => objects.read(&mut self.lines),
        }
    }

    /// A reader for this file's numbers.
    pub fn numbers(&self, options: &Options) -> Numbers {
        let semicolons = matches!(&self.format, Format::Table(table) if table.separator() == ';');
        Numbers::new(options.decimal_mark, semicolons)
    }

    /// Whether `id` is what a spreadsheet would call its row of totals.
    pub fn is_totals_label(&self, id: &str) -> bool {
        const LABELS: [&str; 6] = ["total", "totals", "grand total", "subtotal", "sum", "summe"];
        matches!(self.format, Format::Table(_))
            && LABELS.iter().any(|label| id.trim_end_matches(':').eq_ignore_ascii_case(label))
    }
}

fn read_head(lines: &mut Lines) -> Result<Vec<Line>, Fault> {
    let mut head = Vec::new();
    while head.len() < HEAD_LINES
        && let Some(line) = lines.read()?
    {
        if !line.text.trim().is_empty() {
            head.push(line);
        }
    }
    Ok(head)
}
