//! Estimates each chunk's share of the accesses.
//!
//! A chunk's estimate is its accesses over all accesses, both summed with weights that fall by
//! [`DECAY`] each epoch. The sum itself says how far the estimate can be trusted. Sums are aged as
//! they are read, so the end of an epoch costs nothing for a chunk that nobody asked for.

use crate::{
    catalog::ChunkSet,
    table::{ChunkIx, Column, DatasetIx},
};

/// What is left of an access's weight after one epoch.
const DECAY: f64 = 0.8;
/// Half the width of the confidence interval, in standard deviations.
const CONFIDENCE: f64 = 3.0;
/// Surges are looked for in windows of this many accesses per worker.
const WINDOW_PER_WORKER: f64 = 300.0;

/// The powers of [`DECAY`], by multiplication, on which every platform agrees. After the last,
/// nothing is left of even the largest count.
static WEIGHT_BY_AGE: [f64; 256] = {
    let mut weights = [1.0; 256];
    let mut age = 1;
    while age < weights.len() {
        weights[age] = weights[age - 1] * DECAY;
        age += 1;
    }
    weights
};

/// Some of the accesses, out of all of them.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub accesses: f64,
    pub total: f64,
}

impl Evidence {
    pub fn share(self) -> f64 {
        if self.total > 0.0 { (self.accesses / self.total).min(1.0) } else { 0.0 }
    }

    /// The ends of the confidence interval. The square root of a Poisson count has a standard
    /// deviation of about a half, whatever the count.
    pub fn low(self) -> Self {
        let root = (self.accesses.sqrt() - CONFIDENCE / 2.0).max(0.0);
        Self { accesses: root * root, ..self }
    }

    pub fn high(self) -> Self {
        let root = (self.accesses + 1.0).sqrt() + CONFIDENCE / 2.0;
        Self { accesses: root * root, ..self }
    }
}

/// A chunk's accesses. It changes only when they do, not as they age.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Heat {
    /// As it stood when the [age](Popularity::age) was `since`.
    sum: f32,
    since: u32,
    /// Accesses in the open window.
    recent: f32,
}

impl Heat {
    /// The sum, at the given `age`.
    #[inline]
    fn at(self, age: u32) -> f64 {
        let weight = WEIGHT_BY_AGE.get(age.wrapping_sub(self.since) as usize);
        weight.map_or(0.0, |weight| f64::from(self.sum) * weight)
    }
}

/// What a dataset's new chunks draw.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Arrivals {
    /// In the open epoch: how many came, and their accesses.
    count: u64,
    accesses: f64,
    /// In the last epoch that had both: how many came, and the mean share of each.
    pub previous_count: u64,
    pub previous_share: f64,
}

#[derive(Clone)]
pub struct Popularity {
    heat: Column<Heat>,
    /// How many epochs have had accesses.
    age: u32,
    total: f64,
    epoch_total: u64,
    window_total: f64,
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
            total: 0.0,
            epoch_total: 0,
            window_total: 0.0,
            in_window: Vec::new(),
            newcomers: ChunkSet::default(),
            arrivals: vec![Arrivals::default(); datasets],
        }
    }

    /// The weighted sum of the chunk's accesses.
    #[inline]
    pub fn accesses(&self, chunk: ChunkIx) -> f64 {
        self.heat(chunk).at(self.age)
    }

    #[inline]
    pub fn evidence(&self, chunk: ChunkIx) -> Evidence {
        Evidence { accesses: self.accesses(chunk), total: self.total }
    }

    #[inline]
    pub(super) fn heat(&self, chunk: ChunkIx) -> Heat {
        *self.heat.get(chunk.index())
    }

    pub(super) fn total(&self) -> f64 {
        self.total
    }

    /// Accesses in the open epoch.
    pub fn epoch_accesses(&self) -> u64 {
        self.epoch_total
    }

    /// Calls `counted` with each chunk and its new sum.
    pub(super) fn count(
        &mut self,
        accesses: &[(ChunkIx, DatasetIx, u64)],
        mut counted: impl FnMut(ChunkIx, f64),
    ) {
        let index = |(chunk, ..): (ChunkIx, _, _)| chunk.index();
        self.heat.update_each(accesses, index, |(chunk, dataset, count), heat| {
            if heat.recent == 0.0 {
                self.in_window.push(chunk);
            }
            let sum = (heat.at(self.age) + count as f64) as f32;
            *heat = Heat { sum, since: self.age, recent: heat.recent + count as f32 };
            if self.newcomers.contains(chunk) {
                self.arrivals[dataset.index()].accesses += count as f64;
            }
            counted(chunk, sum.into());
        });
        accesses.iter().for_each(|&(.., count)| self.count_in_total(count));
    }

    /// It is all there is to do for an object that has no estimate of its own.
    pub(super) fn count_in_total(&mut self, accesses: u64) {
        self.total += accesses as f64;
        self.window_total += accesses as f64;
        self.epoch_total = self.epoch_total.saturating_add(accesses);
    }

    /// The chunk's part of the open window. One that isn't full yet counts as if it were, so the
    /// first few accesses in it don't look like all the traffic.
    pub(super) fn recent(&self, chunk: ChunkIx, workers: usize) -> Evidence {
        let total = self.window_total.max(WINDOW_PER_WORKER * workers as f64);
        Evidence { accesses: self.heat(chunk).recent.into(), total }
    }

    pub(super) fn close_window_if_full(&mut self, workers: usize) {
        if self.window_total >= WINDOW_PER_WORKER * workers as f64 {
            self.close_window();
        }
    }

    /// Raises the estimate to `share`, as if the chunk had always drawn that much.
    pub(super) fn raise_to(&mut self, chunk: ChunkIx, share: f64) {
        self.set_accesses(chunk, self.accesses(chunk).max(share * self.total));
    }

    pub(super) fn set_accesses(&mut self, chunk: ChunkIx, accesses: f64) {
        // A page that is never written takes no memory.
        if accesses != self.accesses(chunk) {
            let heat = self.heat.get_mut(chunk.index());
            (heat.sum, heat.since) = (accesses as f32, self.age);
        }
    }

    pub(super) fn set_total(&mut self, total: f64) {
        self.total = total;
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
        let accesses = std::mem::take(&mut self.epoch_total) as f64;
        self.close_window();
        self.newcomers.clear();
        for arrivals in &mut self.arrivals {
            if arrivals.count > 0 && accesses > 0.0 {
                arrivals.previous_count = arrivals.count;
                arrivals.previous_share = arrivals.accesses / accesses / arrivals.count as f64;
            }
            (arrivals.count, arrivals.accesses) = (0, 0.0);
        }
        if accesses > 0.0 {
            self.total *= DECAY;
            self.age = self.age.wrapping_add(1);
        }
    }

    fn close_window(&mut self) {
        self.window_total = 0.0;
        self.heat.update_each(&self.in_window, ChunkIx::index, |_, heat| heat.recent = 0.0);
        self.in_window.clear();
    }
}
