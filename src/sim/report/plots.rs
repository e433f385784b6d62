//! What each plot shows.

use std::cmp::Reverse;

use plotters::style::RGBColor;

use super::chart::{Axis, Chart, Drawn, Mark, Series};
use crate::sim::{Comparison, Outcome, strategy::Work};

const WIDE: (u32, u32) = (900, 400);
const SMALL: (u32, u32) = (340, 220);
const GREY: RGBColor = RGBColor(0x8c, 0x95, 0x9f);
/// In the order of the strategies' names.
const COLORS: [u32; 15] = [
    0x0969da, 0xd1450c, 0x1a7f37, 0x8250df, 0xbf3989, 0x0e8a8a, 0x9a6700, 0x57606a, 0xa40e26,
    0x6b7d12, 0x24292f, 0x54aeff, 0xe3a008, 0x4ac26b, 0xc297ff,
];
const PEAK: &str = "busiest worker's cost over its share";
const RANK: &str = "chunks, most asked for first";

pub struct Plots<'a> {
    comparison: &'a Comparison,
    /// Chunk numbers, by their queries in the last epoch. Among equals the newest is first.
    by_rank: Vec<usize>,
}

impl<'a> Plots<'a> {
    pub fn new(comparison: &'a Comparison) -> Self {
        let mut by_rank: Vec<_> = (0..comparison.last_queries.len()).collect();
        by_rank.sort_unstable_by_key(|&chunk| Reverse((comparison.last_queries[chunk], chunk)));
        Self { comparison, by_rank }
    }

    pub fn balance_against_downloads(&self) -> Drawn<String> {
        let series = self.each(Mark::Dot, |outcome| {
            Vec::from_iter(
                outcome.peak_over_mean.mean.map(|peak| (outcome.downloads_per_epoch, peak)),
            )
        });
        let most = highest(self.comparison.outcomes.iter().map(|o| o.downloads_per_epoch));
        let x = Axis::logarithmic("copies downloaded per epoch", 0.0, (2.0 * most).max(10.0));
        Chart { size: WIDE, x, y: peak_axis(&series), series }.to_svg()
    }

    pub fn peak_over_time(&self) -> Drawn<String> {
        let series = self.each(Mark::Line, |outcome| {
            let peaks = outcome.epochs.iter().map(|epoch| epoch.peak_over_mean);
            (1..).zip(peaks).filter_map(|(epoch, peak)| Some((f64::from(epoch), peak?))).collect()
        });
        let x = Axis::linear("epoch", 1.0, self.comparison.epochs as f64);
        Chart { size: WIDE, x, y: peak_axis(&series), series }.to_svg()
    }

    pub fn queries_per_chunk(&self) -> Drawn<String> {
        let points = self.by_rank(&self.comparison.last_queries);
        let y =
            Axis::logarithmic("queries", 0.0, 1.5 * highest(points.iter().map(|point| point.1)));
        let series = vec![unnamed(GREY, Mark::Line, points)];
        Chart { size: (WIDE.0, 260), x: self.rank_axis(), y, series }.to_svg()
    }

    /// On the same scale for every strategy.
    pub fn queries_per_worker(&self, outcome: &Outcome) -> Drawn<String> {
        let everyone = self.comparison.outcomes.iter().flat_map(|outcome| &outcome.workers);
        let y = Axis::linear("", 0.0, highest(everyone.map(|work| work.queries as f64)));
        let series = vec![bars(outcome, color(outcome), |work| work.queries as f64)];
        Chart { size: SMALL, x: worker_axis("worker", outcome), y, series }.to_svg()
    }

    pub fn fetches_and_drops(&self, outcome: &Outcome) -> Drawn<String> {
        let most = highest(outcome.workers.iter().map(|work| work.fetches.max(work.drops) as f64));
        let y = Axis::linear("", -most.max(4.0), most.max(4.0));
        let series = vec![
            bars(outcome, color(outcome), |work| work.fetches as f64),
            bars(outcome, GREY, |work| -(work.drops as f64)),
        ];
        let x = worker_axis("worker: fetches up, drops down", outcome);
        Chart { size: SMALL, x, y, series }.to_svg()
    }

    pub fn copies_per_chunk(&self, outcome: &Outcome) -> Drawn<String> {
        let points = self.by_rank(&outcome.copies);
        let y =
            Axis::linear("", 0.0, (1.05 * highest(points.iter().map(|point| point.1))).max(4.0));
        let series = vec![unnamed(color(outcome), Mark::Line, points)];
        Chart { size: SMALL, x: self.rank_axis(), y, series }.to_svg()
    }

    /// One series for each strategy.
    fn each(&self, mark: Mark, points: impl Fn(&Outcome) -> Vec<(f64, f64)>) -> Vec<Series> {
        let series = |o: &Outcome| Series {
            name: o.name.to_string(),
            color: color(o),
            mark,
            points: points(o),
        };
        self.comparison.outcomes.iter().map(series).collect()
    }

    /// The mean of `values` over spans of ranks that widen as a logarithmic axis narrows them.
    fn by_rank(&self, values: &[u32]) -> Vec<(f64, f64)> {
        let (mut points, mut start) = (Vec::new(), 0);
        while start < self.by_rank.len() {
            let span = &self.by_rank[start..self.by_rank.len().min(start + 1 + start / 10)];
            let sum: f64 = span.iter().map(|&chunk| f64::from(values[chunk])).sum();
            start += span.len();
            points.push((start as f64, sum / span.len() as f64));
        }
        points
    }

    fn rank_axis(&self) -> Axis {
        Axis::logarithmic(RANK, 1.0, self.by_rank.len() as f64)
    }
}

/// Leaves room under 1, so that a perfect balance isn't hidden by the other axis.
fn peak_axis(series: &[Series]) -> Axis {
    let peaks = series.iter().flat_map(|series| &series.points).map(|point| point.1);
    let excess = (highest(peaks) - 1.0).max(0.05);
    Axis::linear(PEAK, 1.0 - excess * 0.05, 1.0 + excess * 1.05)
}

fn worker_axis(title: &'static str, outcome: &Outcome) -> Axis {
    Axis::linear(title, -0.5, (outcome.workers.len() as f64 - 0.5).max(4.0))
}

fn bars(outcome: &Outcome, color: RGBColor, height: fn(&Work) -> f64) -> Series {
    let points =
        outcome.workers.iter().enumerate().map(|(number, work)| (number as f64, height(work)));
    unnamed(color, Mark::Bar, points.collect())
}

fn unnamed(color: RGBColor, mark: Mark, points: Vec<(f64, f64)>) -> Series {
    Series { name: String::new(), color, mark, points }
}

fn color(outcome: &Outcome) -> RGBColor {
    let [_, red, green, blue] = COLORS[outcome.name as usize % COLORS.len()].to_be_bytes();
    RGBColor(red, green, blue)
}

fn highest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(0.0, f64::max)
}
