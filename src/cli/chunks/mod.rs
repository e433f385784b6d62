//! `chunkherd chunks`: the catalog.

mod catalog;
mod export;
mod import;
mod list;
mod owners;
mod remove;

pub(super) use self::catalog::Catalog;
use super::shared::{
    connect::{Admin, ConnectArgs},
    inspect::InspectArgs,
};
use crate::api::ChunkView;

const EXAMPLES: &str = "\
Examples:
  chunkherd chunks import ./data
  chunkherd chunks top --limit 5
  chunkherd chunks failing --all --json

`short` and `failing` exit with 3 if they find a chunk.";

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
    /// Register the files of a directory or a bucket, or the rows of a manifest
    Import(import::Args),
    /// Show chunks, sorted by ID
    List(list::Args),
    /// Take chunks out of the catalog and off the workers, or purge on-demand objects
    Remove(remove::Args),
    /// Print the catalog as a manifest that imports again
    Export(export::Args),
    /// Show the chunks that are most in demand
    Top(InspectArgs),
    /// Show the chunks that are below their minimum number of copies
    Short(InspectArgs),
    /// Show the chunks whose last fetch failed, and why
    Failing(InspectArgs),
}

pub async fn run(Args { action, json, connect }: Args) -> anyhow::Result<()> {
    let connection = connect.connection()?;
    let (admin, catalog) = (Admin::new(connection.clone()), Catalog::new(connection));
    match action {
        Action::Import(args) => import::run(args, catalog, json).await,
        Action::List(args) => list::run(args, catalog, json).await,
        Action::Remove(args) => remove::run(args, catalog, json).await,
        Action::Export(args) => export::run(args, catalog, json).await,
        Action::Top(args) => args.show(ChunkView::Hot, admin, json).await,
        Action::Short(args) => args.show(ChunkView::Short, admin, json).await,
        Action::Failing(args) => args.show(ChunkView::Failing, admin, json).await,
    }
}
