//! How copies count against a worker's capacity.

use super::Bytes;
use crate::api::Hello;

/// More than any catalog, and small enough to be summed over a fleet.
const UNLIMITED: Bytes = 1 << 100;
const MILLION: Bytes = 1_000_000;

/// A count of copies, and the size of their content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub copies: i64,
    pub bytes: Bytes,
}

impl Amount {
    #[inline(always)]
    pub fn add(&mut self, copies: i64, bytes: Bytes) {
        self.copies += copies;
        self.bytes += bytes;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Disk {
    /// The worker's capacity, less the overhead that is in proportion to size.
    pub capacity: Bytes,
    /// What each copy takes besides its content.
    pub overhead: Bytes,
}

impl Disk {
    pub fn of(hello: &Hello) -> Self {
        let scale = MILLION + Bytes::from(hello.copy_overhead_ppm);
        let capacity = hello.capacity_bytes.map(|bytes| Bytes::from(bytes) * MILLION / scale);
        Self { capacity: capacity.unwrap_or(UNLIMITED), overhead: hello.copy_overhead_bytes.into() }
    }

    /// The capacity left after `amount`. Negative if that doesn't fit.
    #[inline]
    pub fn left(&self, amount: Amount) -> Bytes {
        self.capacity - amount.bytes - Bytes::from(amount.copies) * self.overhead
    }

    /// The size of the largest chunk that fits beside `amount`. Negative if none does.
    #[inline]
    pub fn room(&self, amount: Amount) -> Bytes {
        self.left(amount) - self.overhead
    }
}
