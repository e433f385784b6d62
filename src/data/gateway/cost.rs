//! What a read costs: the bytes that it sends, and some more for being a request at all.

use crate::{api::stripe::first_stripe_of, data::reads::Read, net::range::ByteRange};

const PER_REQUEST: u64 = 64 << 10;

pub fn of_bytes(sent: u64) -> f64 {
    sent.saturating_add(PER_REQUEST) as f64
}

/// `None` if only the answer will tell.
pub fn expected(read: &Read, size_bytes: Option<u64>, is_one_stripe: bool) -> Option<f64> {
    let part = match (read.range, size_bytes) {
        _ if read.head => 0..0,
        (Some(ByteRange::Span { last: u64::MAX, .. }) | None, None) => return None,
        (Some(range), size) => range.within(size.unwrap_or(u64::MAX)).part,
        (None, Some(size)) => 0..size,
    };
    let part = if is_one_stripe { first_stripe_of(&part) } else { part };
    Some(of_bytes(part.end - part.start))
}
