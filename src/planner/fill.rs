//! Places the copies that chunks are short of, the most needed first.

use rayon::prelude::*;

use super::{
    Bytes, Planner,
    choice::Chooser,
    eviction::{Expendable, Victims},
    review::Need,
};
use crate::table::ChunkIx;

/// How badly a chunk needs its next copy.
#[derive(Clone, Copy)]
enum Level {
    /// It has none that can be read.
    First,
    Minimum,
    /// It is hot.
    Demand,
    Target,
}

/// Each level takes free room, and then the room of ever less expendable copies.
const PASSES: [(Level, Option<Expendable>); 13] = [
    (Level::First, None),
    (Level::First, Some(Expendable::Popular)),
    (Level::First, Some(Expendable::Orphan)),
    (Level::First, Some(Expendable::Reserved)),
    (Level::First, Some(Expendable::Redundant)),
    (Level::Minimum, None),
    (Level::Minimum, Some(Expendable::Popular)),
    (Level::Minimum, Some(Expendable::Orphan)),
    (Level::Minimum, Some(Expendable::Reserved)),
    (Level::Demand, None),
    (Level::Demand, Some(Expendable::Cold)),
    (Level::Target, None),
    (Level::Target, Some(Expendable::Cached)),
];

impl Planner {
    /// `needs` are in order of index.
    pub(super) fn fill(&mut self, mut needs: Vec<Need>) {
        let (mut left, mut pools) = (Vec::new(), self.pools());
        while let Some(pool) = pools.pop_first() {
            let needs = match pools.is_empty() {
                true => std::mem::take(&mut needs),
                false => needs.extract_if(.., |need| self.pool_of(need.chunk) == pool).collect(),
            };
            let unmet = self.place_in_bulk(pool, needs);
            left.extend(unmet.into_iter().map(|need| (self.table().entry(need.chunk).hash, need)));
        }
        left.par_sort_unstable_by_key(|(hash, need)| (*hash, need.chunk));
        left.dedup_by_key(|(_, need)| need.chunk);

        for (level, expendable) in PASSES {
            let waiting = left.iter().map(|&(_, need)| need);
            let waiting: Vec<_> =
                waiting.filter(|need| self.lacks(need.chunk, level) > 0).collect();
            self.place_in_turn(&waiting, level, expendable);
        }
        let mut zones = Vec::new();
        self.unfinished |= left.iter().any(|&(_, Need { chunk, .. })| {
            self.lacks(chunk, Level::Target) > 0
                || self.is_crowded(self.table().row(chunk), &self.census(chunk), &mut zones)
        });
    }

    fn place_in_turn(&mut self, needs: &[Need], level: Level, expendable: Option<Expendable>) {
        let size =
            |planner: &Self, need: &Need| Bytes::from(planner.table().entry(need.chunk).size);
        let Some(smallest) = needs.iter().map(|need| size(self, need)).min() else { return };
        let mut victims = Victims::find(self, expendable);
        let mut chooser = Chooser::new(smallest);
        for need in needs {
            let mut lacking = self.lacks(need.chunk, level);
            while lacking > 0
                && let Some(choice) = chooser.choose(self, need.chunk, |w| victims.reach(self, w))
            {
                if victims.make_room(self, choice.worker, size(self, need)) {
                    self.plan_copy(need.chunk, choice.worker, need.reason);
                    self.report.passed_over += choice.passed_over;
                    lacking -= 1;
                }
            }
        }
    }

    fn lacks(&self, chunk: ChunkIx, level: Level) -> usize {
        let (entry, census) = (self.table().entry(chunk), self.census(chunk));
        let minimum = self.policy.dataset(entry.dataset).min_replicas;
        let wanted = match level {
            Level::First => census.away + 1,
            Level::Minimum => minimum.saturating_sub(self.presumed(chunk)).into(),
            Level::Demand if entry.target <= self.policy.base(entry.dataset) => 0,
            Level::Demand | Level::Target => census.wanted,
        };
        wanted.min(census.wanted).saturating_sub(census.planned)
    }
}
