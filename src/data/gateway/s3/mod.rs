//! An S3 endpoint. The workers' copies answer what they can answer exactly, and the source the rest.
//!
//! A source in S3 gets each other call as it came. For any other source, listings are translated.

mod addressing;
mod errors;
mod listing;
mod objects;
mod operations;
mod relay;
mod scope;
mod signatures;
mod signed_chunks;
mod upload;
mod writes;

use std::sync::Arc;

use axum::{body::Body, extract::Request, response::Response};
use http::{HeaderValue, Method, header, request::Parts};
use prometheus_client::registry::Registry;
use s3s::{
    S3Result,
    auth::Credentials,
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

pub use self::errors::slow_down;
use self::{
    addressing::Addressing, errors::respond, objects::Objects, operations::Operations,
    relay::Relay, scope::Scope, signatures::Signatures, upload::Upload,
};
use super::Gateway;
use crate::{
    data::reads::ReadMetrics,
    net::{access_keys::AccessKeys, listener::App},
    source::{Source, Target},
};

/// The bucket's name when the source is a directory.
const DEFAULT_BUCKET: &str = "chunks";

#[derive(Default)]
pub struct Options {
    /// In place of the source's own name.
    pub bucket: Option<String>,
    /// The endpoint's host name, if that could be taken for the bucket's.
    pub host: Option<String>,
    /// Without them, any signature will do, or none.
    pub keys: Option<AccessKeys>,
    pub allows_writes: bool,
}

struct Endpoint {
    addressing: Addressing,
    signatures: Option<Signatures>,
    allows_writes: bool,
    scope: Scope,
    objects: Objects,
    /// `None` unless the source is in S3.
    relay: Option<Relay>,
    translator: S3Service,
    metrics: ReadMetrics,
}

pub(super) fn app(
    gateway: Arc<Gateway>,
    source: Source,
    options: Options,
    registry: &mut Registry,
) -> impl App + use<> {
    let endpoint = Arc::new(Endpoint::new(Objects { gateway, source }, options, registry));
    tower::service_fn(move |request: Request| {
        let endpoint = Arc::clone(&endpoint);
        Box::pin(async move { Ok(endpoint.metrics.observe(endpoint.answer(request)).await) })
    })
}

impl Endpoint {
    fn new(
        objects: Objects,
        Options { bucket, host, keys, allows_writes }: Options,
        registry: &mut Registry,
    ) -> Self {
        let (name, root) = objects.source.bucket_and_prefix().unwrap_or((DEFAULT_BUCKET, ""));
        let bucket = bucket.unwrap_or_else(|| name.to_owned());
        let addressing = Addressing { bucket: bucket.clone(), host };
        let scope = Scope { bucket, source_bucket: name.into(), root: root.into() };
        let mut translator =
            S3ServiceBuilder::new(Operations { scope: scope.clone(), objects: objects.clone() });
        translator.set_validation(addressing.clone());
        let relay = |forwarder| Relay { forwarder, scope: scope.clone(), objects: objects.clone() };
        Self {
            signatures: keys.map(|keys| Signatures::new(keys, &addressing)),
            relay: objects.source.forwarder().cloned().map(relay),
            translator: translator.build(),
            metrics: ReadMetrics::new(registry),
            addressing,
            allows_writes,
            scope,
            objects,
        }
    }

    async fn answer(&self, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let (is_head, upload) = (head.method == Method::HEAD, Upload::new(&head.headers, body));
        let mut response = self.route(head, upload).await.unwrap_or_else(respond);
        response
            .headers_mut()
            .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        if is_head { response.map(|_| Body::empty()) } else { response }
    }

    async fn route(&self, head: Parts, upload: Upload) -> S3Result<Response> {
        let is_write = !matches!(head.method, Method::GET | Method::HEAD);
        if is_write && let Some(refusal) = self.refuse_write(&head) {
            return Ok(refusal);
        }
        let (mut target, mut signer) = (self.addressing.target(&head)?, None);
        if let Some(signatures) = &self.signatures {
            match Box::pin(signatures.verify(&head, &target)).await {
                Ok(it) if is_write && !signatures.may_write(&it) => {
                    return Err(s3_error!(AccessDenied, "this key is read-only"));
                }
                Ok(it) => signer = Some(it),
                Err(refusal) => return Ok(refusal),
            }
        }
        signatures::remove_from(&mut target);
        if is_write {
            Box::pin(self.write(head, target, upload, signer)).await
        } else if target.key.is_empty() {
            Box::pin(self.read_bucket(head, target)).await
        } else {
            self.read_object(head, target).await
        }
    }

    fn refuse_write(&self, head: &Parts) -> Option<Response> {
        let kind = signatures::text(&head.headers, "content-type")
            .unwrap_or_default()
            .to_ascii_lowercase();
        let reason = match () {
            () if !self.allows_writes => "this endpoint is read-only: write to the source itself",
            () if head.method == Method::POST && kind.contains("multipart/form-data") => {
                "this endpoint takes no form uploads"
            }
            // Any web page could otherwise have a browser on this machine write.
            () if self.signatures.is_none() && head.headers.contains_key(header::ORIGIN) => {
                "a browser may write only where there are keys"
            }
            () => return None,
        };
        let mut refusal = respond(s3_error!(MethodNotAllowed, "{reason}"));
        refusal.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        Some(refusal)
    }

    async fn read_object(&self, head: Parts, target: Target) -> S3Result<Response> {
        self.scope.source_bucket(&target.bucket)?;
        if !self.scope.contains(&target.key) {
            return Err(s3_error!(
                NoSuchKey,
                "this endpoint has only the keys under {:?}",
                self.scope.root
            ));
        }
        let id = self.scope.id(&target.bucket, &target.key).into_owned();
        match self.relay.as_ref().filter(|_| !Objects::can_answer(&head, &target, &id)) {
            Some(relay) => Box::pin(relay.read(&head, &self.at_source(target)?)).await,
            None => self.objects.read(head, &target, id).await,
        }
    }

    async fn read_bucket(&self, head: Parts, target: Target) -> S3Result<Response> {
        let relayed = match (&self.relay, &*target.bucket) {
            (Some(relay), "") if self.scope.bucket.is_empty() => {
                Some(relay.read(&head, &target).await?)
            }
            (_, "") => None,
            (Some(relay), _) => relay.read_bucket(&head, self.at_source(target.clone())?).await?,
            (None, bucket) => self.scope.source_bucket(bucket).map(|_| None)?,
        };
        if let Some(response) = relayed {
            return Ok(response);
        }
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&target.query)
            .finish();
        let request =
            Request::builder().method(head.method).uri(format!("/{}?{query}", target.bucket));
        let request = request.body(s3s::Body::empty()).map_err(|_| s3_error!(InvalidURI))?;
        Ok(self
            .translator
            .call(request)
            .await
            .map_err(|_| s3_error!(InternalError))?
            .map(Body::new))
    }

    async fn write(
        &self,
        head: Parts,
        target: Target,
        upload: Upload,
        signer: Option<Credentials>,
    ) -> S3Result<Response> {
        let relay = self
            .relay
            .as_ref()
            .ok_or_else(|| s3_error!(NotImplemented, "only a source in S3 takes writes"))?;
        writes::write(relay, head, self.at_source(target)?, upload, signer).await
    }

    fn at_source(&self, target: Target) -> S3Result<Target> {
        Ok(Target { bucket: self.scope.source_bucket(&target.bucket)?.into(), ..target })
    }
}
