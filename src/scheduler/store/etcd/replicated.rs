//! The log and the checkpoint in etcd, as the leader has them.
//!
//! Parts mean nothing until `head` counts them, so a change of any size takes effect in the one
//! transaction that moves the head. Every transaction writes the head, which also undoes one that
//! was reported as failed and went through all the same.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use etcd_client::{Client, DeleteOptions, Error, GetOptions, KeyValue, Txn, TxnOp};
use tokio::{task, time::sleep};
use tonic::Code;

use super::{
    Lease,
    layout::{Extent, File, Head, LAST_PART},
    link,
};
use crate::scheduler::store::{
    FORMAT, StoreError,
    frame::{self, Codec},
};

/// A third of what etcd takes in one request by default.
const PART_BYTES: usize = 512 << 10;

const PATIENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const RETRY_TIME: Duration = Duration::from_secs(10);

/// etcd keeps every old value until told otherwise. It is told after about this much has been
/// written or deleted. New parts count too: to drop an old head, etcd copies the parts beside it.
const HISTORY_BYTES: u64 = 16 << 20;
/// What one transaction leaves behind: a head and a serial.
const HISTORY_PER_WRITE: u64 = 512;
/// Compacting up to this erases nothing, and shows whether compaction is allowed.
const NO_REVISION: i64 = 0;

pub struct Replicated {
    lease: Lease,
    head: Head,
    /// Roughly, the bytes written and deleted since etcd's history was last compacted.
    history: u64,
    /// Why etcd refuses to compact it, if it does.
    refusal: Option<String>,
}

impl Replicated {
    pub async fn open(lease: Lease) -> Result<Self, StoreError> {
        let head = Head { format: FORMAT, ..Head::default() };
        let link = Arc::clone(&lease.link);
        let mut store = Self { lease, head, history: 0, refusal: None };
        let any_part = GetOptions::new().with_prefix().with_limit(1).with_keys_only();
        match store.get(link.key("head"), GetOptions::new()).await?.first() {
            Some(pair) => store.head = Head::parse(&link, pair.value())?,
            None if store.get(File::Log.folder(&link), any_part).await?.is_empty() => {}
            None => return Err(link.corrupt("it has a log but no head")),
        }
        store.history = store.head.history;
        store.sweep(File::Log).await;
        store.compact_history(NO_REVISION).await;
        Ok(store)
    }

    pub fn warning(&self) -> Option<String> {
        let why = self.refusal.as_ref()?;
        Some(format!(
            "etcd refuses to compact its history ({why}), and once that fills it no leader can start: \
             give etcd.user the root role, or turn on etcd's own auto-compaction and set \
             etcd.compact_history = false."
        ))
    }

    pub fn place(&self) -> String {
        self.lease.link.place()
    }

    /// Some frames from `position` on, and the position after them. None at the end of the log.
    pub async fn read(&self, position: u64) -> Result<(Vec<Vec<u8>>, u64), StoreError> {
        self.read_frames(File::Log, self.head.log, position).await
    }

