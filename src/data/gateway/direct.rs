//! A read from the gateway's own source.

use std::{io, sync::Arc};

use futures::{StreamExt, TryStreamExt};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;

use super::{Gateway, goal::Goal, upstream::Miss};
use crate::{
    api::{
        Chunk, ReadTotals, SourceChange,
        content::{Content, Version},
    },
    client::Router,
    data::{
        content::{Freshness, Known, Observer, Resolver},
        reads::{self, About, Answer, Pieces, Read},
    },
    source::{Error, Get, Key, Object, folder_version, is_folder},
};

/// Counts what the gateway asks of its source, and tells the scheduler of the changes that it finds.
pub struct SourceObserver {
    pub router: Router,
    pub requests: Counter,
}

/// Reads a path of `chunk`, and accounts for that.
pub async fn open(
    gateway: &Gateway,
    resolver: &Resolver,
    chunk: &str,
    read: &Read,
    goal: &Goal,
) -> Result<Answer, Miss> {
    gateway.source_reads.inc();
    let began = Instant::now();
    let answer = match goal.is_by_key {
        true => open_file(resolver, read, goal.pinned_version().cloned(), true).await,
        false => open_chunk(resolver, chunk, read, goal).await,
    };
    let errors = matches!(&answer, Err(Miss::Source(error)) if error.may_pass()).into();
    let first_byte_micros = began.elapsed().as_micros() as u64;
    let totals =
        ReadTotals { reads: 1, misses: 1, errors, first_byte_micros, ..Default::default() };
    gateway.router.count_source_reads(totals);
    let (answer, router, counter) = (answer?, gateway.router.clone(), gateway.source_bytes.clone());
    let body = answer.body.inspect_ok(move |piece| {
        let bytes = piece.len() as u64;
        counter.inc_by(bytes);
        let totals = ReadTotals { served_bytes: bytes, source_bytes: bytes, ..Default::default() };
        router.count_source_reads(totals);
    });
    Ok(Answer { body: Pieces::Stream(body.boxed()), is_miss: true, ..answer })
}

async fn open_chunk(
    resolver: &Resolver,
    chunk: &str,
    read: &Read,
    goal: &Goal,
) -> Result<Answer, Miss> {
    let source = resolver.source();
    if !is_folder(chunk) {
        let imported = || Version::new(&goal.imported.as_ref()?.version);
        let version =
            goal.pinned_version().cloned().or_else(imported).filter(|_| !source.is_directory());
        let answer = open_file(resolver, read, version, false).await?;
        return Ok(Answer { about: goal.link(answer.about)?, ..answer });
    }
    // Only a listing shows whether the folder is still the one that the workers have.
    let files = source.files_of(chunk).await?;
    let size_bytes = files.iter().fold(0, |sum, file| file.size_bytes.saturating_add(sum));
    let object = Object { size_bytes, version: folder_version(&files), ..Object::default() };
    let folder = goal.link_chunk(Arc::new(object).into())?;
    if read.path == chunk {
        let listing =
            reads::listing(files.iter().map(|file| (file.name_in(chunk), file.size_bytes)));
        let object = Object { size_bytes: listing.len() as u64, ..Object::clone(&folder.object) };
        let (part, about) = (0..object.size_bytes, About { object: object.into(), ..folder });
        return Ok(Answer { part, ..Answer::new(read, about, Pieces::Whole(listing)) });
    }
    let file = files.iter().find(|file| file.key.as_str() == read.path);
    let version = file.ok_or_else(|| Miss::NoSuchFile(About::default()))?.version.clone();
    let answer = open_file(resolver, read, version, false).await?;
    Ok(Answer { about: About { etag: folder.etag, ..answer.about }, ..answer })
}

/// An answer that has no bytes still says what the source has. By chunk, the source can't judge a
/// reader's conditions, which may name a digest, and a file's time is no version.
async fn open_file(
    resolver: &Resolver,
    read: &Read,
    version: Option<Version>,
    is_by_key: bool,
) -> Result<Answer, Miss> {
    let (key, conditions) = (Key::parse(&read.path)?, read.conditions.refusing().clone());
    let download = match read.head || !(is_by_key || conditions.is_empty()) {
        true => None,
        false => {
            match resolver.download(&key, &Get { range: read.range, version, conditions }).await {
                Err(Error::NoBytes(_)) => None,
                download => Some(download?.1),
            }
        }
    };
    let (mut object, part, body) = match download {
        Some(it) => (
            it.object,
            it.part,
            Pieces::Stream(it.body.map_err(|it| io::Error::other(Miss::from(it))).boxed()),
        ),
        None => (resolver.confirm(&key, Freshness::now()).await?.object, 0..0, Pieces::NONE),
    };
    if !is_by_key && object.shared_version().is_none() {
        object = Arc::new(Object { version: None, ..Object::clone(&object) });
    }
    Ok(Answer { about: object.into(), part, body, mark: None, is_miss: true })
}

impl Observer for SourceObserver {
    fn asking(&self) {
        self.requests.inc();
        self.router.count_source_reads(ReadTotals { source_requests: 1, ..ReadTotals::default() });
    }

    fn found(&self, key: &Key, _: Option<&Known>, now: Option<&Arc<Object>>) -> bool {
        let location = self.router.peek(key.as_str()).ok();
        let routed = location.and_then(|location| location.content());
        let outdated = routed.filter(|chunk| {
            let content = Content::of_unnamed(chunk).unwrap_or_default();
            let theirs = |it: &Object| content.agrees_with(&it.shared_content());
            !now.is_some_and(|now| theirs(now))
        });
        let Some(outdated) = outdated else { return false };
        let (key, deleted) = (String::from(key.clone()), now.is_none());
        let outdated = Some(Chunk { id: key.clone(), ..outdated });
        self.router.report_source_change(SourceChange { key, deleted, outdated });
        true
    }
}
