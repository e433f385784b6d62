//! Passes writes on to the source, once each, and has the next read ask the source about what they touched.

use std::{io, sync::Arc};

use axum::{
    body::{Body, to_bytes},
    response::Response,
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use http::{HeaderMap, HeaderValue, Method, header, request::Parts};
use s3s::{S3Error, S3ErrorCode, S3Result, auth::Credentials, s3_error};
use serde::Deserialize;
use tokio::{sync::watch, time::timeout};
use tokio_util::io::StreamReader;

use super::{
    errors::of_source,
    relay::{Relay, WRITE_PATIENCE, passed_back, sent_headers},
    signatures::text,
    signed_chunks::{self, Chain},
    upload::Upload,
};
use crate::{
    data::gateway::Gateway,
    source::{Error, Target},
};

const COPY_SOURCE: &str = "x-amz-copy-source";
const PAYLOAD_HASH: &str = "x-amz-content-sha256";
const DECODED_LENGTH: &str = "x-amz-decoded-content-length";
/// With one of these, a write touches keys that it doesn't name.
const UNBOUNDED: [&str; 2] = ["x-amz-rename-source", "x-amz-meta-snowball-auto-extract"];
/// Enough for a thousand keys of the greatest length.
const LARGEST_XML: usize = 2 << 20;

type Pieces = BoxStream<'static, io::Result<Bytes>>;

/// Invalidates the objects when it is dropped, since a write of unknown outcome may have happened.
struct Touched {
    gateway: Arc<Gateway>,
    ids: Vec<String>,
}

#[derive(Deserialize)]
struct Deletion {
    #[serde(rename = "Object", default)]
    objects: Vec<Deleted>,
}

#[derive(Deserialize)]
struct Deleted {
    #[serde(rename = "Key")]
    key: String,
}

/// `target` has the source's own name for its bucket. `signer` is `None` if the endpoint has no keys.
pub async fn write(
    relay: &Relay,
    head: Parts,
    target: Target,
    upload: Upload,
    signer: Option<Credentials>,
) -> S3Result<Response> {
    let is_deletion = head.method == Method::POST
        && target.key.is_empty()
        && target.parameter("delete").is_some();
    if target.key.is_empty()
        && !(is_deletion && target.query.iter().all(|(name, _)| name == "delete" || name == "x-id"))
    {
        // Clients such as rclone create a bucket before they write to it, and go on after this answer.
        let is_there =
            head.method == Method::PUT && target.query.is_empty() && !relay.scope.bucket.is_empty();
        let code = if is_there {
            S3ErrorCode::BucketAlreadyOwnedByYou
        } else {
            S3ErrorCode::MethodNotAllowed
        };
        return Err(S3Error::with_message(
            code,
            "this endpoint changes no bucket: go to the source itself",
        ));
    }
    let mut headers = confined_headers(relay, &head.headers, &target)?;
    let mut body = without_signatures(&head.headers, &mut headers, upload, signer)?;
    let mut keys = vec![target.key.clone()];
    if is_deletion || target.parameter("restore").is_some() {
        let xml = to_bytes(Body::from_stream(body), LARGEST_XML).await;
        let xml = xml.map_err(|error| s3_error!(MalformedXML, "{error}"))?;
        keys = keys_in(&xml, is_deletion)?.unwrap_or(keys);
        body = futures::stream::iter([Ok(xml)]).boxed();
    }
    keys.iter().try_for_each(|key| relay.scope.require(key))?;
    if text(&headers, "content-length").map_or(
        !head.headers.contains_key(header::TRANSFER_ENCODING)
            && head.version < http::Version::HTTP_2,
        |it| it == "0",
    ) {
        // Nothing else would read it to its end, and so check it.
        body.try_next().await.map_err(|error| s3_error!(IncompleteBody, "{error}"))?;
        headers.insert(header::CONTENT_LENGTH, 0.into());
    }
    let ids = keys.iter().map(|key| relay.scope.id(&target.bucket, key).into()).collect();
    let touched = Touched { gateway: Arc::clone(&relay.objects.gateway), ids };
    // It goes on if the client leaves, so that the invalidation comes after the write.
    let sending = tokio::spawn(send(relay.clone(), (head.method, target, headers), body, touched));
    sending.await.map_err(|error| of_source(error.into()))?
}

async fn send(
    relay: Relay,
    (method, target, headers): (Method, Target, HeaderMap),
    body: Pieces,
    touched: Touched,
) -> S3Result<Response> {
    // It changes with each piece, and has the client's fault once there is one.
    let (progress, mut watched) = watch::channel(None);
    let noted = progress.clone();
    let body = body.inspect(move |piece| {
        _ = noted.send_replace(piece.as_ref().err().map(ToString::to_string))
    });
    let silence = async { while timeout(WRITE_PATIENCE, watched.changed()).await.is_ok() {} };
    let response = tokio::select! {
        response = relay.forwarder.send(method, &target, headers, Some(reqwest::Body::wrap_stream(body))) => response,
        () = silence => Err(Error::Stalled(WRITE_PATIENCE)),
    };
    if let Some(fault) = progress.borrow().as_ref() {
        return Err(s3_error!(IncompleteBody, "{fault}"));
    }
    let response = passed_back(response.map_err(of_source)?, WRITE_PATIENCE);
    touched.invalidate();
    // A copy, and the completion of an upload, take effect while their response is under way.
    Ok(response.map(|body| {
        Body::from_stream(body.into_data_stream().inspect(move |_| touched.invalidate()))
    }))
}

fn confined_headers(relay: &Relay, given: &HeaderMap, target: &Target) -> S3Result<HeaderMap> {
    let in_query = |name: &str| target.query.iter().any(|(own, _)| own.eq_ignore_ascii_case(name));
    if in_query(COPY_SOURCE)
        || UNBOUNDED.iter().any(|name| given.contains_key(*name) || in_query(name))
    {
        return Err(s3_error!(NotImplemented, "this kind of write must go to the source itself"));
    }
    let mut headers = sent_headers(given);
    if let Some(source) = given.get(COPY_SOURCE) {
        let source = relay.scope.copy_source(source.as_bytes())?;
        headers.insert(COPY_SOURCE, source.parse().map_err(|_| s3_error!(InvalidArgument))?);
    }
    Ok(headers)
}

/// The body as the source can take it under another signature. `sent` is changed to describe it.
fn without_signatures(
    given: &HeaderMap,
    sent: &mut HeaderMap,
    upload: Upload,
    signer: Option<Credentials>,
) -> S3Result<Pieces> {
    let has_trailer = match text(given, PAYLOAD_HASH).unwrap_or_default() {
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" => false,
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => true,
        other if other.starts_with("STREAMING-AWS4") => {
            return Err(s3_error!(NotImplemented, "{other}"));
        }
        _ => return Ok(upload.boxed()),
    };
    let length: u64 = text(given, DECODED_LENGTH)
        .and_then(|it| it.parse().ok())
        .ok_or(S3ErrorCode::MissingContentLength)?;
    let chain = signer
        .map(|it| {
            Chain::new(given, it.secret_key.expose()).ok_or(S3ErrorCode::SignatureDoesNotMatch)
        })
        .transpose()?;
    if has_trailer {
        sent.insert(PAYLOAD_HASH, HeaderValue::from_static("STREAMING-UNSIGNED-PAYLOAD-TRAILER"));
        sent.remove(header::CONTENT_LENGTH);
    } else {
        let encodings = given
            .get_all(header::CONTENT_ENCODING)
            .iter()
            .flat_map(|it| it.to_str().unwrap_or_default().split(','));
        let kept =
            Vec::from_iter(encodings.map(str::trim).filter(|it| *it != "aws-chunked")).join(",");
        [PAYLOAD_HASH, DECODED_LENGTH, "content-encoding"]
            .iter()
            .for_each(|name| _ = sent.remove(*name));
        sent.extend(
            kept.parse().ok().filter(|_| !kept.is_empty()).map(|it| (header::CONTENT_ENCODING, it)),
        );
        sent.insert(header::CONTENT_LENGTH, length.into());
    }
    Ok(signed_chunks::unsigned(StreamReader::new(upload), chain, length, has_trailer).boxed())
}

/// The keys that a deletion names. It refuses what the source's parser might read in another way, and a
/// restore that writes elsewhere.
fn keys_in(xml: &[u8], is_deletion: bool) -> S3Result<Option<Vec<String>>> {
    let malformed =
        || s3_error!(MalformedXML, "this endpoint takes only plain XML that names its keys");
    let xml = str::from_utf8(xml)
        .ok()
        .filter(|it| !it.contains(['\0']) && !it.contains("<!"))
        .ok_or_else(malformed)?;
    if !is_deletion {
        return if xml.contains("OutputLocation") { Err(malformed()) } else { Ok(None) };
    }
    let Deletion { objects } = quick_xml::de::from_str(xml).map_err(|_| malformed())?;
    let starts_a_key = |tag: &&str| {
        let name = tag.split(['>', ' ', '\t', '\r', '\n']).next().unwrap_or_default();
        !name.starts_with('/')
            && name.rsplit(':').next().is_some_and(|it| it.eq_ignore_ascii_case("key"))
    };
    let is_all = xml.split('<').filter(starts_a_key).count() == objects.len();
    is_all.then(|| Some(objects.into_iter().map(|it| it.key).collect())).ok_or_else(malformed)
}

impl Touched {
    fn invalidate(&self) {
        self.ids.iter().for_each(|id| self.gateway.invalidate(id));
    }
}

impl Drop for Touched {
    fn drop(&mut self) {
        self.invalidate();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_of_a_deletion_goes_unseen() {
        let keys = |objects: &str| {
            keys_in(format!("<Delete xmlns='s3'>{objects}</Delete>").as_bytes(), true)
                .ok()
                .flatten()
        };
        let two = "<Object><Key> a&amp;&#47;</Key></Object><Quiet>true</Quiet><Object><VersionId>1</VersionId><Key>b</Key></Object>";
        assert_eq!(keys(two).unwrap(), [" a&/", "b"]);
        for objects in [
            "<Object><Key>a</Key><Key>b</Key></Object>",
            "<Object><Key>a<!-- -->b</Key></Object>",
            "<Object><Key>a</Key></Object><Other><x:key>b</x:key></Other>",
            "<Object><Key>a</Key></Object></Delete><Delete><Object><Key>b</Key></Object>",
        ] {
            assert_eq!(keys(objects), None, "{objects}");
        }
    }
}
