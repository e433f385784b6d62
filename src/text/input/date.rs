//! Dates as logs and spreadsheets write them.

use jiff::{
    Timestamp,
    civil::{Date, DateTime, Time},
    tz::Offset,
};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// A date in Unix seconds, read with the day first and with the month first. Where the order isn't
/// in question, the two are equal.
pub struct Readings {
    pub day_first: Option<f64>,
    pub month_first: Option<f64>,
    /// It names its offset from UTC. If not, it is taken as UTC.
    pub has_offset: bool,
}

pub fn parse(text: &str) -> Option<Readings> {
    let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let certain =
        |seconds, has_offset| Readings { day_first: seconds, month_first: seconds, has_offset };
    if let Ok(instant) = text.parse::<Timestamp>() {
        return Some(certain(Some(instant.as_duration().as_secs_f64()), true));
    }
    let civil = || DateTime::strptime("%a %b %e %H:%M:%S %Y", text).or_else(|_| text.parse());
    let is_valid = |readings: &Readings| readings.day_first.or(readings.month_first).is_some();
    let standard = || Some(certain(Some(seconds(civil().ok()?, None)?), false));
    spelled_out(text).filter(is_valid).or_else(standard)
}

/// Seconds since midnight, of a time without a date.
pub fn time_of_day(text: &str) -> Option<f64> {
    let (time, _) = clock(text).filter(|(_, rest)| rest.is_empty())?;
    Some(time.duration_since(Time::midnight()).as_secs_f64())
}

/// Three fields in any usual order, then perhaps a time, then perhaps an offset.
fn spelled_out(text: &str) -> Option<Readings> {
    let text = match field(text) {
        Some((word, rest)) if abbreviates(word, &WEEKDAYS).is_some() => rest,
        _ => text,
    };
    let (a, after_a) = field(text)?;
    let (b, rest) = field(after_a)?;
    let (c, rest) = field(rest)?;
    let rest = rest.trim_start_matches([' ', 'T', ':', ',', '_']);
    let (time, rest) = if rest.is_empty() { (Time::midnight(), rest) } else { clock(rest)? };
    let offset = if rest.is_empty() { None } else { Some(offset(rest)?) };

    let read = |year: &str, month: &str, day: &str| {
        let century = [(2, 2000), (4, 0)].into_iter().find(|(digits, _)| *digits == year.len())?.1;
        let month = abbreviates(month, &MONTHS).or_else(|| month.parse().ok())?;
        let date = Date::new(century + year.parse::<i16>().ok()?, month, day.parse().ok()?).ok()?;
        seconds(date.to_datetime(time), offset)
    };
    let is_month = |field| abbreviates(field, &MONTHS).is_some();
    let (day_first, month_first) = if is_month(a) {
        (read(c, a, b), read(c, a, b))
    } else if a.len() == 4 {
        (read(a, b, c), read(a, b, c))
    } else if is_month(b) || after_a.starts_with('.') {
        (read(c, b, a), read(c, b, a))
    } else {
        (read(c, b, a), read(c, a, b))
    };
    Some(Readings { day_first, month_first, has_offset: offset.is_some() })
}

/// The next run of digits or of letters, and what follows it.
fn field(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_start_matches([' ', ',', '-', '/', '.']);
    let is_digits = text.chars().next().filter(char::is_ascii_alphanumeric)?.is_ascii_digit();
    let belongs = |c: char| if is_digits { c.is_ascii_digit() } else { c.is_ascii_alphabetic() };
    Some(text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len())))
}

/// Which of `names`, counted from 1, starts with `word`.
fn abbreviates(word: &str, names: &[&str]) -> Option<i8> {
    let starts = |name: &str| name.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word));
    names.iter().zip(1..).find(|(name, _)| word.len() >= 3 && starts(name)).map(|(_, n)| n)
}

/// A time like `9:05`, `21:05:30.25` or `9:05 PM`, and what follows it.
fn clock(text: &str) -> Option<(Time, &str)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let (hour, minutes) = text[..end].split_once(':')?;
    let (mut hour, mut rest) = (hour.parse::<u8>().ok()?, text[end..].trim_start());
    for (half, start) in [("am", 0), ("pm", 12)] {
        if rest.get(..2).is_some_and(|word| word.eq_ignore_ascii_case(half)) && hour <= 12 {
            (hour, rest) = (hour % 12 + start, rest[2..].trim_start());
        }
    }
    Some((format!("{hour:02}:{minutes}").parse().ok()?, rest))
}

/// `Z`, `UTC`, `+0100` or `GMT+01:00`. Other names of zones are left out: CST alone names three.
fn offset(text: &str) -> Option<Offset> {
    let text = ["UTC", "GMT", "Z"].iter().find_map(|utc| text.strip_prefix(utc)).unwrap_or(text);
    let text = text.trim_end_matches(" UTC").trim();
    let Some(digits) = text.strip_prefix(['+', '-']) else {
        return text.is_empty().then_some(Offset::UTC);
    };
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let minutes =
        i32::from(hours.parse::<u8>().ok()?) * 60 + i32::from(minutes.parse::<u8>().ok()?);
    Offset::from_seconds(if text.starts_with('-') { -60 * minutes } else { 60 * minutes }).ok()
}

fn seconds(civil: DateTime, offset: Option<Offset>) -> Option<f64> {
    Some(offset.unwrap_or(Offset::UTC).to_timestamp(civil).ok()?.as_duration().as_secs_f64())
}
