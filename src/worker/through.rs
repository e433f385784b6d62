//! Answers the read of an on-demand object that isn't on the disk.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{TryStream, TryStreamExt};
use http::StatusCode;
use tokio::{sync::watch, time::timeout};
use tracing::warn;

use super::{
    disk::Kind,
    fetch_error::FetchError,
    flights::{self, Flight, Progress},
    store::Store,
};
use crate::{
    reads::{self, ABSENT_FROM_SOURCE, About, Read},
    source::{self, Key, Meta, versions_differ},
};

/// How long a range waits for the download to reach it, before it is asked of the source by itself.
/// Its reader hears nothing meanwhile, and would take a long wait for a hang.
const LONGEST_WAIT_FOR_RANGE: Duration = Duration::from_secs(1);

/// Serves the object while it is being downloaded. `None` if a download has ended without anything
/// to follow: the copy is on the disk by now, or the read should start over.
pub async fn read_through(store: &Arc<Store>, read: &Read) -> Option<Response> {
    if read.head || store.disk.is_planned(&read.path) {
        return Some(pass_through(store, read).await);
    }
    let mut progress = join_download(store, read).await?;
    let begun = progress.wait_for(|progress| !matches!(progress, Progress::Starting)).await;
    let followed = match begun.map(|begun| begun.clone()).ok()? {
        Progress::Starting => return None,
        Progress::Unwanted(meta) => {
            return wants_no_bytes(read, &meta).then(|| read.respond(meta.into(), Body::empty()));
        }
        Progress::Writing(partial) => follow(store, read, partial.meta, progress).await,
        Progress::Failed(error) => match &*error {
            // The version that it was pinned to may have been another reader's.
            FetchError::Source(source::Error::Changed(_)) => None,
            FetchError::Source(error) => Some(failure(read, error)),
            _ => None,
        },
        Progress::Hidden => None,
    };
    match followed {
        Some(response) => Some(response),
        None => Some(pass_through(store, read).await),
    }
}

/// Joins the object's download, or starts it. It goes on when its readers have left.
async fn join_download(store: &Arc<Store>, read: &Read) -> Option<watch::Receiver<Progress>> {
    let flights = &store.fetcher.flights;
    if let Some(progress) = flights.watch(&read.path) {
        return Some(progress);
    }
    let permit = Arc::clone(&store.read_throughs).acquire_owned().await.ok()?;
    let flight = match flights.begin(&read.path, Kind::Spare) {
        Ok(flight) => flight,
        Err(progress) => return Some(progress),
    };
    let arrived = store.disk.get(&read.path);
    if arrived.is_some_and(|copy| store.disk.can_answer(&copy, &read.path, &read.version)) {
        return None;
    }
    let (store, read, progress) = (Arc::clone(store), read.clone(), flight.watch());
    tokio::spawn(async move {
        let _permit = permit;
        tokio::select! {
            downloaded = download(&store, &read, &flight) => {
                if let Err(error) = downloaded {
                    flight.fail(error);
                }
            }
            () = flight.abandoned() => {}
        }
    });
    Some(progress)
}

async fn download(store: &Store, read: &Read, flight: &Flight) -> Result<(), FetchError> {
    let key = Key::parse(&read.path)?;
    let download = store.source_for_readers.read(&key, None, &read.version).await?;
    if wants_no_bytes(read, &download.meta) {
        flight.decline(download.meta);
        return Ok(());
    }
    store.fetcher.keep(download, flight).await
}

/// Whether a condition of `read` stops it, or its range lies past the end.
fn wants_no_bytes(read: &Read, meta: &Meta) -> bool {
    let about = About::from(meta.clone());
    read.refusal(&about).is_some() || (read.range.is_some() && read.wanted(&about).is_empty())
}

/// `None` if the download is of another version, or too far from the bytes that are wanted.
async fn follow(
    store: &Store,
    read: &Read,
    meta: Meta,
    mut progress: watch::Receiver<Progress>,
) -> Option<Response> {
    if versions_differ(&read.version, &meta.version) {
        return None;
    }
    let about = About::from(meta);
    let wanted = read.wanted(&about);
    let reached = progress.wait_for(|progress| progress.has_reached(wanted.start));
    timeout(LONGEST_WAIT_FOR_RANGE, reached).await.ok()?.ok()?;
    Some(respond(store, read, about, flights::follow(progress, wanted)))
}

/// Serves straight from the source, and keeps nothing.
async fn pass_through(store: &Store, read: &Read) -> Response {
    match reads::from_source(&store.source_for_readers, read).await {
        Ok(opened) => {
            respond(store, read, opened.meta.into(), store.fetcher.meter.pass(opened.body))
        }
        Err(error) => failure(read, &error),
    }
}

/// The response counts as load until its body is dropped.
fn respond(
    store: &Store,
    read: &Read,
    about: About,
    body: impl TryStream<Ok = Bytes, Error: Into<axum::BoxError>> + Send + 'static,
) -> Response {
    let in_progress = store.load.begin_read();
    let body = body.inspect_ok(move |_| {
        let _ = &in_progress;
    });
    read.respond(about, Body::from_stream(body))
}

fn failure(read: &Read, error: &source::Error) -> Response {
    let text = format!("{error}\n");
    match error {
        source::Error::NotFound(_) | source::Error::Outside(_) => {
            (StatusCode::NOT_FOUND, [ABSENT_FROM_SOURCE], text).into_response()
        }
        source::Error::Changed(_) if !read.version.is_empty() => {
            (StatusCode::PRECONDITION_FAILED, text).into_response()
        }
        _ => {
            warn!(chunk = read.path, "cannot read through: {error}");
            (StatusCode::BAD_GATEWAY, text).into_response()
        }
    }
}
