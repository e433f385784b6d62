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
/// Between epochs, a count rises only if each copy carries this part. Anything less, the shuffle
/// can make up for.
const SURGE_LOAD_PER_COPY: f64 = 0.4;
/// However large a chunk's share, each copy must be backed by this many accesses.
pub(super) const ACCESSES_PER_COPY: f64 = 10.0;
/// A count falls once it is this many times what the high end of the estimate needs.
const SLACK: f64 = 3.0;
/// The part of each need that is met first, whatever the chunk's size. With less, a large hot chunk
/// overloads its workers beyond what the shuffle can make up for.
const ESSENTIAL: f64 = 0.15;
const BISECTIONS: usize = 32;

/// Works out needs. It is made anew for each use, since it depends on the fleet.
pub struct Needs<'a> {
    pub(super) policy: &'a Policy,
    pub(super) table: &'a Table,
    pub(super) popularity: &'a Popularity,
    pub(super) targets: &'a Targets,
    /// By dataset, the workers that may hold its chunks. Those that are away count, so that a
    /// restart changes no need.
    pub(super) workers: Vec<usize>,
    pub(super) scale: Scale,
}

/// How needs are scaled down when the budget can't cover them all.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    /// The part of its need that every chunk gets.
    least: f64,
    /// A chunk of up to this size gets all of it, and one of twice the size a half. So the last byte
    /// spent on each chunk relieves as much load as that spent on any other.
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

    /// Whether the chunk's count could have to change, with no more accesses than it has had.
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

    /// The count that the chunk should have now, which within the confidence band is the one that
    /// it has.
    pub(super) fn revised(&self, chunk: ChunkIx, may_fall: bool) -> u16 {
        let (entry, evidence) = (self.table.entry(chunk), self.popularity.evidence(chunk));
        let target = self.targets.of(chunk);
        // A copy needs accesses behind it to be made, but not to be kept: a lull proves nothing.
        let most = self.load(entry, evidence.high()) / LOAD_PER_COPY;
        if self.calls_for_more(chunk, evidence.low()) {
            self.copies(entry, evidence)
        } else if may_fall && most * SLACK < target.into() {
            ((most + 0.5) as u16).max(self.policy.base(entry.dataset)).min(target)
        } else {
            target
        }
    }

    /// The same for an on-demand object in the hot set. No budget backs its copies, so it gets
    /// only those that its demand certainly calls for.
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

    /// In workers' fair loads.
    fn load(&self, entry: &Entry, evidence: Evidence) -> f64 {
        evidence.share() * self.workers[entry.dataset.index()] as f64
    }
}

/// The highest number up to `most` for which `holds`, which it does for all below that.
fn highest(most: f64, mut holds: impl FnMut(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0.0, most);
    for _ in 0..BISECTIONS {
        let middle = f64::midpoint(low, high);
        if holds(middle) { low = middle } else { high = middle }
    }
    low
}
