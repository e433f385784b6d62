//! A standby replays the log as it is written, so that taking over needs only its last entries.

use std::time::Duration;

use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{recovery::Replay, unblock::unblock};
use crate::scheduler::{
    core::cluster::Config,
    store::{
        StoreError,
        etcd::{Step, Tail},
    },
};

const POLL: Duration = Duration::from_secs(1);

pub struct StandbyReplay {
    task: AbortOnDropHandle<Option<Replay>>,
    finishing: CancellationToken,
}

impl StandbyReplay {
    pub fn start(config: Config, mut tail: Tail) -> Self {
        let finishing = CancellationToken::new();
        let signal = finishing.clone();
        let task = tokio::spawn(async move {
            let replay = follow_log(Replay::new(config.clone()), &mut tail, &config, &signal).await;
            replay
                .inspect_err(|why| tracing::warn!("a takeover will read the whole store: {why}"))
                .ok()
        });
        Self { task: AbortOnDropHandle::new(task), finishing }
    }

    /// Returns the replay of the whole log, or `None` if it failed. The caller must be the leader, so
    /// that nobody else writes.
    pub async fn finish(self) -> Option<Replay> {
        self.finishing.cancel();
        self.task.await.ok()?
    }
}

/// Feeds `replay` from `tail`. Once `finishing` is cancelled, returns at the end of the log.
async fn follow_log(
    mut replay: Replay,
    tail: &mut Tail,
    config: &Config,
    finishing: &CancellationToken,
) -> Result<Replay, StoreError> {
    loop {
        // Only a step that starts after the cancellation is sure to see the last write.
        let is_last = finishing.is_cancelled();
        match tail.step().await {
            Ok(Step::Entries(entries)) => {
                replay = replay.feed(entries, |error| tail.corrupt(error)).await?;
            }
            Ok(Step::Rewritten) => {
                unblock(move || drop(replay)).await;
                replay = Replay::new(config.clone());
            }
            Ok(Step::End) if is_last => return Ok(replay),
            Err(error) if is_last => return Err(error),
            // The election reports what is wrong with etcd.
            Ok(Step::End) | Err(_) => drop(timeout(POLL, finishing.cancelled()).await),
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::{
        api::Chunk,
        scheduler::{
            core::cluster::{Cluster, Command},
            server::clock::Clock,
            store::etcd::testing::Etcd,
        },
    };

    fn addition(id: &str) -> Vec<u8> {
        let command = Command::AddChunks(vec![Chunk {
            id: id.into(),
            size_bytes: Some(1),
            ..Chunk::default()
        }]);
        Cluster::new(Config::default()).prepare(command).unwrap().encode_to_vec()
    }

    async fn chunks(replay: Replay) -> u64 {
        replay.finish(None, Clock::start()).await.unwrap().0.status().chunks
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn it_ends_with_the_last_write() {
        let etcd = Etcd::start(&[]).await;
        let (_lease, mut store) = etcd.lead().await;
        let standby_replay = StandbyReplay::start(Config::default(), etcd.tail());
        for id in ["a", "b", "c"] {
            store.append(addition(id)).await.unwrap();
        }
        assert_eq!(chunks(standby_replay.finish().await.unwrap()).await, 3);
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn nothing_stays_of_a_log_that_was_replaced() {
        let etcd = Etcd::start(&[]).await;
        let (_lease, mut store) = etcd.lead().await;
        let (config, mut tail, now) = (Config::default(), etcd.tail(), CancellationToken::new());
        now.cancel();
        store.append(addition("replaced")).await.unwrap();
        let replay =
            follow_log(Replay::new(config.clone()), &mut tail, &config, &now).await.unwrap();
        store.compact([addition("a"), addition("b")].into_iter()).await.unwrap();
        assert_eq!(chunks(follow_log(replay, &mut tail, &config, &now).await.unwrap()).await, 2);
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn an_unreadable_entry_leaves_no_replay() {
        let etcd = Etcd::start(&[]).await;
        let (_lease, mut store) = etcd.lead().await;
        store.append(vec![0xff]).await.unwrap();
        assert!(StandbyReplay::start(Config::default(), etcd.tail()).finish().await.is_none());
    }
}
