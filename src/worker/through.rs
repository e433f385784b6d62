//! Answers the read of an on-demand object that isn't whole on the disk.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{TryStream, TryStreamExt};
use http::StatusCode;
use tokio::time::timeout;
use tracing::warn;

use super::{
    disk::Name,
    fetch_error::FetchError,
    follower::{Follower, Progress},
    keeper::{Known, is_paged, wants_no_bytes},
    paged::{PagedRead, is_stale},
    store::Store,
};
use crate::{
    reads::{
        ABSENT_FROM_SOURCE, About, ByteRange, PAGE_BYTES, Read, {self},
    },
    source::{
        Key, Meta, versions_differ, {self},
    },
};

/// How long a read waits for the first bytes of a planned fetch, before it does without.
const WAIT_FOR_FETCH: Duration = Duration::from_secs(1);

/// Serves an object of which the disk has nothing that will do. `None` if the read should start
/// over, as when the disk has it by now.
pub async fn read_through(store: &Arc<Store>, read: &Read) -> Option<Response> {
    if read.head || store.disk.planned(&read.path).is_some() {
        return Some(pass_through(store, read).await);
    }
    if let Some(response) = follow_planned_fetch(store, read).await {
        return Some(response);
    }
    let page = match first_page(store, read).await {
        Ok(page) => page,
        Err(error) => return Some(failure(read, &error)),
    };
    let mut download = store.keeper.ask_for(&read.path, page, Known::Read(read.clone())).await?;
    let is_other = |meta: &Meta| versions_differ(&read.version, &meta.version);
    let answer = match download.begun().await {
        Progress::Starting | Progress::Hidden => return None,
        Progress::Unwanted(meta) => {
            return wants_no_bytes(read, &meta).then(|| read.respond(meta.into(), Body::empty()));
        }
        Progress::Writing(partial) if is_other(&partial.meta) => None,
        Progress::Writing(partial) if partial.is_whole() => {
            follow(store, read, partial.meta, download).await
        }
        Progress::Writing(partial) => {
            let pages = PagedRead::new(store, read, partial.meta, true)?;
            from_pages(store, read, pages.with_download(page, download)).await
        }
        Progress::Unkept(meta) if is_paged(&meta) && !is_other(&meta) => {
            from_pages(store, read, PagedRead::new(store, read, meta, true)?).await
        }
        Progress::Unkept(_) => {
            store.disk.note_unkept(&Name::whole(&read.path));
            None
        }
        Progress::Failed(error) => match &*error {
            // The version that it was pinned to may have been another reader's.
            FetchError::Source(source::Error::Changed(_)) => None,
            // The page may lie past the end.
            FetchError::Source(source::Error::Store(_)) if page > 0 => None,
            FetchError::Source(error) => Some(failure(read, error)),
            _ => None,
        },
    };
    match answer {
        Some(response) => Some(response),
        None => Some(pass_through(store, read).await),
    }
}

/// Serves the version of which the disk has pages, which `meta` describes. `None` if the source has
/// it no longer, or if a page is missing and may not be downloaded.
pub async fn from_held_pages(
    store: &Arc<Store>,
    read: &Read,
    meta: Meta,
    may_download: bool,
) -> Option<Response> {
    let pages = PagedRead::new(store, read, meta, may_download)?;
    if pages.first_missing().is_some() {
        may_download.then(|| store.misses.inc())?;
    }
    from_pages(store, read, pages).await
}

/// `None` if the source turns out to have another version.
async fn from_pages(store: &Store, read: &Read, pages: PagedRead) -> Option<Response> {
    let about = pages.about();
    match pages.begin().await {
        Ok(body) => Some(respond(store, read, about, body)),
        Err(error) if is_stale(&error) || error.is_the_disks() => None,
        Err(error) => Some(bad_gateway(read, &error)),
    }
}

async fn first_page(store: &Store, read: &Read) -> Result<u64, source::Error> {
    let key = Key::parse(&read.path)?;
    let start = match read.range {
        None => 0,
        Some(ByteRange::Span { first, .. }) => first,
        Some(tail) => tail.within(store.source_for_readers.stat(&key).await?.size_bytes).part.start,
    };
    Ok(start / PAGE_BYTES)
}

/// `None` unless the object is being fetched, and that has got as far as the wanted bytes.
async fn follow_planned_fetch(store: &Store, read: &Read) -> Option<Response> {
    let mut fetch = store.flights.follow(&Name::whole(&read.path))?;
    let Ok(Progress::Writing(partial)) = timeout(WAIT_FOR_FETCH, fetch.begun()).await else {
        return None;
    };
    let start = read.wanted(&partial.meta.clone().into()).start;
    if versions_differ(&read.version, &partial.meta.version) || !partial.has_reached(start) {
        return None;
    }
    follow(store, read, partial.meta, fetch).await
}

/// `None` if the download is too far from the bytes that are wanted.
async fn follow(store: &Store, read: &Read, meta: Meta, mut whole: Follower) -> Option<Response> {
    let about = About::from(meta);
    let wanted = read.wanted(&about);
    whole.nears(wanted.start).await.then(|| respond(store, read, about, whole.read(wanted)))
}

/// Serves straight from the source, and keeps nothing.
async fn pass_through(store: &Store, read: &Read) -> Response {
    match reads::from_source(&store.source_for_readers, read).await {
        Ok(opened) => respond(store, read, opened.meta.into(), store.meter.pass(opened.body)),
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
    read.respond(about, Body::from_stream(body.inspect_ok(move |_| _ = &in_progress)))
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
        _ => bad_gateway(read, error),
    }
}

fn bad_gateway(read: &Read, error: &dyn std::error::Error) -> Response {
    warn!(chunk = read.path, "cannot read through: {error}");
    (StatusCode::BAD_GATEWAY, format!("{error}\n")).into_response()
}
