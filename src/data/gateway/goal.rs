//! The content that one read must have: by chunk what its route says, by key what the source has, and
//! either way what its response began with.

use std::{io, sync::Arc};

use futures::{StreamExt, TryStreamExt, future};
use http::StatusCode;
use sha2::{Digest as _, Sha256};

use super::{Gateway, Port, route::Route, upstream::Miss};
use crate::{
    api::{
        Chunk,
        content::{Content, Sameness, Version},
    },
    data::{
        content::{Freshness, Known},
        reads::{About, Answer, By, Pieces, Read},
    },
    source::{Object, is_folder},
};

#[derive(Clone)]
pub struct Goal {
    pub path: Arc<str>,
    pub port: Port,
    pub is_by_key: bool,
    pub freshness: Freshness,
    /// What the gateway last heard of the key. It is only a hint, unless it is pinned.
    pub known: Option<Known>,
    /// What the catalog says of the chunk, with the chunk's ID. The route of a folder's file is about
    /// the whole folder.
    pub imported: Option<Arc<Chunk>>,
    /// What every answer must be proven to be.
    pub pinned: Option<About>,
    /// Set once the object has turned out to have no version, without which stripes can't be joined.
    pub is_unversioned: bool,
}

impl Goal {
    pub fn new(gateway: &Gateway, port: Port, read: &Read, route: &Route) -> Self {
        let (path, is_by_key) = (&*read.path, port == Port::S3 || route.is_on_demand());
        let known = is_by_key.then(|| gateway.known.get(path)).flatten();
        let is_named = |known: &Known| {
            known.object.version.is_some() && read.named_version() == known.object.version
        };
        let mut freshness = Freshness::new(route.max_age(path, is_by_key));
        if known.as_ref().is_some_and(is_named) {
            freshness = freshness.for_named_version();
        }
        // A reader that expects another version may know better.
        let refusal = known.as_ref().and_then(|it| read.refusal(&Arc::clone(&it.object).into()));
        if refusal == Some(StatusCode::PRECONDITION_FAILED) {
            freshness = Freshness::now();
        }
        // Where the dataset asks for no confirmation, the worker's copy decides, so that a purge does.
        let may_pin = freshness.needs_confirmation();
        let freshness =
            freshness.at_most(is_by_key.then(|| gateway.invalidations.max_age(path)).flatten());
        let is_usable = |Known { object, confirmed, .. }: &&Known| {
            let has_enough =
                object.version.is_some() && (port != Port::S3 || object.headers.is_some());
            may_pin && has_enough && freshness.accepts(*confirmed)
        };
        let pinned =
            known.as_ref().filter(is_usable).map(|known| About::from(known.object.clone()));
        Self {
            path: path.into(),
            port,
            is_by_key,
            freshness,
            known,
            imported: route.imported(),
            pinned,
            is_unversioned: false,
        }
    }

    /// What a worker is told that the read means.
    pub fn by(&self, gateway: &Gateway) -> (By, Option<Version>) {
        match self.pinned_version() {
            _ if !self.is_by_key => (By::Chunk, None),
            Some(version) => (By::Version, Some(version.clone())),
            None => {
                let max_age = gateway.invalidations.max_age(&self.path);
                (By::Key { max_age, with_headers: self.port == Port::S3 }, None)
            }
        }
    }

    pub fn pinned_version(&self) -> Option<&Version> {
        self.pinned.as_ref()?.object.version.as_ref()
    }

    /// The size that the object is likely to have.
    pub fn size_hint(&self) -> Option<u64> {
        let known = || Some(self.known.as_ref()?.object.size_bytes);
        self.pinned.as_ref().map(About::size_bytes).or_else(known)
    }

    pub fn may_be_striped(&self) -> bool {
        !self.is_unversioned && self.pinned.as_ref().is_none_or(|it| it.object.version.is_some())
    }

    /// Whether a worker that has a copy may still have to wait for the source.
    pub fn may_wait_for_source(&self) -> bool {
        self.freshness.needs_confirmation() && !(self.is_by_key && self.pinned.is_some())
    }

