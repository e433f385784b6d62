//! What a read costs: the bytes that it sends, and some more for being a request at all.

use super::pin::Expected;
use crate::reads::{ByteRange, Read};

const PER_REQUEST: u64 = 64 << 10;

pub fn of_bytes(sent: u64) -> f64 {
    sent.saturating_add(PER_REQUEST) as f64
}

/// `None` if only the answer will tell.
pub fn expected(read: &Read, route: Option<&Expected>) -> Option<f64> {
    let size = route.filter(|route| !route.is_folder).map(|route| route.size_bytes);
    let bytes = match (read.range, size) {
        _ if read.head => 0,
        (Some(ByteRange::Span { last: u64::MAX, .. }) | None, None) => return None,
        (Some(range), size) => {
            let part = range.within(size.unwrap_or(u64::MAX)).part;
            part.end - part.start
        }
        (None, Some(size)) => size,
    };
    Some(of_bytes(bytes))
}
