//! Finds a chunk by the hash of its ID.
//!
//! Open addressing with linear probing, written here because it has to live in shared pages.

use super::{ChunkIx, Column};

#[derive(Clone, Copy, Default)]
struct Slot {
    /// The high half of the hash, whose high bits are the slot's home.
    tag: u32,
    /// The chunk's index plus one, or zero for an empty slot.
    occupant: u32,
}

#[derive(Clone)]
pub struct Index {
    slots: Column<Slot>,
    /// There are `2^bits` slots.
    bits: u32,
    len: usize,
}

impl Default for Index {
    fn default() -> Self {
        Self { slots: Column::default(), bits: 8, len: 0 }
    }
}

impl Index {
    /// The chunks that may have this hash.
    #[inline]
    pub fn candidates(&self, hash: u64) -> impl Iterator<Item = ChunkIx> {
        let tag = tag(hash);
        let same_tag = self.run(self.home(tag)).filter(move |(_, slot)| slot.tag == tag);
        same_tag.map(|(_, slot)| ChunkIx(slot.occupant - 1))
    }

    pub fn insert(&mut self, hash: u64, chunk: ChunkIx) {
        if self.len * 10 >= self.capacity() * 7 {
            let old = std::mem::replace(self, Self { bits: self.bits + 1, ..Self::default() });
            let slots = (0..old.capacity()).map(|at| *old.slots.get(at));
            slots.filter(|slot| slot.occupant != 0).for_each(|slot| self.place(slot));
        }
        self.place(Slot { tag: tag(hash), occupant: chunk.0 + 1 });
    }

    pub fn remove(&mut self, hash: u64, chunk: ChunkIx) {
        let found = self.run(self.home(tag(hash))).find(|(_, slot)| slot.occupant == chunk.0 + 1);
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

    fn place(&mut self, slot: Slot) {
        let home = self.home(slot.tag);
        let free = self.wrap(home + self.run(home).count());
        *self.slots.get_mut(free) = slot;
        self.len += 1;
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
