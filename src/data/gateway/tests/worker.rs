//! Workers of the minimal protocol, which misbehave in one way each.

use std::{io, time::SystemTime};

use bytes::Bytes;
use http::HeaderValue;

use super::*;
use crate::{api::content::Version, data::reads::Declined, source::Object};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Acts {
    Well,
    IgnoresRanges,
    Lacks,
    /// It has folders, with no file in them.
    LacksFiles,
    Fails,
    Hangs,
    /// It serves this many reads first.
    HangsAfter(usize),
    HangsMidway,
    /// It sends three bytes of each response.
    DiesMidway,
    /// It sends three bytes, and has nothing after that.
    DiesForGood,
    DiesAfterHeaders,
    /// Its whole response takes far longer than the gateway's timeout.
    Trickles,
    ReadsThrough,
    /// Its source takes longer to answer than the gateway's timeout.
    ReadsThroughSlowly,
    FindsNoObject,
    /// The object is written just after its first look.
    FindsNoObjectAtFirst,
    IsThrottled,
}

/// How a worker acts, and what it has under every path.
#[derive(Debug, Clone, Copy)]
pub struct Worker {
    acts: Acts,
    content: &'static [u8],
    has_digest: bool,
    version: &'static str,
}

impl Acts {
    /// As a worker with a copy, which knows no versions.
    pub fn with_digest_alone(self) -> Worker {
        Worker { acts: self, content: CONTENT, has_digest: true, version: "" }
    }

    /// As a worker that passes on the source's bytes, with this version or none.
    pub fn passing_on(self, version: &'static str) -> Worker {
        Worker { has_digest: false, version, ..self.with_digest_alone() }
    }
}

impl From<Acts> for Worker {
    fn from(acts: Acts) -> Self {
        use Acts::*;
        match acts {
            ReadsThrough | ReadsThroughSlowly | FindsNoObjectAtFirst => acts.passing_on(VERSION),
            _ => Self { version: VERSION, ..acts.with_digest_alone() },
        }
    }
}

impl Worker {
    /// With other bytes of the same size.
    pub fn outdated(self) -> Self {
        Self { content: OTHER_CONTENT, ..self }
    }

    pub fn holding(self, content: &'static [u8]) -> Self {
        Self { content, ..self }
    }

    /// Returns its address. It keeps the reads that it gets in `asked`.
    pub fn start(self, asked: Arc<Mutex<Vec<Read>>>) -> String {
        let answer = move |read: Read| {
            let mut asked = asked.lock().unwrap();
            asked.push(read.clone());
            self.answer(read, asked.len() - 1)
        };
        serve(reads::app(answer, axum::Router::new()))
    }

    async fn answer(self, mut read: Read, earlier_reads: usize) -> Response {
        use Acts::*;
        let etag = HeaderValue::try_from(format!("\"{}\"", digest(self.content))).unwrap();
        let object = Object {
            size_bytes: self.content.len() as u64,
            version: Version::new(self.version),
            modified: Some(SystemTime::UNIX_EPOCH + Duration::from_secs(784_111_777)),
            headers: None,
        };
        let about = About { object: object.into(), etag: self.has_digest.then_some(etag) };
        read.range = read.range.filter(|_| self.acts != IgnoresRanges);
        let wanted = read.wanted(&about);
        let bytes = Bytes::from_static(&self.content[wanted.start as usize..wanted.end as usize]);
        let start = stream::iter([io::Result::Ok(bytes.slice(..bytes.len().min(3)))]);
        let death = stream::once(async {
            // Lets the start of the response go out first.
            tokio::task::yield_now().await;
            Err(io::Error::other("killed"))
        });
        let not_held = StatusCode::NOT_FOUND.into_response();
        let absent = Declined::Absent(None).into_response();
        let body = match self.acts {
            Lacks => return not_held,
            LacksFiles if !read.path.ends_with('/') => return not_held,
            HangsAfter(reads) if earlier_reads >= reads => std::future::pending().await,
            Well | IgnoresRanges | LacksFiles | HangsAfter(_) => bytes.into(),
            Fails => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            Hangs => std::future::pending().await,
            HangsMidway => Body::from_stream(start.chain(stream::pending())),
            DiesForGood if earlier_reads > 0 => return not_held,
            DiesMidway | DiesForGood => Body::from_stream(start.chain(death)),
            DiesAfterHeaders => Body::from_stream(death),
            Trickles => Body::from_stream(stream::iter(bytes).then(async |byte| {
                sleep(WORKER_TIMEOUT / 8).await;
                io::Result::Ok(vec![byte])
            })),
            _ if read.only_if_cached => return not_held,
            FindsNoObject => return absent,
            FindsNoObjectAtFirst if earlier_reads == 0 => return absent,
            ReadsThrough | FindsNoObjectAtFirst => bytes.into(),
            ReadsThroughSlowly => {
                sleep(WORKER_TIMEOUT * 5 / 2).await;
                bytes.into()
            }
            IsThrottled => return (StatusCode::BAD_GATEWAY, "slow down\n").into_response(),
        };
        let mut response = read.respond(&about, body);
        if matches!(self.acts, ReadsThrough | FindsNoObjectAtFirst) {
            response
                .headers_mut()
                .insert("cache-status", HeaderValue::from_static("chunkherd; fwd=miss"));
        }
        response
    }
}
