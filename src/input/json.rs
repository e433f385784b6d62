//! JSON Lines, and the arrays and indented objects that get saved in its place.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::columns::{Column, Found};
use super::error::{Cause, Fault, Flaw};
use super::lines::{Line, Lines, MAX_RECORD_BYTES, is_remark};
use super::row::{Cell, Row};

/// An indented object is parsed again for each line that may end it, so those are bounded.
const MAX_OBJECT_LINES: u64 = 1000;

/// If these lines start a JSON file, how many of them are a title.
pub fn start(head: &[Line]) -> Option<usize> {
    // A line with any of these could be a damaged record or a table's header.
    let is_title = |text: &str| is_remark(text) || !text.contains(['{', '}', '[', '"', '\t']);
    let index = head.iter().position(|line| !is_title(&line.text))?;
    let text = head[index].text.trim();
    let inner = text.strip_prefix('[').unwrap_or(text).trim_start();
    let is_object = inner
        .strip_prefix('{')
        .is_some_and(|keys| index == 0 || keys.trim_start().starts_with('"') || keys.is_empty());
    (is_object || inner.is_empty() || inner == "]").then_some(index)
}

pub struct Objects<const N: usize> {
    columns: [Column; N],
    /// The keys of the latest object and the columns among them. The next is likely the same.
    layout: Option<(Vec<String>, [Option<Found>; N])>,
    /// A line with more objects on it, and where they start.
    unread: Option<(Line, usize)>,
    /// The line of a `[` that is still open.
    array: Option<u64>,
}

impl<const N: usize> Objects<N> {
    pub fn new(columns: [Column; N]) -> Self {
        Self { columns, layout: None, unread: None, array: None }
    }

    pub fn read(&mut self, lines: &mut Lines) -> Result<Option<Row<N>>, Fault> {
        let Some((mut line, mut offset)) = self.seek(lines)? else { return Ok(None) };
        let first = line.number;
        loop {
            let mut stream = serde_json::Deserializer::from_str(&line.text[offset..]).into_iter();
            let error = match stream.next() {
                Some(Ok(object)) => {
                    let (end, garbled) = (offset + stream.byte_offset(), line.garbled);
                    let cells = self.cells(object);
                    self.unread = Some((line, end));
                    let cells = cells.map_err(|cause| cause.at(first))?;
                    return Ok(Some(Row { line: first, cells, garbled }));
                }
                Some(Err(error)) => error,
                None => return Ok(None),
            };
            let has_room = line.text.len() - offset <= MAX_RECORD_BYTES
                && line.number - first < MAX_OBJECT_LINES;
            match if error.is_eof() && has_room { lines.read()? } else { None } {
                // The next record, after one that was cut short.
                Some(next) if next.text.starts_with('{') => lines.put_back([next].into_iter()),
                Some(next) => {
                    let text = format!("{}\n{}", &line.text[offset..], next.text);
                    line = Line { text, garbled: line.garbled || next.garbled, ..next };
                    offset = 0;
                    continue;
                }
                None => {}
            }
            return Err(Cause::Json(without_position(&error)).at(first));
        }
    }

    /// Skips to the start of the next value.
    fn seek(&mut self, lines: &mut Lines) -> Result<Option<(Line, usize)>, Fault> {
        loop {
            let next = match self.unread.take() {
                None => lines.read()?.map(|line| (line, 0)),
                unread => unread,
            };
            let Some((line, offset)) = next else {
                let unclosed = |line| Cause::Json("the array never closes".to_owned()).at(line);
                return self.array.take().map_or(Ok(None), |line| Err(unclosed(line)));
            };
            let rest =
                line.text[offset..].trim_start_matches(|c: char| c.is_whitespace() || c == ',');
            let offset = line.text.len() - rest.len();
            self.array = match (rest.chars().next(), self.array) {
                (None, _) => continue,
                _ if is_remark(rest) => continue,
                (Some('['), None) => Some(line.number),
                (Some(']'), Some(_)) => None,
                _ => return Ok(Some((line, offset))),
            };
            self.unread = Some((line, offset + 1));
        }
    }

    fn cells(&mut self, object: Object<'_>) -> Result<[Option<Cell>; N], Cause> {
        let found = match self.layout.take() {
            Some((keys, found)) if keys == object.keys => found,
            _ => {
                let mut found = [const { None }; N];
                for (found, column) in found.iter_mut().zip(&self.columns) {
                    *found = column.find(&object.keys)?;
                }
                found
            }
        };
        let mut cells = [const { None }; N];
        for ((cell, found), column) in cells.iter_mut().zip(&found).zip(&self.columns) {
            let Some(Found { index, unit }) = found else { continue };
            let text = scalar(object.values[*index], column.what)?;
            *cell = (!text.is_empty()).then(|| Cell { text, unit: unit.clone() });
        }
        self.layout = Some((object.keys, found));
        Ok(cells)
    }
}

/// A string's text, or a number's digits as written: a float would round long IDs and sizes.
fn scalar(value: &RawValue, what: &'static str) -> Result<String, Cause> {
    let raw = value.get();
    match raw.as_bytes().first() {
        Some(b'"') => serde_json::from_str(raw).map_err(|e| Cause::Json(without_position(&e))),
        Some(b'0'..=b'9' | b'-') => Ok(raw.to_owned()),
        Some(b'n') => Ok(String::new()),
        _ => Err(Flaw::NotScalar.of(what, raw)),
    }
}

/// The parser counts lines from the start of the record, which would mislead.
fn without_position(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

/// Unlike a map, this keeps both of two equal keys, so that they can be reported.
#[derive(Default)]
struct Object<'a> {
    keys: Vec<String>,
    values: Vec<&'a RawValue>,
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object::default())
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry()? {
            self.keys.push(key);
            self.values.push(value);
        }
        Ok(self)
    }
}