    pub async fn checkpoint(&self) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.read_frames(File::Checkpoint, self.head.checkpoint, 0).await?.0.pop())
    }

    pub async fn append(&mut self, entry: Vec<u8>) -> Result<(), StoreError> {
        let mut head = self.head;
        let frame = self.unblock(move || frame::pack(Codec::Deflate, &entry)).await?;
        let last = self.stage(File::Log, &mut head.log, &frame).await?;
        self.commit(head, vec![last]).await
    }

    pub async fn save_checkpoint(&mut self, checkpoint: Vec<u8>) -> Result<(), StoreError> {
        self.replace(File::Checkpoint, std::iter::once(checkpoint)).await
    }

    pub async fn compact(
        &mut self,
        entries: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Result<(), StoreError> {
        self.replace(File::Log, entries).await
    }

    async fn replace(
        &mut self,
        file: File,
        mut contents: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Result<(), StoreError> {
        let mut head = self.head;
        let old = *head.extent(file);
        *head.extent(file) = Extent { generation: old.generation + 1, parts: 0 };
        loop {
            let next = move || {
                contents.next().map(|content| (frame::pack(Codec::Deflate, &content), contents))
            };
            let Some((frame, rest)) = self.unblock(next).await? else { break };
            let last = self.stage(file, head.extent(file), &frame).await?;
            self.commit(self.head, vec![last]).await?;
            contents = rest;
        }
        self.commit(head, Vec::new()).await?;
        self.history += old.parts * PART_BYTES as u64;
        self.sweep(file).await;
        Ok(())
    }

    /// Writes a frame after the end of `extent`, but for the last part, which it returns.
    async fn stage(
        &mut self,
        file: File,
        extent: &mut Extent,
        mut frame: &[u8],
    ) -> Result<TxnOp, StoreError> {
        loop {
            let (part, rest) = frame.split_at(frame.len().min(PART_BYTES));
            let mark = if rest.is_empty() { LAST_PART } else { 0 };
            let key = self.part_key(file, extent.generation, extent.parts);
            let put = TxnOp::put(key, [&[mark], part].concat(), None);
            extent.parts += 1;
            self.history += part.len() as u64;
            if rest.is_empty() {
                return Ok(put);
            }
            self.commit(self.head, vec![put]).await?;
            frame = rest;
        }
    }

    /// Deletes the parts that the head doesn't count. Any that stay go with the next sweep.
    async fn sweep(&mut self, file: File) {
        let Extent { generation, parts } = *self.head.extent(file);
        let delete = |from, to| TxnOp::delete(from, Some(DeleteOptions::new().with_range(to)));
        let deletions = vec![
            delete(file.folder(&self.lease.link), self.part_key(file, generation, 0)),
            delete(self.part_key(file, generation, parts), self.part_key(file, u64::MAX, 0)),
        ];
        if let Err(error) = self.commit(self.head, deletions).await {
            tracing::warn!("cannot delete old parts: {error}");
        }
    }

    /// Writes `head` and takes `steps`, all at once and only as the leader.
    async fn commit(&mut self, head: Head, mut steps: Vec<TxnOp>) -> Result<(), StoreError> {
        let head = Head { history: self.history, ..head };
        let text = serde_json::to_vec(&head).map_err(|error| self.unavailable(error))?;
        steps.push(TxnOp::put(self.lease.link.key("head"), text, None));
        let outcome = persist(&self.lease, |mut etcd| {
            let (conditions, count) = self.lease.fence();
            let write = Txn::new().when(conditions).and_then([&[count], &steps[..]].concat());
            async move { etcd.txn(write).await }
        });
        let outcome = outcome.await?;
        if !outcome.succeeded() {
            self.lease.tenure().end();
            return Err(StoreError::Deposed);
        }
        self.head = head;
        self.history += HISTORY_PER_WRITE;
        if let Some(header) = outcome.header().filter(|_| self.history >= HISTORY_BYTES) {
            self.compact_history(header.revision()).await;
            if self.refusal.is_none() {
                self.history = 0;
            }
        } else if self.refusal.is_some() {
            self.compact_history(NO_REVISION).await;
        }
        Ok(())
    }

    async fn compact_history(&mut self, revision: i64) {
        let link = &self.lease.link;
        if !link.options.compact_history {
            return;
        }
        // A refusal is an answer, and no reason to leave the member.
        let compact = |mut etcd: Client| async move {
            match etcd.compact(revision, None).await {
                Err(Error::GRpcStatus(status)) if status.code() == Code::OutOfRange => Ok(None),
                Err(Error::GRpcStatus(status)) if status.code() == Code::PermissionDenied => {
                    Ok(Some(status.message().to_owned()))
                }
                outcome => outcome.map(|_| None),
            }
        };
        match link.call(PATIENCE, compact).await {
            Ok(refusal) => {
                if std::mem::replace(&mut self.refusal, refusal).is_none() {
                    self.warning().inspect(|warning| tracing::warn!("{warning}"));
                }
            }
            Err(error) => tracing::warn!("cannot compact etcd's history: {error}"),
        }
    }

    async fn read_frames(
        &self,
        file: File,
        extent: Extent,
        position: u64,
    ) -> Result<(Vec<Vec<u8>>, u64), StoreError> {
        file.read(&self.lease.link, extent, position, |key, options| self.get(key, options)).await
    }

    async fn get(&self, key: String, options: GetOptions) -> Result<Vec<KeyValue>, StoreError> {
        let found = persist(&self.lease, |etcd| link::get(&etcd, key.clone(), options.clone()));
        let found = found.await?.take_kvs();
        // The next leader may have swept what the head that we know counts.
        if self.lease.tenure().holds() { Ok(found) } else { Err(StoreError::Deposed) }
    }

    fn part_key(&self, file: File, generation: u64, part: u64) -> String {
        file.part_key(&self.lease.link, generation, part)
    }

    async fn unblock<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        task::spawn_blocking(job).await.map_err(|error| self.unavailable(error))
    }

    fn unavailable(&self, cause: impl ToString) -> StoreError {
        StoreError::Unavailable { place: self.place(), detail: cause.to_string() }
    }
}

/// Repeats a request through the loss of a member, while the lease lasts.
async fn persist<T, F: Future<Output = Result<T, Error>>>(
    lease: &Lease,
    mut request: impl FnMut(Client) -> F,
) -> Result<T, StoreError> {
    let started = Instant::now();
    while lease.tenure().holds() {
        match lease.link.call(PATIENCE, &mut request).await {
            Err(StoreError::Unavailable { .. }) if started.elapsed() < RETRY_TIME => {}
            outcome => return outcome,
        }
        sleep(RETRY_PAUSE).await;
    }
    Err(StoreError::Deposed)
}
