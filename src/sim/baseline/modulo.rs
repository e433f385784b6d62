//! The hash modulo the number of workers. Further copies go to the workers that follow.

use super::{Chunk, Scheme, Worker};

#[derive(Default)]
pub struct Modulo(Vec<Worker>);

impl Scheme for Modulo {
    fn set_workers(&mut self, workers: &[Worker]) {
        self.0 = workers.to_vec();
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        let first = (chunk.hash % self.0.len() as u64) as usize;
        holders.extend((first..first + chunk.copies).map(|at| self.0[at % self.0.len()].number));
    }
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    #[test]
    fn a_join_moves_nearly_everything_and_a_doubling_half() {
        for (after, expected) in [(51, 50.0 / 51.0), (100, 0.5)] {
            let moved = moves(Modulo::default(), &workers(50), &workers(after)).len();
            assert!((moved as f64 / CHUNKS as f64 - expected).abs() < 0.015, "{moved}");
        }
    }
}
