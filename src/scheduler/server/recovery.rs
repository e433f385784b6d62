//! Rebuilds a cluster from a log, be it a store's or a backup's.

use std::pin::pin;

use futures::{Stream, TryStreamExt};

use super::{clock::Clock, unblock::unblock, writer::stored_size};
use crate::scheduler::core::cluster::{Cluster, Config, Recovery, Unreadable};

/// Small entries are replayed in batches of this size, to save thread switches.
const BATCH_BYTES: u64 = 1 << 20;

/// A log, as far as it has been read.
pub struct Replay {
    recovery: Recovery,
    log_bytes: u64,
}

impl Replay {
    pub fn new(config: Config) -> Self {
        Self { recovery: Recovery::new(config), log_bytes: 0 }
    }

    pub async fn feed<E>(
        self,
        entries: impl Stream<Item = Result<Vec<u8>, E>>,
        unreadable: impl Fn(Unreadable) -> E,
    ) -> Result<Self, E> {
        let mut entries = pin!(futures::StreamExt::fuse(entries));
        let (Self { mut recovery, mut log_bytes }, mut records) = (self, Vec::new());
        loop {
            let replaying = unblock(move || {
                records
                    .into_iter()
                    .try_for_each(|record| recovery.replay(record))
                    .map(|()| recovery)
            });
            let reading = async {
                let (mut batch, full) = (Vec::new(), log_bytes + BATCH_BYTES);
                while log_bytes < full
                    && let Some(entry) = entries.try_next().await?
                {
                    log_bytes += stored_size(&entry);
                    batch.push(entry);
                }
                let decode = move || batch.iter().map(|entry| Recovery::decode(entry)).collect();
                Result::<Vec<_>, _>::map_err(unblock(decode).await, &unreadable)
            };
            let (replayed, read) = tokio::join!(replaying, reading);
            (recovery, records) = (replayed.map_err(&unreadable)?, read?);
            if records.is_empty() {
                return Ok(Self { recovery, log_bytes });
            }
        }
    }

    /// Returns the cluster, and the size of the log.
    pub async fn finish(
        self,
        checkpoint: Option<Vec<u8>>,
        clock: Clock,
    ) -> Result<(Cluster, u64), Unreadable> {
        let Self { recovery, log_bytes } = self;
        let cluster = unblock(move || recovery.finish(checkpoint.as_deref(), clock.now())).await?;
        Ok((cluster, log_bytes))
    }
}
