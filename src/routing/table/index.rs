//! Finds a chunk by the hash of its ID.
//!
//! Open addressing with linear probing, written here because it has to live in shared pages.
//! Insertions fall anywhere, so between two snapshots each would copy a page of its own. They go to
//! a small table instead, which is emptied into the large one in a single pass now and then.

use std::hint::black_box;

use super::{
    ix::ChunkIx,
    pages::{Column, PAGE},
};

/// The small table holds at most one chunk for this many in the large one.
const SETTLED_PER_RECENT: usize = 24;

#[derive(Clone, Default)]
pub struct Index {
    settled: Slots,
    recent: Slots,
}

impl Index {
    /// The chunk that `is_it`, among those that may have this hash.
    #[inline]
    pub fn find(&self, hash: u64, is_it: impl Fn(ChunkIx) -> bool) -> Option<ChunkIx> {
        let find_in = |slots: &Slots| slots.candidates(tag(hash)).find(|&chunk| is_it(chunk));
        find_in(&self.settled).or_else(|| find_in(&self.recent))
    }

    /// Reads where a search for `hash` would start, with no branch on what is there.
    #[inline]
    pub fn peek(&self, hash: u64) -> [u32; 2] {
        [&self.settled, &self.recent].map(|table| table.first_tag(tag(hash)))
    }

    pub fn insert(&mut self, hash: u64, chunk: ChunkIx) {
        self.recent.reserve(1);
        self.recent.place(Slot { tag: tag(hash), occupant: chunk.0 + 1 });
        if self.recent.len * SETTLED_PER_RECENT > self.settled.len {
            let emptied = Slots { bits: self.recent.bits, ..Slots::default() };
            let recent = std::mem::replace(&mut self.recent, emptied);
            self.settled.reserve(recent.len);
            self.settled.place_all(&recent);
        }
    }

    pub fn remove(&mut self, hash: u64, chunk: ChunkIx) {
        self.settled.remove(tag(hash), chunk);
        self.recent.remove(tag(hash), chunk);
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// The high half of the hash, whose high bits are the slot's home.
    tag: u32,
    /// The chunk's index plus one, or zero for an empty slot.
    occupant: u32,
}

#[derive(Clone)]
struct Slots {
    slots: Column<Slot>,
    /// There are `2^bits` slots.
    bits: u32,
    len: usize,
}

impl Default for Slots {
    fn default() -> Self {
        Self { slots: Column::default(), bits: 8, len: 0 }
    }
}

impl Slots {
    #[inline]
    fn candidates(&self, tag: u32) -> impl Iterator<Item = ChunkIx> {
        let same_tag = self.run(self.home(tag)).filter(move |(_, slot)| slot.tag == tag);
        same_tag.map(|(_, slot)| ChunkIx(slot.occupant - 1))
    }

    /// What is at the home of `tag`.
    #[inline]
    fn first_tag(&self, tag: u32) -> u32 {
        self.slots.get(self.home(tag)).tag
    }

    /// Grows until `more` would leave it at most 70% full.
    fn reserve(&mut self, more: usize) {
        while (self.len + more) * 10 > self.capacity() * 7 {
            let old = std::mem::replace(self, Self { bits: self.bits + 1, ..Self::default() });
            self.place_all(&old);
        }
    }

    fn place_all(&mut self, other: &Self) {
        let mut slots = Vec::with_capacity(PAGE);
        for page in 0..other.capacity().div_ceil(PAGE) {
            slots.extend(other.slots.page(page).iter().filter(|slot| slot.occupant != 0));
            // Their homes are a cache line or more apart, and this lets the misses overlap.
            slots.iter().for_each(|slot: &Slot| _ = black_box(self.first_tag(slot.tag)));
            slots.drain(..).for_each(|slot| self.place(slot));
        }
    }

    fn place(&mut self, slot: Slot) {
        let home = self.home(slot.tag);
        let free = self.wrap(home + self.run(home).count());
        *self.slots.get_mut(free) = slot;
        self.len += 1;
    }

    fn remove(&mut self, tag: u32, chunk: ChunkIx) {
        let found = self.run(self.home(tag)).find(|(_, slot)| slot.occupant == chunk.0 + 1);
        let Some((mut hole, _)) = found else { return };
        // Later slots of the run move up, unless that would put them before their home.
        let mut at = self.wrap(hole + 1);
        while let slot @ Slot { occupant: 1.., .. } = *self.slots.get(at) {
            if self.wrap(at.wrapping_sub(self.home(slot.tag))) >= self.wrap(at.wrapping_sub(hole)) {
                *self.slots.get_mut(hole) = slot;
                hole = at;
            }
            at = self.wrap(at + 1);
        }
        *self.slots.get_mut(hole) = Slot::default();
        self.len -= 1;
    }

    /// The occupied slots from `start` up to the first empty one.
    #[inline]
    fn run(&self, start: usize) -> impl Iterator<Item = (usize, Slot)> {
        let slots = (start..).map(|at| self.wrap(at)).map(|at| (at, *self.slots.get(at)));
        slots.take_while(|(_, slot)| slot.occupant != 0)
    }

    fn capacity(&self) -> usize {
        1 << self.bits
    }

    fn home(&self, tag: u32) -> usize {
        (tag >> (u32::BITS - self.bits)) as usize
    }

    fn wrap(&self, at: usize) -> usize {
        at & (self.capacity() - 1)
    }
}

fn tag(hash: u64) -> u32 {
    (hash >> 32) as u32
}
