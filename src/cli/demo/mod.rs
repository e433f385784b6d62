//! `chunkherd demo`: a whole cluster in one process, on loopback, under skewed reads.

mod files;
mod herd;
mod reader;
mod show;

use std::{io, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use futures::future::join_all;
use tempfile::TempDir;
use tokio::time::{Instant, sleep_until};

use self::{
    files::Files,
    herd::{Herd, WORKERS},
    reader::{ReadStats, Reader},
};
use super::shared::{output, signal::stop_token, values};
use crate::text::human;

const EXAMPLES: &str = "\
It only reads DIR. Its copies go to a temporary directory, which it deletes.
It exits with 1 if any read failed or had the wrong bytes.

Examples:
  chunkherd demo
  chunkherd demo ~/.cargo/registry/src --duration 2m";

/// The run is shown in this many rows, or in more if they would be too far apart.
const ROWS: u32 = 10;
const LONGEST_ROW: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A directory whose files to serve [default: generated ones]
    dir: Option<PathBuf>,
    /// How long the skewed reads go on
    #[arg(long, default_value = "30s", value_parser = values::positive_duration)]
    duration: Duration,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = stop_token()?;
    let scratch = tempfile::Builder::new().prefix("chunkherd-demo-").tempdir();
    let scratch = scratch.context("cannot make a temporary directory")?;
    let Some(files) = stop.run_until_cancelled(Files::find(args.dir, scratch.path())).await else {
        return Ok(());
    };
    let files = files?;
    let mut herd = Herd::start(&files.source, scratch.path()).await?;
    let reader = Reader::new(herd.connection(), files.chunks.clone())?;
    let played = stop.run_until_cancelled(play(&mut herd, &reader, &files, args.duration)).await;
    herd.stop().await?;
    let verdict = played.transpose().and_then(|_| conclude(&reader));
    clean_up(scratch).await.context("cannot delete the temporary directory")?;
    verdict
}

fn conclude(reader: &Reader) -> anyhow::Result<()> {
    let ReadStats { reads, bytes, retries, failures, first_failure, .. } = reader.stats();
    output::line(format_args!(
        "\n{} ({}), each checked against its file's SHA-256: {} failed, {} retried.",
        human::counted(reads, "read"),
        human::bytes(bytes),
        human::count(failures),
        human::count(retries),
    ))?;
    ensure!(failures == 0, "a read went wrong: {}", first_failure.unwrap_or_default());
    Ok(())
}

/// Thousands of synced files are slow to delete, so the workers' directories go side by side.
async fn clean_up(scratch: TempDir) -> io::Result<()> {
    // Whatever one of these leaves, `close` deletes or reports.
    join_all(WORKERS.map(|id| tokio::fs::remove_dir_all(scratch.path().join(id)))).await;
    scratch.close()
}

async fn play(
    herd: &mut Herd,
    reader: &Reader,
    files: &Files,
    duration: Duration,
) -> anyhow::Result<()> {
    let hot = &files.chunks[0].id;
    show::introduction(herd, files)?;
    output::line("The workers are fetching their copies.")?;
    let copies = herd.place(&files.chunks).await?;
    output::line(format_args!("Placed {}.", human::counted(copies, "copy")))?;
    reader.read_each().await;
    output::line("Read every chunk back. Now the reads are skewed, and most go to a few.\n")?;

    let _load = reader.start_skewed_reads();
    let rows = ROWS.max(duration.div_duration_f64(LONGEST_ROW).ceil() as u32);
    let (started, mut before) = (Instant::now(), reader.stats());
    show::headings()?;
    for row in 0..=rows {
        sleep_until(started + duration / rows * row).await;
        let (replicas, now) = (reader.replicas(hot).await?, reader.stats());
        show::row(started.elapsed(), replicas.len(), &before, &now)?;
        before = now;
        if row == rows / 2 {
            let victim = replicas.first().context("the hottest chunk has no replica")?;
            herd.kill(victim).await;
            output::line(format_args!("        {victim} dies, in the middle of its reads"))?;
        }
    }
    Ok(())
}
