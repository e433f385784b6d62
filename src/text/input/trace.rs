//! Access logs.

use std::{collections::HashMap, io::Read, path::Path};

use super::{
    columns::{COUNT, Column, DATE, ID, SIZE, TIME},
    date,
    error::{Cause, Error, Fault, Flaw},
    lines,
    number::Numbers,
    options::{DateOrder, Options, TimeOptions},
    reading,
    row::{Cell, Row},
    rows::Rows,
    size,
    time::{Reading, Times},
};
use crate::api::id::IdFlaw;

/// Bounds the memory that a replay takes, at a few gigabytes.
const MAX_ACCESSES: u64 = 200_000_000;

/// What the caller will use beyond the order of accesses. What it won't use can't be an error.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// Times in seconds.
    pub seconds: bool,
    pub sizes: bool,
}

/// One row of a trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Access {
    /// In seconds if [`Needs::seconds`]. Zero in a trace without times.
    pub time: f64,
    /// An index into [`Trace::sizes`].
    pub chunk: u32,
    /// How many accesses the row stands for.
    pub count: u32,
    /// The size of each, or zero. See [`Needs::sizes`].
    pub size: f32,
}

/// An access log in time order, with chunks numbered as they first appear in that order.
#[derive(Debug, Default)]
pub struct Trace {
    pub accesses: Vec<Access>,
    /// The largest size given for each chunk if [`Needs::sizes`], and otherwise zero.
    pub sizes: Vec<u64>,
    pub reading: reading::Reading,
}

/// Two are the same whatever they were read from.
impl PartialEq for Trace {
    fn eq(&self, other: &Self) -> bool {
        (&self.accesses, &self.sizes) == (&other.accesses, &other.sizes)
    }
}

impl Trace {
    /// Reads a file, or standard input for `-`.
    pub fn open(
        path: &Path,
        options: &Options,
        time: &TimeOptions,
        needs: Needs,
    ) -> Result<Self, Error> {
        let (name, bytes) = lines::open(path)?;
        Self::read(&name, bytes, options, time, needs)
    }

    /// Reads `bytes`, which errors call `name`.
    pub fn read(
        name: &str,
        bytes: impl Read + Send + 'static,
        options: &Options,
        time: &TimeOptions,
        needs: Needs,
    ) -> Result<Self, Error> {
        let columns = [
            ID.named(options.id_column.as_ref()),
            TIME.named(time.time_column.as_ref()),
            DATE,
            COUNT,
            if needs.sizes {
                SIZE.named(options.size_column.as_ref())
            } else {
                Column { spellings: &[], required: false, ..SIZE }
            },
        ];
        Rows::new(Box::new(bytes), columns, options)
            .and_then(|rows| Reader::new(rows, options, time, needs).read_all())
            .map_err(|fault| fault.in_file(name))
    }

    /// Makes the trace the same whatever the order of its rows.
    fn sort(&mut self) {
        self.accesses.sort_by(|a, b| a.time.total_cmp(&b.time));
        let mut numbers = vec![None; self.sizes.len()];
        let sizes = std::mem::take(&mut self.sizes);
        for access in &mut self.accesses {
            let old = access.chunk as usize;
            access.chunk = *numbers[old].get_or_insert_with(|| {
                self.sizes.push(sizes[old]);
                self.sizes.len() as u32 - 1
            });
        }
    }
}

struct Reader<'a> {
    rows: Rows<5>,
    options: &'a Options,
    needs: Needs,
    numbers: Numbers,
    times: Times,
    chunks: HashMap<String, u32>,
    trace: Trace,
    total: u64,
    /// The first line without a time, and whether any has one.
    untimed: Option<u64>,
    timed: bool,
    /// Accesses whose date was read month first for now, each with its other reading.
    undecided: Vec<(usize, f64)>,
    first_undecided: Option<Fault>,
    /// The error to give if the latest row turns out to be the last.
    totals: Option<Fault>,
}

