//! What comes before the S3 library sees a request. No request's body is ever read.

use axum::{
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use http::{Method, StatusCode, Uri, header, request::Parts};
use s3s::service::S3Service;

const READ_ONLY: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?><Error><Code>MethodNotAllowed</Code>\
    <Message>this endpoint is read-only: write to the source itself</Message></Error>";
/// A presigned URL has one of these.
const SIGNATURES: [&str; 2] = ["X-Amz-Signature=", "Signature="];

pub struct Front {
    pub service: S3Service,
    pub checks_signatures: bool,
}

impl Front {
    pub async fn answer(&self, request: Request) -> Response {
        let (mut head, _) = request.into_parts();
        if !matches!(head.method, Method::GET | Method::HEAD) {
            let headers = [(header::ALLOW, "GET, HEAD"), (header::CONTENT_TYPE, "application/xml")];
            return (StatusCode::METHOD_NOT_ALLOWED, headers, READ_ONLY).into_response();
        }
        let is_head = head.method == Method::HEAD;
        if !self.checks_signatures {
            remove_signature(&mut head);
        }
        let Ok(response) = self.service.call(Request::from_parts(head, s3s::Body::empty())).await
        else {
            return StatusCode::INTERNAL_SERVER_ERROR.into_response();
        };
        let mut response =
            response.map(|body| if is_head { Body::empty() } else { Body::new(body) });
        let never_sniff = header::HeaderValue::from_static("nosniff");
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, never_sniff);
        response
    }
}

/// The library refuses a signature that it has no keys for.
fn remove_signature(head: &mut Parts) {
    head.headers.remove(header::AUTHORIZATION);
    let Some(query) = head.uri.query() else { return };
    let is_kept = |pair: &&str| !SIGNATURES.iter().any(|name| pair.starts_with(name));
    let kept: Vec<_> = query.split('&').filter(is_kept).collect();
    let mut parts = head.uri.clone().into_parts();
    parts.path_and_query = format!("{}?{}", head.uri.path(), kept.join("&")).parse().ok();
    if let Ok(uri) = Uri::from_parts(parts) {
        head.uri = uri;
    }
}
