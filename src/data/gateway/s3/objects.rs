//! Reads of the current version of an object, which the workers' copies can answer.

use std::sync::Arc;

use axum::{body::Body, response::Response};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use tokio::time::Instant;

use super::errors::{no_such_key, of_source, respond};
use crate::{
    data::{
        content::Known,
        gateway::{Gateway, Port, Unserved, route::Route, transfer::Transfer},
        reads::{self, About, Read},
    },
    source::{Headers, Key, Object, Page, PageRequest, Source, Target},
};

/// A parameter of this name and `response-` before it replaces the header.
const OVERRIDABLE: [HeaderName; 6] = [
    header::CACHE_CONTROL,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::CONTENT_TYPE,
    header::EXPIRES,
];
/// Only the source can judge a request with a header that starts so.
const FOR_THE_SOURCE: [&str; 2] = ["x-amz-server-side-encryption", "x-amz-expected-bucket-owner"];

#[derive(Clone)]
pub struct Objects {
    pub gateway: Arc<Gateway>,
    pub source: Source,
}

impl Objects {
    /// Whether a copy would answer this `GET` or `HEAD` exactly as the source does.
    pub fn can_answer(head: &Parts, target: &Target, id: &str) -> bool {
        let asks_more = |name: &HeaderName| {
            FOR_THE_SOURCE.iter().any(|start| name.as_str().starts_with(start))
                || (head.method == Method::HEAD
                    && (name == header::RANGE || name == "x-amz-checksum-mode"))
        };
        target.query.iter().all(|(name, _)| !names_another_call(name))
            && !head.headers.keys().any(asks_more)
            && Key::parse(id).is_ok()
    }

    pub async fn read(&self, head: Parts, target: &Target, id: String) -> S3Result<Response> {
        let is_whole = |(name, value): &(String, String)| {
            !names_another_call(name)
                || matches!((&**name, &**value), ("versionId", "null") | ("partNumber", "1"))
        };
        if !target.query.iter().all(is_whole) {
            return Err(s3_error!(NotImplemented, "only a source in S3 answers this call"));
        }
        let read = read_of(id, head.method == Method::HEAD, head.headers);
        let (about, body) = self.open(&read).await?;
        let mut response = read.respond(&about, body);
        let (status, headers) = (response.status(), response.headers_mut());
        let refusal = match status {
            StatusCode::PRECONDITION_FAILED => S3ErrorCode::PreconditionFailed,
            StatusCode::RANGE_NOT_SATISFIABLE => S3ErrorCode::InvalidRange,
            _ => {
                headers.remove(reads::VERSION);
                headers.extend(
                    about.object.headers.iter().flat_map(Headers::iter).collect::<HeaderMap>(),
                );
                headers.extend(overrides(target));
                return Ok(response);
            }
        };
        let mut refusal = respond(S3Error::new(refusal));
        refusal
            .headers_mut()
            .extend(headers.remove(header::CONTENT_RANGE).map(|it| (header::CONTENT_RANGE, it)));
        Ok(refusal)
    }

    pub async fn page(&self, request: &PageRequest) -> S3Result<Page> {
        let sent = Instant::now();
        let page = self.source.page(request).await.map_err(of_source)?;
        page.files.iter().for_each(|(id, object)| self.note_listed(id, object, sent));
        Ok(page)
    }

    /// A client that has just listed an object gets what it saw, even where a read needs no confirmation.
    pub fn note_listed(&self, id: &str, object: &Object, sent: Instant) {
        let route = Route::find(&self.gateway.router, id);
        if route
            .is_some_and(|route| route.max_age(id, true).is_none_or(|max_age| !max_age.is_zero()))
        {
            let listed = Known {
                object: Arc::new(object.clone()),
                confirmed: Some(sent),
                has_changed: false,
            };
            self.gateway.known.note(id, listed);
        }
    }

    /// The object's facts, and the bytes that `read` wants if its conditions hold.
    async fn open(&self, read: &Read) -> S3Result<(About, Body)> {
        if Key::parse(&read.path).is_err() {
            return Ok((Arc::new(Box::pin(self.oddly_named(read)).await?).into(), Body::empty()));
        }
        match Transfer::open(&self.gateway, Port::S3, read).await {
            Ok(transfer) => Ok((transfer.about().clone(), transfer.into_body().into())),
            Err(Unserved::Source(error)) => Err(of_source(error)),
            Err(Unserved::NoSuchObject) => Err(no_such_key()),
            Err(unserved) => Err(s3_error!(ServiceUnavailable, "{unserved}")),
        }
    }

    /// Outside S3, a name that is no key, such as a folder's marker, can be listed but not read.
    async fn oddly_named(&self, read: &Read) -> S3Result<Object> {
        let request =
            PageRequest { prefix: read.path.clone(), most: Some(1), ..Default::default() };
        match self.page(&request).await?.files.pop().filter(|(name, _)| *name == read.path) {
            Some((_, object)) if read.head || object.size_bytes == 0 => Ok(object),
            Some(_) => Err(s3_error!(NotImplemented, "its key is no plain path: read the source")),
            None => Err(no_such_key()),
        }
    }
}

/// S3 ignores `x-` parameters, which clients add for their logs.
fn names_another_call(parameter: &str) -> bool {
    !["response-", "x-", "X-"].iter().any(|start| parameter.starts_with(start))
}

fn overrides(target: &Target) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
    target.query.iter().filter_map(|(parameter, value)| {
        let name = parameter.strip_prefix("response-")?;
        Some((OVERRIDABLE.into_iter().find(|it| it == name)?, value.parse().ok()?))
    })
}

/// S3 knows none of the headers that steer a worker, nor `If-Range`. It takes an ETag without its quotes too.
fn read_of(id: String, head: bool, mut headers: HeaderMap) -> Read {
    headers.remove(header::IF_RANGE);
    for name in [header::IF_MATCH, header::IF_NONE_MATCH] {
        let tag = headers.get(&name).and_then(|tag| tag.to_str().ok());
        let bare = tag.filter(|tag| *tag != "*" && !tag.contains('"'));
        if let Some(quoted) = bare.and_then(|tag| format!("\"{tag}\"").try_into().ok()) {
            headers.insert(name, quoted);
        }
    }
    Read { version: None, by: None, only_if_cached: false, ..Read::new(id, head, &headers) }
}
