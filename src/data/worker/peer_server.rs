//! Gives copies to [peers](super::peer). Readers come first.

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
    disk::{Extent, Kind, Name, NamedObject, Record, StoredRecord},
    fill::{Feed, Mode, Reader},
    peer::{Description, Wanted},
    serve::Server,
};
use crate::{
    api::{content::Version, stripe::STRIPE_BYTES},
    net::auth::PEER_ROUTE,
    source::Key,
};

/// Before each piece, while readers saturate the worker. A transfer then gets 5 MiB a second.
const PAUSE: Duration = Duration::from_millis(50);

pub fn routes(server: Arc<Server>) -> Router {
    Router::new().route(PEER_ROUTE, get(give)).with_state(server)
}

async fn give(State(server): State<Arc<Server>>, Query(wanted): Query<Wanted>) -> Response {
    let found = from_planned(&server, &wanted).or_else(|| from_spares(&server, &wanted));
    let Some((record, reader)) = found else { return StatusCode::NOT_FOUND.into_response() };
    if wanted.file.is_none() {
        let StoredRecord { sha256, version, files, stripe, .. } = (&*record).into();
        return Json(Description { sha256, version, files, stripe }).into_response();
    }
    let pieces = reader.into_stream().then(move |piece| {
        let is_busy = server.load.is_saturated();
        async move {
            if is_busy {
                sleep(PAUSE).await;
            }
            piece
        }
    });
    Body::from_stream(pieces).into_response()
}

fn from_planned(server: &Server, wanted: &Wanted) -> Option<(Arc<Record>, Reader)> {
    let copy = server.fills.disk.get(&Name::parse(&wanted.id))?;
    let record = Some(Arc::clone(&copy.record())).filter(|record| record.kind == Kind::Planned)?;
    let position = wanted.file.unwrap_or(0);
    let NamedObject { name, object } = record.files.get(position)?;
    let (key, span) =
        (Key::parse(&format!("{}{name}", record.name.id)).ok()?, record.span(position));
    let feed = Feed::held(span.start, Extent { copy, position, end: span.end });
    let reader = Reader::new(&server.fills, key, Arc::clone(object), span, Mode::HeldOnly);
    Some((Arc::clone(&record), reader.with_feeds(vec![feed])))
}

/// The worker that has read an object through gives it its first planned copies. It completes one
/// stripe for that, and so downloads it once for them all.
fn from_spares(server: &Server, wanted: &Wanted) -> Option<(Arc<Record>, Reader)> {
    let (name, version) = (Name::parse(&wanted.id), Version::new(&wanted.version)?);
    let key = Key::parse(&name.id).ok().filter(|key| server.datasets.is_on_demand(key.as_str()))?;
    let object = server.fills.disk.object(key.as_str(), Some(&version))?;
    let span = name.span(object.size_bytes);
    let reader =
        |mode| Reader::new(&server.fills, key.clone(), Arc::clone(&object), span.clone(), mode);
    if span.end - span.start > STRIPE_BYTES && reader(Mode::HeldOnly).first_gap().is_some() {
        return None;
    }
    let files = vec![NamedObject { name: String::new(), object: Arc::clone(&object) }];
    let record = Record { version: Some(version), files, ..Record::new(name, Kind::Spare) };
    Some((Arc::new(record), reader(Mode::Caching)))
}
