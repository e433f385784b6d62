//! `chunkherd orphans`: chunks that workers hold and the catalog lacks.

use super::shared::{connect::ConnectArgs, inspect::InspectArgs, output};
use crate::{
    api::{ChunkView, ReleaseOrphansRequest},
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd orphans list
  chunkherd orphans release     The catalog is right: let the workers drop them";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show them
    List(InspectArgs),
    /// Have the workers drop all of them
    Release,
}

pub async fn run(Args { action, json, connect }: Args) -> anyhow::Result<()> {
    let mut admin = connect.admin()?;
    match action {
        Action::List(args) => args.show(ChunkView::Orphaned, admin, json).await,
        Action::Release => {
            let response = admin.release_orphans(ReleaseOrphansRequest {}).await?.into_inner();
            if json {
                return output::message(&response);
            }
            output::line(format_args!("Released {}.", human::counted(response.released, "orphan")))
        }
    }
}
