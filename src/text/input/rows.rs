//! The wanted columns of each record, whatever the format.

use super::{
    columns::Column,
    error::{Cause, Fault},
    json::{self, Objects},
    lines::{Bytes, Line, Lines},
    number::Numbers,
    options::{Format, Options},
    reading::Reading,
    row::Row,
    table::Table,
    tools::{self, Records},
};

/// How many lines with text are searched for the header or the first object.
const HEAD_LINES: usize = 64;

/// The first of the columns is the ID.
pub struct Rows<const N: usize> {
    lines: Lines,
    reader: Reader<N>,
    prefix: Option<String>,
    pub reading: Reading,
}

enum Reader<const N: usize> {
    Table(Table<N>),
    Json(Objects<N>),
    Tool(Records<N>),
}

impl<const N: usize> Rows<N> {
    pub fn new(bytes: Bytes, columns: [Column; N], options: &Options) -> Result<Self, Fault> {
        let mut lines = Lines::new(bytes, options.encoding)?;
        let head = read_head(&mut lines)?;
        if head.is_empty() {
            return Err(Cause::Empty.into());
        }
        let (json, mut reading) = (json::start(&head), Reading::default());
        let detected = || match json {
            Some(_) => Some(Format::Json),
            None => tools::detect(&head).filter(|_| options.columns.is_empty()),
        };
        reading.format = options.format.or_else(detected).unwrap_or(Format::Csv);
        let (skip, reader) = match reading.format {
            Format::Csv => {
                let may_be_inventory =
                    options.columns.is_empty() && tools::looks_like_inventory(&head);
                let (skip, table) =
                    Table::detect(&head, &columns, &options.columns).map_err(|fault| {
                        if may_be_inventory { Cause::MayBeInventory.into() } else { fault }
                    })?;
                reading.id_column = table.id_column();
                (skip, Reader::Table(table))
            }
            Format::Json | Format::AwsS3api | Format::RcloneLsjson => {
                (json.unwrap_or(0), Reader::Json(Objects::new(columns, &head)))
            }
            format => (0, Reader::Tool(Records::new(format, &columns)?)),
        };
        lines.put_back(head.into_iter().skip(skip));
        Ok(Self { lines, reader, prefix: options.strip_prefix.clone(), reading })
    }

    /// The next row. After a bad one, reading goes on where that makes sense.
    pub fn read(&mut self) -> Result<Option<Row<N>>, Fault> {
        let Self { lines, reader, prefix, reading } = self;
        loop {
            let mut row = match reader {
                Reader::Table(table) => table.read(lines),
                Reader::Json(objects) => objects.read(lines, reading),
                Reader::Tool(records) => records.read(lines, &mut reading.left_out),
            }?;
            let Some(id) = row.as_mut().and_then(|row| row.cells[0].as_mut()) else {
                return Ok(row);
            };
            if let Some(prefix) = prefix {
                let Some(rest) = id.text.strip_prefix(&**prefix).filter(|it| !it.is_empty()) else {
                    reading.unprefixed += 1;
                    continue;
                };
                id.text = rest.to_owned();
            }
            reading.sample(&id.text);
            return Ok(row);
        }
    }

    /// A reader for this file's numbers.
    pub fn numbers(&self, options: &Options) -> Numbers {
        let semicolons = matches!(&self.reader, Reader::Table(table) if table.separator() == ';');
        Numbers::new(options.decimal_mark, semicolons)
    }

    /// Whether `id` is what a spreadsheet would call its row of totals.
    pub fn is_totals_label(&self, id: &str) -> bool {
        const LABELS: [&str; 6] = ["total", "totals", "grand total", "subtotal", "sum", "summe"];
        matches!(self.reader, Reader::Table(_))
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
