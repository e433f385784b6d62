//! One download from a bucket, over as many connections as it takes.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    Download, Error, Key,
    bucket::Bucket,
    retry::{Failures, Retry},
};

pub(super) struct Transfer {
    bucket: Bucket,
    retry: Retry,
    key: Key,
    left: Range<u64>,
    /// The latest response. Each has the first one's size and version.
    response: Download,
    /// Whether that response has brought a byte.
    has_advanced: bool,
    failures: Failures,
}

impl Transfer {
    pub async fn start(
        bucket: Bucket,
        retry: Retry,
        key: Key,
        part: Option<Range<u64>>,
        version: &str,
    ) -> Result<Download, Error> {
        let mut failures = Failures::default();
        let request = || bucket.get(&key, part.clone(), version);
        let response = retry.run_after(&mut failures, request).await?;
        let meta = response.meta.clone();
        let left =
            part.map_or(0..meta.size_bytes, |part| part.start..part.end.min(meta.size_bytes));
        let transfer = Self { bucket, retry, key, left, response, has_advanced: false, failures };
        let body = stream::try_unfold(transfer, |mut transfer| async {
            Ok(transfer.next_piece().await?.map(|piece| (piece, transfer)))
        });
        Ok(Download { meta, body: body.boxed() })
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        loop {
            let error = match self.retry.unless_stalled(self.response.body.try_next()).await {
                Ok(Some(piece)) if piece.is_empty() => continue,
                Ok(Some(piece)) => {
                    self.left.start = self.left.start.saturating_add(piece.len() as u64);
                    (self.has_advanced, self.failures) = (true, Failures::default());
                    return Ok(Some(piece));
                }
                _ if self.left.is_empty() => return Ok(None),
                Ok(None) => Error::Unreachable("the response ended early".into()),
                Err(error) => error,
            };
            self.resume(error).await?;
        }
    }

    async fn resume(&mut self, error: Error) -> Result<(), Error> {
        // This closes the connection.
        self.response.body = stream::empty().boxed();
        let first = &self.response.meta;
        // Only a version proves that the rest belongs to the same content.
        if first.version.is_empty() {
            return Err(error);
        }
        if !std::mem::take(&mut self.has_advanced) {
            self.retry.back_off(&mut self.failures, error).await?;
        }
        let request = || self.bucket.get(&self.key, Some(self.left.clone()), &first.version);
        let rest = match self.retry.run_after(&mut self.failures, request).await {
            Err(Error::NotFound(key)) => return Err(Error::Changed(key)),
            rest => rest?,
        };
        if (rest.meta.size_bytes, &rest.meta.version) != (first.size_bytes, &first.version) {
            return Err(Error::Changed(self.key.clone().into()));
        }
        self.response = rest;
        Ok(())
    }
}
