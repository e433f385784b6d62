//! Copy-on-write containers. A clone costs next to nothing and shares all its memory with the
//! original; a write then copies only the page that it touches. That is how routers read a
//! consistent table while the planner changes the next one.

use std::hint::black_box;

// The standard `Arc` takes a locked instruction for every write, to rule out weak references.
use triomphe::Arc;

use super::ix::ChunkIx;

/// Elements to a page. Two fewer than a power of two leave room for the count of its `Arc`, with
/// which an allocator would round the page up by as much as a quarter.
pub const PAGE: usize = 254;
/// Pages to a book. With two levels, a clone of ten million elements counts 300 references.
const BOOK: usize = 128;

#[derive(Clone, Default)]
struct Pages<P> {
    books: Vec<Arc<[Arc<P>; BOOK]>>,
    /// Stands for every page that has never been written.
    blank: Arc<P>,
}

impl<P: Clone> Pages<P> {
    #[inline]
    fn get(&self, page: usize) -> &Arc<P> {
        self.books.get(page / BOOK).map_or(&self.blank, |book| &book[page % BOOK])
    }

    #[inline]
    fn get_mut(&mut self, page: usize) -> &mut P {
        Arc::make_mut(self.place(page))
    }

    /// Where another page can be put, without copying this one first.
    #[inline]
    fn place(&mut self, page: usize) -> &mut Arc<P> {
        if page / BOOK >= self.books.len() {
            self.grow(page / BOOK + 1);
        }
        &mut Arc::make_mut(&mut self.books[page / BOOK])[page % BOOK]
    }

    #[cold]
    fn grow(&mut self, books: usize) {
        self.books.resize(books, Arc::new(std::array::from_fn(|_| self.blank.clone())));
    }

    /// How many pages from `page` on are known to be unwritten since one was cloned from the other.
    fn shared_pages(&self, other: &Self, page: usize) -> usize {
        match (self.books.get(page / BOOK), other.books.get(page / BOOK)) {
            (Some(ours), Some(theirs)) if Arc::ptr_eq(ours, theirs) => BOOK - page % BOOK,
            _ => Arc::ptr_eq(self.get(page), other.get(page)).into(),
        }
    }
}

/// A value for every index: the default, until another is written.
#[derive(Clone, Default)]
pub struct Column<T: Clone + Default>(Pages<Values<T>>);

#[derive(Clone)]
struct Values<T>([T; PAGE]);

impl<T: Clone + Default> Default for Values<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T: Clone + Default> Column<T> {
    #[inline]
    pub fn get(&self, index: usize) -> &T {
        &self.page(index / PAGE)[index % PAGE]
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> &mut T {
        &mut self.page_mut(index / PAGE)[index % PAGE]
    }

    #[inline]
    pub fn page(&self, page: usize) -> &[T; PAGE] {
        &self.0.get(page).0
    }

    #[inline]
    pub fn page_mut(&mut self, page: usize) -> &mut [T; PAGE] {
        &mut self.0.get_mut(page).0
    }

    /// Calls `update` with each of `items` and the value at its `index`. In order of index, that
    /// is far quicker than one `get_mut` each.
    #[inline]
    pub fn update_each<I: Copy>(
        &mut self,
        items: &[I],
        index: impl Fn(I) -> usize,
        mut update: impl FnMut(I, &mut T),
    ) {
        for run in items.chunk_by(|&a, &b| index(a) / PAGE == index(b) / PAGE) {
            let page = self.page_mut(index(run[0]) / PAGE);
            run.iter().for_each(|&item| update(item, &mut page[index(item) % PAGE]));
        }
    }

    /// How many pages from `page` on are known to be the same in a snapshot.
    pub fn shared_pages(&self, snapshot: &Self, page: usize) -> usize {
        self.0.shared_pages(&snapshot.0, page)
    }
}

/// A short list for every index, empty at first. The lists of a page lie end to end in one
/// allocation.
#[derive(Clone, Default)]
pub struct Lists<T: Copy>(Pages<Packed<T>>);

#[derive(Clone)]
struct Packed<T> {
    items: Vec<T>,
    /// List `i` is `items[starts[i]..starts[i + 1]]`.
    starts: [u32; PAGE + 1],
}

impl<T> Default for Packed<T> {
    fn default() -> Self {
        Self { items: Vec::new(), starts: [0; PAGE + 1] }
    }
}

impl<T> Packed<T> {
    #[inline]
    fn range(&self, slot: usize) -> std::ops::Range<usize> {
        self.starts[slot] as usize..self.starts[slot + 1] as usize
    }
}

impl<T: Copy> Lists<T> {
    #[inline]
    pub fn get(&self, index: usize) -> &[T] {
        let page = self.0.get(index / PAGE);
        &page.items[page.range(index % PAGE)]
    }

    #[inline]
    pub fn page(&self, page: usize) -> impl Iterator<Item = &[T]> {
        let page = self.0.get(page);
        (0..PAGE).map(|slot| &page.items[page.range(slot)])
    }

