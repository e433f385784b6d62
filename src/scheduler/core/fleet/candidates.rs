//! A set of workers, prepared for rendezvous ranking.

use super::member::Member;
use crate::{
    rendezvous::{Candidate, Ranker, Ranking, Simd},
    routing::table::{ChunkCopy, WorkerIx},
    scheduler::core::policy::Zone,
};

const FEW_ZONES: usize = 8;

pub struct Candidates {
    pub workers: Vec<WorkerIx>,
    pub ranker: Ranker<WorkerIx>,
    /// Sorted and distinct.
    pub zones: Vec<Zone>,
    /// By worker, the position of its zone in `zones`.
    zone_positions: Vec<u16>,
    /// By worker, a bit for its zone, or none if it isn't a candidate. Past 64, zones share bits.
    zone_bits: Vec<u64>,
}

impl Candidates {
    /// `members` are those of the whole fleet, by index.
    pub(super) fn new(workers: Vec<WorkerIx>, members: &[Member], simd: Simd) -> Self {
        let chosen = workers.iter().map(|&worker| (worker, &members[worker.index()]));
        let mut zones: Vec<_> = chosen.clone().map(|(_, member)| member.zone).collect();
        zones.sort_unstable();
        zones.dedup();
        let position = |member: &Member| zones.partition_point(|&zone| zone < member.zone) as u16;
        let zone_positions: Vec<_> = members.iter().map(position).collect();
        let mut zone_bits = vec![0; members.len()];
        workers.iter().for_each(|w| zone_bits[w.index()] = 1 << (zone_positions[w.index()] % 64));
        let candidates = chosen.map(|(tag, m)| Candidate { tag, hash: m.hash, weight: m.weight });
        Self { ranker: Ranker::new(candidates, simd), workers, zones, zone_positions, zone_bits }
    }

    /// The best worker of each of the `count` best zones, found without sorting the rest. `None`
    /// if there are many zones, or if those workers aren't all near the front of the ranking.
    #[inline]
    pub fn zone_leaders(
        &self,
        hash: u64,
        count: usize,
        ranking: &mut Ranking,
    ) -> Option<impl Iterator<Item = WorkerIx>> {
        let mut best = [u64::MAX; FEW_ZONES];
        let leaders = best.get_mut(..self.zones.len()).filter(|leaders| count <= leaders.len())?;
        let found = [2 * count - 1, 4 * count].into_iter().any(|expected| {
            leaders.fill(u64::MAX);
            self.ranker.front(hash, expected, ranking).for_each(|(order, worker)| {
                let leader = &mut leaders[usize::from(self.zone_positions[worker.index()])];
                *leader = order.min(*leader);
            });
            if count < leaders.len() {
                leaders.sort_unstable();
            }
            leaders[..count].iter().all(|&order| order != u64::MAX)
        });
        found.then(|| best.into_iter().take(count).map(|order| self.ranker.tag(order)))
    }

    /// True only if `copies` are all planned, on candidates, and in as many zones as possible.
    #[inline]
    pub fn spreads(&self, copies: &[ChunkCopy]) -> bool {
        let (mut zones, mut distinct) = (0, 0);
        for copy in copies {
            let zone = self.zone_bits[copy.worker.index()];
            if zone == 0 || !copy.is_planned() {
                return false;
            }
            distinct += usize::from(zones & zone == 0);
            zones |= zone;
        }
        distinct == copies.len().min(self.zones.len())
    }

    /// Counts the candidates' zones that are not in `covered`, which has no duplicates.
    #[inline]
    pub fn zones_beyond(&self, covered: &[Zone]) -> usize {
        self.zones.len() - covered.iter().filter(|z| self.zones.binary_search(z).is_ok()).count()
    }
}
