//! Counts, sizes and shares.

use std::time::{Duration, SystemTime};

use bytesize::ByteSize;

/// `1,234,567`
pub fn count(number: impl Into<u64>) -> String {
    let mut digits = number.into().to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

/// `1 chunk`, `2,000 chunks`, `3 copies`, `4 fetches`
pub fn counted(number: impl Into<u64>, noun: &str) -> String {
    let number = number.into();
    match noun.strip_suffix('y') {
        _ if number == 1 => format!("1 {noun}"),
        Some(stem) => format!("{} {stem}ies", count(number)),
        None if noun.ends_with("tch") || noun.ends_with('s') => {
            format!("{} {noun}es", count(number))
        }
        None => format!("{} {noun}s", count(number)),
    }
}

/// `1.5 GiB`
pub fn bytes(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// `1.5 GiB of 2.0 GiB (75.0%)`, or the first figure alone where there is no limit.
pub fn usage(used: u64, capacity: Option<u64>) -> String {
    let Some(capacity) = capacity else { return bytes(used) };
    let share = used as f64 / capacity.max(1) as f64;
    format!("{} of {} ({})", bytes(used), bytes(capacity), percent(share))
}

/// `12.3%`, with more places for a share so small that it would read as nothing.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        percent if percent < 0.001 => "<0.001%".into(),
        percent if percent < 1.0 => format!("{percent:.3}%"),
        percent => format!("{percent:.1}%"),
    }
}

/// `1.05×`, or a dash for zero, which stands for nothing to compare.
pub fn times(ratio: f64) -> String {
    if ratio > 0.0 { format!("{ratio:.2}×") } else { "-".into() }
}

/// `2m 5s`
pub fn duration(duration: Duration) -> String {
    humantime::format_duration(Duration::from_secs(duration.as_secs())).to_string()
}

/// `2027-01-31T12:00:00Z`
pub fn time(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).map_or_else(|_| "-".into(), |time| format!("{time:.0}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_grouped_and_their_nouns_agree() {
        let counts = [0u32, 999, 1000, 123_456, 1_234_567].map(count);
        assert_eq!(counts, ["0", "999", "1,000", "123,456", "1,234,567"]);
        let nouns = [(1u32, "copy"), (2, "copy"), (0, "fetch"), (1000, "epoch")];
        let nouns = nouns.map(|(number, noun)| counted(number, noun));
        assert_eq!(nouns, ["1 copy", "2 copies", "0 fetches", "1,000 epochs"]);
    }
}