    /// The chunks of a page whose lists have an item that is `wanted`, in order of index.
    #[inline]
    pub fn having(&self, page: usize, wanted: impl Fn(T) -> bool) -> Vec<ChunkIx> {
        let lists = self.0.get(page);
        if !lists.items.iter().any(|&item| wanted(item)) {
            return Vec::new();
        }
        // Which lists have one can't be predicted, so nothing branches on it.
        let (mut found, mut count) = (vec![ChunkIx(0); PAGE], 0);
        for slot in 0..PAGE {
            let list = lists.items[lists.range(slot)].iter();
            found[count] = ChunkIx((page * PAGE + slot) as u32);
            count += usize::from(list.fold(false, |any, &item| any | wanted(item)));
        }
        found.truncate(count);
        found
    }

    /// Draws these lists into the CPU's cache.
    #[inline]
    pub fn preload(&self, indices: impl Iterator<Item = usize>) {
        for list in indices.map(|index| self.get(index)) {
            black_box((list.first().copied(), list.last().copied()));
        }
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> &mut [T] {
        let page = self.0.get_mut(index / PAGE);
        let range = page.range(index % PAGE);
        &mut page.items[range]
    }

    pub fn set(&mut self, index: usize, list: &[T]) {
        let (page, slot) = (self.0.get_mut(index / PAGE), index % PAGE);
        let old = page.range(slot);
        if list.len() == old.len() {
            return page.items[old].copy_from_slice(list);
        }
        let length = page.items.len() - old.len() + list.len();
        if length > page.items.capacity() {
            // Room for the slots still to come, were they like those so far, and a little more.
            // Doubling would waste a third of the server's memory.
            let to_come = if old.start == page.items.len() { PAGE - 1 - slot } else { 0 };
            let spare = (length / (slot + 1) * to_come).min(length * 16) + length / 32;
            page.items.reserve_exact(length + spare - page.items.len());
        }
        let growth = (list.len() as u32).wrapping_sub(old.len() as u32);
        if old.start == page.items.len() {
            page.items.extend_from_slice(list);
        } else {
            page.items.splice(old, list.iter().copied());
        }
        for start in &mut page.starts[slot + 1..] {
            *start = start.wrapping_add(growth);
        }
    }

    /// Adds to the ends of lists on one page, in order of index, at the cost of one [`set`].
    ///
    /// [`set`]: Self::set
    pub fn extend_page<'a>(&mut self, additions: impl Iterator<Item = (usize, &'a [T])> + Clone)
    where
        T: 'a,
    {
        let Some((first, _)) = additions.clone().next() else { return };
        let old = self.0.get(first / PAGE);
        let growth: usize = additions.clone().map(|(_, added)| added.len()).sum();
        let length = old.items.len() + growth;
        let mut page =
            Packed { items: Vec::with_capacity(length + length / 32), starts: old.starts };
        let (mut copied, mut slot) = (0, 0);
        for (index, added) in additions {
            let (end, shift) = (page.starts[index % PAGE + 1] as usize, page.items.len() - copied);
            page.starts[slot..=index % PAGE].iter_mut().for_each(|start| *start += shift as u32);
            page.items.extend_from_slice(&old.items[copied..end]);
            page.items.extend_from_slice(added);
            (copied, slot) = (end, index % PAGE + 1);
        }
        page.starts[slot..].iter_mut().for_each(|start| *start += growth as u32);
        page.items.extend_from_slice(&old.items[copied..]);
        *self.0.place(first / PAGE) = Arc::new(page);
    }

    /// How many pages from `page` on are known to be the same in a snapshot.
    pub fn shared_pages(&self, snapshot: &Self, page: usize) -> usize {
        self.0.shared_pages(&snapshot.0, page)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn lists_and_their_snapshots_behave_like_vectors_of_vectors() {
        let mut rng = StdRng::seed_from_u64(1);
        let indices: Vec<usize> = (0..600).chain(PAGE * BOOK - 5..PAGE * BOOK + 5).collect();
        let (mut lists, mut model) = (Lists::default(), vec![Vec::new(); indices.len()]);
        let mut snapshots = Vec::new();
        for step in 0..5000 {
            let at = rng.random_range(0..indices.len());
            model[at] = (0..rng.random_range(0..6)).map(|_| rng.random::<u16>()).collect();
            lists.set(indices[at], &model[at]);
            if at + 2 < PAGE {
                lists.extend_page([(at, &[7, 8][..]), (at + 2, &[9][..])].into_iter());
                model[at].extend([7, 8]);
                model[at + 2].push(9);
            }
            if step % 500 == 499 {
                snapshots.push((lists.clone(), model.clone()));
            }
        }
        for (lists, model) in snapshots {
            assert!(indices.iter().map(|&i| lists.get(i)).eq(model.iter().map(Vec::as_slice)));
            let found = (0..=BOOK).flat_map(|page| lists.having(page, |item| item % 3 == 0));
            let rows = indices.iter().zip(&model);
            let expected = rows.filter(|(_, list)| list.iter().any(|item| item % 3 == 0));
            assert!(found.map(ChunkIx::index).eq(expected.map(|(&index, _)| index)));
        }
    }

    #[test]
    fn a_write_copies_only_its_own_page() {
        let mut column = Column::default();
        (0..2 * BOOK * PAGE).for_each(|i| *column.get_mut(i) = i);
        let before = column.clone();
        *column.get_mut(PAGE) = 0;
        assert_eq!([0, 1, 2, BOOK].map(|page| column.shared_pages(&before, page)), [1, 0, 1, BOOK]);
        assert_eq!((*before.get(PAGE), *column.get(PAGE)), (PAGE, 0));
    }
}
