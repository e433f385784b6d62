//! Finds copies that have vanished or gone bad before a reader does.

use std::{io, num::NonZeroU64, sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::warn;

use super::{
    disk::{Copy, Disk, FileReader, blocking, is_damage},
    throttle::Throttle,
};

const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_secs(5);
/// With the pause, at most a thousand copies are looked at per second.
const COPIES_PER_STEP: usize = 100;
const PAUSE_BETWEEN_STEPS: Duration = Duration::from_millis(100);
const SCRUB_BYTES_PER_SECOND: NonZeroU64 = NonZeroU64::new(32 << 20).unwrap();

/// Looks at every copy's files, round after round, and reads each through once per
/// `scrub_interval` or when something has written to it.
pub async fn patrol(disk: Arc<Disk>, scrub_interval: Duration) {
    loop {
        round(&disk, scrub_interval).await;
        sleep(PAUSE_BETWEEN_ROUNDS).await;
    }
}

pub(super) async fn round(disk: &Arc<Disk>, scrub_interval: Duration) {
    let throttle = Throttle::new(SCRUB_BYTES_PER_SECOND);
    for step in disk.copies().await.chunks(COPIES_PER_STEP) {
        for copy in step {
            match inspect(disk, copy, scrub_interval, &throttle).await {
                Ok(()) => {}
                Err(error) if is_damage(&error) => disk.discard(Arc::clone(copy), &error).await,
                Err(error) => warn!(chunk = copy.id(), "cannot check a copy: {error}"),
            }
        }
        sleep(PAUSE_BETWEEN_STEPS).await;
    }
}

async fn inspect(
    disk: &Arc<Disk>,
    copy: &Arc<Copy>,
    max_age: Duration,
    throttle: &Throttle,
) -> io::Result<()> {
    let looked_at = Arc::clone(copy);
    if !blocking(move || looked_at.needs_scrub(max_age)).await? {
        return Ok(());
    }
    for (position, (_, size_bytes)) in copy.files().enumerate() {
        let mut reader = FileReader::open(copy, position, 0..size_bytes).await?;
        while let Some(block) = reader.next().await? {
            throttle.admit(block.len()).await;
        }
    }
    disk.mark_scrubbed(Arc::clone(copy)).await
}
