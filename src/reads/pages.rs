//! The aligned parts in which workers keep a large on-demand object.

use std::ops::Range;

/// Pages are stored by their number, so this is a part of the disk's format.
pub const PAGE_BYTES: u64 = 4 << 20;

/// Where a page lies in an object of this size. One past the end is empty.
pub fn page_span(number: u64, object_bytes: u64) -> Range<u64> {
    let start = number.saturating_mul(PAGE_BYTES).min(object_bytes);
    start..start.saturating_add(PAGE_BYTES).min(object_bytes)
}
