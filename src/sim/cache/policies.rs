//! One cache of equal objects, under the worker's eviction policy and under its rivals.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use rand_distr::Zipf;
use rayon::prelude::*;

use super::{lru::Lru, workload::Object};
use crate::data::worker::eviction::{FETCH_UNIT, Spares};

/// Takes the reads and the room in objects, and says of each read whether it was a hit.
type Policy = fn(&[Object], usize) -> Vec<bool>;

pub const POLICIES: [(&str, Policy); 4] =
    [("chunkherd", own), ("lru", lru), ("s3-fifo", s3_fifo), ("optimum", optimum)];
const PASSES: usize = 10;

/// The hit rates by job, and then by policy.
pub type HitRates = BTreeMap<&'static str, BTreeMap<&'static str, f64>>;

struct Job {
    name: &'static str,
    /// Reads that only fill the cache, and those that count.
    warm_up: Vec<Object>,
    measured: Vec<Object>,
}

pub fn compare(room: usize, seed: u64) -> HitRates {
    let compare = |Job { name, warm_up, measured }: Job| {
        let reads = [&*warm_up, &measured].concat();
        let hits =
            |policy: Policy| policy(&reads, room)[warm_up.len()..].iter().filter(|&&it| it).count();
        let rates =
            POLICIES.map(|(name, policy)| (name, hits(policy) as f64 / measured.len() as f64));
        (name, rates.into())
    };
    jobs(room, &mut Xoshiro256PlusPlus::seed_from_u64(seed)).into_par_iter().map(compare).collect()
}

fn jobs(room: usize, rng: &mut Xoshiro256PlusPlus) -> Vec<Job> {
    let mut numbers = (0..).map(Object);
    let mut set =
        |times: f64| Vec::from_iter(numbers.by_ref().take((times * room as f64) as usize));
    let mut epochs = |name, warm_up: Vec<Object>, is_shuffled| {
        let mut measured = warm_up.repeat(PASSES);
        measured.chunks_mut(warm_up.len()).filter(|_| is_shuffled).for_each(|it| it.shuffle(rng));
        Job { name, warm_up, measured }
    };
    let mut jobs = vec![
        epochs("Epochs over 1.25 times the room, in order", set(1.25), false),
        epochs("Epochs over 1.25 times the room, shuffled", set(1.25), true),
        epochs("Epochs over 3 times the room, in order", set(3.0), false),
        epochs("Epochs over 3 times the room, shuffled", set(3.0), true),
    ];
    let (old, new) = (set(0.8), set(0.8));
    let (name, warm_up) =
        ("A job after a scan of 5 times the room", [old.repeat(2), set(5.0)].concat());
    jobs.push(Job { name, warm_up, measured: old.clone() });
    let (name, warm_up) = ("A new job's fifth pass", [old.repeat(PASSES), new.repeat(4)].concat());
    jobs.push(Job { name, warm_up, measured: new });
    jobs.extend(Zipf::new(10.0 * room as f64, 1.0).map(|ranks| {
        let mut draw =
            || Vec::from_iter((0..PASSES * room).map(|_| Object(rng.sample(ranks) as u64)));
        Job { name: "Zipf demand over 10 times the room", warm_up: draw(), measured: draw() }
    }));
    jobs
}

fn own(reads: &[Object], room: usize) -> Vec<bool> {
    let mut spares = Spares::default();
    let read = |object: &Object| {
        let is_hit = spares.contains(object);
        if !is_hit && spares.bytes() == room as u64 * FETCH_UNIT {
            spares.evict(|_| false);
        }
        spares.insert(*object, FETCH_UNIT);
        spares.touch(object, &(0..FETCH_UNIT), FETCH_UNIT);
        is_hit
    };
    reads.iter().map(read).collect()
}

fn lru(reads: &[Object], room: usize) -> Vec<bool> {
    let mut cache = Lru::default();
    reads.iter().map(|&object| cache.read(object, 1, room as u64)).collect()
}

/// By Yang and others, SOSP 2023. A small queue of a tenth, a main one, and as many ghosts as fit.
fn s3_fifo(reads: &[Object], room: usize) -> Vec<bool> {
    let (mut small, mut main) = (VecDeque::new(), VecDeque::new());
    let (mut credits, mut ghosts, mut evictions) = (HashMap::new(), HashMap::new(), 0);
    let read = |&object: &Object| {
        if let Some(credit) = credits.get_mut(&object) {
            *credit = u8::min(*credit + 1, 3);
            return true;
        }
        while credits.len() >= room {
            let is_small = small.len() > room / 10 || main.is_empty();
            let Some(oldest) = (if is_small { &mut small } else { &mut main }).pop_front() else {
                break;
            };
            if let Some(credit @ 1..) = credits.remove(&oldest) {
                credits.insert(oldest, if is_small { 0 } else { credit - 1 });
                main.push_back(oldest);
            } else if is_small {
                evictions += 1;
                ghosts.insert(oldest, evictions);
            }
        }
        let has_returned = ghosts.remove(&object).is_some_and(|at| evictions - at < room);
        (if has_returned { &mut main } else { &mut small }).push_back(object);
        credits.insert(object, 0);
        false
    };
    reads.iter().map(read).collect()
}

/// Belady's: it knows the future, and gives up what is needed last.
fn optimum(reads: &[Object], room: usize) -> Vec<bool> {
    let (mut next_reads, mut seen_at) = (vec![None; reads.len()], HashMap::new());
    for (at, object) in reads.iter().enumerate().rev() {
        next_reads[at] = seen_at.insert(object, at);
    }
    // Each object is held as the position of its next read.
    let mut held = BTreeSet::new();
    let read = |(at, next_read): (usize, Option<usize>)| {
        let is_hit = held.remove(&at);
        held.extend(next_read);
        if held.len() > room {
            held.pop_last();
        }
        is_hit
    };
    next_reads.into_iter().enumerate().map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_every_job_it_is_near_the_best_rival_or_ahead_and_none_beats_the_optimum() {
        for (job, rates) in compare(1000, 1) {
            let [own, lru, s3_fifo, optimum] = POLICIES.map(|(name, _)| rates[name]);
            assert!(own >= lru.max(s3_fifo) - 0.03, "{job}: {rates:?}");
            assert!(own.max(lru).max(s3_fifo) <= optimum, "{job}: {rates:?}");
            assert!(
                !job.contains("in order") || (lru == 0.0 && own >= 0.93 * optimum),
                "{rates:?}"
            );
        }
    }
}
