//! One stretch of an object's bytes, from one place.

use std::{io, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, TryStreamExt, stream::BoxStream};
use tokio::{sync::watch, time::timeout};

use super::table::{Progress, Target};
use crate::{
    data::worker::{
        disk::{BlockFile, Copy, Extent, OpenFiles},
        eviction::FETCH_UNIT,
    },
    source::Error,
};

/// How long a reader waits for a fill to get through the bytes before its own.
const LONGEST_QUEUE: Duration = Duration::from_secs(5);

/// It keeps the copy that it reads from being evicted.
pub struct Feed {
    part: Range<u64>,
    origin: Origin,
}

enum Origin {
    Held {
        copy: Arc<Copy>,
        position: usize,
        file: Option<Arc<BlockFile>>,
    },
    Filling {
        target: Target,
        progress: watch::Receiver<Progress>,
    },
    /// A download that isn't kept. What it has yet to yield starts with the part.
    Passing(BoxStream<'static, Result<Bytes, Error>>),
}

pub(super) enum Failure {
    Source(Error),
    Disk(io::Error),
    /// The fill has been given up, could not be written, or is too slow.
    Abandoned,
}

impl Feed {
    pub fn held(start: u64, Extent { copy, position, end }: Extent) -> Self {
        Self { part: start..end, origin: Origin::Held { copy, position, file: None } }
    }

    pub(super) fn filling(target: Target, progress: watch::Receiver<Progress>) -> Self {
        Self { part: target.part.clone(), origin: Origin::Filling { target, progress } }
    }

    pub(super) fn passing(
        part: Range<u64>,
        body: BoxStream<'static, Result<Bytes, Error>>,
    ) -> Self {
        Self { part, origin: Origin::Passing(body) }
    }

    pub fn covers(&self, position: u64) -> bool {
        self.part.contains(&position)
    }

    pub fn end(&self) -> u64 {
        self.part.end
    }

    pub fn is_held(&self) -> bool {
        matches!(self.origin, Origin::Held { .. })
    }

    pub(super) fn copy(&self) -> Option<&Arc<Copy>> {
        match &self.origin {
            Origin::Held { copy, .. } => Some(copy),
            Origin::Filling { target, .. } => target.stripe.as_ref(),
            Origin::Passing(_) => None,
        }
    }

    pub(super) fn lease(&self) {
        self.copy().inspect(|copy| copy.lease());
    }

    /// The first bytes of `wanted`, whose start it covers. There may be none yet.
    pub(super) async fn read(
        &mut self,
        files: &OpenFiles,
        wanted: Range<u64>,
    ) -> Result<Bytes, Failure> {
        let wanted = wanted.start..wanted.end.min(self.part.end);
        match &mut self.origin {
            Origin::Held { copy, position, file } => {
                let file = match file {
                    Some(file) => file,
                    None => file.insert(files.open(copy, *position).await.map_err(Failure::Disk)?),
                };
                file.read(wanted).await.map_err(Failure::Disk)
            }
            Origin::Filling { target, progress } => {
                let has_news =
                    |it: &Progress| it.written_until > wanted.start || it.failure.is_some();
                let is_near = |it: &Progress| {
                    it.written_until + FETCH_UNIT > wanted.start || it.failure.is_some()
                };
                if timeout(LONGEST_QUEUE, progress.wait_for(is_near)).await.is_err() {
                    return Err(Failure::Abandoned);
                }
                let end = match progress.wait_for(has_news).await.as_deref() {
                    Ok(it) if it.written_until > wanted.start => it.written_until.min(wanted.end),
                    Ok(Progress { failure: Some(error), .. }) => {
                        return Err(Failure::Source(error.clone()));
                    }
                    _ => return Err(Failure::Abandoned),
                };
                target.file.read(wanted.start..end).await.map_err(Failure::Disk)
            }
            Origin::Passing(body) => {
                let piece =
                    body.try_next().await.map_err(Failure::Source)?.ok_or(Failure::Abandoned)?;
                let offset = |at: u64| (at - self.part.start).min(piece.len() as u64) as usize;
                let wanted = piece.slice(offset(wanted.start)..offset(wanted.end));
                self.part.start += piece.len() as u64;
                if self.part.is_empty() {
                    // A response that is read to its end leaves its connection for the next.
                    drop(body.try_next().now_or_never());
                }
                Ok(wanted)
            }
        }
    }
}
