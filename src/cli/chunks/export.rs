//! `chunkherd chunks export`

use std::io::{self, BufWriter, Seek, Write};

use anyhow::Context;
use serde::Serialize;

use super::Catalog;
use crate::{api::Chunk, cli::shared::output::ReaderLeft};

const EXAMPLES: &str = "\
It prints CSV, or JSON Lines with --json, in no particular order: all of it, or nothing.

Examples:
  chunkherd chunks export > catalog.csv
  chunkherd chunks export --prefix logs/ --json > logs.jsonl";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only chunks whose ID starts with this
    #[arg(long)]
    prefix: Option<String>,
}

/// A chunk as manifests have it.
#[derive(Serialize)]
pub struct Row<'a> {
    id: &'a str,
    size_bytes: u64,
    sha256: &'a str,
}

impl<'a> From<&'a Chunk> for Row<'a> {
    fn from(chunk: &'a Chunk) -> Self {
        Self { id: &chunk.id, size_bytes: chunk.size_bytes(), sha256: &chunk.sha256 }
    }
}

pub async fn run(args: Args, mut catalog: Catalog, json: bool) -> anyhow::Result<()> {
    // Half a catalog would pass for a whole one, so nothing is printed before the last page.
    let start = || {
        let mut spool =
            BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?);
        if !json {
            writeln!(spool, "id,size_bytes,sha256")?;
        }
        Ok(spool)
    };
    let write = |spool: &mut BufWriter<_>, chunk: Chunk| {
        let row = Row::from(&chunk);
        if json {
            writeln!(spool, "{}", serde_json::to_string(&row)?)?;
        } else {
            // Always quoted, so that a reader keeps the spaces around an ID.
            writeln!(
                spool,
                "\"{}\",{},{}",
                row.id.replace('"', "\"\""),
                row.size_bytes,
                row.sha256
            )?;
        }
        Ok(())
    };
    let prefix = args.prefix.unwrap_or_default();
    let mut spool = catalog.fold(&prefix, start, write).await?.into_inner()?;
    spool.rewind()?;
    match io::copy(&mut spool, &mut io::stdout().lock()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
        copied => copied.map(drop).context("cannot write to standard output"),
    }
}
