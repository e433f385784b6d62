//! `chunkherd chunks list`

use std::collections::BTreeMap;

use serde_json::json;

use super::{Catalog, export::Row};
use crate::{api::Chunk, cli::shared::output, text::human};

const EXAMPLES: &str = "\
Examples:
  chunkherd chunks list
  chunkherd chunks list --prefix logs/2024/ --limit 1000 --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only chunks whose ID starts with this
    #[arg(long)]
    prefix: Option<String>,
    /// Show the first this many. `chunks export` prints them all
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: usize,
}

#[derive(Default)]
struct Listing {
    first: BTreeMap<String, Chunk>,
    chunks: u64,
    size_bytes: u64,
}

pub async fn run(args: Args, mut catalog: Catalog, json: bool) -> anyhow::Result<()> {
    let keep_first = |listing: &mut Listing, chunk: Chunk| {
        listing.chunks += 1;
        listing.size_bytes = listing.size_bytes.saturating_add(chunk.size_bytes());
        listing.first.insert(chunk.id.clone(), chunk);
        if listing.first.len() > args.limit {
            listing.first.pop_last();
        }
        Ok(())
    };
    let prefix = args.prefix.as_deref().unwrap_or_default();
    let Listing { first, chunks, size_bytes } =
        catalog.fold(prefix, || Ok(Listing::default()), keep_first).await?;

    if json {
        let rows: Vec<_> = first.values().map(Row::from).collect();
        return output::json(
            &json!({"chunks": rows, "total_chunks": chunks, "total_bytes": size_bytes}),
        );
    }
    let shown = first.len() as u64;
    if shown > 0 {
        output::table(["ID", ">SIZE", "SHA-256"], first.into_values().map(row))?;
    }
    let total = format!("{} ({})", human::counted(chunks, "chunk"), human::bytes(size_bytes));
    if shown < chunks {
        return output::line(format!("The first {} of {total}; see --limit.", human::count(shown)));
    }
    output::line(format!("{total}."))
}

fn row(chunk: Chunk) -> [String; 3] {
    let size = human::bytes(chunk.size_bytes());
    [chunk.id, size, chunk.sha256.get(..12).unwrap_or("-").to_owned()]
}
