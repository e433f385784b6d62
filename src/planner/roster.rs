//! The workers, as the planner sees them.

use std::sync::{Arc, OnceLock};

use super::{Bytes, Policy, policy::PoolIx};
use crate::{
    api::Hello,
    rendezvous::{Candidate, Ranker, Ranking, Score, Simd, hash_id},
    table::{ChunkCopy, WorkerIx},
};

/// More than any catalog, and small enough to be summed over a fleet.
const UNLIMITED: Bytes = 1 << 100;
const FEW_ZONES: usize = 8;

/// The hash of a zone's name.
pub type Zone = u64;

/// What the plan may do with a worker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// It takes new copies.
    Active,
    /// It takes none, but is expected back at any moment, so its copies count as they are.
    Resting,
    /// Its place is kept, but a chunk whose every copy is away gets another.
    Away,
    /// Its copies are to be replaced.
    Draining,
    /// The index is free.
    #[default]
    Gone,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Member {
    pub hash: u64,
    pub weight: f64,
    pub capacity: Bytes,
    pub zone: Zone,
    pub standing: Standing,
    /// Failed fetches since its last success, halved each epoch.
    pub failures: u32,
    /// A bit for each dataset, and so for each pool, whose selector it meets.
    eligible: [u64; 4],
}

impl Member {
    pub(super) fn new(hello: &Hello, standing: Standing, policy: &Policy) -> Self {
        let mut eligible = [0; 4];
        for (at, dataset) in policy.datasets.iter().enumerate() {
            eligible[at / 64] |= u64::from(dataset.admits(&hello.labels)) << (at % 64);
        }
        Self {
            hash: hash_id(hello.worker_id.as_bytes()),
            weight: hello.weight.unwrap_or(1.0),
            capacity: hello.capacity_bytes.map_or(UNLIMITED, Bytes::from),
            zone: hash_id(hello.zone.as_bytes()),
            standing,
            failures: 0,
            eligible,
        }
    }

    #[inline]
    pub fn score(&self, chunk_hash: u64) -> Score {
        Score::new(chunk_hash, self.hash, self.weight)
    }

    /// Whether the plan may leave a copy of the pool's on it.
    #[inline]
    pub fn may_keep(&self, pool: PoolIx) -> bool {
        !matches!(self.standing, Standing::Draining | Standing::Gone) && self.is_eligible(pool)
    }

    /// Whether the plan may give it one.
    #[inline]
    pub fn may_take(&self, pool: PoolIx) -> bool {
        self.standing == Standing::Active && self.is_eligible(pool)
    }

    #[inline]
    fn is_eligible(&self, pool: PoolIx) -> bool {
        self.eligible[pool.index() / 64] >> (pool.index() % 64) & 1 == 1
    }
}

/// Some workers, ready to be ranked.
pub struct Field {
    pub workers: Vec<WorkerIx>,
    pub ranker: Ranker<WorkerIx>,
    /// Sorted and distinct.
    pub zones: Vec<Zone>,
    /// By worker, the position of its zone in `zones`.
    zone_positions: Vec<u16>,
    /// By worker, a bit for its zone, or none if it isn't in the field. Past 64, zones share bits.
    zone_bits: Vec<u64>,
}

impl Field {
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

    /// True only if `copies` are all planned, on its workers, and in as many zones as can be.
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

    /// How many of its zones are not among the distinct zones `covered`.
    #[inline]
    pub fn zones_beyond(&self, covered: &[Zone]) -> usize {
        self.zones.len() - covered.iter().filter(|z| self.zones.binary_search(z).is_ok()).count()
    }
}

#[derive(Clone)]
pub struct Roster {
    members: Vec<Member>,
    /// For each pool, the workers that may take its copies.
    fields: Vec<OnceLock<Arc<Field>>>,
    simd: Simd,
}

impl Roster {
    pub(super) fn new(pools: usize, simd: Simd) -> Self {
        Self { members: Vec::new(), fields: vec![OnceLock::new(); pools], simd }
    }

    #[inline]
    pub fn member(&self, worker: WorkerIx) -> &Member {
        &self.members[worker.index()]
    }

    /// Every worker that hasn't gone.
    pub fn members(&self) -> impl Iterator<Item = (WorkerIx, &Member)> {
        let all = self.members.iter().enumerate().map(|(at, member)| (WorkerIx(at as u16), member));
        all.filter(|(_, member)| member.standing != Standing::Gone)
    }

    /// One past the highest index.
    pub fn slots(&self) -> usize {
        self.members.len()
    }

    /// The workers that may take the pool's copies.
    #[inline]
    pub fn field(&self, pool: PoolIx) -> &Arc<Field> {
        self.fields[pool.index()].get_or_init(|| {
            let takers = self.members().filter(|(_, member)| member.may_take(pool));
            Arc::new(self.field_of(takers.map(|(worker, _)| worker).collect()))
        })
    }

    pub(super) fn field_of(&self, workers: Vec<WorkerIx>) -> Field {
        let members = workers.iter().map(|&worker| (worker, self.member(worker)));
        let mut zones: Vec<_> = members.clone().map(|(_, member)| member.zone).collect();
        zones.sort_unstable();
        zones.dedup();
        let candidates = members.map(|(tag, m)| Candidate { tag, hash: m.hash, weight: m.weight });
        let position = |member: &Member| zones.partition_point(|&zone| zone < member.zone) as u16;
        let zone_positions: Vec<_> = self.members.iter().map(position).collect();
        let mut zone_bits = vec![0; self.slots()];
        workers.iter().for_each(|w| zone_bits[w.index()] = 1 << (zone_positions[w.index()] % 64));
        let ranker = Ranker::new(candidates, self.simd);
        Field { workers, ranker, zones, zone_positions, zone_bits }
    }

    pub(super) fn edit(&mut self, worker: WorkerIx) -> &mut Member {
        self.fields.fill(OnceLock::new());
        self.members.resize(self.members.len().max(worker.index() + 1), Member::default());
        &mut self.members[worker.index()]
    }

    pub(super) fn failures_mut(&mut self, worker: WorkerIx) -> &mut u32 {
        &mut self.members[worker.index()].failures
    }

    pub(super) fn halve_failures(&mut self) {
        self.members.iter_mut().for_each(|member| member.failures /= 2);
    }
}
