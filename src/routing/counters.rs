//! An array of atomic counters that grows without a lock.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

/// With its flag, a page takes just 32 KiB.
const PAGE: usize = 4095;
/// Pages to a book, and books in all: enough for every `u32` index.
const FAN_OUT: usize = 1025;

struct Page {
    counts: [AtomicU64; PAGE],
    /// Lets `drain` skip the pages that nobody has counted on.
    touched: AtomicBool,
}

type Shelf<T> = Box<[OnceLock<T>]>;

pub struct Counters {
    books: Shelf<Shelf<Box<Page>>>,
}

impl Default for Counters {
    fn default() -> Self {
        Self { books: shelf() }
    }
}

impl Counters {
    #[inline]
    pub fn at(&self, index: usize) -> &AtomicU64 {
        &self.page(index / PAGE).counts[index % PAGE]
    }

    #[inline]
    pub fn update(&self, index: usize, change: impl Fn(u64) -> u64) {
        let page = self.page(index / PAGE);
        let counter = &page.counts[index % PAGE];
        // Sequential consistency: either `drain` sees this count, or this sees the flag cleared.
        counter.update(Ordering::SeqCst, Ordering::Relaxed, change);
        if !page.touched.load(Ordering::SeqCst) {
            page.touched.store(true, Ordering::SeqCst);
        }
    }

    /// Zeroes one counter, and returns what it had. It allocates no page.
    #[inline]
    pub fn take(&self, index: usize) -> u64 {
        let book = self.books[index / PAGE / FAN_OUT].get();
        let page = book.and_then(|book| book[index / PAGE % FAN_OUT].get());
        page.map_or(0, |page| page.counts[index % PAGE].swap(0, Ordering::Relaxed))
    }

    /// Visits and zeroes every counter that [`update`](Self::update) has changed.
    pub fn drain(&self, mut visit: impl FnMut(usize, u64)) {
        for (book_number, book) in filled(&self.books) {
            for (page_number, page) in filled(book) {
                if !page.touched.swap(false, Ordering::SeqCst) {
                    continue;
                }
                let first = (book_number * FAN_OUT + page_number) * PAGE;
                for (index, counter) in (first..).zip(&page.counts) {
                    if counter.load(Ordering::SeqCst) != 0 {
                        visit(index, counter.swap(0, Ordering::Relaxed));
                    }
                }
            }
        }
    }

    #[inline]
    fn page(&self, page: usize) -> &Page {
        self.books[page / FAN_OUT].get_or_init(shelf)[page % FAN_OUT].get_or_init(|| {
            let counts = [const { AtomicU64::new(0) }; PAGE];
            Box::new(Page { counts, touched: AtomicBool::new(false) })
        })
    }
}

fn shelf<T>() -> Shelf<T> {
    (0..FAN_OUT).map(|_| OnceLock::new()).collect()
}

fn filled<T>(shelf: &Shelf<T>) -> impl Iterator<Item = (usize, &T)> {
    shelf.iter().enumerate().filter_map(|(at, cell)| Some((at, cell.get()?)))
}

/// A count and an amount in the bits of one counter, so that they change together.
#[derive(Clone, Copy)]
pub struct Pair(pub u32, pub f32);

impl From<u64> for Pair {
    #[inline]
    fn from(bits: u64) -> Self {
        Self((bits >> 32) as u32, f32::from_bits(bits as u32))
    }
}

impl From<Pair> for u64 {
    #[inline]
    fn from(Pair(count, amount): Pair) -> Self {
        Self::from(count) << 32 | Self::from(amount.to_bits())
    }
}
