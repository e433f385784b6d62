//! JSON Lines, and the arrays and indented objects that get saved in its place.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{
    columns::{Column, Found},
    error::{Cause, Fault, Flaw},
    lines::{Line, Lines, MAX_RECORD_BYTES, is_comment},
    options::Format,
    reading::Reading,
    row::{Cell, Row},
};

/// An indented object is parsed again for each line that may end it, so those are bounded.
const MAX_OBJECT_LINES: u64 = 1000;

/// Where `aws s3api` puts its array.
const CONTENTS: &str = "\"Contents\":";

/// If these lines start a JSON file, how many of them are a title.
pub fn start(head: &[Line]) -> Option<usize> {
    // A line with any of these could be a damaged record or a table's header.
    let is_title = |text: &str| is_comment(text) || !text.contains(['{', '}', '[', '"', '\t']);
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
    /// Whether the arrays are the `Contents` of objects, of which the rest is passed over.
    is_wrapped: bool,
    /// The line that says that more is to come, until more does.
    goes_on: Option<u64>,
}

impl<const N: usize> Objects<N> {
    pub fn new(columns: [Column; N], head: &[Line]) -> Self {
        let is_wrapped = head.iter().any(|line| contents_in(&line.text).is_some());
        Self { columns, layout: None, unread: None, array: None, is_wrapped, goes_on: None }
    }

    pub fn read(
        &mut self,
        lines: &mut Lines,
        reading: &mut Reading,
    ) -> Result<Option<Row<N>>, Fault> {
        loop {
            match self.read_object(lines, reading)? {
                Some(None) => reading.left_out += 1,
                row => return Ok(row.flatten()),
            }
        }
    }

    /// The inner `None` is for a folder in a listing.
    fn read_object(
        &mut self,
        lines: &mut Lines,
        reading: &mut Reading,
    ) -> Result<Option<Option<Row<N>>>, Fault> {
        let Some((mut line, mut offset)) = self.seek(lines)? else { return Ok(None) };
        let first = line.number;
        loop {
            let mut stream = serde_json::Deserializer::from_str(&line.text[offset..]).into_iter();
            let error = match stream.next() {
                Some(Ok(object)) => {
                    let end = offset + stream.byte_offset();
                    let cells = self.cells(object, reading);
                    self.unread = Some((line, end));
                    let cells = cells.map_err(|cause| cause.at(first))?;
                    return Ok(Some(cells.map(|cells| Row { line: first, cells })));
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
                    line = Line { text, ..next };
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
                if let Some(line) = self.goes_on.take() {
                    return Err(Cause::Truncated.at(line));
                }
                let unclosed = |line| Cause::Json("the array never closes".to_owned()).at(line);
                return self.array.take().map_or(Ok(None), |line| Err(unclosed(line)));
            };
            let rest =
                line.text[offset..].trim_start_matches(|c: char| c.is_whitespace() || c == ',');
            let offset = line.text.len() - rest.len();
            if self.is_wrapped && self.array.is_none() {
                let start = contents_in(rest);
                let passed = &rest[..start.unwrap_or(rest.len())];
                if passed.contains("\"NextToken\"") || passed.contains("\"NextContinuationToken\"")
                {
                    self.goes_on = Some(line.number);
                }
                if let Some(start) = start {
                    (self.array, self.goes_on) = (Some(line.number), None);
                    self.unread = Some((line, offset + start));
                }
                continue;
            }
            self.array = match (rest.chars().next(), self.array) {
                (None, _) => continue,
                _ if is_comment(rest) => continue,
                (Some('['), None) => Some(line.number),
                (Some(']'), Some(_)) => None,
                _ => return Ok(Some((line, offset))),
            };
            self.unread = Some((line, offset + 1));
        }
    }

    /// `None` for a folder in a listing.
    fn cells(
        &mut self,
        object: Object<'_>,
        reading: &mut Reading,
    ) -> Result<Option<[Option<Cell>; N]>, Cause> {
        let found = match self.layout.take() {
            Some((keys, found)) if keys == object.keys => found,
            _ => self.lay_out(&object, reading)?,
        };
        let is_marker = || object.get("Key").is_some_and(|key| key.ends_with("/\""));
        let is_folder = match reading.format {
            Format::RcloneLsjson => object.get("IsDir") == Some("true"),
            Format::AwsS3api => is_marker(),
            // `--query` may have left only these two fields of an S3 listing.
            _ => is_marker() && object.get("Size") == Some("0"),
        };
        let mut cells = [const { None }; N];
        for ((cell, found), column) in cells.iter_mut().zip(&found).zip(&self.columns) {
            let Some(Found { index, unit }) = found else { continue };
            let text = scalar(object.values[*index], column.what)?;
            *cell = (!text.is_empty()).then(|| Cell { text, unit: unit.clone() });
        }
        self.layout = Some((object.keys, found));
        Ok((!is_folder).then_some(cells))
    }

    /// In a tool's listing, it is known which field is the ID.
    fn lay_out(
        &self,
        object: &Object<'_>,
        reading: &mut Reading,
    ) -> Result<[Option<Found>; N], Cause> {
        let has = |keys: [&str; 2]| keys.iter().all(|key| object.get(key).is_some());
        let (format, id) = match () {
            () if has(["Path", "IsDir"]) => (Format::RcloneLsjson, Some("Path")),
            () if self.is_wrapped || has(["Key", "LastModified"]) => {
                (Format::AwsS3api, Some("Key"))
            }
            () => (Format::Json, None),
        };
        let mut columns = self.columns.clone();
        columns[0].chosen = columns[0].chosen.take().or(id.map(String::from));
        let found = Column::find_all(&columns, &object.keys)?;
        reading.format = format;
        reading.id_column = found[0].as_ref().map(|found| object.keys[found.index].clone());
        Ok(found)
    }
}

/// Where the first element of a `Contents` array starts. Inside a string, the quotes would be escaped.
fn contents_in(text: &str) -> Option<usize> {
    let rest = text.split_once(CONTENTS)?.1.trim_start().strip_prefix('[')?;
    Some(text.len() - rest.len())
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

impl Object<'_> {
    /// As it is written.
    fn get(&self, key: &str) -> Option<&str> {
        Some(self.values[self.keys.iter().position(|it| it == key)?].get())
    }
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
