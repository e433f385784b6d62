//! The content that one read must have: what its route says, and what its response began with.

use futures::{StreamExt, TryStreamExt, future};
use http::HeaderValue;
use sha2::{Digest as _, Sha256};

use super::upstream::{Miss, Opened};
use crate::{reads::About, source::Meta};

type Digest = [u8; 32];

#[derive(Clone, Default)]
pub struct Pin {
    /// `None` for an object without a route, and with a scheduler that doesn't say.
    expected: Option<Expected>,
    begun: Option<About>,
}

/// What a chunk's ID stands for.
#[derive(Clone)]
pub struct Expected {
    /// The rest is then about the whole folder. Its files carry its digest as their ETag.
    pub is_folder: bool,
    /// Its ETag is then its version, so that the tag stays when the object gains or loses a route.
    pub is_on_demand: bool,
    pub size_bytes: u64,
    pub digest: Option<Digest>,
    /// Empty if it is not known.
    pub version: String,
}

impl Expected {
    pub fn on_demand(meta: &Meta) -> Self {
        let (size_bytes, version) = (meta.size_bytes, meta.version.clone());
        Self { is_folder: false, is_on_demand: true, size_bytes, digest: None, version }
    }
}

impl Pin {
    /// Follows the route, until the response has begun.
    pub fn expect(&mut self, expected: Option<Expected>) {
        if self.begun.is_none() {
            self.expected = expected;
        }
    }

    /// From now on, an answer must prove that it has this content.
    pub fn begin(&mut self, about: About) {
        self.begun = Some(about);
    }

    /// The version of the file to ask a source for, or empty for any.
    pub fn version(&self) -> &str {
        match (&self.begun, &self.expected) {
            (Some(begun), _) => &begun.version,
            (None, Some(expected)) if !expected.is_folder => &expected.version,
            _ => "",
        }
    }

    /// Checks an answer about the path that is read. One that proves to be the route's content gains
    /// the route's validators, so that a reader sees the same ones from every place.
    pub fn admit(&self, about: About) -> Result<About, Miss> {
        let about = match &self.expected {
            Some(expected) if !expected.is_folder => self.admit_chunk(about)?,
            _ if self.allows_etag(about.etag.as_ref()) => about,
            _ => return Err(Miss::OtherContent),
        };
        match self.begun.as_ref().map(|begun| is_same(begun, &about)) {
            None | Some(Some(true)) => Ok(about),
            Some(Some(false)) => Err(Miss::OtherContent),
            Some(None) => Err(Miss::Unproven),
        }
    }

    /// Like [`admit`](Self::admit), for the facts of the whole chunk.
    pub fn admit_chunk(&self, mut about: About) -> Result<About, Miss> {
        let Some(expected) = &self.expected else { return Ok(about) };
        let digests = expected.digest.zip(about.etag.as_ref().and_then(digest_in));
        let same = digests.map(|(a, b)| a == b).or(same_version(&expected.version, &about.version));
        if about.size_bytes != expected.size_bytes || same == Some(false) {
            return Err(Miss::OtherContent);
        }
        if same == Some(true) {
            if !expected.version.is_empty() {
                about.version.clone_from(&expected.version);
            }
            about.etag = match expected.is_on_demand {
                true => about.etag.filter(|_| about.version.is_empty()),
                false => about.etag.or_else(|| expected.digest.and_then(etag_of)),
            };
        }
        Ok(about)
    }

    /// Whether a copy with this ETag may be the route's content.
    pub fn allows_etag(&self, etag: Option<&HeaderValue>) -> bool {
        let expected = self.expected.as_ref().and_then(|expected| expected.digest);
        expected.zip(etag.and_then(digest_in)).is_none_or(|(a, b)| a == b)
    }

    /// Has a whole file that nothing vouches for checked against the route's digest. If it is wrong,
    /// its last piece is an error.
    pub fn check_bytes(&self, opened: Opened) -> Opened {
        let About { etag, version, .. } = &opened.about;
        let unproven = |expected: &&Expected| {
            etag.is_none() && same_version(&expected.version, version).is_none()
        };
        let file = self.expected.as_ref().filter(|it| !it.is_folder && opened.position == 0);
        let Some(digest) = file.filter(unproven).and_then(|file| file.digest) else {
            return opened;
        };
        let (mut hasher, mut left) = (Sha256::new(), opened.about.size_bytes);
        let body = opened.body.and_then(move |piece| {
            hasher.update(&piece);
            left = left.saturating_sub(piece.len() as u64);
            let wrong = left == 0 && hasher.clone().finalize()[..] != digest;
            future::ready(if wrong { Err(Miss::OtherContent) } else { Ok(piece) })
        });
        Opened { body: body.boxed(), ..opened }
    }
}

/// `None` if the two have no strong validator in common. Times are none: they differ between mounts.
fn is_same(one: &About, other: &About) -> Option<bool> {
    if one.size_bytes != other.size_bytes {
        return Some(false);
    }
    let strong = |etag: &&HeaderValue| !etag.as_bytes().starts_with(b"W/");
    let etags = one.etag.as_ref().filter(strong).zip(other.etag.as_ref().filter(strong));
    etags.map(|(a, b)| a == b).or(same_version(&one.version, &other.version))
}

fn same_version(one: &str, other: &str) -> Option<bool> {
    (!one.is_empty() && !other.is_empty()).then(|| one == other)
}

/// `None` for an ETag of any other form, which a worker that isn't the bundled one may have.
fn digest_in(etag: &HeaderValue) -> Option<Digest> {
    let hex = etag.as_bytes().strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    hex::FromHex::from_hex(hex).ok()
}

fn etag_of(digest: Digest) -> Option<HeaderValue> {
    format!("\"{}\"", hex::encode(digest)).try_into().ok()
}
