//! Estimates each chunk's share of the load.
//!
//! A chunk's estimate is its load over all load, both decayed by [`DECAY`] each epoch. Its decayed
//! access count gives the confidence. Decay is applied on read, so idle chunks cost nothing per epoch.

use std::ops::{Add, Mul, Sub};

use crate::{
    routing::{
        Usage,
        table::{ChunkIx, Column, DatasetIx},
    },
    scheduler::core::catalog::ChunkSet,
};

/// What is left of an access's weight after one epoch.
pub(super) const DECAY: f64 = 0.8;
/// Half the width of the confidence interval, in standard deviations.
const CONFIDENCE: f64 = 3.0;
/// Surges are looked for in windows of this much load per worker.
const WINDOW_PER_WORKER: f64 = 300.0;

/// The powers of [`DECAY`], by multiplication so that all platforms agree. Older weights are zero.
static WEIGHT_BY_AGE: [f64; 256] = {
    let mut weights = [1.0; 256];
    let mut age = 1;
    while age < weights.len() {
        weights[age] = weights[age - 1] * DECAY;
        age += 1;
    }
    weights
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Amount {
    pub accesses: f64,
    pub load: f64,
}

impl Amount {
    /// Accesses of mean cost.
    pub fn even(accesses: f64) -> Self {
        Self { accesses, load: accesses }
    }

    /// The load of one access.
    pub fn weight(self) -> f64 {
        if self.accesses > 0.0 && self.load > 0.0 { self.load / self.accesses } else { 1.0 }
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { accesses: self.accesses + other.accesses, load: self.load + other.load }
    }
}

/// Saturates at zero.
impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let accesses = (self.accesses - other.accesses).max(0.0);
        Self { accesses, load: (self.load - other.load).max(0.0) }
    }
}

impl Mul<f64> for Amount {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { accesses: self.accesses * factor, load: self.load * factor }
    }
}

/// A chunk's part of the load of all chunks.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub own: Amount,
    pub total: f64,
}

impl Evidence {
    pub fn share(self) -> f64 {
        if self.total > 0.0 { (self.own.load / self.total).min(1.0) } else { 0.0 }
    }

    /// The ends of the confidence interval. The square root of a Poisson count has a standard
    /// deviation of about a half, whatever the count.
    pub fn low(self) -> Self {
        self.with_root((self.own.accesses.sqrt() - CONFIDENCE / 2.0).max(0.0))
    }

    pub fn high(self) -> Self {
        self.with_root((self.own.accesses + 1.0).sqrt() + CONFIDENCE / 2.0)
    }

    fn with_root(self, root: f64) -> Self {
        let accesses = root * root;
        Self { own: Amount { accesses, load: accesses * self.own.weight() }, ..self }
    }
}

/// A chunk's access counts. Decay doesn't modify them, so equality means no new accesses.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Heat {
    /// The sum at [age](Popularity::age) `since`.
    sum: Packed,
    since: u32,
    /// The part in the open surge window.
    recent: Packed,
}

impl Heat {
    #[inline]
    fn at(self, age: u32) -> Amount {
        let weight = WEIGHT_BY_AGE.get(age.wrapping_sub(self.since) as usize);
        self.sum.get() * weight.copied().unwrap_or(0.0)
    }
}

/// An [`Amount`] in half the memory.
#[derive(Clone, Copy, Default, PartialEq)]
struct Packed(f32, f32);

impl Packed {
    fn of(amount: Amount) -> Self {
        Self(amount.accesses as f32, amount.load as f32)
    }

    fn get(self) -> Amount {
        Amount { accesses: self.0.into(), load: self.1.into() }
    }
}

/// The load on a dataset's new chunks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Arrivals {
    /// The number of new chunks in this epoch, and their load.
    count: u64,
    load: f64,
    /// For the last epoch with new chunks and load: their number, and their mean share.
    pub previous_count: u64,
    pub previous_share: f64,
}

/// The load of all chunks: decayed, in this epoch, and in the open surge window.
#[derive(Clone, Copy, Default)]
struct Totals {
    decayed: f64,
    epoch: f64,
    window: f64,
    epoch_accesses: u64,
}

impl Totals {
    #[inline]
    fn add(&mut self, Amount { accesses, load }: Amount) {
        self.decayed += load;
        self.epoch += load;
        self.window += load;
        self.epoch_accesses = self.epoch_accesses.saturating_add(accesses as u64);
    }
}

#[derive(Clone)]
pub struct Popularity {
    heat: Column<Heat>,
    /// How many epochs have had accesses.
    age: u32,
    totals: Totals,
    in_window: Vec<ChunkIx>,
    newcomers: ChunkSet,
    /// By dataset.
    pub(super) arrivals: Vec<Arrivals>,
}

impl Popularity {
    pub(super) fn new(datasets: usize) -> Self {
        Self {
            heat: Column::default(),
            age: 0,
            totals: Totals::default(),
            in_window: Vec::new(),
            newcomers: ChunkSet::default(),
            arrivals: vec![Arrivals::default(); datasets],
        }
    }

