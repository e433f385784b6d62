//! Calls of a store that run in the background.

use std::collections::HashMap;

use tokio::task::{self, AbortHandle, JoinSet};

use super::store::StoreError;

/// Tasks that each work on one chunk. One that panics or is aborted has failed.
#[derive(Default)]
pub(super) struct Tasks<T = ()> {
    running: JoinSet<Result<T, StoreError>>,
    chunks: HashMap<task::Id, String>,
    /// Outcomes that `forget_all_but` collected for kept chunks.
    ended: Vec<(String, Result<T, StoreError>)>,
}

impl<T: Send + 'static> Tasks<T> {
    pub fn len(&self) -> usize {
        self.running.len()
    }

    /// Aborts every task, and waits until they are gone.
    pub async fn shutdown(&mut self) {
        self.running.shutdown().await;
    }

    /// Waits for the tasks of chunks that aren't kept, and drops their outcomes.
    pub async fn forget_all_but(&mut self, is_kept: impl Fn(&String) -> bool) {
        while !self.chunks.values().all(&is_kept)
            && let Some(ended) = self.join().await
        {
            self.ended.push(ended);
        }
        self.ended.retain(|(id, _)| is_kept(id));
    }

    pub fn spawn(
        &mut self,
        id: String,
        work: impl Future<Output = Result<T, StoreError>> + Send + 'static,
    ) -> AbortHandle {
        let task = self.running.spawn(work);
        self.chunks.insert(task.id(), id);
        task
    }

    pub async fn next(&mut self) -> Option<(String, Result<T, StoreError>)> {
        match self.ended.pop() {
            None => self.join().await,
            ended => ended,
        }
    }

    async fn join(&mut self) -> Option<(String, Result<T, StoreError>)> {
        let ended = self.running.join_next_with_id().await?;
        let (task, outcome) = ended.unwrap_or_else(|error| (error.id(), Err(error.into())));
        Some((self.chunks.remove(&task)?, outcome))
    }
}
