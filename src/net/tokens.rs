//! The tokens that a server accepts, and what each may do.

use std::{collections::HashMap, fmt, path::Path, sync::Arc};

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{FileError, reload::Reloading};

/// Shorter tokens could be guessed.
const MIN_TOKEN_CHARS: usize = 16;

/// What a credential is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Looks at the cluster.
    Viewer,
    /// Locates and reads chunks.
    Router,
    /// Subscribes as a worker.
    Worker,
    /// Does everything.
    Admin,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Viewer, Self::Router, Self::Worker, Self::Admin];

    fn name(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Router => "router",
            Self::Worker => "worker",
            Self::Admin => "admin",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The only worker ID that the caller may use. The authentication layer leaves it in the extensions
/// of a request whose token is tied to one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BoundWorker(pub Arc<str>);

/// What a token allows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Grant {
    pub role: Role,
    pub worker: Option<BoundWorker>,
}

/// The tokens in a file of `ROLE TOKEN [WORKER_ID]` lines, as it is now.
#[derive(Debug, Clone)]
pub struct Tokens(Arc<Reloading<Table>>);

impl Tokens {
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let table =
            Reloading::open([path], |[file]| Table::parse(&file.text).map_err(|e| file.error(e)))?;
        Ok(Self(Arc::new(table)))
    }

    pub fn grant(&self, token: &[u8]) -> Option<Grant> {
        self.0.get().grant(token)
    }
}

/// Tokens by their SHA-256. Half of the digest finds the entry, and the other half is compared in
/// constant time, so timing says nothing about a token, and thousands cost no more than one.
struct Table(HashMap<u128, (u128, Grant)>);

#[derive(Debug, PartialEq, thiserror::Error)]
enum BadLine {
    #[error("line {0}: expected `ROLE TOKEN`, where ROLE is viewer, router, worker or admin")]
    Shape(usize),
    #[error(
        "line {0}: a token needs at least {MIN_TOKEN_CHARS} printable ASCII characters; \
         `openssl rand -hex 32` makes a good one"
    )]
    Weak(usize),
    #[error("line {0}: only a worker's token can be followed by a worker ID")]
    NotAWorker(usize),
    #[error("line {0}: an earlier line has the same token")]
    Repeated(usize),
    #[error("the file lists no tokens")]
    Empty,
}

impl Table {
    fn parse(text: &str) -> Result<Self, BadLine> {
        let mut table = HashMap::new();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (role, rest) = first_word(line);
            let (token, worker) = first_word(rest);
            let role = Role::ALL
                .into_iter()
                .find(|known| known.name().eq_ignore_ascii_case(role))
                .ok_or(BadLine::Shape(number))?;
            if token.len() < MIN_TOKEN_CHARS || !token.bytes().all(|b| b.is_ascii_graphic()) {
                return Err(BadLine::Weak(number));
            }
            if !worker.is_empty() && role != Role::Worker {
                return Err(BadLine::NotAWorker(number));
            }
            let worker = (!worker.is_empty()).then(|| BoundWorker(worker.into()));
            let (key, proof) = digest(token.as_bytes());
            if table.insert(key, (proof, Grant { role, worker })).is_some() {
                return Err(BadLine::Repeated(number));
            }
        }
        if table.is_empty() { Err(BadLine::Empty) } else { Ok(Self(table)) }
    }

    fn grant(&self, token: &[u8]) -> Option<Grant> {
        let (key, proof) = digest(token);
        let (expected, grant) = self.0.get(&key)?;
        bool::from(expected.to_le_bytes().ct_eq(&proof.to_le_bytes())).then(|| grant.clone())
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}

fn digest(token: &[u8]) -> (u128, u128) {
    let digest = Sha256::digest(token);
    let half = |bytes: &[u8]| bytes.iter().fold(0, |half, &byte| half << 8 | u128::from(byte));
    (half(&digest[..16]), half(&digest[16..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_has_its_role_and_its_worker() {
        let text =
            "# staff\r\nAdmin\t0123456789abcdef\r\n\r\nworker  fedcba9876543210 rack 1/a \r\n";
        let table = Table::parse(text).unwrap();
        let worker = Some(BoundWorker("rack 1/a".into()));
        assert_eq!(table.grant(b"0123456789abcdef").unwrap().role, Role::Admin);
        assert_eq!(table.grant(b"fedcba9876543210"), Some(Grant { role: Role::Worker, worker }));
        assert_eq!(table.grant(b"0123456789abcde"), None);
        assert_eq!(table.grant(b""), None);
    }

    #[test]
    fn a_bad_line_is_named_by_its_number_alone() {
        for (text, expected) in [
            ("0123456789abcdef admin", BadLine::Shape(1)),
            ("\nadmin short", BadLine::Weak(2)),
            ("admin 0123456789abcdef w1", BadLine::NotAWorker(1)),
            ("admin 0123456789abcdef\nviewer 0123456789abcdef", BadLine::Repeated(2)),
            ("# nobody", BadLine::Empty),
        ] {
            assert_eq!(Table::parse(text).err(), Some(expected));
        }
    }
}
