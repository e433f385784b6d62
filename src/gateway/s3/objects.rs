//! The source's objects, by their keys: from a copy that is not known to be stale, or else from the source.

use std::{sync::Arc, time::UNIX_EPOCH};

use axum::body::Body;
use http::StatusCode;
use s3s::{S3Result, s3_error};

use super::{
    sightings::{Sighting, Sightings},
    unavailable,
};
use crate::{
    gateway::{Gateway, direct, pin::Pin, search::Search, transfer::Transfer, upstream::Miss},
    reads::{About, Conditions, Read},
    source::{Key, Meta, Page, PageRequest, Source},
};

/// How often a read starts again because its object has just been overwritten.
const RESTARTS: usize = 2;

pub struct Objects {
    gateway: Arc<Gateway>,
    source: Source,
    sightings: Sightings,
}

impl Objects {
    pub fn new(gateway: Arc<Gateway>, source: Source) -> Self {
        Self { gateway, source, sightings: Sightings::default() }
    }

    pub async fn page(&self, request: &PageRequest) -> S3Result<Page> {
        let page = self.source.page(request).await.map_err(|error| unavailable(&error))?;
        for (key, meta) in &page.files {
            self.sightings.note(key, Sighting::Present(meta.clone()));
        }
        Ok(page)
    }

    /// The object's facts, and the bytes that `read` wants if its conditions hold.
    pub async fn open(&self, read: &Read) -> S3Result<(Meta, Body)> {
        if Key::parse(&read.path).is_err() {
            return Ok((self.oddly_named(read).await?, Body::empty()));
        }
        // A place would judge the conditions by its own validators.
        let plain = Read { conditions: Conditions::default(), ..read.clone() };
        // A client that expects another version may know better than the copy.
        let is_expected = |(meta, _): &(Meta, Body)| {
            read.refusal(&about(meta)) != Some(StatusCode::PRECONDITION_FAILED)
        };
        match self.open_copy(&plain).await.filter(is_expected) {
            Some(opened) => Ok(opened),
            None => Box::pin(self.open_source(&plain)).await,
        }
    }

    async fn open_copy(&self, read: &Read) -> Option<(Meta, Body)> {
        let seen = match self.sightings.of(&read.path) {
            Some(Sighting::Absent) => return None,
            Some(Sighting::Present(meta)) => Some(meta),
            None => None,
        };
        let search = Search::among_workers(Arc::clone(&self.gateway), read, seen.as_ref())?;
        let transfer = Transfer::open(search, read).await.ok()?;
        let copy = meta(transfer.about());
        let has_versions = self.source.bucket_and_prefix().is_some();
        // A copy that an earlier release stored has only its size.
        let is_described =
            if has_versions { !copy.version.is_empty() } else { copy.modified.is_some() };
        let original = match seen {
            Some(seen) => seen,
            None if is_described && copy.modified.is_some() => copy.clone(),
            None => Box::pin(self.stat(&read.path)).await?,
        };
        let is_current = copy.size_bytes == original.size_bytes
            && (!is_described || etag(&copy) == etag(&original));
        is_current.then(|| (original, transfer.into_body()))
    }

    async fn stat(&self, key: &str) -> Option<Meta> {
        let meta = self.source.stat(&Key::parse(key).ok()?).await.ok()?;
        self.sightings.note(key, Sighting::Present(meta.clone()));
        Some(meta)
    }

    async fn open_source(&self, read: &Read) -> S3Result<(Meta, Body)> {
        let Self { gateway, source, sightings } = self;
        for _ in 0..=RESTARTS {
            match direct::open(gateway, source, &read.path, read, &Pin::default()).await {
                Ok(opened) => {
                    let meta = meta(&opened.about);
                    sightings.note(&read.path, Sighting::Present(meta.clone()));
                    return Ok((meta, Body::from_stream(opened.body)));
                }
                Err(Miss::OtherContent) => {}
                Err(Miss::NoSuchObject) => {
                    // Engines look for many keys that never existed.
                    if sightings.of(&read.path).is_some() {
                        sightings.note(&read.path, Sighting::Absent);
                    }
                    return Err(s3_error!(NoSuchKey, "the source has no such object"));
                }
                Err(miss) => return Err(s3_error!(ServiceUnavailable, "the gateway {miss}")),
            }
        }
        Err(s3_error!(ServiceUnavailable, "the object keeps changing"))
    }

    /// A name that is no key, such as a folder's marker, can be listed but not read.
    async fn oddly_named(&self, read: &Read) -> S3Result<Meta> {
        let request =
            PageRequest { prefix: read.path.clone(), most: Some(1), ..Default::default() };
        match self.page(&request).await?.files.pop().filter(|(name, _)| *name == read.path) {
            Some((_, meta)) if read.head || meta.size_bytes == 0 => Ok(meta),
            Some(_) => Err(s3_error!(NotImplemented, "its key is no plain path: read the source")),
            None => Err(s3_error!(NoSuchKey, "the source has no such object")),
        }
    }
}

/// Without its quotes. A directory has no versions, so there it is made of the time and the size.
pub fn etag(meta: &Meta) -> String {
    if !meta.version.is_empty() {
        return meta.version.clone();
    }
    let age = meta.modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    format!("{:x}-{:x}", age.unwrap_or_default().as_secs(), meta.size_bytes)
}

/// What conditions are judged by.
pub fn about(meta: &Meta) -> About {
    About { version: etag(meta), ..meta.clone().into() }
}

fn meta(About { size_bytes, version, modified, .. }: &About) -> Meta {
    Meta { size_bytes: *size_bytes, version: version.clone(), modified: *modified }
}
