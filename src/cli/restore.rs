//! `chunkherd restore`: puts a backup into a live scheduler.

use std::{
    path::{Path, PathBuf},
    pin::Pin,
};

use anyhow::Context;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};
use tokio_stream::wrappers::ReceiverStream;

use super::shared::{connect::ConnectArgs, output};
use crate::{
    api::{RestoreRequest, backup_service_client::BackupServiceClient},
    text::human,
};

/// Under the smallest `limits.max_message_size`.
const PIECE_BYTES: u64 = 4000;

const EXAMPLES: &str = "\
Examples:
  chunkherd restore herd.backup              Into a scheduler with an empty catalog
  chunkherd restore herd.backup --replace    Go back to the backup's state";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A file from `chunkherd backup`, or - for standard input
    file: PathBuf,
    /// Discard the scheduler's catalog if it has one
    #[arg(long)]
    replace: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", args.file.display());
    let file: Pin<Box<dyn AsyncRead>> = if args.file == Path::new("-") {
        Box::pin(tokio::io::stdin())
    } else {
        Box::pin(tokio::fs::File::open(&args.file).await.with_context(unreadable)?)
    };
    let mut client = BackupServiceClient::new(args.connect.connection()?);
    let (pieces, queued) = mpsc::channel(64);
    let restored = tokio::select! {
        biased;
        Err(error) = upload(file, args.replace, pieces) => return Err(error).with_context(unreadable),
        restored = client.restore(ReceiverStream::new(queued)) => restored?.into_inner(),
    };
    if args.json {
        return output::message(&restored);
    }
    output::line(format!("Restored {}.", human::counted(restored.chunks, "chunk")))
}

async fn upload(
    file: impl AsyncRead + Unpin,
    replace: bool,
    pieces: mpsc::Sender<RestoreRequest>,
) -> std::io::Result<()> {
    let mut file = tokio::io::BufReader::with_capacity(1 << 20, file);
    loop {
        let mut data = Vec::new();
        (&mut file).take(PIECE_BYTES).read_to_end(&mut data).await?;
        // If the call has ended, its status says why.
        if data.is_empty() || pieces.send(RestoreRequest { data, replace }).await.is_err() {
            return Ok(());
        }
    }
}