    /// Whether copies of `content` are worth asking for, by what the gateway has heard of the key.
    pub fn may_be(&self, content: &Content) -> bool {
        let expected = self.pinned.as_ref().map(|about| &about.object);
        let expected = expected.or(self.known.as_ref().map(|known| &known.object));
        expected.filter(|_| self.is_by_key).is_none_or(|it| it.content().agrees_with(content))
    }

    /// Checks an answer against the catalog. One that proves to be the catalog's content gains its
    /// validators, so that a reader sees the same ones from every place.
    pub fn link(&self, about: About) -> Result<About, Miss> {
        match self.imported.as_deref() {
            Some(chunk) if !is_folder(&chunk.id) => self.link_chunk(about),
            _ if self.allows_folder(&about) => Ok(about),
            _ => Err(Miss::OtherContent),
        }
    }

    /// Like [`link`](Self::link), for the facts of the whole chunk.
    pub fn link_chunk(&self, about: About) -> Result<About, Miss> {
        let Some(expected) = self.imported_content() else { return Ok(about) };
        match expected.compare(&about.content()) {
            Sameness::Different => Err(Miss::OtherContent),
            Sameness::Unknown => Ok(about),
            Sameness::Same => {
                let About { mut object, etag } = about;
                // By key, a copy goes by the version that the source has confirmed it as.
                let keeps_own = self.is_by_key && object.version.is_some();
                if !keeps_own
                    && expected.version.is_some()
                    && expected.version != object.version.as_deref()
                {
                    let version = expected.version.and_then(Version::new);
                    object = Arc::new(Object { version, ..Object::clone(&object) });
                }
                Ok(match etag {
                    Some(_) => About { object, etag },
                    None => About::with_digest(object, expected.digest.filter(|_| !self.is_by_key)),
                })
            }
        }
    }

    /// Whether a folder whose files carry this ETag may be the catalog's.
    pub fn allows_folder(&self, about: &About) -> bool {
        let digest = |content: Content| Content { digest: content.digest, ..Content::default() };
        self.imported_content()
            .is_none_or(|expected| digest(expected).agrees_with(&digest(about.content())))
    }

    /// What an answer is to be passed on as, if it is what the response began with.
    pub fn check_pin(&self, about: About) -> Result<About, Miss> {
        let Some(pinned) = &self.pinned else { return Ok(about) };
        match pinned.validators().compare(&about.validators()) {
            Sameness::Same => Ok(pinned.clone()),
            Sameness::Different => Err(Miss::OtherContent),
            Sameness::Unknown => Err(Miss::Unproven),
        }
    }

    /// Has a whole file that nothing vouches for checked against the catalog's digest. If it is wrong,
    /// its last piece is an error.
    pub fn check_bytes(&self, answer: Answer) -> Answer {
        let is_whole_file =
            self.imported.as_ref().is_some_and(|it| !is_folder(&it.id)) && answer.part.start == 0;
        let unproven =
            self.imported_content().filter(|it| !it.is_proven_by(&answer.about.content()));
        let Some(digest) =
            unproven.filter(|_| is_whole_file && !self.is_by_key).and_then(|it| it.digest)
        else {
            return answer;
        };
        let (mut hasher, mut left) = (Sha256::new(), answer.about.size_bytes());
        let body = answer.body.and_then(move |piece| {
            hasher.update(&piece);
            left = left.saturating_sub(piece.len() as u64);
            let is_wrong = left == 0 && hasher.clone().finalize()[..] != digest;
            future::ready(if is_wrong {
                Err(io::Error::other(Miss::OtherContent))
            } else {
                Ok(piece)
            })
        });
        Answer { body: Pieces::Stream(body.boxed()), ..answer }
    }

    pub fn imported_content(&self) -> Option<Content<'_>> {
        Content::of_unnamed(self.imported.as_ref()?).ok()
    }
}
