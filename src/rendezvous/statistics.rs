//! Tests that the score behaves like independent random numbers on IDs that differ by one digit.

use super::{Candidate, Ranker, Ranking, Simd, hash_id};

const KEYS: usize = 100_000;

/// The two best of `worker-0`, `worker-1`, ... for each of `blocks/0`, `blocks/1`, ...
fn choices(weights: &[f64]) -> Vec<[usize; 2]> {
    let candidates = weights.iter().enumerate().map(|(tag, &weight)| Candidate {
        tag,
        hash: hash_id(format!("worker-{tag}").as_bytes()),
        weight,
    });
    let (ranker, mut ranking) = (Ranker::new(candidates, Simd::best()), Ranking::default());
    (0..KEYS)
        .map(|key| {
            let mut ranked =
                ranker.rank(hash_id(format!("blocks/{key}").as_bytes()), 2, &mut ranking);
            [ranked.next().unwrap(), ranked.next().unwrap()]
        })
        .collect()
}

/// Pearson's test, at four standard deviations on either side.
#[track_caller]
fn assert_distributed(samples: impl Iterator<Item = usize>, probabilities: &[f64]) {
    let mut observed = vec![0.0; probabilities.len()];
    samples.for_each(|cell| observed[cell] += 1.0);
    let total: f64 = observed.iter().sum();
    let cells = || observed.iter().zip(probabilities).filter(|(_, p)| **p > 0.0);
    let chi_square: f64 = cells().map(|(seen, p)| (seen - p * total).powi(2) / (p * total)).sum();
    let freedom = (cells().count() - 1) as f64;
    let deviations = (chi_square - freedom) / (2.0 * freedom).sqrt();
    assert!(deviations.abs() < 4.0, "chi-square {chi_square} with {freedom} degrees of freedom");
}

#[test]
fn first_choices_follow_weight() {
    for weights in [vec![1.0, 100.0, 3.0], (0..200).map(|i| f64::from(1 + i % 7)).collect()] {
        let total: f64 = weights.iter().sum();
        let shares: Vec<_> = weights.iter().map(|weight| weight / total).collect();
        assert_distributed(choices(&weights).iter().map(|[first, _]| *first), &shares);
    }
}

#[test]
fn second_choices_are_independent_of_first_ones() {
    let weights: Vec<_> = (0..40).map(|i| f64::from(1 + i % 3)).collect();
    let (n, total) = (weights.len(), weights.iter().sum::<f64>());
    let pairs: Vec<_> = (0..n * n)
        .map(|cell| match (cell / n, cell % n) {
            (first, second) if first == second => 0.0,
            (first, second) => weights[first] / total * weights[second] / (total - weights[first]),
        })
        .collect();
    assert_distributed(choices(&weights).iter().map(|[first, second]| first * n + second), &pairs);
}

#[test]
fn workers_with_neighbouring_ids_share_no_more_chunks_than_others() {
    let distances = choices(&[1.0; 300]).into_iter().map(|[a, b]| (300 + a - b) % 300 - 1);
    assert_distributed(distances, &[1.0 / 299.0; 299]);
}

#[test]
fn chunks_with_neighbouring_ids_choose_independently() {
    let choices = choices(&[1.0; 20]);
    let pairs = choices.chunks_exact(2).map(|pair| pair[0][0] * 20 + pair[1][0]);
    assert_distributed(pairs, &[1.0 / 400.0; 400]);
}
