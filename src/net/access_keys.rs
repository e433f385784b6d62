//! The keys that S3 requests may be signed with.

use std::{collections::HashMap, path::Path, sync::Arc};

use s3s::{
    S3Result,
    auth::{S3Auth, SecretKey},
    s3_error,
};

use super::{FileError, reload::Reloading};

/// Shorter secrets could be guessed.
const MIN_SECRET_CHARS: usize = 16;

/// Those in a file of `ACCESS_KEY_ID SECRET [read-only]` lines, as it is now.
#[derive(Clone)]
pub struct AccessKeys(Arc<Reloading<HashMap<String, Key>>>);

struct Key {
    secret: SecretKey,
    may_write: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
enum BadLine {
    #[error("line {0}: expected `ACCESS_KEY_ID SECRET [read-only]`, with no slash in the ID")]
    Shape(usize),
    #[error(
        "line {0}: a secret needs at least {MIN_SECRET_CHARS} characters; `openssl rand -hex 32` \
         makes a good one"
    )]
    Weak(usize),
    #[error("line {0}: an earlier line has the same ID")]
    Repeated(usize),
    #[error("the file lists no keys")]
    Empty,
}

impl AccessKeys {
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let keys = Reloading::open([path], |[file]| parse(&file.text).map_err(|e| file.error(e)))?;
        Ok(Self(Arc::new(keys)))
    }

    pub fn may_write(&self, id: &str) -> bool {
        self.0.get().get(id).is_some_and(|key| key.may_write)
    }
}

#[tonic::async_trait]
impl S3Auth for AccessKeys {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        let secret = self.0.get().get(id).map(|key| key.secret.clone());
        secret.ok_or_else(|| s3_error!(InvalidAccessKeyId, "the gateway has no key with this ID"))
    }
}

fn parse(text: &str) -> Result<HashMap<String, Key>, BadLine> {
    let mut keys = HashMap::new();
    for (number, line) in (1..).zip(text.lines()) {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            [first, ..] if first.starts_with('#') => {}
            [_, secret, ..] if secret.len() < MIN_SECRET_CHARS => {
                return Err(BadLine::Weak(number));
            }
            [id, secret, ref rest @ ..]
                if !id.contains('/') && matches!(rest, [] | ["read-only"]) =>
            {
                let key = Key { secret: secret.into(), may_write: rest.is_empty() };
                if keys.insert(id.to_owned(), key).is_some() {
                    return Err(BadLine::Repeated(number));
                }
            }
            _ => return Err(BadLine::Shape(number)),
        }
    }
    if keys.is_empty() { Err(BadLine::Empty) } else { Ok(keys) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_line_is_named_by_its_number_alone() {
        for (text, expected) in [
            ("# keys\r\n\r\n a\t0123456789abcdef \r\n", None),
            ("0123456789abcdef", Some(BadLine::Shape(1))),
            ("\na short", Some(BadLine::Weak(2))),
            ("a 0123456789abcdef\na fedcba9876543210", Some(BadLine::Repeated(2))),
            ("a 0123456789abcdef read-only\nb 0123456789abcdef readonly", Some(BadLine::Shape(2))),
            ("# nobody", Some(BadLine::Empty)),
        ] {
            assert_eq!(parse(text).err(), expected);
        }
    }
}
