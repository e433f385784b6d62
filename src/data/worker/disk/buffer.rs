//! Room for a read, which each thread uses again. So it needs no zeroing, and is still in the core's cache.

use std::cell::RefCell;

/// How many a thread keeps.
const KEPT: usize = 4;

thread_local! {
    static FREE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// It starts with what an earlier read has left, so all of it must be overwritten.
pub struct Buffer {
    bytes: Vec<u8>,
    length: usize,
}

impl Buffer {
    pub fn new(length: usize) -> Self {
        // A stalled reader is charged for its length, and must not hold far more.
        let fits = |bytes: &mut Vec<u8>| (length..=2 * length).contains(&bytes.len());
        let free =
            FREE.with_borrow_mut(|free| free.iter_mut().rposition(fits).map(|at| free.remove(at)));
        Self { bytes: free.unwrap_or_else(|| vec![0; length]), length }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let _ = FREE.try_with(|free| {
            let mut free = free.borrow_mut();
            if free.len() == KEPT {
                free.remove(0);
            }
            free.push(std::mem::take(&mut self.bytes));
        });
    }
}
