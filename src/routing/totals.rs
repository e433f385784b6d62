//! Sums of reads, on their way to operators.

use std::{
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use crate::api::ReadTotals;

#[derive(Default)]
pub struct SharedTotals(Mutex<ReadTotals>);

impl SharedTotals {
    pub fn add(&self, more: ReadTotals) {
        let mut sum = self.lock();
        *sum = combine(*sum, more, u64::saturating_add);
    }

    pub fn take(&self) -> Option<ReadTotals> {
        Some(mem::take(&mut *self.lock())).filter(|sum| *sum != ReadTotals::default())
    }

    fn lock(&self) -> MutexGuard<'_, ReadTotals> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Field by field.
pub fn combine(a: ReadTotals, b: ReadTotals, each: fn(u64, u64) -> u64) -> ReadTotals {
    ReadTotals {
        reads: each(a.reads, b.reads),
        misses: each(a.misses, b.misses),
        errors: each(a.errors, b.errors),
        first_byte_micros: each(a.first_byte_micros, b.first_byte_micros),
        served_bytes: each(a.served_bytes, b.served_bytes),
        source_bytes: each(a.source_bytes, b.source_bytes),
        confirmed_reads: each(a.confirmed_reads, b.confirmed_reads),
        changes: each(a.changes, b.changes),
        source_requests: each(a.source_requests, b.source_requests),
    }
}
