//! Answers reads from the copies on the disk.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    response::{IntoResponse, Response},
};
use futures::{StreamExt, TryStreamExt, stream};
use http::StatusCode;

use super::{
    disk::{Copy, Kind, is_damage},
    pieces::checked_pieces,
    store::Store,
    through::{from_held_pages, read_through},
};
use crate::{
    client::Worker,
    net::listener::App,
    reads::{
        About, Read, {self},
    },
    source::{Meta, is_folder},
};

/// What the scheduler has said of the dataset that an ID is in.
pub trait Datasets: Send + Sync + 'static {
    fn is_on_demand(&self, id: &str) -> bool;
    fn revalidate_after(&self, id: &str) -> Option<Duration>;
}

impl Datasets for Worker {
    fn is_on_demand(&self, id: &str) -> bool {
        Worker::is_on_demand(self, id)
    }

    fn revalidate_after(&self, id: &str) -> Option<Duration> {
        Worker::revalidate_after(self, id)
    }
}

/// Serves reads, and everything else with `others`.
pub fn app(store: Arc<Store>, datasets: Arc<dyn Datasets>, others: Router) -> impl App {
    let read = move |read: Read| {
        let (store, datasets) = (Arc::clone(&store), Arc::clone(&datasets));
        async move { store.reads.observe(answer(&store, read, &*datasets)).await }
    };
    reads::app(read, others)
}

async fn answer(store: &Arc<Store>, read: Read, datasets: &dyn Datasets) -> Response {
    let on_demand = datasets.is_on_demand(&read.path);
    let may_read_through = on_demand && !read.only_if_cached;
    loop {
        if let Some(copy) = find_current(store, &read.path, datasets).await {
            // A copy that is known to be of another version refuses the read by itself.
            let refuses = || !may_read_through && copy.versions_at(&read.path).next().is_some();
            if copy.can_answer(&read.path, &read.version) || refuses() {
                if copy.page().is_none() {
                    return from_copy(store, copy, &read, on_demand).await;
                }
                let pages = from_held_pages(store, &read, copy.meta(0), may_read_through);
                if let Some(response) = Box::pin(pages).await {
                    return response;
                }
            }
        }
        if !may_read_through {
            return not_held();
        }
        if let Some(response) = Box::pin(read_through(store, &read)).await {
            store.misses.inc();
            return response;
        }
    }
}

/// The copy that has `path`, or one of its pages, once it has been revalidated if that is due.
async fn find_current(store: &Store, path: &str, datasets: &dyn Datasets) -> Option<Arc<Copy>> {
    let copy = store.disk.find(path)?;
    let Some(max_age) = datasets.revalidate_after(copy.id()) else { return Some(copy) };
    Box::pin(store.revalidator.revalidate(&copy, max_age)).await;
    store.disk.any_of(copy.id())
}

/// Everything but the size and the time, which a folder's listing lacks.
fn validators(copy: &Copy, read: &Read, was_read_through: bool) -> About {
    let versions = || copy.versions_at(&read.path);
    let version = versions().find(|it| *it == read.version).or(versions().next());
    // An object keeps the tag that it had while it was read through. A reader that compares the tags
    // of its responses would otherwise take the end of the download for a change.
    let by_version = was_read_through && version.is_some();
    let etag = format!("\"{}\"", copy.sha256()).try_into().ok().filter(|_| !by_version);
    About { etag, version: version.unwrap_or_default().to_owned(), ..About::default() }
}

async fn from_copy(store: &Store, copy: Arc<Copy>, read: &Read, on_demand: bool) -> Response {
    let validators = validators(&copy, read, on_demand && copy.kind() == Kind::Spare);
    if is_folder(&read.path) && read.path == copy.id() {
        store.disk.touch(&copy);
        let listing = reads::listing(copy.files());
        let about = About { size_bytes: listing.len() as u64, ..validators };
        let wanted = read.wanted(&about);
        return read
            .respond(about, listing.slice(wanted.start as usize..wanted.end as usize).into());
    }
    let Some(position) = copy.file_at(&read.path) else {
        return (StatusCode::NOT_FOUND, "the folder has no such file\n").into_response();
    };
    let Meta { size_bytes, modified, .. } = copy.meta(position);
    let about = About { size_bytes, modified, ..validators };
    let wanted = read.wanted(&about);
    if copy.kind() == Kind::Spare && !wanted.is_empty() {
        // A reader that takes a file in ranges has read it once, and not once for each.
        let run = store.runs.before(&read.path, wanted.start);
        store.runs.extend(&read.path, &wanted, run);
        if run.bytes == 0 {
            store.disk.touch(&copy);
        }
    }
    let (length, in_progress) = (wanted.end - wanted.start, store.load.begin_read());
    let pieces = checked_pieces(Arc::clone(&store.disk), copy, position, wanted);
    // It counts as load until it is dropped.
    let mut pieces = pieces.inspect(move |_| _ = &in_progress).boxed();
    // The first piece is read before the status is chosen, so that most damage is a clean 404.
    match pieces.try_next().await {
        Ok(Some(all)) if all.len() as u64 == length => read.respond(about, all.into()),
        Ok(first) => {
            read.respond(about, Body::from_stream(stream::iter(first.map(Ok)).chain(pieces)))
        }
        Err(error) if is_damage(&error) => not_held(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("cannot read it: {error}\n"))
            .into_response(),
    }
}

fn not_held() -> Response {
    (StatusCode::NOT_FOUND, "this worker does not hold it\n").into_response()
}
