//! Reads from workers.

use std::sync::Arc;

use http::{HeaderMap, Method};

use super::upstream::Miss;
use crate::{
    api::Endpoint,
    data::reads::{self, Answer, By, Caller, LocalWorker, Read},
};

#[derive(Clone)]
pub struct Workers {
    pub caller: Caller,
    pub local: Option<Arc<dyn LocalWorker>>,
}

impl Workers {
    pub fn remote(caller: Caller) -> Self {
        Self { caller, local: None }
    }

    /// Reads a path of `chunk`.
    pub async fn open(&self, worker: &Endpoint, chunk: &str, read: &Read) -> Result<Answer, Miss> {
        let is_by_chunk = matches!(read.by, None | Some(By::Chunk));
        match self.open_path(worker, read).await {
            Err(miss) if miss.is_not_held() && read.path != chunk && is_by_chunk => {}
            outcome => return outcome,
        }
        Box::pin(self.open_in_folder(worker, chunk, read)).await
    }

    /// Has the worker cache what `read` names. Nothing depends on that.
    pub async fn prefetch(&self, worker: &Endpoint, read: &Read) {
        drop(
            self.caller.send(worker, Method::GET, &reads::target(&read.path), read.headers()).await,
        );
    }

    /// Whether the worker's process answers. One without this route says so with its 404.
    pub async fn is_alive(&self, worker: &Endpoint) -> bool {
        let request = self.caller.send(worker, Method::HEAD, "/healthz", HeaderMap::new());
        Box::pin(request).await.is_ok_and(|response| !response.status().is_server_error())
    }

    /// Tells a file that a folder lacks from a folder that the worker lacks.
    async fn open_in_folder(
        &self,
        worker: &Endpoint,
        chunk: &str,
        read: &Read,
    ) -> Result<Answer, Miss> {
        let folder = Read {
            path: chunk.to_owned(),
            head: true,
            only_if_cached: true,
            by: read.by,
            ..Read::default()
        };
        let folder = self.open_path(worker, &folder).await?;
        // The folder may have arrived since the file was asked for.
        match self.open_path(worker, read).await {
            Err(miss) if miss.is_not_held() => Err(Miss::NoSuchFile(folder.about)),
            outcome => outcome,
        }
    }

    async fn open_path(&self, worker: &Endpoint, read: &Read) -> Result<Answer, Miss> {
        if let Some(local) = self.local.as_ref().filter(|it| it.identity() == worker.identity) {
            return Ok(local.answer(read).await?);
        }
        let method = if read.head { Method::HEAD } else { Method::GET };
        let response =
            self.caller.send(worker, method, &reads::target(&read.path), read.headers()).await?;
        Ok(Answer::from_response(response, read.head).await?)
    }
}
