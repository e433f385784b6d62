//! Runs a seeded test, and says how to repeat what fails.

use std::{env, ops::Range, panic};

use rand::{SeedableRng, rngs::StdRng};

/// Runs `test` for each of `quick`, or of the range in `SEEDS`, such as `0..10000` or `17`.
pub fn for_seeds(quick: Range<u64>, test: impl Fn(StdRng) + panic::RefUnwindSafe) {
    let seeds = env::var("SEEDS").map_or(quick, |text| {
        let number = |text: &str| text.parse::<u64>().expect("SEEDS is FIRST..END, or one seed");
        match text.split_once("..") {
            Some((first, end)) => number(first)..number(end),
            None => number(&text)..number(&text) + 1,
        }
    });
    let fails = |&seed: &u64| {
        let failed = panic::catch_unwind(|| test(StdRng::seed_from_u64(seed))).is_err();
        if failed {
            eprintln!("seed {seed} failed: repeat it with SEEDS={seed}");
        }
        failed
    };
    let failed: Vec<_> = seeds.filter(fails).take(10).collect();
    assert!(failed.is_empty(), "seeds {failed:?} failed");
}
