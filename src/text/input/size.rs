//! Sizes, in bytes or with a unit.

use super::{error::Flaw, number::Numbers, options::Kilo, row::Cell};

/// A unit in the cell wins over one in the header. A fraction of a unit is rounded to bytes.
pub fn parse(cell: &Cell, numbers: &mut Numbers, kilo: Option<Kilo>) -> Result<u64, Flaw> {
    let text = cell.text.trim();
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    if !number.trim_end().ends_with(|c: char| c.is_ascii_digit() || c == '.') {
        return Err(Flaw::NotNumber);
    }
    let unit = if unit.is_empty() { &cell.unit } else { &unit.to_lowercase() };
    match bytes_in(unit, kilo)? {
        1 => numbers.whole(number),
        bytes => Ok(numbers.measure(number)?.times(bytes)?.0),
    }
}

pub fn is_unit(word: &str) -> bool {
    !word.is_empty() && bytes_in(word, Some(Kilo::Decimal)).is_ok()
}

fn bytes_in(unit: &str, kilo: Option<Kilo>) -> Result<u64, Flaw> {
    const PREFIXES: [[&str; 3]; 5] = [
        ["k", "kilo", "kibi"],
        ["m", "mega", "mebi"],
        ["g", "giga", "gibi"],
        ["t", "tera", "tebi"],
        ["p", "peta", "pebi"],
    ];
    let before_bytes = ["bytes", "byte", "b"].iter().find_map(|bytes| unit.strip_suffix(bytes));
    let prefix = before_bytes.unwrap_or(unit);
    if prefix.is_empty() {
        return Ok(1);
    }
    for ([letter, decimal, binary], power) in PREFIXES.into_iter().zip(1..) {
        let base = if prefix == binary || prefix.strip_suffix('i') == Some(letter) {
            Kilo::Binary
        } else if prefix == letter || prefix == decimal {
            // A bare letter is binary to `du` and decimal to Kubernetes.
            kilo.or(before_bytes.map(|_| Kilo::Decimal)).ok_or(Flaw::AmbiguousUnit)?
        } else {
            continue;
        };
        return Ok((base as u64).pow(power));
    }
    Err(Flaw::UnknownUnit)
}
