//! A bucket in memory that counts its requests, and can be slow, throttling or silent.

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream, stream::BoxStream};
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, Result, memory::InMemory, path::Path,
};
use tokio::time::sleep;

use crate::source::{Source, testing};

#[derive(Debug, Default)]
pub struct Bucket {
    objects: InMemory,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
pub struct State {
    /// The `If-Match` of each `GET` and `HEAD` so far.
    pub requests: Vec<Option<String>>,
    pub throttles: bool,
    /// The silence before each response.
    pub delay: Duration,
    /// The silence before each byte of a response.
    pub byte_gap: Option<Duration>,
}

impl Bucket {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub fn source(self: &Arc<Self>) -> Source {
        testing::bucket(Arc::clone(self) as _, "")
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Returns the new version.
    pub async fn write(&self, key: &str, content: impl AsRef<[u8]>) -> String {
        let content = content.as_ref().to_vec();
        let written = self.objects.put(&key.into(), content.into()).await.unwrap();
        written.e_tag.unwrap().trim_matches('"').to_owned()
    }

    /// How many requests have come since the previous call.
    pub fn take_requests(&self) -> usize {
        std::mem::take(&mut self.state().requests).len()
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the bucket")
    }
}

#[tonic::async_trait]
impl ObjectStore for Bucket {
    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        self.state().requests.push(options.if_match.clone());
        let (throttles, delay, byte_gap) = {
            let state = self.state();
            (state.throttles, state.delay, state.byte_gap)
        };
        sleep(delay).await;
        if throttles {
            let said = "Server returned non-2xx status code: 503 Service Unavailable: SlowDown";
            return Err(Error::Generic { store: "S3", source: said.into() });
        }
        let mut got = self.objects.get_opts(key, options.clone()).await?;
        if let Some(gap) = byte_gap {
            let content = self.objects.get_opts(key, options).await?.bytes().await?;
            let bytes = stream::iter(content).then(move |byte| async move {
                sleep(gap).await;
                Ok(Bytes::from(vec![byte]))
            });
            got.payload = GetResultPayload::Stream(bytes.boxed());
        }
        Ok(got)
    }

    async fn put_opts(&self, key: &Path, body: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.objects.put_opts(key, body, how).await
    }

    async fn put_multipart_opts(
        &self,
        key: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart_opts(key, how).await
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.objects.delete_stream(keys)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.objects.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.objects.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        self.objects.copy_opts(from, to, how).await
    }
}
