//! The times of one trace: numbers in some unit, or dates, but the same kind throughout.

use super::{
    date,
    error::Flaw,
    number::Numbers,
    options::{DateOrder, TimeOptions, TimeUnit},
};

const DAY: f64 = 86_400.0;

/// The unit that a word in a header names.
pub fn unit(word: &str) -> Option<TimeUnit> {
    Some(match word {
        "s" | "sec" | "secs" | "seconds" => TimeUnit::Seconds,
        "ms" | "msec" | "millis" | "milliseconds" => TimeUnit::Millis,
        "us" | "µs" | "μs" | "usec" | "micros" | "microseconds" => TimeUnit::Micros,
        "ns" | "nanos" | "nanoseconds" => TimeUnit::Nanos,
        _ => return None,
    })
}

fn seconds(value: f64, unit: TimeUnit) -> f64 {
    match unit {
        TimeUnit::Days => value * DAY,
        TimeUnit::Seconds => value,
        TimeUnit::Millis => value / 1e3,
        TimeUnit::Micros => value / 1e6,
        TimeUnit::Nanos => value / 1e9,
    }
}

/// The unit in which `value` is a Unix time between 2001 and 2096.
fn unix_unit(value: f64) -> Option<TimeUnit> {
    [TimeUnit::Seconds, TimeUnit::Millis, TimeUnit::Micros, TimeUnit::Nanos]
        .into_iter()
        .find(|&unit| (1e9..4e9).contains(&seconds(value, unit)))
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Without a unit, numbers give only an order.
    Number(Option<TimeUnit>),
    Date {
        has_offset: bool,
    },
    TimeOfDay,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Number(Some(TimeUnit::Seconds)) => "seconds",
            Self::Number(Some(TimeUnit::Millis)) => "milliseconds",
            Self::Number(Some(TimeUnit::Micros)) => "microseconds",
            Self::Number(Some(TimeUnit::Nanos)) => "nanoseconds",
            Self::Number(_) => "a plain number",
            Self::Date { has_offset: true } => "a date with a time zone",
            Self::Date { has_offset: false } => "a date without a time zone",
            Self::TimeOfDay => "a time of day",
        }
    }
}

/// A time in seconds.
pub enum Reading {
    Certain(f64),
    /// A later line may yet show which it is: see [`Times::date_order`].
    Either {
        day_first: f64,
        month_first: f64,
    },
}

pub struct Times {
    numbers: Numbers,
    given_unit: Option<TimeUnit>,
    needs_unit: bool,
    date_order: Option<DateOrder>,
    kind: Option<Kind>,
    latest_of_day: f64,
}

impl Times {
    /// Unless `needs_unit`, times only have to be in the right order.
    pub fn new(numbers: Numbers, options: &TimeOptions, needs_unit: bool) -> Self {
        let TimeOptions { time_unit: given_unit, date_order, .. } = *options;
        Self { numbers, given_unit, needs_unit, date_order, kind: None, latest_of_day: 0.0 }
    }

    /// The order of day and month, once it is known.
    pub fn date_order(&self) -> Option<DateOrder> {
        self.date_order
    }

    pub fn read(&mut self, text: &str, header_unit: &str) -> Result<Reading, Flaw> {
        let text = text.trim();
        let (sign, digits) = text.strip_prefix('-').map_or((1.0, text), |digits| (-1.0, digits));
        let (kind, reading) = match self.numbers.measure(digits) {
            Ok(number) => self.number(sign * number.to_f64(), header_unit)?,
            Err(Flaw::NotNumber) => self.date(text)?,
            Err(flaw) => return Err(flaw),
        };
        let earlier = *self.kind.get_or_insert(kind);
        if kind != earlier {
            return Err(Flaw::MixedTimes { this: kind.name(), earlier: earlier.name() });
        }
        Ok(reading)
    }

    fn number(&self, value: f64, header_unit: &str) -> Result<(Kind, Reading), Flaw> {
        let unit = self.given_unit.or(unit(header_unit)).or_else(|| match self.kind {
            // A counter that started low may pass through the range of Unix times.
            Some(Kind::Number(None)) => None,
            Some(Kind::Number(earlier)) => unix_unit(value).or(earlier),
            _ => unix_unit(value),
        });
        if unit.is_none() && self.needs_unit {
            return Err(Flaw::AmbiguousTimeUnit);
        }
        Ok((Kind::Number(unit), Reading::Certain(unit.map_or(value, |unit| seconds(value, unit)))))
    }

    fn date(&mut self, text: &str) -> Result<(Kind, Reading), Flaw> {
        if let Some(seconds) = date::time_of_day(text) {
            if seconds < std::mem::replace(&mut self.latest_of_day, seconds) - DAY / 2.0 {
                return Err(Flaw::PastMidnight);
            }
            return Ok((Kind::TimeOfDay, Reading::Certain(seconds)));
        }
        let date = date::parse(text).ok_or(Flaw::NotTime)?;
        let reading = match (date.day_first, date.month_first, self.date_order) {
            (Some(one), Some(other), _) if one == other => Reading::Certain(one),
            (Some(day_first), Some(month_first), None) => {
                Reading::Either { day_first, month_first }
            }
            (Some(seconds), _, None | Some(DateOrder::DayFirst)) => {
                self.date_order = Some(DateOrder::DayFirst);
                Reading::Certain(seconds)
            }
            (_, Some(seconds), None | Some(DateOrder::MonthFirst)) => {
                self.date_order = Some(DateOrder::MonthFirst);
                Reading::Certain(seconds)
            }
            _ => return Err(Flaw::DateOrder),
        };
        Ok((Kind::Date { has_offset: date.has_offset }, reading))
    }
}
