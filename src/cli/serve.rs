//! `chunkherd serve`: the scheduler.

use super::shared::{settings::SettingsArgs, signal};
use crate::scheduler::server::Server;

const EXAMPLES: &str = "\
Examples:
  chunkherd serve
  chunkherd serve --config chunkherd.toml
  chunkherd serve --data-dir /var/lib/chunkherd --set placement.min_replicas=3";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    settings: SettingsArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = signal::stop_token()?;
    Ok(Server::bind(args.settings.load()?)?.run(stop).await?)
}