    /// The chunk's decayed accesses and load.
    #[inline]
    pub fn of(&self, chunk: ChunkIx) -> Amount {
        self.heat(chunk).at(self.age)
    }

    #[inline]
    pub fn evidence(&self, chunk: ChunkIx) -> Evidence {
        Evidence { own: self.of(chunk), total: self.totals.decayed }
    }

    #[inline]
    pub(super) fn heat(&self, chunk: ChunkIx) -> Heat {
        *self.heat.get(chunk.index())
    }

    pub(super) fn total(&self) -> f64 {
        self.totals.decayed
    }

    pub fn epoch_accesses(&self) -> u64 {
        self.totals.epoch_accesses
    }

    /// Counts the accesses for which `weigh` has an amount. Calls `counted` with each of those chunks
    /// and its new sum of accesses.
    pub(super) fn count(
        &mut self,
        accesses: &[(ChunkIx, Usage)],
        weigh: impl Fn(ChunkIx, Usage) -> Option<(DatasetIx, Amount)>,
        mut counted: impl FnMut(ChunkIx, f64),
    ) {
        let index = |(chunk, _): (ChunkIx, _)| chunk.index();
        self.heat.update_each(accesses, index, |(chunk, usage), heat| {
            let Some((dataset, amount)) = weigh(chunk, usage) else { return };
            if heat.recent == Packed::default() {
                self.in_window.push(chunk);
            }
            let (sum, recent) = (heat.at(self.age) + amount, heat.recent.get() + amount);
            *heat = Heat { sum: Packed::of(sum), since: self.age, recent: Packed::of(recent) };
            if self.newcomers.contains(chunk) {
                self.arrivals[dataset.index()].load += amount.load;
            }
            self.totals.add(amount);
            counted(chunk, sum.accesses);
        });
    }

    /// Adds to the totals only, as for an object with no estimate of its own.
    pub(super) fn count_in_total(&mut self, amount: Amount) {
        self.totals.add(amount);
    }

    /// The chunk's share of the open surge window. A partial window counts as full, so that its first
    /// few accesses don't look like all the traffic.
    pub(super) fn recent(&self, chunk: ChunkIx, workers: usize) -> Evidence {
        let total = self.totals.window.max(WINDOW_PER_WORKER * workers as f64);
        Evidence { own: self.heat(chunk).recent.get(), total }
    }

    /// Takes the chunk's accesses so far out of the open window.
    pub(super) fn forget_recent(&mut self, chunk: ChunkIx) {
        self.heat.get_mut(chunk.index()).recent = Packed::default();
    }

    pub(super) fn close_window_if_full(&mut self, workers: usize) {
        if self.totals.window >= WINDOW_PER_WORKER * workers as f64 {
            self.close_window();
        }
    }

    /// Raises the estimate to `share`, as if the chunk had always drawn that much.
    pub(super) fn raise_to(&mut self, chunk: ChunkIx, share: f64) {
        let (old, load) = (self.of(chunk), share * self.totals.decayed);
        if load > old.load {
            self.set(chunk, Amount { accesses: load / old.weight(), load });
        }
    }

    pub(super) fn set(&mut self, chunk: ChunkIx, amount: Amount) {
        // A table page that is never written takes no memory.
        if amount != self.of(chunk) {
            let heat = self.heat.get_mut(chunk.index());
            (heat.sum, heat.since) = (Packed::of(amount), self.age);
        }
    }

    pub(super) fn set_total(&mut self, total: f64) {
        self.totals.decayed = total;
    }

    pub(super) fn arrive(&mut self, chunk: ChunkIx, dataset: DatasetIx) {
        self.newcomers.insert(chunk);
        self.arrivals[dataset.index()].count += 1;
    }

    /// The share that each of the dataset's new chunks is expected to draw.
    pub(super) fn expected_share(&self, dataset: DatasetIx) -> f64 {
        let arrivals = self.arrivals[dataset.index()];
        let crowding = arrivals.previous_count as f64 / arrivals.count.max(1) as f64;
        arrivals.previous_share * crowding.min(1.0)
    }

    /// Ages the estimates. An idle epoch says nothing about shares, so it leaves them as they are.
    pub(super) fn end_epoch(&mut self) {
        let load = std::mem::take(&mut self.totals.epoch);
        self.totals.epoch_accesses = 0;
        self.close_window();
        self.newcomers.clear();
        for arrivals in &mut self.arrivals {
            if arrivals.count > 0 && load > 0.0 {
                arrivals.previous_count = arrivals.count;
                arrivals.previous_share = arrivals.load / load / arrivals.count as f64;
            }
            (arrivals.count, arrivals.load) = (0, 0.0);
        }
        if load > 0.0 {
            self.totals.decayed *= DECAY;
            self.age = self.age.wrapping_add(1);
        }
    }

    fn close_window(&mut self) {
        self.totals.window = 0.0;
        self.heat.update_each(&self.in_window, ChunkIx::index, |_, heat| {
            heat.recent = Packed::default()
        });
        self.in_window.clear();
    }
}
