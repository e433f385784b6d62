//! Where versions can't tell whether a copy is what the source has, their bytes do. That costs one
//! download, after which the copy goes by the source's version.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use futures::{
    FutureExt, Stream, TryStreamExt,
    future::{BoxFuture, Shared},
};
use sha2::{Digest, Sha256};
use tokio::{sync::Semaphore, time::timeout};
use tracing::warn;

use super::{
    changes::{Changes, compare},
    disk::{Copy, Extent},
    fetch_error::FetchError,
    fill::{Feed, Fills, Mode, Reader},
};
use crate::{
    api::content::{Sameness, Version},
    source::{Get, Key, Object},
};

/// A comparison that takes longer goes on without its reader.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const AT_ONCE: usize = 8;
const MAX_REMEMBERED: usize = 10_000;

pub struct Verifier {
    fills: Arc<Fills>,
    changes: Arc<Changes>,
    turns: Arc<Semaphore>,
    /// By a copy's salt and the position of its file.
    comparisons: Mutex<HashMap<(u64, usize), Comparison>>,
}

struct Comparison {
    with: Version,
    verdict: Shared<BoxFuture<'static, Sameness>>,
}

impl Verifier {
    pub fn new(fills: Arc<Fills>, changes: Arc<Changes>) -> Self {
        Self {
            fills,
            changes,
            turns: Arc::new(Semaphore::new(AT_ONCE)),
            comparisons: Mutex::default(),
        }
    }

    /// Compares the file `key`, at `position` of a whole copy, with what the source has.
    pub async fn compare(
        &self,
        key: &Key,
        copy: Arc<Copy>,
        position: usize,
        source: &Arc<Object>,
    ) -> Sameness {
        let by_version = compare(&copy.record(), position, source);
        let Some(version) = source.version.clone().filter(|_| by_version == Sameness::Unknown)
        else {
            return by_version;
        };
        let verdict = {
            let mut comparisons = self.comparisons.lock().unwrap_or_else(PoisonError::into_inner);
            let slot = (copy.record().salt, position);
            let is_of_use = |it: &Comparison| {
                it.with == version && it.verdict.peek() != Some(&Sameness::Unknown)
            };
            if !comparisons.get(&slot).is_some_and(is_of_use) {
                if comparisons.len() >= MAX_REMEMBERED {
                    comparisons.retain(|_, it| it.verdict.clone().now_or_never().is_none());
                }
                if comparisons.len() >= MAX_REMEMBERED {
                    return Sameness::Unknown;
                }
                let verdict =
                    self.start(key.clone(), Arc::clone(&copy), position, Arc::clone(source));
                comparisons.insert(slot, Comparison { with: version, verdict });
            }
            comparisons[&slot].verdict.clone()
        };
        let verdict = timeout(LONGEST_WAIT, verdict).await.unwrap_or(Sameness::Unknown);
        if verdict == Sameness::Different {
            self.changes.outdate(key, copy, false);
        }
        verdict
    }

    fn start(
        &self,
        key: Key,
        copy: Arc<Copy>,
        position: usize,
        source: Arc<Object>,
    ) -> Shared<BoxFuture<'static, Sameness>> {
        let (fills, turns) = (Arc::clone(&self.fills), Arc::clone(&self.turns));
        let task = tokio::spawn(async move {
            let _turn = turns.acquire().await;
            match has_same_bytes(&fills, &key, Arc::clone(&copy), position, &source).await {
                Ok(true) => {
                    fills.disk.learn(copy, position, source).await;
                    Sameness::Same
                }
                Ok(false) => Sameness::Different,
                Err(error) => {
                    warn!(chunk = key.as_str(), "cannot compare a copy with the source: {error}");
                    Sameness::Unknown
                }
            }
        });
        task.map(|verdict| verdict.unwrap_or(Sameness::Unknown)).boxed().shared()
    }
}

async fn has_same_bytes(
    fills: &Arc<Fills>,
    key: &Key,
    copy: Arc<Copy>,
    position: usize,
    source: &Arc<Object>,
) -> Result<bool, FetchError> {
    let get = Get { version: source.version.clone(), ..Get::default() };
    let (_, download) = fills.resolver.download(key, &get).await?;
    let theirs = digest(fills.meter.pass(download.body, || true).err_into()).await?;
    let (object, end) = (Arc::clone(&copy.record().files[position].object), source.size_bytes);
    let reader = Reader::new(fills, key.clone(), object, 0..end, Mode::HeldOnly);
    let reader = reader.with_feeds(vec![Feed::held(0, Extent { copy, position, end })]);
    Ok(digest(reader.into_stream()).await? == theirs)
}

async fn digest(
    pieces: impl Stream<Item = Result<Bytes, FetchError>>,
) -> Result<[u8; 32], FetchError> {
    let hashed = pieces.try_fold(Sha256::new(), async |hasher, piece| {
        tokio::task::yield_now().await;
        Ok(hasher.chain_update(piece))
    });
    Ok(hashed.await?.finalize().into())
}
