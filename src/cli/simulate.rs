//! `chunkherd simulate`: compares strategies on made-up traffic or on an access log.

use std::{collections::BTreeMap, fs, path::PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::shared::output;
use crate::{
    sim::{Comparison, Experiment, Outcome, cache, report},
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd simulate
  chunkherd simulate --trace access.csv.gz --workers 50 --report report.html
  chunkherd simulate --workload flash-crowd --epochs 30 --routers 100
  chunkherd simulate --strategies chunkherd,ring --shuffle load-aware --json
  chunkherd simulate cache --scan-size 2";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    mode: Option<Mode>,
    /// Print JSON: one object, keyed by strategy name
    #[arg(long)]
    json: bool,
    /// Also write one self-contained HTML page with plots
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    experiment: Experiment,
}

#[derive(clap::Subcommand)]
enum Mode {
    /// Compare cache mode with LRU caches, on repeated jobs over a source far larger than the fleet
    Cache {
        /// Print JSON: one object, keyed by strategy name
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        experiment: cache::Experiment,
    },
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    if let Some(Mode::Cache { json, experiment }) = &args.mode {
        let figures = experiment.run(progress("round")?)?;
        return if *json { output::json(&figures) } else { print_cache(experiment, &figures) };
    }
    let comparison = args.experiment.run(progress("epoch")?)?;
    if let Some(reading) = &comparison.reading {
        output::note(reading)?;
    }
    // Neither a closed pipe nor a bad path may cost the other result of a long run.
    let printed = if args.json { output::json(&comparison) } else { print(&comparison) };
    if let Some(path) = &args.report {
        fs::write(path, report::page(&comparison)?)
            .with_context(|| format!("cannot write the report to {}", path.display()))?;
    }
    printed
}

/// Takes how many of `unit` are done, and how many there are in all.
fn progress(unit: &str) -> anyhow::Result<impl FnMut(usize, usize)> {
    let style = ProgressStyle::with_template(&format!(
        "{{bar:40}} {unit} {{pos}} of {{len}}, {{eta}} left"
    ))?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    Ok(move |done, all| {
        bar.set_length(all as u64);
        bar.set_position(done as u64);
    })
}

fn print(comparison: &Comparison) -> anyhow::Result<()> {
    output::line(format_args!("{}\n", output::safe(&comparison.caption())))?;
    output::table(Outcome::HEADINGS, comparison.outcomes.iter().map(Outcome::cells))?;
    output::line("")?;
    let mut legend = comparison.legend().into_iter();
    legend.try_for_each(|(columns, meaning)| output::line(format_args!("{columns:13}{meaning}")))
}

fn print_cache(
    experiment: &cache::Experiment,
    all: &BTreeMap<&str, cache::Figures>,
) -> anyhow::Result<()> {
    output::line(format_args!("{}\n", experiment.caption()))?;
    output::table(cache::Figures::HEADINGS, all.iter().map(|(name, figures)| figures.cells(name)))?;
    output::line("\nHit rates of one worker, by eviction policy:\n")?;
    let jobs = all.values().flat_map(|figures| &figures.eviction).map(|(job, rates)| {
        let [own, lru, s3_fifo, optimum] =
            cache::POLICIES.map(|(name, _)| human::percent(rates[name]));
        [(*job).to_owned(), own, lru, s3_fifo, optimum]
    });
    output::table(["JOB", ">CHUNKHERD", ">LRU", ">S3-FIFO", ">OPTIMUM"], jobs)?;
    output::line("\nProbes for spares, by the probability that Locate gave them:\n")?;
    let bands = all.values().flat_map(|figures| &figures.calibration);
    output::table(cache::Band::HEADINGS, bands.map(|(&percent, band)| band.cells(percent)))
}
