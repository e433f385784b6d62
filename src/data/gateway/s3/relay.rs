//! Passes reads on to the source as they came, and its answers back.

use std::{io, sync::Arc, time::Duration};

use axum::{
    body::{Body, to_bytes},
    response::Response,
};
use futures::StreamExt;
use http::{HeaderMap, HeaderName, Method, header, request::Parts};
use s3s::{S3Result, s3_error};
use tokio::time::{Instant, timeout};

use super::{errors::of_source, objects::Objects, scope::Scope};
use crate::source::{Error, Forwarder, Listing, Target};

/// How long the source may stay silent. It can take minutes to join the parts of an upload.
pub const READ_PATIENCE: Duration = Duration::from_secs(30);
pub const WRITE_PATIENCE: Duration = Duration::from_mins(10);
const LARGEST_LISTING: usize = 32 << 20;

/// What the names of the headers that are sent on start with, and those among them that are the client's own.
const SENT: [&str; 6] = ["x-amz-", "content-", "if-", "range", "cache-control", "expires"];
const NOT_SENT: [&str; 3] = ["x-amz-date", "x-amz-security-token", "x-amz-s3session-token"];
const HOP_BY_HOP: [&str; 4] = ["connection", "keep-alive", "transfer-encoding", "upgrade"];

/// A bucket's parameters for listing objects, versions and uploads.
const LISTING: [&str; 18] = [
    "list-type",
    "versions",
    "uploads",
    "prefix",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "max-keys",
    "max-uploads",
    "marker",
    "start-after",
    "continuation-token",
    "key-marker",
    "version-id-marker",
    "upload-id-marker",
    "allow-unordered",
    "metadata",
    "x-id",
];

#[derive(Clone)]
pub struct Relay {
    pub forwarder: Arc<Forwarder>,
    pub scope: Scope,
    pub objects: Objects,
}

impl Relay {
    /// A `GET` or a `HEAD`, of a `target` with the source's own name for its bucket.
    pub async fn read(&self, head: &Parts, target: &Target) -> S3Result<Response> {
        let mut headers = sent_headers(&head.headers);
        headers.remove(header::CONTENT_LENGTH);
        headers.remove("x-amz-content-sha256");
        let sending =
            timeout(READ_PATIENCE, self.forwarder.send(head.method.clone(), target, headers, None));
        let response = sending.await.unwrap_or(Err(Error::Stalled(READ_PATIENCE)));
        Ok(passed_back(response.map_err(of_source)?, READ_PATIENCE))
    }

    /// A `GET` or a `HEAD` of a bucket. `None` if the source's answer would show more than the scope.
    pub async fn read_bucket(
        &self,
        head: &Parts,
        mut target: Target,
    ) -> S3Result<Option<Response>> {
        let (root, has) = (&self.scope.root, |name| target.parameter(name).is_some());
        let is_listing = head.method == Method::GET
            && target.query.iter().all(|(name, _)| LISTING.contains(&&**name));
        if !is_listing {
            let is_harmless = matches!(&target.query[..], [(name, _)] if name == "location" || name == "versioning");
            // A session would be one with the gateway's own keys.
            let may_ask = is_harmless || (root.is_empty() && !has("session"));
            return if may_ask { self.read(head, &target).await.map(Some) } else { Ok(None) };
        }
        let mut prefix = target.parameter("prefix").unwrap_or_default().to_owned();
        if !root.is_empty() {
            if !self.scope.contains(&prefix) && !has("versions") && !has("uploads") {
                return Ok(None);
            } else if root.starts_with(&prefix) {
                prefix.clone_from(root);
            }
            self.scope.require(&prefix)?;
            target.query.retain(|(name, _)| name != "prefix");
            target.query.push(("prefix".into(), prefix));
        }
        self.list(head, &target).await.map(Some)
    }

    async fn list(&self, head: &Parts, target: &Target) -> S3Result<Response> {
        let (sent, response) = (Instant::now(), self.read(head, target).await?);
        if !response.status().is_success() {
            return Ok(response);
        }
        let (mut answer, body) = response.into_parts();
        let xml = to_bytes(body, LARGEST_LISTING).await;
        let xml =
            xml.map_err(|error| s3_error!(ServiceUnavailable, "cannot read the listing: {error}"))?;
        let xml = String::from_utf8_lossy(&xml);
        let needs_token =
            target.parameter("list-type").is_some() && target.parameter("max-keys") != Some("0");
        let listing = Listing::parse(&xml, needs_token).map_err(of_source)?;
        let Scope { bucket, source_bucket, root } = &self.scope;
        if listing.names().any(|name| !name.starts_with(root)) {
            return Err(s3_error!(AccessDenied, "the source has listed keys outside {root:?}"));
        } else if listing.is_truncated && gets_no_further(&listing, target) {
            return Err(s3_error!(ServiceUnavailable, "the source's listing gets no further"));
        }
        for (key, object) in listing.objects() {
            self.objects.note_listed(&self.scope.id(&target.bucket, &key), &object, sent);
        }
        answer.headers.remove(header::CONTENT_LENGTH);
        let [theirs, ours] = [source_bucket, bucket].map(|name| format!("<Name>{name}</Name>"));
        Ok(Response::from_parts(answer, xml.replacen(&theirs, &ours, 1).into()))
    }
}

pub fn sent_headers(headers: &HeaderMap) -> HeaderMap {
    let is_sent = |name: &HeaderName| {
        SENT.iter().any(|start| name.as_str().starts_with(start))
            && !NOT_SENT.contains(&name.as_str())
    };
    let sent = headers.iter().filter(|(name, _)| is_sent(name));
    sent.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// Its body fails if the source is silent for `patience`.
pub fn passed_back(mut response: Response, patience: Duration) -> Response {
    HOP_BY_HOP.iter().for_each(|name| _ = response.headers_mut().remove(*name));
    response.map(|body| {
        let pieces = tokio_stream::StreamExt::timeout(body.into_data_stream(), patience);
        Body::from_stream(pieces.map(|piece| piece?.map_err(io::Error::other)))
    })
}

/// Whether a client that goes on from `listing` would ask for the same page again, for ever.
fn gets_no_further(listing: &Listing, target: &Target) -> bool {
    let marker = target.parameter("marker").filter(|marker| !marker.is_empty());
    target.parameter("continuation-token") == Some(&listing.next_continuation_token)
        || marker.zip(listing.names().max()).is_some_and(|(marker, last)| *last <= *marker)
}
