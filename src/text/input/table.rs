//! CSV and its kin: finds the separator and the header, then reads rows.

use std::cmp::Reverse;

use super::{
    cells::{self, SPACES},
    columns::{Column, Found},
    error::{Cause, Fault},
    lines::{Line, Lines, MAX_RECORD_BYTES, is_comment},
    row::{Cell, Row},
};

const SEPARATORS: [char; 5] = [',', '\t', ';', '|', SPACES];

pub struct Table<const N: usize> {
    separator: char,
    names: Vec<String>,
    found: [Option<Found>; N],
}

impl<const N: usize> Table<N> {
    /// Works out the layout from the first lines, and says how many of them precede the data.
    /// `given` names the columns of a file without a header.
    pub fn detect(
        head: &[Line],
        columns: &[Column; N],
        given: &[String],
    ) -> Result<(usize, Self), Fault> {
        if !given.is_empty() {
            let first = head.iter().find(|line| !is_comment(&line.text));
            let fits = |&separator: &char| {
                first.is_some_and(|line| names(&line.text, separator).len() == given.len())
            };
            let separator = SEPARATORS.into_iter().find(fits).unwrap_or(',');
            return Ok((0, Self::new(separator, given.to_vec(), columns)?));
        }
        let may_be_list = columns[0].stands_alone && columns[0].chosen.is_none();
        let (index, separator) = match (find_header(head, columns), list_separator(head)) {
            (Err(_), Some(separator)) if may_be_list => {
                return Ok((0, Self::new(separator, vec!["id".to_owned()], columns)?));
            }
            (header, _) => header?,
        };
        let header = &head[index];
        let table = Self::new(separator, names(&header.text, separator), columns)
            .map_err(|cause| cause.at(header.number))?;
        if may_be_list && table.could_be_listed(&head[..index], header) {
            return Err(Cause::HeaderOrId(header.text.as_str().into()).at(header.number));
        }
        match head[..index].last() {
            Some(above) if above.number + 1 == header.number && table.could_be_data(above) => {
                Err(Cause::DataAboveHeader(header.number).at(above.number))
            }
            _ => Ok((index + 1, table)),
        }
    }

    fn new(separator: char, names: Vec<String>, columns: &[Column; N]) -> Result<Self, Cause> {
        let found = Column::find_all(columns, &names)?;
        Ok(Self { separator, names, found })
    }

    pub fn id_column(&self) -> Option<String> {
        Some(self.names[self.found[0].as_ref()?.index].clone())
    }

    pub fn separator(&self) -> char {
        self.separator
    }

    /// Sorting a file leaves its header among the rows, which must not be skipped as a title.
    fn could_be_data(&self, line: &Line) -> bool {
        let cells = names(&line.text, self.separator);
        let is_number = |cell: &String| cell.parse::<f64>().is_ok();
        !is_comment(&line.text)
            && cells.len() == self.names.len()
            && cells.iter().all(|cell| !cell.is_empty() && !cell.ends_with(':'))
            && self.found.iter().flatten().any(|found| is_number(&cells[found.index]))
    }

    /// A list may hold an ID such as `key` or `my file`, and lose it and all `above` it as a header
    /// and a title. One line and a gap is taken for a title.
    fn could_be_listed(&self, above: &[Line], header: &Line) -> bool {
        let above: Vec<_> = above.iter().filter(|line| !is_comment(&line.text)).collect();
        match (self.names.len(), above.as_slice()) {
            (1, []) => false,
            (1, [title]) => title.number + 1 == header.number,
            (1, _) => true,
            _ => self.separator == SPACES && self.found.iter().flatten().count() == 1,
        }
    }

    pub fn read(&mut self, lines: &mut Lines) -> Result<Option<Row<N>>, Fault> {
        while let Some(mut line) = lines.read()? {
            let mut cells = match self.split(&mut line, lines) {
                Ok(cells) => cells,
                Err(_) if line.text.starts_with("# ") => continue,
                Err(fault) => return Err(fault),
            };
            trim_end(&mut cells);
            if self.is_filler(&line.text, &cells) {
                continue;
            }
            if cells.len() > self.names.len() {
                let (found, expected) = (cells.len(), self.names.len());
                return Err(Cause::TooManyCells { found, expected }.at(line.number));
            }
            let cells = self.found.each_ref().map(|found| {
                let Found { index, unit } = found.as_ref()?;
                let text = cells.get(*index).filter(|text| !text.is_empty())?.clone();
                Some(Cell { text, unit: unit.clone() })
            });
            return Ok(Some(Row { line: line.number, cells }));
        }
        Ok(None)
    }

