//! `chunkherd status`: the cluster's health on one screen.

use anyhow::ensure;
use tonic::Status;

use super::shared::{
    blocker::blocker,
    connect::{Admin, ConnectArgs},
    exit::Exit,
    output,
    wait::{Left, WaitArgs},
};
use crate::{
    api::{GetStatusRequest, GetStatusResponse},
    text::human::{self, Health},
};

const EXAMPLES: &str = "\
Examples:
  chunkherd status
  chunkherd status --wait --timeout 10m     Until every copy is in place
  chunkherd status --json

It exits with 3 if there is a warning. With --wait, only the wait decides the exit code.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    wait: WaitArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut admin = args.connect.admin()?;
    let print = if args.json { output::message } else { print };
    if !args.wait.wait {
        let status = admin.get_status(GetStatusRequest {}).await?.into_inner();
        print(&status)?;
        let well = Health::of(&status) != Health::NeedsAttention;
        ensure!(well, Exit::Attention("the cluster needs attention".into()));
        return Ok(());
    }
    let mut last = None;
    let look = async || {
        let status = admin.get_status(GetStatusRequest {}).await?.into_inner();
        left(&mut admin, last.insert(status)).await
    };
    let outcome = args.wait.until(look).await;
    last.iter().try_for_each(print)?;
    outcome
}

async fn left(admin: &mut Admin, status: &GetStatusResponse) -> Result<Option<Left>, Status> {
    let short = status.under_replicated_chunks.max(status.unavailable_chunks);
    if status.is_ready() {
        return Ok(None);
    }
    let text = format!(
        "{} short of copies, {} and {} pending",
        human::counted(short, "chunk"),
        human::counted(status.pending_fetches, "fetch"),
        human::counted(status.pending_drops, "drop"),
    );
    let steps = short + status.pending_fetches + status.pending_drops;
    Ok(Some(Left { steps, text, blocker: blocker(admin, status, None).await? }))
}

fn print(status: &GetStatusResponse) -> anyhow::Result<()> {
    output::facts([("Status", format!("{}, epoch {}", Health::of(status), status.epoch))])?;
    output::facts(human::status_facts(status))?;
    output::facts(status.delegates.iter().map(|it| {
        let health = if it.problem.is_empty() { "answers" } else { "does not answer" };
        ("Delegate", format!("{:?} at {} {health}", it.prefix, it.served_by))
    }))?;
    if status.warnings.len() + status.advice.len() > 0 {
        output::line("")?;
    }
    output::facts(status.warnings.iter().map(|warning| ("Warning", warning.clone())))?;
    output::facts(status.advice.iter().map(|advice| ("Advice", advice.clone())))
}
