use sha2::{Digest, Sha256};

use super::*;

fn sha256(key: &[u8], id: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(key).chain_update(id).finalize().into()
}

fn ids(count: u16) -> impl Iterator<Item = [u8; 2]> {
    (0..count).map(u16::to_be_bytes)
}

fn numbers(ids: Vec<[u8; 2]>) -> Vec<u16> {
    ids.into_iter().map(u16::from_be_bytes).collect()
}

/// The expected values are the output of PyPI's `hrw` 0.2.0.
#[test]
fn with_sha256_it_agrees_with_the_hrw_package() {
    let order = |key| numbers(sort_with(key, ids(12), sha256).unwrap());
    assert_eq!(order("0123456789abcdef"), [9, 11, 6, 2, 3, 4, 8, 10, 1, 0, 5, 7]);
    assert_eq!(order("blocks/0000000007"), [3, 8, 11, 1, 9, 10, 7, 0, 4, 5, 6, 2]);
    let choice = choose_with("0123456789abcdef", ids(256), None, sha256).unwrap();
    assert_eq!(numbers(choice.chosen), [164, 187, 111, 136, 90, 228, 166, 104, 73, 26, 119, 29]);
}

#[test]
fn the_default_hash_gives_the_schedulers_order() {
    let workers: Vec<_> =
        (0..70).map(|i| Weighted { id: format!("w{i}"), weight: f64::from(1 + i % 3) }).collect();
    let candidates = workers.iter().map(|tag| Candidate {
        tag,
        hash: hash_id(tag.id.as_bytes()),
        weight: tag.weight,
    });
    let (ranker, mut ranking) = (Ranker::new(candidates, Simd::best()), Ranking::default());
    for key in (0..50).map(|key| format!("blocks/{key}")) {
        let expected: Vec<_> = ranker.rank(hash_id(key.as_bytes()), 3, &mut ranking).collect();
        let Choice { chosen, rest } = choose(&key, workers.iter().rev(), Some(3)).unwrap();
        assert_eq!((&chosen[..], &rest[..]), expected.split_at(3));
    }
}

#[test]
fn weights_hold_with_a_hash_of_ones_own() {
    let workers = [Weighted { id: "a", weight: 1.0 }, Weighted { id: "b", weight: 4.0 }];
    let first = |key: &u32| sort_with(key.to_be_bytes(), workers, sha256).unwrap()[0].id;
    let share = (0..2000).filter(|key| first(key) == "a").count();
    assert!((350..450).contains(&share), "{share}");
}

#[test]
fn equal_digests_are_ordered_by_id() {
    assert_eq!(sort_with("key", ["c", "a", "b"], |_, _| [0u8; 0]), Ok(vec!["a", "b", "c"]));
}

#[test]
fn the_default_k_is_the_logarithm_of_the_square() {
    for n in 1..5000 {
        assert_eq!(default_k(n), ((n * n) as f64).ln().ceil().max(1.0) as usize, "{n}");
        assert!(default_k(n) <= n);
    }
}

#[test]
fn senseless_input_is_an_error() {
    assert_eq!(sort("key", ids(0)), Err(Error::NoWorkers));
    assert_eq!(choose("key", ids(0), None), Err(Error::NoWorkers));
    assert_eq!(sort("key", ["a", "b", "a"]), Err(Error::Duplicate { id: b"a".to_vec() }));
    for k in [0, 4] {
        assert_eq!(choose("key", ids(3), Some(k)), Err(Error::KOutOfRange { k, workers: 3 }));
    }
    for weight in [0.0, -1.0, f64::INFINITY, f64::NAN] {
        let result = sort("key", [Weighted { id: "a", weight }]);
        assert!(matches!(result, Err(Error::BadWeight { .. })), "{weight}");
    }
}

/// The vectors come from a separate implementation of the documented format, in Python.
#[test]
fn fault_18_the_ranking_is_the_same_on_every_cpu_and_in_any_input_order() {
    let vectors = [
        ("blocks/0000000000", [179, 68, 7, 11, 90, 66]),
        ("blocks/0000000001", [155, 71, 86, 143, 29, 121]),
        ("données/é.parquet", [16, 184, 82, 137, 113, 20]),
    ];
    let candidates = (0..200).map(|tag: u8| Candidate {
        tag,
        hash: hash_id(format!("worker-{tag}").as_bytes()),
        weight: f64::from(1 + tag % 3),
    });
    for simd in Simd::available() {
        for ranker in
            [Ranker::new(candidates.clone(), simd), Ranker::new(candidates.clone().rev(), simd)]
        {
            for (key, best) in vectors {
                let mut ranking = Ranking::default();
                let ranked = ranker.rank(hash_id(key.as_bytes()), 2, &mut ranking);
                assert!(ranked.take(6).eq(best), "{key} on {}", simd.name());
            }
        }
    }
}
