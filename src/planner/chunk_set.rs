//! A set of chunks that is cheap whether it has ten members or ten million.

use crate::table::ChunkIx;

const WORD: usize = u64::BITS as usize;

#[derive(Clone, Default)]
pub struct ChunkSet {
    words: Vec<u64>,
    /// The positions of the words that aren't zero.
    occupied: Vec<u32>,
}

impl ChunkSet {
    #[inline]
    pub fn insert(&mut self, chunk: ChunkIx) {
        let at = chunk.index() / WORD;
        if at >= self.words.len() {
            self.words.resize(at + 1, 0);
        }
        if self.words[at] == 0 {
            self.occupied.push(at as u32);
        }
        self.words[at] |= 1 << (chunk.index() % WORD);
    }

    #[inline]
    pub fn contains(&self, chunk: ChunkIx) -> bool {
        let word = self.words.get(chunk.index() / WORD);
        word.is_some_and(|word| word >> (chunk.index() % WORD) & 1 == 1)
    }

    pub fn is_empty(&self) -> bool {
        self.occupied.is_empty()
    }

    pub fn clear(&mut self) {
        self.occupied.drain(..).for_each(|at| self.words[at as usize] = 0);
    }

    /// Empties the set, and returns its members in order of index.
    pub fn take(&mut self) -> Vec<ChunkIx> {
        self.occupied.sort_unstable();
        let mut members = Vec::new();
        for at in self.occupied.drain(..) {
            let mut word = std::mem::take(&mut self.words[at as usize]);
            while word != 0 {
                members.push(ChunkIx(at * u64::BITS + word.trailing_zeros()));
                word &= word - 1;
            }
        }
        members
    }
}

impl Extend<ChunkIx> for ChunkSet {
    fn extend<I: IntoIterator<Item = ChunkIx>>(&mut self, chunks: I) {
        chunks.into_iter().for_each(|chunk| self.insert(chunk));
    }
}
