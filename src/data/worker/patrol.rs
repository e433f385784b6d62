//! A worker's regular care of its disk. It finds copies that have vanished or gone bad before a reader
//! does, and a disk that takes no writes.

use std::{
    io,
    num::NonZeroU64,
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::{task::spawn_blocking, time::sleep};
use tracing::warn;

use super::{
    disk::{Copy, Disk, blocking, is_damage},
    throttle::Throttle,
};

const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_secs(5);
const PAUSE_BETWEEN_WRITE_TESTS: Duration = Duration::from_secs(3);
const PAUSE_BETWEEN_CLOSINGS: Duration = Duration::from_secs(10);
/// With the pause, at most a thousand copies are looked at per second.
const COPIES_PER_STEP: usize = 100;
const PAUSE_BETWEEN_STEPS: Duration = Duration::from_millis(100);
const SCRUB_BYTES_PER_SECOND: NonZeroU64 = NonZeroU64::new(32 << 20).unwrap();

/// Looks at the files of every complete copy, round after round, and reads each through once per
/// `scrub_interval` or when something has written to it.
pub async fn patrol(disk: Arc<Disk>, scrub_interval: Duration) {
    let rounds = async {
        loop {
            round(&disk, scrub_interval).await;
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
    };
    let write_tests = async {
        loop {
            sleep(PAUSE_BETWEEN_WRITE_TESTS).await;
            disk.test_writing().await;
        }
    };
    let closings = async {
        loop {
            sleep(PAUSE_BETWEEN_CLOSINGS).await;
            let disk = Arc::clone(&disk);
            drop(spawn_blocking(move || disk.files.close_all()).await);
        }
    };
    tokio::join!(rounds, write_tests, closings);
}

pub(super) async fn round(disk: &Arc<Disk>, scrub_interval: Duration) {
    let throttle = Throttle::new(SCRUB_BYTES_PER_SECOND);
    for step in disk.complete_copies().await.chunks(COPIES_PER_STEP) {
        for copy in step.iter().filter_map(Weak::upgrade) {
            match inspect(disk, &copy, scrub_interval, &throttle).await {
                Ok(()) => {}
                Err(error) if is_damage(&error) => disk.discard(copy, &error).await,
                Err(error) => warn!(chunk = %copy.name, "cannot check a copy: {error}"),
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
    let record = Arc::clone(&copy.record());
    for position in 0..record.files.len() {
        let (file, mut rest) = (copy.open(position).await?, record.span(position));
        while !rest.is_empty() {
            let length = file.read(rest.clone()).await?.len();
            rest.start += length as u64;
            throttle.admit(length).await;
        }
    }
    disk.mark_scrubbed(Arc::clone(copy)).await
}
