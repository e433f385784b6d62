//! Reads the log while another scheduler writes it.
//!
//! What has been read may cease to be the log: a compaction replaces all of it, and the writer
//! undoes an entry that it took for failed. Either way the last part that was read goes too, since
//! parts are only ever written in order. So each step first checks that one.

use std::{sync::Arc, time::Duration};

use etcd_client::{GetOptions, GetResponse};
use futures::{Stream, StreamExt, stream};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Link,
    layout::{Extent, File, Head},
};
use crate::scheduler::store::{StoreError, unpacking::unpack_all};

const PATIENCE: Duration = Duration::from_secs(3);

pub enum Step<S> {
    /// The next few entries.
    Entries(S),
    /// All has been read that was written before this step.
    End,
    /// What has been read is void, and the next step starts from the beginning.
    Rewritten,
}

/// One write of a part. The hash is for an etcd that was restored, and gives revisions out again.
#[derive(PartialEq)]
struct Stamp {
    revision: i64,
    hash: u64,
}

pub struct Tail {
    link: Arc<Link>,
    position: u64,
    last_part: Option<Stamp>,
}

impl Tail {
    pub(super) fn new(link: Arc<Link>) -> Self {
        Self { link, position: 0, last_part: None }
    }

    /// It sees etcd as of one revision. After an error it can be tried again.
    pub async fn step(
        &mut self,
    ) -> Result<Step<impl Stream<Item = Result<Vec<u8>, StoreError>> + use<>>, StoreError> {
        let found = self.get(self.link.key("head"), GetOptions::new()).await?;
        let revision = found.header().map_or(0, |header| header.revision());
        let head = found.kvs().first().map(|head| Head::parse(&self.link, head.value()));
        let log = head.transpose()?.unwrap_or_default().log;
        if self.part_before(self.position, log, revision).await? != self.last_part {
            (self.position, self.last_part) = (0, None);
            return Ok(Step::Rewritten);
        }

        let this = &*self;
        let get = move |key, options: GetOptions| async move {
            Ok(this.get(key, options.with_revision(revision)).await?.take_kvs())
        };
        let (frames, next) = File::Log.read(&self.link, log, self.position, get).await?;
        if frames.is_empty() {
            return Ok(Step::End);
        }
        let last_part = self.part_before(next, log, revision).await?;
        (self.position, self.last_part) = (next, last_part);
        Ok(Step::Entries(unpack_all(stream::iter(frames).map(Ok), self.link.place())))
    }

    /// The error for contents that make no sense.
    pub fn corrupt(&self, detail: impl ToString) -> StoreError {
        self.link.corrupt(detail)
    }

    async fn part_before(
        &self,
        position: u64,
        log: Extent,
        revision: i64,
    ) -> Result<Option<Stamp>, StoreError> {
        if !(1..=log.parts).contains(&position) {
            return Ok(None);
        }
        let key = File::Log.part_key(&self.link, log.generation, position - 1);
        let found = self.get(key, GetOptions::new().with_revision(revision)).await?;
        let part = found.kvs().first().ok_or_else(|| self.corrupt("a part is missing"))?;
        Ok(Some(Stamp { revision: part.mod_revision(), hash: xxh3_64(part.value()) }))
    }

    async fn get(&self, key: String, options: GetOptions) -> Result<GetResponse, StoreError> {
        self.link.call(PATIENCE, |etcd| super::link::get(&etcd, key, options)).await
    }
}
