//! Whole simulations, as the command line asks for them.

use clap::Parser;

mod demand;

use super::*;

/// What `chunkherd simulate` makes of these flags.
pub fn experiment(flags: &str) -> Experiment {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        experiment: Experiment,
    }
    Flags::parse_from(["simulate"].into_iter().chain(flags.split_whitespace())).experiment
}

/// A fleet that is small enough for a debug build.
const SMALL: &str = "--workers 10 --chunks 2000 --clients 50 --chunk-size 1MB --slots 256";

fn compare(flags: &str) -> Comparison {
    experiment(flags).run(|_, _| {}).unwrap()
}

fn outcomes<const N: usize>(flags: &str) -> [Outcome; N] {
    compare(&format!("{SMALL} {flags}")).outcomes.try_into().unwrap()
}

fn peak(outcome: &Outcome) -> f64 {
    outcome.peak_over_mean.mean.unwrap()
}

#[test]
fn the_same_seed_gives_the_same_figures() {
    let json = |seed| {
        let flags = "--workload churn --workers 5 --chunks 300 --clients 5 --epochs 22 --slots 64";
        serde_json::to_string(&compare(&format!("{flags} --seed {seed}"))).unwrap()
    };
    assert_eq!(json(1), json(1));
    assert_ne!(json(1), json(2));
}

#[test]
fn chunkherd_is_more_even_than_fixed_copies_and_finds_the_budget_that_proportional_ones_are_given()
{
    let flags = "--workload zipf --skew 1.4 --epochs 10 --replication-factor 2 --load 0";
    let [ours, proportional, fixed] =
        outcomes(&format!("{flags} --strategies chunkherd,proportional,rendezvous"));
    assert!(peak(&ours) < 1.02 && peak(&fixed) > 1.3);
    assert!(ours.downloads_per_epoch < 3.0 && peak(&proportional) < 1.04);
    assert!(proportional.mean_copies < 1.2, "it was not shown at its best budget");
    assert!(ours.mean_copies <= 2.0 && ours.copies.iter().max() == Some(&10));
}

#[test]
fn the_shuffle_can_be_switched_for_any_strategy() {
    let flags = "--workload zipf --skew 0.5 --epochs 6 --strategies chunkherd,ring --shuffle";
    let [uniform, aware] =
        ["uniform", "load-aware"].map(|it| outcomes::<2>(&format!("{flags} {it}")));
    assert!(uniform.iter().all(|outcome| peak(outcome) > 1.04));
    assert!(aware.iter().all(|outcome| peak(outcome) < 1.02));
}

#[test]
fn balance_holds_with_a_hundred_routers() {
    let flags = "--workload zipf --epochs 6 --queries-per-client 200 --strategies chunkherd";
    let [many] = outcomes(&format!("{flags} --routers 100"));
    let [uniform] = outcomes(&format!("{flags} --shuffle uniform"));
    assert!(peak(&many) < 1.02 && peak(&uniform) > 1.05, "{} {}", peak(&many), peak(&uniform));
}

#[test]
fn a_flash_crowd_is_spread_within_its_epoch() {
    let flags =
        "--workload flash-crowd --workers 20 --chunks 2000 --clients 200 --epochs 6 --load 0";
    let epochs = &compare(&format!("{flags} --strategies chunkherd")).outcomes[0].epochs;
    // It comes in the middle of the third epoch, and each of its chunks is two workers' load.
    assert!(epochs[2].downloads > 30 && epochs[4].downloads < 5, "{epochs:?}");
    assert!(epochs.iter().all(|epoch| epoch.peak_over_mean.unwrap() < 1.05), "{epochs:?}");
}

#[test]
fn a_scan_earns_next_to_no_copies() {
    let flags = "--workload scan --epochs 8 --epoch-length 5s --queries-per-client 200";
    let [ours] = outcomes(&format!("{flags} --strategies chunkherd"));
    // Ten chunks are scanned in an epoch. Only the one that is being read as it ends gains copies.
    assert!(ours.downloads_per_epoch < 16.0, "{}", ours.downloads_per_epoch);
}

#[test]
fn a_slow_or_failing_worker_leaves_the_tail_short() {
    let flags = "--workers 20 --chunks 1000 --clients 100 --epochs 4 --epoch-length 30s";
    let p99 = |workload, strategy| {
        let flags = format!("{flags} --routers 10 --load 0.7 --workload {workload}");
        let comparison = compare(&format!("{flags} --strategies {strategy}"));
        comparison.outcomes[0].latency.p99_seconds.unwrap()
    };
    let healthy = p99("zipf", "chunkherd");
    for workload in ["slow-worker", "failing-worker"] {
        let [ours, uniform] = ["chunkherd", "uniform"].map(|it| p99(workload, it) / healthy);
        assert!(ours < 1.5 && uniform > 3.0, "{workload}: {ours} {uniform}");
    }
}

#[test]
fn with_unequal_costs_it_is_more_even_than_its_rivals_and_about_as_quick() {
    let flags = "--workload zipf --size-spread 1 --load 0.85 --routers 10 --epochs 6";
    let strategies = "--strategies chunkherd,least-outstanding,peak-ewma --queries-per-client 200";
    let [ours, rivals @ ..] = outcomes::<3>(&format!("{flags} {strategies}"));
    for rival in rivals {
        let [our_tail, tail] = [&ours, &rival].map(|it| it.latency.p99_seconds.unwrap());
        assert!(peak(&ours) < peak(&rival) && our_tail < 1.05 * tail, "{our_tail} {tail}");
    }
}

#[test]
fn a_change_of_the_fleet_moves_the_minimum_unless_the_strategy_is_modulo() {
    let [ours, modulo] = outcomes("--epochs 1 --weights 1,2 --strategies chunkherd,modulo");
    assert!(ours.moved_on_join.unwrap() <= 1.05 && ours.moved_on_leave.unwrap() <= 1.05);
    assert!(ours.storage_spread.unwrap() < 1.06);
    assert!(modulo.moved_on_join.unwrap() > 5.0 && modulo.moved_on_leave.unwrap() > 5.0);
}

#[test]
fn new_chunks_miss_until_they_are_downloaded() {
    let flags = "--epochs 2 --strategies chunkherd,rendezvous --bandwidth";
    let [slow, fast] = ["500kB", "1GB"].map(|link| outcomes::<2>(&format!("{flags} {link}")));
    for (slow, fast) in slow.iter().zip(&fast) {
        assert!(slow.epochs[1].misses > 50 && fast.epochs[1].misses < 20, "{slow:?} {fast:?}");
    }
}

#[test]
fn the_smallest_fleets_and_catalogs_give_a_report() {
    for flags in [
        "--workers 1 --chunks 1 --epochs 1",
        "--workers 1 --chunks 3 --epochs 22 --workload churn --replication-factor 3.5",
        "--workers 2 --chunks 2 --epochs 3 --workload flash-crowd --weights 0.01,100",
    ] {
        let comparison = compare(&format!("{flags} --clients 1 --slots 8"));
        let page = report::page(&comparison).unwrap();
        assert_eq!(page.matches("<svg").count(), 3 + 3 * comparison.outcomes.len());
        assert!(!page.contains("NaN") && !page.contains("src=") && !page.contains("href="));
    }
}
