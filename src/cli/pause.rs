//! `chunkherd pause` and `chunkherd resume`: optional movement, off and on.

use super::shared::{connect::ConnectArgs, output};
use crate::api::{PauseMovementRequest, ResumeMovementRequest};

const EXAMPLES: &str = "\
Examples:
  chunkherd pause      No rebalancing and no copies for demand, even across restarts
  chunkherd resume";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn pause(args: Args) -> anyhow::Result<()> {
    args.connect.admin()?.pause_movement(PauseMovementRequest {}).await?;
    args.print(true, "Optional movement is paused. Chunks still get their minimum copies.")
}

pub async fn resume(args: Args) -> anyhow::Result<()> {
    args.connect.admin()?.resume_movement(ResumeMovementRequest {}).await?;
    args.print(false, "Optional movement has resumed.")
}

impl Args {
    fn print(&self, paused: bool, sentence: &str) -> anyhow::Result<()> {
        if self.json {
            output::json(&serde_json::json!({ "paused": paused }))
        } else {
            output::line(sentence)
        }
    }
}
