//! One download from a bucket, over as many connections as it takes.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    Download, Error, Get, Key,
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
        get: &Get,
    ) -> Result<Download, Error> {
        let mut failures = Failures::default();
        let response = retry.run_after(&mut failures, || bucket.get(&key, get)).await?;
        let (object, part) = (response.object.clone(), response.part.clone());
        let left = part.clone();
        let transfer = Self { bucket, retry, key, left, response, has_advanced: false, failures };
        let body = stream::try_unfold(transfer, |mut transfer| async {
            Ok(transfer.next_piece().await?.map(|piece| (piece, transfer)))
        });
        Ok(Download { object, part, body: body.boxed() })
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        loop {
            let error = match self.retry.unless_stalled(self.response.body.try_next()).await {
                _ if self.left.is_empty() => return Ok(None),
                Ok(Some(piece)) if piece.is_empty() => continue,
                Ok(Some(mut piece)) => {
                    piece.truncate(
                        (self.left.end - self.left.start).try_into().unwrap_or(usize::MAX),
                    );
                    self.left.start += piece.len() as u64;
                    (self.has_advanced, self.failures) = (true, Failures::default());
                    return Ok(Some(piece));
                }
                Ok(None) => Error::Unreachable("the response ended early".into()),
                Err(error) => error,
            };
            self.resume(error).await?;
        }
    }

    async fn resume(&mut self, error: Error) -> Result<(), Error> {
        // This closes the connection.
        self.response.body = stream::empty().boxed();
        let first = &self.response.object;
        // Only a version proves that the rest belongs to the same content.
        if first.version.is_none() {
            return Err(error);
        }
        if !std::mem::take(&mut self.has_advanced) {
            self.retry.back_off(&mut self.failures, error).await?;
        }
        let (range, version) = (Some(self.left.clone().into()), first.version.clone());
        let get = Get { range, version, ..Get::default() };
        let request = || self.bucket.get(&self.key, &get);
        self.response = match self.retry.run_after(&mut self.failures, request).await {
            Ok(rest) if rest.object.is(first) => rest,
            Ok(_) | Err(Error::NotFound(_) | Error::NoBytes(_)) => {
                return Err(Error::Changed(self.key.clone().into()));
            }
            Err(error) => return Err(error),
        };
        Ok(())
    }
}
