//! `chunkherd chunks`: the catalog.

mod catalog;
mod export;
mod import;
mod list;
mod manifest;
mod remove;

use self::catalog::Catalog;
use super::shared::connect::ConnectArgs;

#[derive(clap::Args)]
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
    /// Take chunks out of the catalog, and off the workers
    Remove(remove::Args),
    /// Print the catalog as a manifest that imports again
    Export(export::Args),
}

pub async fn run(Args { action, json, connect }: Args) -> anyhow::Result<()> {
    let catalog = Catalog::new(connect.admin()?);
    match action {
        Action::Import(args) => import::run(args, catalog, json).await,
        Action::List(args) => list::run(args, catalog, json).await,
        Action::Remove(args) => remove::run(args, catalog, json).await,
        Action::Export(args) => export::run(args, catalog, json).await,
    }
}
