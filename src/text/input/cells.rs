//! Splits one record of a table into cells.
//!
//! The `csv` crate never fails on quotes: one that is left open swallows the rest of the file, and
//! one after a space is taken as text. Both would be silent misreads here.

use super::error::Cause;

/// Stands for any run of spaces and tabs.
pub const SPACES: char = ' ';

/// Cells are trimmed, except inside quotes.
pub fn split(record: &str, separator: char) -> Result<Vec<String>, Cause> {
    let separates = |c: char| c == separator || (separator == SPACES && c == '\t');
    let pads = |c: char| c.is_whitespace() && !separates(c);
    let mut cells = Vec::new();
    let mut rest = record;
    loop {
        rest = if separator == SPACES { rest.trim() } else { rest.trim_start_matches(pads) };
        if let Some(quoted) = rest.strip_prefix('"') {
            let (cell, after) = unquote(quoted)?;
            cells.push(cell);
            rest = after.trim_start_matches(pads);
        } else {
            let (cell, after) = rest.split_at(rest.find(separates).unwrap_or(rest.len()));
            cells.push(cell.trim_end().to_owned());
            rest = after;
        }
        if rest.is_empty() {
            return Ok(cells);
        }
        rest = rest.strip_prefix(separates).ok_or(Cause::AfterQuote)?;
    }
}

/// The text up to the closing quote, and what follows it.
fn unquote(mut rest: &str) -> Result<(String, &str), Cause> {
    let mut cell = String::new();
    loop {
        let (text, after) = rest.split_once('"').ok_or(Cause::OpenQuote)?;
        cell.push_str(text);
        match after.strip_prefix('"') {
            Some(more) => {
                cell.push('"');
                rest = more;
            }
            None => return Ok((cell, after)),
        }
    }
}
