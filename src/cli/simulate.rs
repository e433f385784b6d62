//! `chunkherd simulate`: compares strategies on made-up traffic or on an access log.

use std::{fs, path::PathBuf};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::shared::output;
use crate::sim::{Comparison, Experiment, Outcome, report};

const EXAMPLES: &str = "\
Examples:
  chunkherd simulate
  chunkherd simulate --trace access.csv.gz --workers 50 --report report.html
  chunkherd simulate --workload flash-crowd --epochs 30 --routers 100
  chunkherd simulate --strategies chunkherd,ring --shuffle load-aware --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print JSON: one object, keyed by strategy name
    #[arg(long)]
    json: bool,
    /// Also write one self-contained HTML page with plots
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    experiment: Experiment,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let comparison = compare(&args.experiment)?;
    // Neither a closed pipe nor a bad path may cost the other result of a long run.
    let printed = if args.json { output::json(&comparison) } else { print(&comparison) };
    if let Some(path) = &args.report {
        fs::write(path, report::page(&comparison)?)
            .with_context(|| format!("cannot write the report to {}", path.display()))?;
    }
    printed
}

fn compare(experiment: &Experiment) -> anyhow::Result<Comparison> {
    let style = ProgressStyle::with_template("{bar:40} epoch {pos} of {len}, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    Ok(experiment.run(|done, epochs| {
        bar.set_length(epochs as u64);
        bar.set_position(done as u64);
    })?)
}

fn print(comparison: &Comparison) -> anyhow::Result<()> {
    output::line(format_args!("{}\n", output::safe(&comparison.caption())))?;
    output::table(Outcome::HEADINGS, comparison.outcomes.iter().map(Outcome::cells))?;
    output::line("")?;
    let mut legend = comparison.legend().into_iter();
    legend.try_for_each(|(columns, meaning)| output::line(format_args!("{columns:13}{meaning}")))
}
