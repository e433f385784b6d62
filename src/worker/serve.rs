//! Answers reads from the copies on the disk.

use std::{io, sync::Arc};

use axum::{
    Router,
    body::Body,
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use http::StatusCode;
use prometheus_client::registry::Registry;
use tracing::warn;

use super::{
    disk::{Copy, FileReader, is_damage},
    store::Store,
    through::read_through,
};
use crate::{
    reads::{self, About, Read, ReadMetrics},
    source::is_folder,
};

/// `is_on_demand` says which IDs may be read through from the source.
pub fn routes(
    store: Arc<Store>,
    is_on_demand: impl Fn(&str) -> bool + Clone + Send + Sync + 'static,
    registry: &mut Registry,
) -> Router {
    let metrics = Arc::new(ReadMetrics::new(registry));
    let read =
        move |read: Read| async move { metrics.observe(answer(store, read, is_on_demand)).await };
    Router::new().route(reads::ROUTE, get(read))
}

async fn answer(store: Arc<Store>, read: Read, is_on_demand: impl Fn(&str) -> bool) -> Response {
    let not_held = || (StatusCode::NOT_FOUND, "this worker does not hold it\n").into_response();
    let copy = loop {
        match store.disk.find(&read.path) {
            Some(copy) => break copy,
            None if read.only_if_cached || !is_on_demand(&read.path) => return not_held(),
            None => {}
        }
        if let Some(response) = read_through(&store, &read).await {
            store.misses.inc();
            return response;
        }
    };
    // A reader that takes a file in ranges has read it once, and not once for each.
    if read.wanted(&About { size_bytes: copy.size_bytes(), ..About::default() }).contains(&0) {
        store.disk.touch(copy.id());
    }
    let etag = format!("\"{}\"", copy.sha256()).try_into().ok();

    if is_folder(&read.path) && read.path == copy.id() {
        let listing = reads::listing(copy.files());
        let about = About { size_bytes: listing.len() as u64, etag, ..About::default() };
        let wanted = read.wanted(&about);
        return read
            .respond(about, listing.slice(wanted.start as usize..wanted.end as usize).into());
    }
    let Some((position, size_bytes)) = copy.file_at(&read.path) else {
        return (StatusCode::NOT_FOUND, "the folder has no such file\n").into_response();
    };
    let about = About { size_bytes, etag, ..About::default() };
    let reader = Arc::clone(&copy).read(position, read.wanted(&about));
    let mut blocks = checked_blocks(store, copy, reader).boxed();
    // The first block is read before the status is chosen, so that most damage is a clean 404.
    match blocks.try_next().await {
        Ok(first) => {
            read.respond(about, Body::from_stream(stream::iter(first.map(Ok)).chain(blocks)))
        }
        Err(error) if is_damage(&error) => not_held(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("cannot read it: {error}\n"))
            .into_response(),
    }
}

/// Counts as load until it is dropped, and discards the copy if it turns out to be damaged.
fn checked_blocks(
    store: Arc<Store>,
    copy: Arc<Copy>,
    reader: impl Future<Output = io::Result<FileReader>>,
) -> impl Stream<Item = io::Result<Bytes>> {
    let in_progress = store.load.begin_read();
    let blocks = stream::once(reader).map_ok(|reader| {
        stream::try_unfold(reader, |mut reader| async {
            Ok::<_, io::Error>(reader.next().await?.map(|block| (block, reader)))
        })
    });
    blocks.try_flatten().or_else(move |error| {
        let _ = &in_progress;
        let (store, copy) = (Arc::clone(&store), Arc::clone(&copy));
        async move {
            if is_damage(&error) {
                store.disk.discard(copy, &error).await;
            } else {
                warn!(chunk = copy.id(), "cannot read a copy: {error}");
            }
            Err(error)
        }
    })
}
