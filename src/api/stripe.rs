//! The aligned parts of a large on-demand object, each of which is routed and cached by itself.

use std::{fmt, ops::Range};

/// Workers store stripes by their number, so this is a part of their disks' format too.
pub const STRIPE_BYTES: u64 = 4 << 20;

/// One stripe. Its ID is `OBJECT//NUMBER`, which is no key that a bundled worker reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe<'a> {
    pub object: &'a str,
    pub number: u64,
}

impl<'a> Stripe<'a> {
    /// The stripe that has the byte at `position`.
    pub fn at(object: &'a str, position: u64) -> Self {
        Self { object, number: position / STRIPE_BYTES }
    }

    /// `None` unless `id` is a stripe's, spelled as this type prints it.
    #[inline]
    pub fn parse(id: &'a str) -> Option<Self> {
        let start = id.trim_end_matches(|it: char| it.is_ascii_digit());
        let (object, digits) = (start.strip_suffix("//")?, &id[start.len()..]);
        let number = digits.parse().ok().filter(|_| digits == "0" || !digits.starts_with('0'))?;
        Some(Self { object, number })
    }

    /// Where it lies in an object of this size. One past the end is empty.
    pub fn span(self, object_bytes: u64) -> Range<u64> {
        let start = self.number.saturating_mul(STRIPE_BYTES).min(object_bytes);
        start..start.saturating_add(STRIPE_BYTES).min(object_bytes)
    }

    /// The ID by whose rendezvous order it is read through. That of the first stripe is its
    /// object's, since a router that asks for it may not know yet that there are more.
    pub fn routed_as(self) -> String {
        if self.number == 0 { self.object.to_owned() } else { self.to_string() }
    }
}

impl fmt::Display for Stripe<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}//{}", self.object, self.number)
    }
}

/// What `part` has of the stripe that it starts in.
pub fn first_stripe_of(part: &Range<u64>) -> Range<u64> {
    let stripe_end = (part.start - part.start % STRIPE_BYTES).saturating_add(STRIPE_BYTES);
    part.start..part.end.min(stripe_end)
}

/// `part`, cut at the boundaries between stripes.
pub fn stripes_of(mut part: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let first = Some(first_stripe_of(&part)).filter(|first| !first.is_empty())?;
        part.start = first.end;
        Some(first)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stripe_has_one_id() {
        for number in [0, 7, u64::MAX] {
            let stripe = Stripe { object: "lake/1", number };
            assert_eq!(Stripe::parse(&stripe.to_string()), Some(stripe));
        }
        for id in ["a/1", "a//", "a//01", "a//+1", "a//1b", "a//99999999999999999999"] {
            assert_eq!(Stripe::parse(id), None, "{id}");
        }
    }

    #[test]
    fn a_range_is_cut_where_stripes_end() {
        let (one, two) = (STRIPE_BYTES, 2 * STRIPE_BYTES);
        assert!(stripes_of(5..two + 1).eq([5..one, one..two, two..two + 1]));
        assert_eq!(stripes_of(one..one).count(), 0);
        assert_eq!(first_stripe_of(&(u64::MAX - 1..u64::MAX)), u64::MAX - 1..u64::MAX);
    }
}
