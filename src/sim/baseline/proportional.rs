//! Copies in proportion to all-time access counts.

use super::Chunk;

/// What a chunk that was never asked for counts as. Such chunks share what the others can't take.
const UNSEEN: f64 = 1e-6;

/// Gives each chunk from `least` to `most` copies, with `mean` as their mean if those allow it.
pub fn apportion(chunks: &mut [Chunk], mean: f64, least: usize, most: usize) {
    let (least, most) = (least.min(most) as f64, most as f64);
    let budget = (mean * chunks.len() as f64).round() as usize;
    let copies = |accesses: u64, scale: f64| {
        ((accesses as f64).max(UNSEEN) * scale + 0.5).clamp(least, most) as usize
    };
    let seen: Vec<_> = chunks.iter().map(|chunk| chunk.all_time).filter(|&n| n > 0).collect();
    let total = |scale| {
        let unseen = (chunks.len() - seen.len()) * copies(0, scale);
        unseen + seen.iter().map(|&accesses| copies(accesses, scale)).sum::<usize>()
    };

    let (mut low, mut high) = (1e-18, most / UNSEEN);
    while high > low * (1.0 + 1e-6) {
        let middle = (low * high).sqrt();
        if total(middle) <= budget { low = middle } else { high = middle }
    }
    // Chunks with equal counts round up together, so the first of them get what is left.
    let mut left = budget.saturating_sub(total(low));
    for chunk in chunks {
        let below = copies(chunk.all_time, low);
        let extra = left.min(copies(chunk.all_time, high) - below);
        left -= extra;
        chunk.copies = below + extra;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copies<const N: usize>(accesses: [u64; N], mean: f64, most: usize) -> [usize; N] {
        let mut chunks = accesses.map(|all_time| Chunk { all_time, ..Chunk::default() });
        apportion(&mut chunks, mean, 1, most);
        chunks.map(|chunk| chunk.copies)
    }

    #[test]
    fn copies_are_proportional_at_least_one_and_have_the_mean() {
        assert_eq!(copies([600, 300, 100, 1, 0, 0], 13.0 / 6.0, 50), [6, 3, 1, 1, 1, 1]);
        assert_eq!(copies([5, 5, 5, 5], 1.5, 50), [2, 2, 1, 1]);
    }

    #[test]
    fn what_the_popular_cannot_take_goes_to_the_rest() {
        assert_eq!(copies([0, 0, 0], 2.0, 50), [2, 2, 2]);
        assert_eq!(copies([1000, 0, 0, 0], 2.0, 4), [4, 2, 1, 1]);
        assert_eq!(copies([1000, 0], 3.0, 2), [2, 2]);
    }
}
