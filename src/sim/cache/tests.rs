use clap::Parser;

use super::*;

fn simulate(flags: &str) -> BTreeMap<&'static str, Figures> {
    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        experiment: Experiment,
    }
    let words = ["simulate"].into_iter().chain(flags.split_whitespace());
    Flags::parse_from(words).experiment.run(|_, _| {}).unwrap()
}

#[test]
fn amid_scans_and_changes_it_reads_least_keeps_its_promise_and_predicts_its_hits() {
    let all = simulate("--workers 8 --room 1000 --rounds 8");
    let [own, random, rendezvous] = ["chunkherd", "lru-random", "lru-rendezvous"].map(|n| &all[n]);
    assert!(own.source_bytes < rendezvous.source_bytes, "{all:#?}");
    assert!(rendezvous.source_bytes < random.source_bytes, "{all:#?}");
    assert_eq!((own.announced_reads, own.announced_misses), (2000, 0));
    assert!(rendezvous.announced_misses > 1900);

    // With fewer probes in a band, chance alone is often more than 0.05.
    let bands = own.calibration.values().filter(|band| band.probes >= 500);
    let errors = bands.map(Band::rates).map(|[predicted, observed]| (predicted - observed).abs());
    assert!(errors.reduce(f64::max).unwrap() <= 0.05, "{own:#?}");
}

/// A curve that only forgets at its steady pace wastes 10,000 here.
#[test]
fn a_burst_of_misses_wastes_few_probes() {
    let own = &simulate("--rounds 1")["chunkherd"];
    assert!(own.calibration.contains_key(&10), "there was no burst: {own:#?}");
    assert!(own.wasted_probes < 4000, "{own:#?}");
}

#[test]
fn a_join_costs_it_less_than_it_costs_plain_rendezvous() {
    let flags = "--workers 2 --room 1000 --rounds 0 --scan-size 0 --drift 0 --jobs 1 --changes";
    let [steady, changing] = [0, 1].map(|changes| simulate(&format!("{flags} {changes}")));
    let cost = |name: &str| changing[name].source_bytes.saturating_sub(steady[name].source_bytes);
    assert!(cost("chunkherd") < cost("lru-rendezvous"), "{steady:#?} {changing:#?}");
}

#[test]
fn the_same_seed_gives_the_same_figures() {
    let [first, second] = [(); 2].map(|()| simulate("--workers 3 --room 100 --rounds 1"));
    assert_eq!(format!("{first:?}"), format!("{second:?}"));
}
