//! `chunkherd backup`: a live cluster's durable state, as one file.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use futures::TryStreamExt;

use super::shared::{connect::ConnectArgs, output};
use crate::{
    api::{BackupRequest, backup_service_client::BackupServiceClient},
    scheduler::store::archive,
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd backup herd.backup
  chunkherd backup - --scheduler old:7070 | chunkherd restore - --scheduler new:7070";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write it, or - for standard output. An older file is replaced only by a whole one
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if args.file == Path::new("-") {
        ensure!(!io::stdout().is_terminal(), "a backup is not text: name a file, or redirect it");
        ensure!(!args.json, "--json needs standard output: name a file for the backup");
        return download(&args.connect, &mut io::stdout()).await.map(drop);
    }
    let path = args.file.display();
    let saved = save(&args.connect, &args.file).await;
    let (chunks, bytes) = saved.with_context(|| format!("cannot back up to {path}"))?;
    if args.json {
        return output::json(&serde_json::json!({ "chunks": chunks, "bytes": bytes }));
    }
    let (chunks, bytes) = (human::counted(chunks, "chunk"), human::bytes(bytes));
    output::line(format!("Backed up {chunks} to {path} ({bytes})."))
}

/// Returns the number of chunks and the file's size, once it has been read back and is durable.
async fn save(connect: &ConnectArgs, path: &Path) -> anyhow::Result<(u64, u64)> {
    // A rename would put a file in the place of a device or a pipe.
    ensure!(path.is_file() || !path.exists(), "it is not a regular file");
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    let chunks = download(connect, draft.as_file_mut()).await?;
    draft.as_file().sync_all()?;

    let (_, entries) = archive::read(tokio::fs::File::from_std(draft.reopen()?)).await?;
    entries.try_for_each(async |_| Ok(())).await?;
    let bytes = draft.persist(path)?.metadata()?.len();
    File::open(folder)?.sync_all()?;
    Ok((chunks, bytes))
}

async fn download(connect: &ConnectArgs, to: &mut impl Write) -> anyhow::Result<u64> {
    let mut client = BackupServiceClient::new(connect.connection()?);
    let mut pieces = client.backup(BackupRequest {}).await?.into_inner();
    let mut chunks = 0;
    while let Some(piece) = pieces.message().await? {
        chunks += piece.chunks;
        to.write_all(&piece.data)?;
    }
    to.flush()?;
    Ok(chunks)
}
