//! `BackupService`.

use std::io;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use tokio_util::io::StreamReader;
use tonic::{Request, Response, Status, Streaming};

use super::{clock::Clock, config, error::Refusal, node::Node, recovery::Replay, unblock::unblock};
use crate::{
    api::{
        BackupRequest, BackupResponse, RestoreRequest, RestoreResponse,
        backup_service_server::BackupService,
    },
    scheduler::store::archive::{self, ArchiveError},
    text::human,
};

const PIECE_BYTES: usize = 1 << 20;

#[tonic::async_trait]
impl BackupService for Node {
    async fn backup(
        &self,
        _: Request<BackupRequest>,
    ) -> Result<Response<BoxStream<'static, Result<BackupResponse, Status>>>, Status> {
        let leader = self.leader().await?;
        let state = leader.driver.ask(|cluster, _| {
            (cluster.status().chunks, cluster.checkpoint(), cluster.compacted_log())
        });
        let (chunks, checkpoint, entries) = state.await?;
        let pieces = unblock(move || archive::write(&checkpoint.to_bytes(), entries)).await;
        let pieces = stream::unfold(pieces, |mut pieces| {
            unblock(move || pieces.next().map(|piece| (piece, pieces)))
        });
        let messages = pieces.flat_map(|piece| {
            let message = |data: &[u8]| BackupResponse { data: data.to_vec(), chunks: 0 };
            stream::iter(piece.chunks(PIECE_BYTES).map(message).collect::<Vec<_>>())
        });
        let first = BackupResponse { data: Vec::new(), chunks };
        Ok(stream::iter([first]).chain(messages).map(Ok).boxed().into())
    }

    async fn restore(
        &self,
        request: Request<Streaming<RestoreRequest>>,
    ) -> Result<Response<RestoreResponse>, Status> {
        let leader = self.leader().await?;
        let mut messages = request.into_inner();
        let first = messages.message().await?.unwrap_or_default();
        let replace = first.replace;
        let pieces = stream::iter([Ok(first)]).chain(messages).map_ok(|m| Bytes::from(m.data));
        let pieces = pieces.map_err(|status| io::Error::other(status.message().to_owned()));

        let reading = async {
            let (checkpoint, entries) = archive::read(StreamReader::new(pieces)).await?;
            let damaged = |error| ArchiveError::Damaged(format!("{error}"));
            let replay =
                Replay::new(config::cluster(&self.settings)).feed(entries, damaged).await?;
            replay.finish(Some(checkpoint), Clock::start()).await.map_err(damaged)
        };
        let (cluster, _) = reading.await.map_err(Refusal::from)?;
        let chunks = cluster.status().chunks;
        leader.writer.restore(cluster, replace).await?;
        tracing::info!("restored a backup of {}", human::counted(chunks, "chunk"));
        self.steady().await;
        Ok(RestoreResponse { chunks }.into())
    }
}
