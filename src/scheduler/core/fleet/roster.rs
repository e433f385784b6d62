//! Every worker's [`Member`], and the rankings that follow from them.

use std::sync::{Arc, OnceLock};

use super::{
    candidates::Candidates,
    member::{Member, Tier},
};
use crate::{rendezvous::Simd, routing::table::WorkerIx, scheduler::core::policy::PoolIx};

#[derive(Clone)]
pub struct Roster {
    members: Vec<Member>,
    /// For each pool, the workers that may take its copies.
    candidates: Vec<OnceLock<Arc<Candidates>>>,
    last_resorts: Vec<OnceLock<Vec<WorkerIx>>>,
    simd: Simd,
}

impl Roster {
    pub(super) fn new(pools: usize, simd: Simd) -> Self {
        let (candidates, last_resorts) =
            (vec![OnceLock::new(); pools], vec![OnceLock::new(); pools]);
        Self { members: Vec::new(), candidates, last_resorts, simd }
    }

    #[inline]
    pub fn member(&self, worker: WorkerIx) -> &Member {
        &self.members[worker.index()]
    }

    pub fn members(&self) -> impl Iterator<Item = (WorkerIx, &Member)> {
        let all = self.members.iter().enumerate().map(|(at, member)| (WorkerIx(at as u16), member));
        all.filter(|(_, member)| member.tier != Tier::Gone)
    }

    /// How many workers may keep the pool's copies. Those that are away count.
    pub fn eligible_count(&self, pool: PoolIx) -> usize {
        self.members().filter(|(_, member)| member.may_keep(pool)).count()
    }

    /// One past the highest worker index.
    pub fn slots(&self) -> usize {
        self.members.len()
    }

    #[inline]
    pub fn candidates(&self, pool: PoolIx) -> &Arc<Candidates> {
        self.candidates[pool.index()].get_or_init(|| {
            let takers = self.members().filter(|(_, member)| member.may_take(pool));
            Arc::new(self.candidates_among(takers.map(|(worker, _)| worker).collect()))
        })
    }

    /// The unwell workers that could take the pool's copies too.
    #[inline]
    pub fn last_resorts(&self, pool: PoolIx) -> &[WorkerIx] {
        self.last_resorts[pool.index()].get_or_init(|| {
            let unwell = self.members().filter(|(_, member)| member.is_last_resort(pool));
            unwell.map(|(worker, _)| worker).collect()
        })
    }

    pub fn candidates_among(&self, workers: Vec<WorkerIx>) -> Candidates {
        Candidates::new(workers, &self.members, self.simd)
    }

    pub(super) fn edit(&mut self, worker: WorkerIx) -> &mut Member {
        self.candidates.fill(OnceLock::new());
        self.last_resorts.fill(OnceLock::new());
        self.members.resize(self.members.len().max(worker.index() + 1), Member::default());
        &mut self.members[worker.index()]
    }
}
