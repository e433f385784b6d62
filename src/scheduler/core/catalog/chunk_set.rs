//! A two-level bitmap of chunks, which iterates quickly even when sparse.

use crate::routing::table::ChunkIx;

const WORD: usize = u64::BITS as usize;

#[derive(Clone, Default)]
pub struct ChunkSet {
    words: Vec<u64>,
    /// A bit for each of `words` that isn't zero.
    occupied: Vec<u64>,
    len: usize,
}

impl ChunkSet {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn contains(&self, chunk: ChunkIx) -> bool {
        self.word(chunk.index() / WORD) >> (chunk.index() % WORD) & 1 == 1
    }

    #[inline]
    pub fn insert(&mut self, chunk: ChunkIx) {
        self.set(chunk, true);
    }

    #[inline]
    pub fn set(&mut self, chunk: ChunkIx, is_member: bool) {
        let (at, bit) = (chunk.index() / WORD, 1 << (chunk.index() % WORD));
        self.write(at, if is_member { self.word(at) | bit } else { self.word(at) & !bit });
    }

    /// In order of index.
    pub fn iter(&self) -> impl Iterator<Item = ChunkIx> + Clone {
        let members = self.positions().flat_map(|at| bits(at, self.words[at]));
        members.map(|index| ChunkIx(index as u32))
    }

    /// Empties the set, and returns its members in order of index.
    pub fn take(&mut self) -> Vec<ChunkIx> {
        let mut members = Vec::with_capacity(self.len);
        self.iter().for_each(|chunk| members.push(chunk));
        self.clear();
        members
    }

    pub fn clear(&mut self) {
        for (at, summary) in self.occupied.iter_mut().enumerate() {
            bits(at, std::mem::take(summary)).for_each(|at| self.words[at] = 0);
        }
        self.len = 0;
    }

    pub fn add_all(&mut self, other: &Self) {
        self.add_common(other, other);
    }

    /// Adds the intersection of the two sets. Iterates over `few` only.
    pub fn add_common(&mut self, few: &Self, many: &Self) {
        few.positions().for_each(|at| self.write(at, self.word(at) | few.word(at) & many.word(at)));
    }

    pub fn remove_all(&mut self, other: &Self) {
        other.positions().for_each(|at| self.write(at, self.word(at) & !other.word(at)));
    }

    fn positions(&self) -> impl Iterator<Item = usize> + Clone {
        self.occupied.iter().enumerate().flat_map(|(at, &summary)| bits(at, summary))
    }

    #[inline]
    fn word(&self, at: usize) -> u64 {
        self.words.get(at).copied().unwrap_or(0)
    }

    #[inline]
    fn write(&mut self, at: usize, new: u64) {
        let old = self.word(at);
        if old == new {
            return;
        }
        if at >= self.words.len() {
            self.words.resize(at + 1, 0);
            self.occupied.resize(at / WORD + 1, 0);
        }
        self.words[at] = new;
        self.occupied[at / WORD] ^= u64::from(old == 0 || new == 0) << (at % WORD);
        // Nearly always one bit has changed, and counting bits is slow on the oldest CPUs.
        let (gained, lost) = (new & !old, old & !new);
        self.len = self.len + bits(0, gained).count() - bits(0, lost).count();
    }
}

/// The indices of the set bits in word number `at` of a bitmap.
#[inline]
fn bits(at: usize, mut word: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(at * WORD + lowest)
    })
}

impl Extend<ChunkIx> for ChunkSet {
    fn extend<I: IntoIterator<Item = ChunkIx>>(&mut self, chunks: I) {
        chunks.into_iter().for_each(|chunk| self.insert(chunk));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn it_behaves_like_an_ordered_set() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut set, mut model) = (ChunkSet::default(), BTreeSet::new());
        for round in 0..200 {
            let [(a, in_a), (b, in_b)] = [(); 2].map(|()| {
                let members = (0..50).map(|_| ChunkIx(rng.random_range(0..300) * 41));
                let (mut set, members) = (ChunkSet::default(), members.collect::<BTreeSet<_>>());
                set.extend(members.iter().copied());
                (set, members)
            });
            match round % 4 {
                0 => (set.add_all(&a), model = &model | &in_a),
                1 => (set.add_common(&a, &b), model = &model | &(&in_a & &in_b)),
                2 => (set.remove_all(&a), model = &model - &in_a),
                _ => (in_b.iter().for_each(|&chunk| set.set(chunk, false)), model = &model - &in_b),
            };
            assert!(set.iter().eq(model.iter().copied()) && set.len() == model.len());
        }
        assert!(set.take().into_iter().eq(model) && set.is_empty() && set.iter().count() == 0);
    }
}
