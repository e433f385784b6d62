//! `chunkherd chunks export`

use std::{
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
};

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
    #[serde(skip_serializing_if = "str::is_empty")]
    etag: &'a str,
}

impl Row<'_> {
    fn csv(&self) -> String {
        // Text is always quoted, so that a reader keeps the spaces around it.
        let quoted = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
        let etag = if self.etag.is_empty() { String::new() } else { quoted(self.etag) };
        format!("{},{},{},{etag}", quoted(self.id), self.size_bytes, self.sha256)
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

/// The rows so far. Half a catalog would pass for a whole one, so they wait for the last page.
struct Spool {
    rows: BufWriter<File>,
    has_versions: bool,
}

pub async fn run(args: Args, mut catalog: Catalog, json: bool) -> anyhow::Result<()> {
    let start = || {
        let file = tempfile::tempfile().context("cannot make a temporary file")?;
        Ok(Spool { rows: BufWriter::new(file), has_versions: false })
    };
    let write = |spool: &mut Spool, chunk: Chunk| {
        let row = Row::from(&chunk);
        spool.has_versions |= !row.etag.is_empty();
        let line = if json { serde_json::to_string(&row)? } else { row.csv() };
        Ok(writeln!(spool.rows, "{line}")?)
    };
    let spool = catalog.fold(&args.prefix.unwrap_or_default(), start, write).await?;
    let mut rows = spool.rows.into_inner()?;
    rows.rewind()?;
    let printed = if json {
        io::copy(&mut rows, &mut io::stdout().lock()).map(drop)
    } else {
        print_csv(rows, spool.has_versions)
    };
    match printed {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
        printed => printed.context("cannot write to standard output"),
    }
}

/// The last column is left out if it is empty throughout.
fn print_csv(rows: File, has_versions: bool) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    writeln!(out, "id,size_bytes,sha256{}", if has_versions { ",etag" } else { "" })?;
    for row in BufReader::new(rows).lines() {
        let row = row?;
        let shorter = row.strip_suffix(',').filter(|_| !has_versions);
        writeln!(out, "{}", shorter.unwrap_or(&row))?;
    }
    out.flush()
}