    /// Splits the record that starts with `line`, adding more lines to it while a quote is open.
    fn split(&self, line: &mut Line, lines: &mut Lines) -> Result<Vec<String>, Fault> {
        loop {
            match cells::split(&line.text, self.separator) {
                Err(Cause::OpenQuote) if !line.text.starts_with("# ") => {}
                other => return other.map_err(|cause| cause.at(line.number)),
            }
            // Only a line with an odd number of quotes can end the record.
            loop {
                let next = lines.read()?.filter(|_| line.text.len() <= MAX_RECORD_BYTES);
                let Some(next) = next else {
                    lines.stop();
                    return Err(Cause::OpenQuote.at(line.number));
                };
                line.text.extend(["\n", &next.text]);
                if next.text.matches('"').count() % 2 == 1 {
                    break;
                }
            }
        }
    }

    /// A blank row, a remark, a rule under the header, or the header again in joined files.
    fn is_filler(&self, text: &str, cells: &[String]) -> bool {
        let is_rule = || text.contains("---") && text.chars().all(|c| "-+|: ".contains(c));
        // An ID may start with `#`, so a remark has to be unlike a row as well.
        let unlike_a_row = match (self.names.len(), self.separator) {
            (1, _) | (_, SPACES) => text.starts_with("# ") || text.starts_with("```"),
            _ => !text.contains(self.separator),
        };
        cells.is_empty()
            || (is_comment(text) && unlike_a_row)
            || (self.names.len() > 1 && (cells == self.names || is_rule()))
    }
}

/// The line and separator that give the most of the wanted columns. A title can hold some too.
fn find_header(head: &[Line], columns: &[Column]) -> Result<(usize, char), Fault> {
    let mut best = None;
    for (index, line) in head.iter().enumerate() {
        for separator in SEPARATORS {
            let cells = names(&line.text, separator);
            let next = || head.get(index + 1).map(|next| names(&next.text, separator).len());
            let fits_next = next().is_none_or(|width| width == cells.len());
            let known = columns.iter().filter(|column| column.is_among(&cells)).count();
            let is_prose = separator == SPACES && (!fits_next || line.text.contains([',', ';']));
            if known > 0 && !is_prose {
                let rank = (known, separator != SPACES, cells.len() > 1, Reverse(index));
                if best.is_none_or(|(best, _)| rank > best) {
                    best = Some((rank, (index, separator)));
                }
            }
        }
    }
    best.map(|(_, header)| header).ok_or_else(|| {
        let (found, number) = head.first().map_or(("", 1), |line| (&line.text, line.number));
        let Column { wanted, option, .. } = columns[0];
        Cause::NoHeader { found: found.into(), wanted, option }.at(number)
    })
}

/// If each line holds one value, the separator of the empty cells that a spreadsheet may have put
/// after it. Numbers beside every value, as `du` prints them, make it a table instead.
fn list_separator(head: &[Line]) -> Option<char> {
    let lines = || head.iter().map(|line| line.text.as_str()).filter(|text| !is_comment(text));
    let mut marks = SEPARATORS.into_iter().filter(|&separator| separator != SPACES);
    let used = marks.find(|&separator| lines().any(|text| text.contains(separator)));
    let has_number = |text| {
        let words = names(text, SPACES);
        words.len() > 1 && words.iter().any(|word| word.parse::<f64>().is_ok())
    };
    let separator = used.unwrap_or('\t');
    let is_list = lines().all(|text| names(text, separator).len() <= 1) && !lines().all(has_number);
    is_list.then_some(separator)
}

/// The cells of a line that may be a header.
fn names(text: &str, separator: char) -> Vec<String> {
    let text = if separator == SPACES { text.trim_start_matches('#') } else { text };
    let mut cells = cells::split(text, separator).unwrap_or_default();
    trim_end(&mut cells);
    cells
}

fn trim_end(cells: &mut Vec<String>) {
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
}
