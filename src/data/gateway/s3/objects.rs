//! The source's objects, by their keys.

use std::sync::Arc;

use axum::body::Body;
use s3s::{S3Result, s3_error};
use tokio::time::Instant;

use super::unavailable;
use crate::{
    data::{
        content::Known,
        gateway::{Gateway, Port, Unserved, route::Route, transfer::Transfer},
        reads::{About, Read},
    },
    source::{Key, Object, Page, PageRequest, Source},
};

pub struct Objects {
    gateway: Arc<Gateway>,
    source: Source,
}

impl Objects {
    pub fn new(gateway: Arc<Gateway>, source: Source) -> Self {
        Self { gateway, source }
    }

    pub async fn page(&self, request: &PageRequest) -> S3Result<Page> {
        let sent = Instant::now();
        let page = self.source.page(request).await.map_err(|error| unavailable(&error))?;
        page.files.iter().for_each(|(key, object)| self.note_listed(key, object, sent));
        Ok(page)
    }

    /// The object's facts, and the bytes that `read` wants if its conditions hold.
    pub async fn open(&self, read: &Read) -> S3Result<(About, Body)> {
        if Key::parse(&read.path).is_err() {
            return Ok((Arc::new(self.oddly_named(read).await?).into(), Body::empty()));
        }
        match Transfer::open(&self.gateway, Port::S3, read).await {
            Ok(transfer) => Ok((transfer.about().clone(), transfer.into_body().into())),
            Err(Unserved::Source(error)) if !error.is_absence() => Err(unavailable(&error)),
            Err(Unserved::Source(_) | Unserved::NoSuchObject) => {
                Err(s3_error!(NoSuchKey, "the source has no such object"))
            }
            Err(unserved) => Err(s3_error!(ServiceUnavailable, "{unserved}")),
        }
    }

    /// A client that has just listed an object gets what it saw, even where a read needs no confirmation.
    fn note_listed(&self, key: &str, object: &Object, sent: Instant) {
        let route = Route::find(&self.gateway.router, key);
        if route
            .is_some_and(|route| route.max_age(key, true).is_none_or(|max_age| !max_age.is_zero()))
        {
            let listed = Known {
                object: Arc::new(object.clone()),
                confirmed: Some(sent),
                has_changed: false,
            };
            self.gateway.known.note(key, listed);
        }
    }

    /// A name that is no key, such as a folder's marker, can be listed but not read.
    async fn oddly_named(&self, read: &Read) -> S3Result<Object> {
        let request =
            PageRequest { prefix: read.path.clone(), most: Some(1), ..Default::default() };
        match self.page(&request).await?.files.pop().filter(|(name, _)| *name == read.path) {
            Some((_, object)) if read.head || object.size_bytes == 0 => Ok(object),
            Some(_) => Err(s3_error!(NotImplemented, "its key is no plain path: read the source")),
            None => Err(s3_error!(NoSuchKey, "the source has no such object")),
        }
    }
}
