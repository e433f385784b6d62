//! Gives planned copies to [peers](super::peer). Readers come first.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::{Query, State},
    response::{IntoResponse, Response},
    routing::get,
};
use futures::StreamExt;
use http::StatusCode;
use tokio::time::sleep;

use super::{
    disk::Copy,
    peer::{DescribedFile, Description, Wanted},
    pieces::checked_pieces,
    store::Store,
};
use crate::{net::auth::PEER_ROUTE, source::Meta};

/// Before each piece, while readers saturate the worker. A transfer then gets 5 MiB a second.
const PAUSE: Duration = Duration::from_millis(50);

pub fn routes(store: Arc<Store>) -> Router {
    Router::new().route(PEER_ROUTE, get(give)).with_state(store)
}

async fn give(State(store): State<Arc<Store>>, Query(wanted): Query<Wanted>) -> Response {
    let Some(copy) = store.disk.planned(&wanted.id) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let Some(position) = wanted.file else { return Json(describe(&copy)).into_response() };
    let Some((_, size_bytes)) = copy.files().nth(position) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let pieces = checked_pieces(Arc::clone(&store.disk), copy, position, 0..size_bytes);
    let pieces = pieces.then(move |piece| {
        let is_busy = store.load.is_saturated();
        async move {
            if is_busy {
                sleep(PAUSE).await;
            }
            piece
        }
    });
    Body::from_stream(pieces).into_response()
}

fn describe(copy: &Copy) -> Description {
    let files = copy.files().enumerate().map(|(position, (name, _))| {
        let Meta { size_bytes, version, modified } = copy.meta(position);
        DescribedFile {
            name: name.to_owned(),
            size_bytes,
            version,
            modified_ns: modified.and_then(super::disk::to_nanos),
        }
    });
    let chunk = copy.to_chunk();
    Description { sha256: chunk.sha256, version: chunk.version, files: files.collect() }
}
