//! How one bundled worker asks another for a chunk.
//!
//! `GET /peer?id=ID&version=VERSION` gives a copy's [`Description`], and `&file=N` one of its files.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use http::{HeaderMap, Method};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use url::form_urlencoded;

use super::disk::{Name, StoredFile, StoredStripe};
use crate::{
    api::{Chunk, Endpoint, content::Content},
    data::reads::Caller,
    net::{auth::PEER_ROUTE, root_cause},
    source::{Error, is_folder},
};

/// There are other places to ask, so a silent peer isn't waited for as long as a source is.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_DESCRIPTION_BYTES: usize = 16 << 20;

#[derive(Deserialize)]
pub struct Wanted {
    pub id: String,
    /// By this, spares of an on-demand object can stand in for a planned copy.
    #[serde(default)]
    pub version: String,
    /// Its position in the description.
    pub file: Option<usize>,
}

/// Empty text stands for what isn't known.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub sha256: String,
    pub version: String,
    pub files: Vec<StoredFile>,
    pub stripe: Option<StoredStripe>,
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
        let (mut body, mut json) = (self.get(peer, chunk, None).await?, Vec::new());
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

    /// The file at `position` of its description.
    pub async fn read(
        &self,
        peer: &Endpoint,
        chunk: &Chunk,
        position: usize,
    ) -> Result<Pieces, Error> {
        self.get(peer, chunk, Some(position)).await
    }

    async fn get(
        &self,
        peer: &Endpoint,
        chunk: &Chunk,
        file: Option<usize>,
    ) -> Result<Pieces, Error> {
        let target = {
            let mut query = form_urlencoded::Serializer::new(String::new());
            query.extend_pairs([("id", &chunk.id), ("version", &chunk.version)]);
            query.extend_pairs(file.map(|position| ("file", position.to_string())));
            format!("{PEER_ROUTE}?{}", query.finish())
        };
        let request = self.caller.send(peer, Method::GET, &target, HeaderMap::new());
        let response = timeout(PATIENCE, request).await.map_err(failed)?.map_err(failed)?;
        if !response.status().is_success() {
            return Err(Error::Peer(format!("it answered {}", response.status())));
        }
        let pieces = tokio_stream::StreamExt::timeout(response.into_body(), PATIENCE);
        Ok(pieces.map(|piece| piece.map_err(failed)?.map_err(failed)).boxed())
    }
}

type Pieces = BoxStream<'static, Result<Bytes, Error>>;

impl Description {
    fn is_of(&self, chunk: &Chunk) -> bool {
        let name = Name::parse(&chunk.id);
        let has_its_shape = match (&self.files[..], self.stripe) {
            ([only], Some(StoredStripe { number, object_bytes })) => {
                let span = name.span(object_bytes);
                only.name.is_empty()
                    && name.stripe == Some(number)
                    && span.end - span.start == only.size_bytes
            }
            ([only], None) if !is_folder(&chunk.id) => {
                only.name.is_empty() && name.stripe.is_none()
            }
            (files @ [_, ..], None) => {
                is_folder(&chunk.id) && files.is_sorted_by(|a, b| a.name < b.name)
            }
            _ => false,
        };
        let size_bytes = self.files.iter().map(|file| file.size_bytes).fold(0, u64::saturating_add);
        let (sha256, version) = (self.sha256.clone(), self.version.clone());
        let theirs = Chunk { id: chunk.id.clone(), size_bytes: Some(size_bytes), sha256, version };
        let contents = Content::of(chunk).ok().zip(Content::of(&theirs).ok());
        has_its_shape && contents.is_some_and(|(wanted, theirs)| wanted.is_met_by(&theirs))
    }
}

fn failed(error: impl std::error::Error + 'static) -> Error {
    Error::Peer(root_cause(&error).to_string())
}
