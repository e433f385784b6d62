//! The token that a client presents.

use std::{path::Path, sync::Arc};

use http::HeaderValue;

use super::{FileError, reload::Reloading};

/// A token that can't be sent in a header.
#[derive(Debug, thiserror::Error)]
#[error("a token must be one word of printable ASCII")]
pub struct MalformedToken;

/// A bearer token. Its `Debug` output never shows it.
#[derive(Debug, Clone)]
pub enum Bearer {
    Fixed(HeaderValue),
    File(Arc<Reloading<HeaderValue>>),
}

impl Bearer {
    pub fn fixed(token: &str) -> Result<Self, MalformedToken> {
        header(token).map(Self::Fixed)
    }

    /// The token in `path`, whatever it is at the time of each call.
    pub fn file(path: &Path) -> Result<Self, FileError> {
        let token =
            Reloading::open([path], |[file]| header(&file.text).map_err(|e| file.error(e)))?;
        Ok(Self::File(Arc::new(token)))
    }

    /// The value of the `authorization` header.
    pub fn header(&self) -> HeaderValue {
        match self {
            Self::Fixed(header) => header.clone(),
            Self::File(file) => HeaderValue::clone(&file.get()),
        }
    }
}

fn header(token: &str) -> Result<HeaderValue, MalformedToken> {
    let token = token.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(MalformedToken);
    }
    let mut header =
        HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| MalformedToken)?;
    header.set_sensitive(true);
    Ok(header)
}
