//! Answers the read of an on-demand object that isn't on the disk.

use std::sync::Arc;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures::TryStreamExt;
use http::StatusCode;
use tokio::sync::watch;
use tracing::warn;

use super::{
    fetch_error::FetchError,
    flights::{self, Progress},
    store::Store,
};
use crate::{
    reads::{self, ABSENT_FROM_SOURCE, About, Read},
    source,
};

/// Serves the object while it is being downloaded. `None` if a download has ended without anything
/// to follow: the copy is on the disk by now, or the read should start over.
pub async fn read_through(store: &Arc<Store>, read: &Read) -> Option<Response> {
    if read.head {
        return Some(pass_through(store, read).await);
    }
    let mut progress = download(store, &read.path).await?;
    let begun = progress.wait_for(|progress| !matches!(progress, Progress::Starting)).await;
    match begun.map(|begun| begun.clone()).ok()? {
        Progress::Starting => None,
        Progress::Writing(partial) => {
            let about = About { size_bytes: partial.size_bytes, ..About::default() };
            let in_progress = store.load.begin_read();
            let body = flights::follow(progress, read.wanted(&about)).inspect_ok(move |_| {
                let _ = &in_progress;
            });
            Some(read.respond(about, Body::from_stream(body)))
        }
        Progress::Failed(error) => Some(match &*error {
            FetchError::DiskFull(_) | FetchError::Disk(_) => pass_through(store, read).await,
            error => failure(read, error),
        }),
    }
}

/// Joins the object's download, or starts it. It goes on when its readers have left.
async fn download(store: &Arc<Store>, id: &str) -> Option<watch::Receiver<Progress>> {
    if let Some(progress) = store.fetcher.flights.watch(id) {
        return Some(progress);
    }
    let permit = Arc::clone(&store.read_throughs).acquire_owned().await.ok()?;
    let flight = match store.fetcher.flights.begin(id) {
        Ok(flight) => flight,
        Err(progress) => return Some(progress),
    };
    let (store, progress) = (Arc::clone(store), flight.watch());
    tokio::spawn(async move {
        let _permit = permit;
        if let Err(error) = store.fetcher.fetch_spare(&flight).await {
            flight.fail(error);
        }
    });
    Some(progress)
}

/// Serves straight from the source, and keeps nothing.
async fn pass_through(store: &Arc<Store>, read: &Read) -> Response {
    let fetcher = &store.fetcher;
    let opened = match fetcher.unless_stalled(reads::from_source(&fetcher.source, read)).await {
        Ok(opened) => opened,
        Err(error) => return failure(read, &error),
    };
    let reading = (Arc::clone(store), store.load.begin_read(), opened.body);
    let body = futures::stream::try_unfold(reading, |mut reading| async {
        let (store, _, body) = &mut reading;
        let piece = store.fetcher.next_piece(body).await?;
        Ok::<_, FetchError>(piece.map(|piece| (piece, reading)))
    });
    read.respond(About::from(opened.meta), Body::from_stream(body))
}

fn failure(read: &Read, error: &FetchError) -> Response {
    let text = format!("{error}\n");
    if let FetchError::Source(source::Error::NotFound(_) | source::Error::Outside(_)) = error {
        return (StatusCode::NOT_FOUND, [ABSENT_FROM_SOURCE], text).into_response();
    }
    warn!(chunk = read.path, "cannot read through: {error}");
    (StatusCode::BAD_GATEWAY, text).into_response()
}
