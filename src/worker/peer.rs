//! How one bundled worker asks another for a chunk.
//!
//! `GET /peer?id=ID` gives a planned copy's [`Description`], and `&file=N` one of its files.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, Method};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::disk::{from_nanos, is_wanted};
use crate::{
    api::{Chunk, Endpoint},
    net::{auth::PEER_ROUTE, root_cause},
    reads::Caller,
    source::{Download, Error, Meta, is_folder},
};

/// There are other places to ask, so a silent peer isn't waited for as long as a source is.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_DESCRIPTION_BYTES: usize = 16 << 20;

#[derive(Deserialize)]
pub struct Wanted {
    pub id: String,
    /// Its position in the description.
    pub file: Option<usize>,
}

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub sha256: String,
    pub version: String,
    pub files: Vec<DescribedFile>,
}

#[derive(Serialize, Deserialize)]
pub struct DescribedFile {
    pub name: String,
    pub size_bytes: u64,
    /// These two are the source's. The time is in nanoseconds since 1970.
    pub version: String,
    pub modified_ns: Option<u64>,
}

#[derive(Clone)]
pub struct Peers {
    pub caller: Caller,
    /// Peers outside this zone are asked only if the source fails. `None` treats all alike.
    pub zone: Option<String>,
}

impl Peers {
    pub fn is_near(&self, peer: &Endpoint) -> bool {
        self.zone.as_ref().is_none_or(|zone| *zone == peer.zone)
    }

    /// Fails unless the peer says that its copy is `chunk`.
    pub async fn describe(&self, peer: &Endpoint, chunk: &Chunk) -> Result<Description, Error> {
        let (mut body, mut json) =
            (self.get(peer, &chunk.id, None, Meta::default()).await?.body, Vec::new());
        while json.len() <= MAX_DESCRIPTION_BYTES
            && let Some(piece) = body.try_next().await?
        {
            json.extend(piece);
        }
        let description: Description = serde_json::from_slice(&json).map_err(failed)?;
        description
            .is_of(chunk)
            .then_some(description)
            .ok_or_else(|| Error::Changed(chunk.id.clone()))
    }

    pub async fn read(
        &self,
        peer: &Endpoint,
        id: &str,
        (position, file): (usize, &DescribedFile),
    ) -> Result<Download, Error> {
        let DescribedFile { size_bytes, ref version, modified_ns, .. } = *file;
        let modified = modified_ns.map(from_nanos);
        self.get(peer, id, Some(position), Meta { size_bytes, version: version.clone(), modified })
            .await
    }

    async fn get(
        &self,
        peer: &Endpoint,
        id: &str,
        file: Option<usize>,
        meta: Meta,
    ) -> Result<Download, Error> {
        let id: String = url::form_urlencoded::byte_serialize(id.as_bytes()).collect();
        let file = file.map(|position| format!("&file={position}")).unwrap_or_default();
        let target = format!("{PEER_ROUTE}?id={id}{file}");
        let request = self.caller.send(&peer.address, Method::GET, &target, HeaderMap::new());
        let response = timeout(PATIENCE, request).await.map_err(failed)?.map_err(failed)?;
        if !response.status().is_success() {
            return Err(Error::Peer(format!("it answered {}", response.status())));
        }
        let pieces = tokio_stream::StreamExt::timeout(response.into_body(), PATIENCE);
        Ok(Download {
            meta,
            body: pieces.map(|piece| piece.map_err(failed)?.map_err(failed)).boxed(),
        })
    }
}

impl Description {
    fn is_of(&self, chunk: &Chunk) -> bool {
        let size_bytes = self.files.iter().map(|file| file.size_bytes).fold(0, u64::saturating_add);
        let is_same = is_wanted(chunk, &self.sha256, |version| version == self.version);
        let has_its_shape = match &self.files[..] {
            [only] if !is_folder(&chunk.id) => only.name.is_empty(),
            files => is_folder(&chunk.id) && files.is_sorted_by(|a, b| a.name < b.name),
        };
        is_same && has_its_shape && size_bytes == chunk.size_bytes()
    }
}

fn failed(error: impl std::error::Error + 'static) -> Error {
    Error::Peer(root_cause(&error).to_string())
}
