//! What a dataset's settings mean for one key.

use std::time::Duration;

use super::RouteDataset;
use crate::rendezvous::hash_id;

impl RouteDataset {
    /// The one of `datasets` with the longest prefix of `id`.
    pub(crate) fn of<'a>(datasets: &'a [Self], id: &str) -> Option<&'a Self> {
        datasets.get(longest_prefix(id, datasets.iter().map(|it| &*it.prefix))?)
    }

    /// For a read by key: how long before the read the source must have confirmed the copy that
    /// answers it. Zero means during the read, and `None` that any copy will do.
    pub fn max_age_by_key(&self, key: &str) -> Option<Duration> {
        if self.write_once_pattern(key).is_some() {
            let hash = || hash_id(key.as_bytes());
            let is_rewritten =
                !self.rewritten.is_empty() && self.rewritten.binary_search(&hash()).is_ok();
            return is_rewritten.then_some(Duration::ZERO);
        }
        self.always_confirm.then_some(Duration::ZERO).or(self.revalidation_period())
    }

    /// Like [`max_age_by_key`](Self::max_age_by_key), for a read of an imported chunk by its ID.
    pub(crate) fn max_age_by_chunk(&self, id: &str) -> Option<Duration> {
        self.revalidation_period().and_then(|_| self.max_age_by_key(id))
    }

    /// The first of its `write_once` patterns that `key` matches.
    pub(crate) fn write_once_pattern(&self, key: &str) -> Option<&str> {
        first_match(&self.write_once, key)
    }

    fn revalidation_period(&self) -> Option<Duration> {
        self.revalidate_after.map(|period| period.try_into().unwrap_or_default())
    }
}

/// The position of the longest of `prefixes` that `id` starts with.
#[inline]
pub(crate) fn longest_prefix<'a>(
    id: &str,
    prefixes: impl Iterator<Item = &'a str>,
) -> Option<usize> {
    // Comparing no bytes takes over 100 ns with AVX-512, and the first prefix is always empty.
    let covers = |prefix: &str| prefix.is_empty() || id.starts_with(prefix);
    let matches = prefixes.enumerate().filter(|(_, prefix)| covers(prefix));
    matches.max_by_key(|(_, prefix)| prefix.len()).map(|(at, _)| at)
}

/// A pattern matches the whole of `key`, and each `*` in it stands for any text.
pub(crate) fn first_match<'a>(patterns: &'a [String], key: &str) -> Option<&'a str> {
    let matches = |pattern: &str| {
        let Some((start, rest)) = pattern.split_once('*') else { return pattern == key };
        let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = key.strip_prefix(start).and_then(|key| key.strip_suffix(end));
        let after = |text: &'_ str, part| Some(text.find(part)? + str::len(part));
        between
            .and_then(|text| {
                middle.split('*').try_fold(text, |text, part| Some(&text[after(text, part)?..]))
            })
            .is_some()
    };
    patterns.iter().map(String::as_str).find(|pattern| matches(pattern))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_the_whole_key_and_a_star_crosses_slashes() {
        for (pattern, key, expected) in [
            ("*.parquet", "lake/day=1/a.parquet", true),
            ("*.parquet", "lake/a.parquet.tmp", false),
            ("a.parquet", "lake/a.parquet", false),
            ("lake/**/é*.json", "lake/a/b/é1.json", true),
            ("a*a", "a", false),
            ("*b*a*", "ab", false),
            ("a?", "ab", false),
            ("*", "a", true),
        ] {
            assert_eq!(first_match(&[pattern.into()], key).is_some(), expected, "{pattern} {key}");
        }
    }

    #[test]
    fn write_once_comes_first_unless_the_key_was_rewritten() {
        let (zero, hour) = (Some(Duration::ZERO), Some(Duration::from_hours(1)));
        let never = RouteDataset {
            write_once: vec!["*.parquet".into()],
            rewritten: vec![hash_id(b"bad.parquet")],
            ..RouteDataset::default()
        };
        let always = RouteDataset { always_confirm: true, ..never.clone() };
        let revalidate_after = hour.and_then(|hour| hour.try_into().ok());
        let hourly = RouteDataset { revalidate_after, ..never.clone() };
        for (dataset, by_key, by_chunk) in [
            (never, [None, zero, None], [None; 3]),
            (always, [None, zero, zero], [None; 3]),
            (hourly, [None, zero, hour], [None, zero, hour]),
        ] {
            let keys = ["good.parquet", "bad.parquet", "other"];
            assert_eq!(keys.map(|key| dataset.max_age_by_key(key)), by_key);
            assert_eq!(keys.map(|key| dataset.max_age_by_chunk(key)), by_chunk);
        }
    }
}
