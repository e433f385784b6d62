//! `chunkherd chunks export`

use std::io::{self, BufWriter, Write};

use anyhow::Context;
use serde::Serialize;

use super::Catalog;
use crate::{
    api::Chunk,
    cli::shared::{
        output::ReaderLeft,
        spool::{Chunks, Sorter},
    },
};

const EXAMPLES: &str = "\
It prints CSV, or JSON Lines with --json, sorted by ID: all of it, or nothing.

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
    #[serde(skip_serializing_if = "str::is_empty")]
    etag: &'a str,
}

impl Row<'_> {
    fn csv(&self, with_etag: bool) -> String {
        // Text is always quoted, so that a reader keeps the spaces around it.
        let quoted = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
        let etag = if self.etag.is_empty() { String::new() } else { quoted(self.etag) };
        let row = format!("{},{},{}", quoted(self.id), self.size_bytes, self.sha256);
        if with_etag { format!("{row},{etag}") } else { row }
    }
}

impl<'a> From<&'a Chunk> for Row<'a> {
    fn from(chunk: &'a Chunk) -> Self {
        Self {
            id: &chunk.id,
            size_bytes: chunk.size_bytes(),
            sha256: &chunk.sha256,
            etag: &chunk.version,
        }
    }
}

pub async fn run(args: Args, mut catalog: Catalog, json: bool) -> anyhow::Result<()> {
    // Half a catalog would pass for a whole one, so nothing is printed before the last page.
    let keep = |(sorter, has_versions): &mut (Sorter, bool), chunk: Chunk| {
        *has_versions |= !chunk.version.is_empty();
        sorter.push(chunk)
    };
    let prefix = args.prefix.unwrap_or_default();
    let (sorter, has_versions) = catalog.fold(&prefix, || Ok(Default::default()), keep).await?;
    match print(sorter.into_chunks(), has_versions, json) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
        printed => printed.context("cannot write to standard output"),
    }
}

/// CSV's last column is left out if it is empty throughout.
fn print(chunks: Chunks, has_versions: bool, json: bool) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    if !json {
        writeln!(out, "id,size_bytes,sha256{}", if has_versions { ",etag" } else { "" })?;
    }
    for chunk in chunks {
        let chunk = chunk?;
        let row = Row::from(&chunk);
        let line = if json { serde_json::to_string(&row)? } else { row.csv(has_versions) };
        writeln!(out, "{line}")?;
    }
    out.flush()
}
