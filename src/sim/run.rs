//! Takes one strategy through a workload, and measures it.

use std::collections::BTreeSet;

use super::{
    Error,
    histogram::Histogram,
    lineup::Name,
    outcome::{EpochFigures, Latency, Outcome, Peak},
    setup::Setup,
    strategy::{Activity, Change, Strategy},
    workload::Epoch,
};

pub struct Run<'a> {
    name: Name,
    strategy: Box<dyn Strategy>,
    setup: &'a Setup,
    /// The numbers of the workers that have joined and haven't left, and how many ever joined.
    members: BTreeSet<usize>,
    joined: usize,
    epochs: Vec<EpochFigures>,
    total: Activity,
    /// After the warm-up.
    latencies: Histogram,
}

impl<'a> Run<'a> {
    /// Loads the catalog onto the fleet. Those first downloads aren't counted.
    pub fn start(
        name: Name,
        strategy: Box<dyn Strategy>,
        setup: &'a Setup,
        catalog: &[u64],
    ) -> Result<Self, Error> {
        let (members, epochs, total, latencies) = Default::default();
        let mut run = Self { name, strategy, setup, members, joined: 0, epochs, total, latencies };
        for number in 0..setup.workers {
            run.change(&Change::Join(setup.worker(number)))?;
        }
        run.downloaded_after(&Change::Add(catalog.to_vec()))?;
        Ok(run)
    }

    pub fn play(&mut self, epoch: &Epoch, is_counted: bool) -> Result<(), Error> {
        epoch.changes.iter().try_for_each(|change| self.change(change))?;
        self.strategy.serve(&epoch.queries)?;
        let activity = self.strategy.take_activity();
        let costs: Vec<_> = activity.workers.iter().map(|work| work.cost).collect();
        self.epochs.push(EpochFigures {
            peak_over_mean: self.peak_over_mean(&costs),
            latency: Latency::of(&activity.latencies),
            queries: epoch.queries.len() as u64,
            misses: activity.misses,
            timeouts: activity.timeouts,
            downloads: activity.total(|work| work.fetches),
            downloaded_bytes: activity.total(|work| work.fetched_bytes),
        });
        if is_counted {
            self.latencies.add(&activity.latencies);
        }
        self.total.add(&activity);
        Ok(())
    }

    /// Sums the run up. Then a worker joins and another leaves, to see what that moves.
    pub fn finish(mut self, sizes: &[u64], warm_up: usize) -> Result<Outcome, Error> {
        self.strategy.settle()?;
        self.strategy.take_activity();
        let copies: Vec<_> =
            (0..sizes.len()).map(|c| self.strategy.holders(c).len() as u32).collect();
        let storage_spread = self.peak_over_mean(&self.stored(sizes));
        let passed_per_placement = self.strategy.passed_per_placement();
        self.total.workers.resize(self.joined, Default::default());

        let leaver = self.members.iter().nth(self.members.len() / 2).copied().unwrap_or_default();
        let newcomer = self.setup.worker(self.joined);
        let moved = self.downloaded_after(&Change::Join(newcomer))?;
        let stored = self.stored(sizes);
        let moved_on_join = ratio(moved, stored[newcomer.number]);
        let moved_on_leave = ratio(self.downloaded_after(&Change::Leave(leaver))?, stored[leaver]);

        let counted = &self.epochs[warm_up..];
        let sum =
            |field: fn(&EpochFigures) -> u64| counted.iter().map(|e| field(e) as f64).sum::<f64>();
        let peaks: Vec<_> = counted.iter().filter_map(|epoch| epoch.peak_over_mean).collect();
        Ok(Outcome {
            name: self.name,
            peak_over_mean: Peak {
                mean: ratio(peaks.iter().sum(), peaks.len() as f64),
                worst: peaks.iter().copied().reduce(f64::max),
            },
            latency: Latency::of(&self.latencies),
            timeout_share: ratio(sum(|epoch| epoch.timeouts), sum(|epoch| epoch.queries)),
            downloads_per_epoch: sum(|epoch| epoch.downloads) / counted.len() as f64,
            downloaded_bytes_per_epoch: sum(|epoch| epoch.downloaded_bytes) / counted.len() as f64,
            miss_share: ratio(sum(|epoch| epoch.misses), sum(|epoch| epoch.queries)),
            moved_on_join,
            moved_on_leave,
            storage_spread,
            passed_per_placement,
            mean_copies: copies.iter().map(|&n| f64::from(n)).sum::<f64>() / copies.len() as f64,
            epochs: self.epochs,
            workers: self.total.workers,
            copies,
        })
    }

    fn change(&mut self, change: &Change) -> Result<(), Error> {
        match change {
            Change::Add(_) | Change::SlowDown(..) | Change::FailQueries(_) => {}
            Change::Join(worker) => {
                self.members.insert(worker.number);
                self.joined += 1;
            }
            Change::Leave(number) | Change::Fail(number) => drop(self.members.remove(number)),
        }
        self.strategy.change(change)
    }

    /// The bytes that are downloaded until the change has settled.
    fn downloaded_after(&mut self, change: &Change) -> Result<f64, Error> {
        self.change(change)?;
        self.strategy.settle()?;
        Ok(self.strategy.take_activity().total(|work| work.fetched_bytes) as f64)
    }

    /// Bytes by worker number.
    fn stored(&self, sizes: &[u64]) -> Vec<f64> {
        let mut stored = vec![0.0; self.joined];
        for (chunk, &size) in sizes.iter().enumerate() {
            self.strategy
                .holders(chunk)
                .into_iter()
                .for_each(|worker| stored[worker] += size as f64);
        }
        stored
    }

    /// The highest of `amounts`, which are by worker number, over that worker's share of their sum.
    fn peak_over_mean(&self, amounts: &[f64]) -> Option<f64> {
        let weight = |number: usize| self.setup.worker(number).weight;
        let peak = amounts.iter().enumerate().map(|(number, amount)| amount / weight(number));
        let total_weight: f64 = self.members.iter().copied().map(weight).sum();
        ratio(peak.fold(0.0, f64::max) * total_weight, amounts.iter().sum())
    }
}

fn ratio(amount: f64, of: f64) -> Option<f64> {
    (of > 0.0).then(|| amount / of)
}
