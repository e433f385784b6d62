//! How many copies a chunk's demand calls for, and when that is reason enough to change its count.

use super::{
    popularity::{Evidence, Popularity},
    targets::Targets,
};
use crate::{
    routing::table::{ChunkIx, Entry, Table},
    scheduler::core::policy::{Bytes, Policy},
};

/// The part of one worker's fair load that a copy should carry.
const LOAD_PER_COPY: f64 = 0.03;
/// Between epochs, a count rises only if each copy carries this part of a fair load. The shuffle evens
/// out anything less.
const SURGE_LOAD_PER_COPY: f64 = 0.4;
/// However large a chunk's share, each copy must be backed by this many accesses.
pub(super) const ACCESSES_PER_COPY: f64 = 10.0;
/// A count falls once it exceeds this multiple of the need at the estimate's upper bound.
const SLACK: f64 = 3.0;
/// The part of each need that is met first, whatever the chunk's size. With less, a large hot chunk
/// overloads its workers.
const ESSENTIAL: f64 = 0.15;
const BISECTIONS: usize = 32;

/// Computes needs. Build one for each use, since it depends on the fleet.
pub struct Needs<'a> {
    pub(super) policy: &'a Policy,
    pub(super) table: &'a Table,
    pub(super) popularity: &'a Popularity,
    pub(super) targets: &'a Targets,
    /// By dataset, the number of eligible workers. Away ones count, so a restart changes no need.
    pub(super) workers: Vec<usize>,
    pub(super) scale: Scale,
}

/// How needs are scaled down when the budget can't cover them all.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    /// The part of its need that every chunk gets.
    least: f64,
    /// Chunks up to this size get their whole need, and larger ones get less in inverse proportion. That
    /// equalizes the load relieved per byte.
    affordable_size: f64,
}

impl Scale {
    pub const FULL: Self = Self { least: 1.0, affordable_size: 0.0 };

    fn of(self, entry: &Entry) -> f64 {
        (self.affordable_size / entry.size.max(1) as f64).clamp(self.least, 1.0)
    }
}

impl Needs<'_> {
    /// The copies that `evidence` calls for, before rounding and limits.
    pub fn raw(&self, entry: &Entry, evidence: Evidence) -> f64 {
        (self.load(entry, evidence) / LOAD_PER_COPY).min(evidence.own.accesses / ACCESSES_PER_COPY)
    }

    pub fn copies(&self, entry: &Entry, evidence: Evidence) -> u16 {
        // The cap comes after the scale, so that the hottest chunks keep their lead under it.
        let copies = (self.raw(entry, evidence) * self.scale.of(entry) + 0.5) as usize;
        let copies = copies.min(self.workers[entry.dataset.index()]).min(u16::MAX.into());
        self.policy.dataset(entry.dataset).clamp(copies as u16)
    }

    /// The copies that the chunk's estimate calls for.
    pub(super) fn of(&self, chunk: ChunkIx) -> u16 {
        self.copies(self.table.entry(chunk), self.popularity.evidence(chunk))
    }

    /// Whether the chunk's count may need to change, even without further accesses.
    pub(super) fn is_hot(&self, chunk: ChunkIx) -> bool {
        let entry = self.table.entry(chunk);
        entry.in_catalog()
            && (self.targets.of(chunk) > self.policy.base(entry.dataset)
                || self.raw(entry, self.popularity.evidence(chunk)) >= 1.0)
    }

    pub(super) fn calls_for_more(&self, chunk: ChunkIx, evidence: Evidence) -> bool {
        self.copies(self.table.entry(chunk), evidence) > self.targets.of(chunk)
    }

    /// Whether `recent` is too much for the chunk's copies to wait for the end of the epoch.
    pub(super) fn is_surge(&self, chunk: ChunkIx, recent: Evidence) -> bool {
        let (entry, target) = (self.table.entry(chunk), self.targets.of(chunk));
        self.load(entry, recent) >= SURGE_LOAD_PER_COPY * f64::from(target)
    }

    /// The chunk's new count, which is the current one while that is within the confidence interval.
    pub(super) fn revised(&self, chunk: ChunkIx, may_fall: bool) -> u16 {
        let (entry, evidence) = (self.table.entry(chunk), self.popularity.evidence(chunk));
        let target = self.targets.of(chunk);
        // Making a copy takes [`ACCESSES_PER_COPY`], but keeping one doesn't, so a lull drops none.
        let most = self.load(entry, evidence.high()) / LOAD_PER_COPY;
        if self.calls_for_more(chunk, evidence.low()) {
            self.copies(entry, evidence)
        } else if may_fall && most * SLACK < target.into() {
            ((most + 0.5) as u16).max(self.policy.base(entry.dataset)).min(target)
        } else {
            target
        }
    }

    /// The new count of an object in the hot set. It has no budget, so it rises only to the need at the
    /// estimate's lower bound.
    pub(super) fn earned(&self, chunk: ChunkIx, may_fall: bool) -> u16 {
        let (entry, evidence) = (self.table.entry(chunk), self.popularity.evidence(chunk));
        let most = self.policy.dataset(entry.dataset).max_replicas;
        let copies = |evidence| ((self.raw(entry, evidence) + 0.5) as u16).min(most).max(1);
        match self.targets.of(chunk) {
            target if copies(evidence.low()) > target => copies(evidence.low()),
            target if may_fall && self.raw(entry, evidence.high()) * SLACK < target.into() => {
                copies(evidence.high())
            }
            target => target,
        }
    }

    /// Scales the needs of `hot` down, until their copies above the minimum take no more than
    /// `available`.
    pub(super) fn fit(&mut self, hot: impl Iterator<Item = ChunkIx> + Clone, available: Bytes) {
        let largest = hot.clone().map(|chunk| self.table.entry(chunk).size).max().unwrap_or(0);
        let mut fits = |scale| {
            self.scale = scale;
            let extra = hot.clone().map(|chunk| {
                let entry = self.table.entry(chunk);
                let minimum = self.policy.dataset(entry.dataset).min_replicas;
                Bytes::from(self.of(chunk) - minimum) * Bytes::from(entry.size)
            });
            extra.sum::<Bytes>() <= available
        };
        if fits(Scale::FULL) {
            return;
        }
        let least = highest(ESSENTIAL, |least| fits(Scale { least, affordable_size: 0.0 }));
        let scale = |affordable_size| Scale { least, affordable_size };
        self.scale = scale(highest(largest as f64, |size| fits(scale(size))));
    }

    /// The chunk's load, in multiples of one worker's fair load.
    fn load(&self, entry: &Entry, evidence: Evidence) -> f64 {
        evidence.share() * self.workers[entry.dataset.index()] as f64
    }
}

/// Bisects for the highest number up to `most` that `holds`, which must be monotonic.
fn highest(most: f64, mut holds: impl FnMut(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0.0, most);
    for _ in 0..BISECTIONS {
        let middle = f64::midpoint(low, high);
        if holds(middle) { low = middle } else { high = middle }
    }
    low
}
