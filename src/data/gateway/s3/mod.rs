//! A read-only S3 endpoint that answers as the source would, from the workers' copies where it can.

mod addressing;
mod front;
mod listing;
mod objects;
mod operations;

use std::sync::Arc;

use axum::{extract::Request, response::IntoResponse};
use http::StatusCode;
use prometheus_client::registry::Registry;
use s3s::{S3Error, s3_error, service::S3ServiceBuilder};

use self::{addressing::Addressing, front::Front, objects::Objects, operations::Operations};
use super::Gateway;
use crate::{
    data::reads::ReadMetrics,
    net::{access_keys::AccessKeys, listener::App},
    source::{self, Source},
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
}

pub(super) fn app(
    gateway: Arc<Gateway>,
    source: Source,
    Options { bucket, host, keys }: Options,
    registry: &mut Registry,
) -> impl App + use<> {
    let (name, root) = source.bucket_and_prefix().unwrap_or((DEFAULT_BUCKET, ""));
    let (bucket, root) = (bucket.unwrap_or_else(|| name.to_owned()), root.to_owned());
    let addressing = Addressing { bucket: bucket.clone(), host };
    let objects = Objects::new(gateway, source);
    let mut builder = S3ServiceBuilder::new(Operations { bucket, root, objects });
    builder.set_host(addressing.clone());
    builder.set_validation(addressing);
    let checks_signatures = keys.map(|keys| builder.set_auth(keys)).is_some();
    let front = Front { service: builder.build(), checks_signatures };
    let shared = Arc::new((front, ReadMetrics::new(registry)));
    tower::service_fn(move |request: Request| {
        let shared = Arc::clone(&shared);
        Box::pin(async move {
            let (front, metrics) = &*shared;
            Ok(metrics.observe(front.answer(request)).await)
        })
    })
}

/// Clients try again after a 503.
fn unavailable(error: &source::Error) -> S3Error {
    match error {
        source::Error::Throttled(_) => s3_error!(SlowDown, "{error}"),
        _ => s3_error!(ServiceUnavailable, "{error}"),
    }
}

/// The refusal that S3's clients retry.
pub fn slow_down(_is_grpc: bool, status: tonic::Status) -> axum::response::Response {
    let error = s3s::S3Error::with_message(s3s::S3ErrorCode::SlowDown, status.message().to_owned());
    let unworded = |_| StatusCode::SERVICE_UNAVAILABLE.into_response();
    error.to_http_response().map_or_else(unworded, |it| it.map(axum::body::Body::new))
}
