//! A fixed number of slots in a central map. A newcomer takes slots from those that have most.
//! After each epoch, slots move from the busiest worker to the idlest until none has more than
//! `1 + imbalance` times its share of the queries, or no move helps.

use std::collections::BTreeMap;

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};

use super::{Chunk, Scheme, Worker};

pub struct Slots {
    copies: usize,
    imbalance: f64,
    /// The workers of each slot.
    map: Vec<Vec<usize>>,
    /// By worker number.
    members: BTreeMap<usize, Member>,
    rng: Xoshiro256PlusPlus,
}

struct Member {
    weight: f64,
    slots: Vec<usize>,
}

impl Member {
    fn fill(&self) -> f64 {
        self.slots.len() as f64 / self.weight
    }
}

impl Slots {
    pub fn new(slots: usize, copies: usize, imbalance: f64) -> Self {
        let (map, rng) = (vec![Vec::new(); slots], Xoshiro256PlusPlus::seed_from_u64(0));
        Self { copies, imbalance, map, members: BTreeMap::new(), rng }
    }

    fn slot(&self, chunk: &Chunk) -> usize {
        (chunk.hash % self.map.len() as u64) as usize
    }

    fn assign(&mut self, slot: usize, from: Option<usize>, to: usize) {
        self.map[slot].retain(|&worker| Some(worker) != from);
        self.map[slot].push(to);
        if let Some(member) = from.and_then(|from| self.members.get_mut(&from)) {
            member.slots.retain(|&other| other != slot);
        }
        self.members.entry(to).and_modify(|member| member.slots.push(slot));
    }

    /// The workers and their slots per weight.
    fn fills(&self) -> impl Iterator<Item = (usize, f64)> {
        self.members.iter().map(|(&number, member)| (number, member.fill()))
    }

    fn fill_vacancies(&mut self) {
        for slot in 0..self.map.len() {
            while self.map[slot].len() < self.copies
                && let Some(to) = least(self.fills().filter(|(w, _)| !self.map[slot].contains(w)))
            {
                self.assign(slot, None, to);
            }
        }
    }

    fn welcome(&mut self, Worker { number, weight }: Worker) {
        self.members.insert(number, Member { weight, slots: Vec::new() });
        self.fill_vacancies();
        while let Some(from) = least(self.fills().map(|(worker, fill)| (worker, -fill)))
            && self.members[&from].fill() > self.members[&number].fill() + 1.0 / weight
            && let slots = self.members[&from].slots.iter().copied()
            && let Some(slot) =
                slots.filter(|&slot| !self.map[slot].contains(&number)).choose(&mut self.rng)
        {
            self.assign(slot, Some(from), number);
        }
    }

    /// The slot to move from the busiest worker to the idlest that leaves the busier of the two
    /// with least, if that is an improvement. `loads` are by worker, and per weight.
    fn best_move(&self, queries: &[f64], loads: &BTreeMap<usize, f64>) -> Option<[usize; 3]> {
        let from = least(loads.iter().map(|(&worker, &load)| (worker, -load)))?;
        let to = least(loads.iter().map(|(&worker, &load)| (worker, load)))?;
        let (source, target) = (&self.members[&from], &self.members[&to]);
        let peak_after = |slot: usize| {
            let relieved = loads[&from] - queries[slot] / source.weight;
            (slot, relieved.max(loads[&to] + queries[slot] / target.weight))
        };
        let movable = source.slots.iter().copied().filter(|&slot| !self.map[slot].contains(&to));
        // The margin keeps rounding from passing for an improvement.
        let better = movable.map(peak_after).filter(|&(_, peak)| peak < loads[&from] - 1e-6);
        Some([least(better)?, from, to])
    }
}

impl Scheme for Slots {
    fn set_workers(&mut self, workers: &[Worker]) {
        let staying: BTreeMap<_, _> = workers.iter().map(|&w| (w.number, w)).collect();
        self.members.retain(|number, _| staying.contains_key(number));
        self.map.iter_mut().for_each(|slot| slot.retain(|number| staying.contains_key(number)));
        self.fill_vacancies();
        for (number, worker) in staying {
            if !self.members.contains_key(&number) {
                self.welcome(worker);
            }
        }
    }

    fn review(&mut self, chunks: &[Chunk]) -> bool {
        let mut queries = vec![0.0; self.map.len()];
        for chunk in chunks {
            queries[self.slot(chunk)] += chunk.recent as f64 / chunk.copies as f64;
        }
        let load = |m: &Member| m.slots.iter().map(|&slot| queries[slot]).sum::<f64>() / m.weight;
        let mut loads: BTreeMap<_, _> = self.members.iter().map(|(&n, m)| (n, load(m))).collect();
        let total = chunks.iter().map(|chunk| chunk.recent).fold(0, u64::saturating_add);
        let total_weight: f64 = self.members.values().map(|member| member.weight).sum();
        let bound = (1.0 + self.imbalance) * total as f64 / total_weight;
        let mut moved = false;
        while let Some([slot, from, to]) = self.best_move(&queries, &loads)
            && loads[&from] > bound
        {
            self.assign(slot, Some(from), to);
            loads.extend([from, to].map(|worker| (worker, load(&self.members[&worker]))));
            moved = true;
        }
        moved
    }

    fn place(&mut self, chunk: &Chunk, holders: &mut Vec<usize>) {
        holders.extend(&self.map[self.slot(chunk)]);
    }
}

/// The first of the items with the least value.
fn least(items: impl Iterator<Item = (usize, f64)>) -> Option<usize> {
    items.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(item, _)| item)
}

#[cfg(test)]
mod tests {
    use super::{super::testing::*, *};

    #[test]
    fn a_join_or_a_leave_moves_only_that_workers_share() {
        assert_a_join_is_minimal(Slots::new(512, 1, 0.05));
        let moves = moves(Slots::new(512, 1, 0.05), &workers(10), &workers(10)[1..]);
        assert!(!moves.is_empty() && moves.iter().all(|&(from, _)| from == 0));
    }

    #[test]
    fn slots_move_until_the_load_is_within_the_bound_and_then_stay() {
        let (mut scheme, mut chunks) = (Slots::new(256, 2, 0.05), chunks(2));
        let queries = |chunk: usize| if chunk < 100 { 1000 } else { 1 };
        let peak = |placed: Vec<_>| peak_over_mean(&totals(&placed, |chunk| queries(chunk) as f64));
        assert!(peak(place(&mut scheme, &workers(8), &chunks)) > 1.1);
        chunks.iter_mut().enumerate().for_each(|(number, chunk)| chunk.recent = queries(number));
        assert!(peak(place(&mut scheme, &workers(8), &chunks)) <= 1.05);
        assert!(!scheme.review(&chunks));
    }
}
