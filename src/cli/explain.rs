//! `chunkherd explain`: why a chunk has the copies that it has.

use super::{
    chunks::Catalog,
    shared::{connect::ConnectArgs, output},
};
use crate::text::human;

const EXAMPLES: &str = "\
Examples:
  chunkherd explain events/2026-01-01.parquet
  chunkherd explain events/2026-01-01.parquet --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The chunk's ID
    chunk: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let explanation = Catalog::new(args.connect.connection()?).explain(&args.chunk).await?;
    if args.json {
        return output::message(&explanation);
    }
    output::facts(explanation.chunk.iter().flat_map(human::chunk_facts))?;
    output::line("")?;
    explanation.reasons.iter().try_for_each(|reason| output::line(output::safe(reason)))?;
    if explanation.workers.is_empty() {
        return Ok(());
    }
    output::line("")?;
    let rows = explanation.workers.into_iter().map(|worker| {
        let copy = human::copy_state(worker.copy()).into();
        let zone = if worker.zone.is_empty() { "-".into() } else { worker.zone };
        [worker.rank.to_string(), worker.worker_id, zone, copy, worker.reason]
    });
    output::table([">RANK", "WORKER", "ZONE", "COPY", "WHY"], rows)
}