impl<'a> Reader<'a> {
    fn new(rows: Rows<5>, options: &'a Options, time: &TimeOptions, needs: Needs) -> Self {
        Self {
            numbers: rows.numbers(options),
            times: Times::new(rows.numbers(options), time, needs.seconds),
            rows,
            options,
            needs,
            chunks: HashMap::new(),
            trace: Trace::default(),
            total: 0,
            untimed: None,
            timed: false,
            undecided: Vec::new(),
            first_undecided: None,
            totals: None,
        }
    }

    fn read_all(mut self) -> Result<Trace, Fault> {
        while let Some(row) = self.rows.read()? {
            let line = row.line;
            self.add(row).map_err(|cause| cause.at(line))?;
            if let Some(line) = self.untimed.filter(|_| self.timed || self.needs.seconds) {
                return Err(Cause::Missing(TIME.what).at(line));
            }
            if self.total > MAX_ACCESSES {
                return Err(Cause::TooManyAccesses(MAX_ACCESSES).into());
            }
        }
        match (self.times.date_order(), self.first_undecided) {
            (None, Some(fault)) => return Err(fault),
            (Some(DateOrder::DayFirst), _) => {
                self.undecided.iter().for_each(|&(at, time)| self.trace.accesses[at].time = time);
            }
            _ => {}
        }
        self.trace.reading = self.rows.reading;
        if self.total == 0 && self.trace.reading.has_left_out_any() {
            return Err(Cause::AllLeftOut(self.trace.reading.to_string()).into());
        }
        if let Some(fault) =
            self.totals.or_else(|| (self.total == 0).then(|| Cause::NoAccesses.into()))
        {
            return Err(fault);
        }
        self.trace.sort();
        Ok(self.trace)
    }

    fn add(&mut self, row: Row<5>) -> Result<(), Cause> {
        let [id, time, date, count, size] = row.cells;
        let id = id.ok_or(Cause::Missing(ID.what))?.text;
        if id.contains(['\n', '\0']) {
            return Err(Flaw::Id(IdFlaw::Control).of(ID.what, &id));
        }
        let count = count.map_or(Ok(1), |Cell { text, .. }| {
            let count = self.numbers.whole(&text);
            let count = count.and_then(|count| u32::try_from(count).or(Err(Flaw::TooLarge)));
            count.map_err(|flaw| flaw.of(COUNT.what, &text))
        })?;
        let size = size.map_or(Ok(0), |cell| {
            size::parse(&cell, &mut self.numbers, self.options.kilo)
                .map_err(|flaw| flaw.of(SIZE.what, &cell.text))
        })?;
        let is_totals = self.rows.is_totals_label(&id) && !self.chunks.contains_key(&id);
        self.totals = is_totals.then(|| Cause::Totals(id.as_str().into()).at(row.line));
        let time = self.time(row.line, time, date)?;

        let sizes = &mut self.trace.sizes;
        let chunk = *self.chunks.entry(id).or_insert_with(|| {
            sizes.push(0);
            sizes.len() as u32 - 1
        });
        sizes[chunk as usize] = size.max(sizes[chunk as usize]);
        self.trace.accesses.push(Access { time, chunk, count, size: size as f32 });
        self.total += u64::from(count);
        Ok(())
    }

    fn time(&mut self, line: u64, time: Option<Cell>, date: Option<Cell>) -> Result<f64, Cause> {
        let Cell { text, unit } = match (time, date) {
            (Some(time), Some(day)) if date::time_of_day(&time.text).is_some() => {
                Cell { text: format!("{} {}", day.text, time.text), ..time }
            }
            (Some(cell), _) | (None, Some(cell)) => cell,
            (None, None) => {
                self.untimed.get_or_insert(line);
                return Ok(0.0);
            }
        };
        self.timed = true;
        Ok(match self.times.read(&text, &unit).map_err(|flaw| flaw.of(TIME.what, &text))? {
            Reading::Certain(seconds) => seconds,
            Reading::Either { day_first, month_first } => {
                self.undecided.push((self.trace.accesses.len(), day_first));
                self.first_undecided
                    .get_or_insert_with(|| Flaw::AmbiguousDate.of(TIME.what, &text).at(line));
                month_first
            }
        })
    }
}
