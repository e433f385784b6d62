//! `chunkherd chunks remove`

use std::collections::BTreeSet;

use anyhow::ensure;
use clap::builder::NonEmptyStringValueParser;
use serde_json::json;

use super::Catalog;
use crate::{
    api::Chunk,
    cli::shared::{exit::Exit, output},
    text::human,
};

const EXAMPLES: &str = "\
The source is not touched. Without --yes, --prefix and --all only say what they would remove.
On-demand objects are purged from every worker, so that the next read asks the source.
--prefix and --all cover only the one cluster that owns the prefix.

Examples:
  chunkherd chunks remove logs/part-0001.parquet logs/part-0002.parquet
  chunkherd chunks remove lake/withdrawn.parquet
  chunkherd chunks remove --prefix logs/2019/ --yes";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct Args {
    /// The chunks to remove, or the on-demand objects to purge
    #[arg(value_name = "ID", group = "which")]
    ids: Vec<String>,
    /// Every chunk and on-demand object whose ID starts with this
    #[arg(long, group = "which", value_parser = NonEmptyStringValueParser::new())]
    prefix: Option<String>,
    /// Every chunk and on-demand object
    #[arg(long, group = "which")]
    all: bool,
    /// Remove what this cluster still has under a prefix that another now serves
    #[arg(long)]
    ignore_delegation: bool,
    /// Go ahead with --prefix or --all
    #[arg(long, short)]
    yes: bool,
}

pub async fn run(args: Args, mut catalog: Catalog, json: bool) -> anyhow::Result<()> {
    if args.ignore_delegation {
        catalog.ignore_delegation();
    }
    let by_id = !args.ids.is_empty();
    let mut ids = BTreeSet::from_iter(args.ids);
    let (prefix, mut purged) = (args.prefix.unwrap_or_default(), false);
    if !by_id {
        let collect = |ids: &mut BTreeSet<_>, chunk: Chunk| {
            ids.insert(chunk.id);
            Ok(())
        };
        ids = catalog.fold(&prefix, || Ok(BTreeSet::new()), collect).await?;
        // What one cluster has listed is not to be removed from another.
        catalog.ignore_delegation();
        let matching = human::counted(ids.len() as u64, "chunk");
        purged = catalog.has_on_demand_under(&prefix).await?;
        let purge = if purged { " and purge the on-demand objects there" } else { "" };
        let is_nothing = ids.is_empty() && !purged;
        ensure!(
            args.yes || is_nothing,
            "this would remove {matching}{purge}; add --yes to go ahead"
        );
    }
    let named = ids.len() as u64;
    let removed = catalog.remove(ids).await?;
    if purged {
        catalog.purge_under(&prefix).await?;
    }
    if json {
        output::json(&json!({ "removed": removed, "purged": purged }))?;
    } else if purged {
        let chunks = if removed > 0 {
            format!(", and removed {}", human::counted(removed, "chunk"))
        } else {
            String::new()
        };
        output::line(format!("Purged the on-demand objects under {prefix:?}{chunks}."))?;
    } else {
        output::line(format!("Removed {}.", human::counted(removed, "chunk")))?;
    }
    if by_id && removed < named {
        let missing = human::counted(named - removed, "chunk");
        return Err(Exit::NotFound(format!(
            "not in the catalog, nor under an on-demand prefix: {missing} of those named"
        ))
        .into());
    }
    Ok(())
}
