//! `chunkherd chunks import`

use std::{
    io::{self, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, ensure};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, LocalBoxStream},
};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tonic::Code;

use super::Catalog;
use crate::{
    api::Chunk,
    cli::shared::{manifest, manifest_files, output, source::SourceArgs},
    client::paging::Room,
    source::{self, BATCH_ATTEMPTS, PageRequest, Selection, Source},
    text::{
        human,
        input::{self, Sizes},
    },
};

const EXAMPLES: &str = "\
A chunk's ID is its path under SOURCE, so give the workers the same --source.
Importing again adds only what is new. It names each chunk that has changed, and exits with 1.

Examples:
  chunkherd chunks import ./data
  chunkherd chunks import s3://bucket/tables --prefix orders/ --depth 2
  chunkherd chunks import s3://bucket/tables --replace
  chunkherd chunks import manifest.csv
  aws s3 ls --recursive s3://bucket/tables/ | chunkherd chunks import - --strip-prefix tables/
  chunkherd chunks export --scheduler old:7070 | chunkherd chunks import -";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A directory; an s3://, gs:// or az:// URL; or a manifest: a file, its URL, or - for stdin
    source: String,
    /// Only this folder of the source. IDs still start at the source's root
    #[arg(long, value_name = "FOLDER")]
    prefix: Option<String>,
    /// Make each folder this many levels down one chunk, whose ID ends in /
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    /// Leave out each folder that has no file of this name yet, such as _SUCCESS
    #[arg(long, value_name = "NAME", requires = "depth")]
    marker: Option<String>,
    /// Read every chunk and record its SHA-256, which workers then check
    #[arg(long)]
    sha256: bool,
    /// Take the new content of each chunk that has changed. Its old copies are not served again.
    /// For a directory, it implies --sha256
    #[arg(long)]
    replace: bool,
    /// Read and count, and change nothing. Needs no scheduler
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    credentials: SourceArgs,
    #[command(flatten)]
    manifest: input::Options,
}

#[derive(Default, Serialize)]
struct ImportCounts {
    chunks: u64,
    size_bytes: u64,
    added: u64,
    replaced: u64,
    /// Those that were there, and have gained a digest or a version.
    amended: u64,
    /// Those that the catalog has with another size, digest or version.
    conflicts: u64,
    /// Files that changed between their listing and their digest. They are not among `chunks`.
    skipped: u64,
}

pub async fn run(args: Args, catalog: Catalog, json: bool) -> anyhow::Result<()> {
    let chunks = args.chunks().await?;
    let mut import = Import::new((!args.dry_run).then_some(catalog), args.replace)?;
    let outcome = import.take_all(chunks).await;
    let Import { counts, progress, .. } = &import;
    progress.finish_and_clear();
    if counts.added + counts.replaced > 0 && outcome.is_err() {
        let added = human::counted(counts.added + counts.replaced, "chunk");
        return outcome.context(format!("stopped after adding {added}; it is safe to run again"));
    }
    outcome?;
    if counts.chunks == 0 && Source::is_url(&args.source) {
        tracing::warn!("nothing is there; a URL names a whole folder, not a part of a name");
    }

    if json { output::json(&counts) } else { output::line(counts.summary(args.dry_run)) }?;
    let ImportCounts { conflicts, skipped, .. } = *counts;
    ensure!(
        conflicts == 0,
        "{} left as the catalog has it: --replace takes the new content",
        human::counted(conflicts, "changed chunk")
    );
    ensure!(
        skipped == 0,
        "{} changed during the import: run it again",
        human::counted(skipped, "chunk")
    );
    Ok(())
}

impl Args {
    async fn chunks(&self) -> anyhow::Result<LocalBoxStream<'static, anyhow::Result<Chunk>>> {
        if self.is_manifest().await? {
            ensure!(
                self.prefix.is_none() && self.depth.is_none() && !self.sha256,
                "--prefix, --depth and --sha256 are for a directory or a bucket, not a manifest"
            );
            let Self { source, credentials, manifest: options, .. } = self;
            let checked =
                manifest::check(source, *credentials, options, Sizes::Required, "imported");
            let checked = checked.await?;
            if self.dry_run || checked.reading.has_left_out_any() {
                output::note(&checked.reading)?;
            }
            return Ok(stream::iter(checked.chunks).err_into().boxed_local());
        }
        ensure!(
            self.manifest.format.is_none() && self.manifest.strip_prefix.is_none(),
            "--format and --strip-prefix are for a manifest, and {} is not a file",
            self.source
        );
        let selection = Selection::new(self.prefix.as_deref().unwrap_or_default(), self.depth)?
            .marked_by(self.marker.as_deref())?;
        let source = self.credentials.open(&self.source)?.with_attempts(BATCH_ATTEMPTS);
        let listed = source.chunks(&selection);
        // A directory's files have no version, so only a digest shows new content of the old size.
        let needs_digests = self.sha256 || (self.replace && source.is_directory());
        Ok(if needs_digests { source.with_digests(listed) } else { listed }
            .err_into()
            .boxed_local())
    }

    /// A URL names a manifest if it is an object's, and no folder's too.
    async fn is_manifest(&self) -> anyhow::Result<bool> {
        let (location, path) = (self.source.as_str(), Path::new(&self.source));
        if !Source::is_url(location) {
            ensure!(location == "-" || path.exists(), "{location}: no such file or directory");
            return Ok(!path.is_dir());
        }
        let Some((folder, key)) = manifest_files::split_url(location) else { return Ok(false) };
        let Ok(folder) = self.credentials.open(folder) else { return Ok(false) };
        let (folder, prefix) = (folder.with_attempts(BATCH_ATTEMPTS), format!("{}/", key.as_str()));
        let inside =
            folder.page(&PageRequest { prefix, most: Some(1), ..Default::default() }).await;
        // Who may read the object may not be allowed to list.
        let is_object = async || folder.has(key.as_str()).await.unwrap_or(false);
        match inside {
            Ok(page) => Ok(page.is_empty() && is_object().await),
            Err(source::Error::Refused(_)) if is_object().await => Ok(true),
            Err(error) => Err(error.into()),
        }
    }
}

struct Import {
    /// `None` in a dry run.
    catalog: Option<Catalog>,
    replace: bool,
    counts: ImportCounts,
    progress: ProgressBar,
}

impl Import {
    fn new(catalog: Option<Catalog>, replace: bool) -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{spinner} {human_pos} chunks in {elapsed}")?;
        let progress =
            ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        progress.enable_steady_tick(Duration::from_millis(100));
        Ok(Self { catalog, replace, counts: ImportCounts::default(), progress })
    }

    async fn take_all(
        &mut self,
        mut chunks: LocalBoxStream<'_, anyhow::Result<Chunk>>,
    ) -> anyhow::Result<()> {
        // A wrong address or token should show before a long listing, not after it.
        self.send(Vec::new()).await?;
        let (mut batch, mut room) = (Vec::new(), Room::new());
        while let Some(found) = chunks.next().await {
            if let Err(error) = &found
                && let Some(source::Error::Changed(id)) = error.downcast_ref()
            {
                self.counts.skipped += 1;
                name(&self.progress, id, "changed while it was being read")?;
                continue;
            }
            let chunk = found?;
            self.counts.chunks += 1;
            self.counts.size_bytes = self.counts.size_bytes.saturating_add(chunk.size_bytes());
            self.progress.inc(1);
            let has_room = room.fill(chunk.id.len() + chunk.sha256.len() + chunk.version.len());
            batch.push(chunk);
            if !has_room {
                self.send(std::mem::take(&mut batch)).await?;
                room = Room::new();
            }
        }
        self.send(batch).await
    }

    /// One conflict fails a whole request, so a batch that has some is halved until they are alone.
    async fn send(&mut self, batch: Vec<Chunk>) -> anyhow::Result<()> {
        let Some(catalog) = &mut self.catalog else { return Ok(()) };
        let mut parts = catalog.by_owner(batch);
        while let Some(part) = parts.pop() {
            match (catalog.add(&part, self.replace).await, &part[..]) {
                (Ok(None), _) => {
                    let unsent = parts.drain(..).chain([part]).collect::<Vec<_>>();
                    parts.extend(unsent.into_iter().flat_map(|part| catalog.by_owner(part)));
                }
                (Ok(Some(done)), _) => {
                    self.counts.added += u64::from(done.added);
                    self.counts.replaced += u64::from(done.replaced);
                    self.counts.amended += u64::from(done.amended);
                }
                (Err(status), [chunk]) if status.code() == Code::AlreadyExists => {
                    self.counts.conflicts += 1;
                    let how = "is in the catalog with another size, digest or version";
                    name(&self.progress, &chunk.id, how)?;
                }
                (Err(status), [_, _, ..]) if status.code() == Code::AlreadyExists => {
                    let (first, second) = part.split_at(part.len() / 2);
                    parts.extend([second, first].map(Vec::from));
                }
                (Err(status), _) => return Err(status.into()),
            }
        }
        Ok(())
    }
}

/// Says on standard error what is the matter with one chunk.
fn name(progress: &ProgressBar, id: &str, matter: &str) -> io::Result<()> {
    let line = format!("{id:?} {matter}");
    progress.suspend(|| writeln!(io::stderr(), "{}", output::safe(&line)))
}

impl ImportCounts {
    fn summary(&self, dry_run: bool) -> String {
        let (chunks, size) = (human::counted(self.chunks, "chunk"), human::bytes(self.size_bytes));
        if dry_run {
            return format!("Found {chunks} ({size}). Nothing was imported.");
        }
        let changes = self.added + self.replaced + self.amended + self.conflicts;
        let known = human::count(self.chunks.saturating_sub(changes));
        let others = [
            (self.replaced, "replaced"),
            (self.amended, "given a digest or a version"),
            (self.conflicts, "changed at the source"),
        ];
        let others = others.into_iter().filter(|&(count, _)| count > 0);
        let others: Vec<_> =
            others.map(|(count, how)| format!(", {} {how}", human::count(count))).collect();
        let added = human::count(self.added);
        format!("Found {chunks} ({size}): {added} added, {known} already there{}.", others.concat())
    }
}
