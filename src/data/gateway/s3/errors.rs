//! Failures, as S3 words them.

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::StatusCode;
use s3s::{S3Error, S3ErrorCode, s3_error};

use crate::source::{self, Refusal};

pub fn respond(mut error: S3Error) -> Response {
    let id = rand::random::<u64>();
    error.set_request_id(id.to_string());
    let unworded = |_| StatusCode::INTERNAL_SERVER_ERROR.into_response();
    let mut response = error.to_http_response().map_or_else(unworded, |it| it.map(Body::new));
    response.headers_mut().insert("x-amz-request-id", id.into());
    response
}

/// The refusal that S3's clients retry.
pub fn slow_down(_is_grpc: bool, status: tonic::Status) -> Response {
    respond(s3_error!(SlowDown, "{}", status.message()))
}

/// The source's refusals keep their status and their code. Clients try again after any other failure.
pub fn of_source(error: source::Error) -> S3Error {
    match error {
        source::Error::Refused(Refusal { status, code, message }) => {
            // The answer to a `HEAD` has no code.
            let by_status = if status == StatusCode::FORBIDDEN {
                S3ErrorCode::AccessDenied
            } else {
                S3ErrorCode::InvalidRequest
            };
            let code = S3ErrorCode::from_bytes(code.as_bytes()).filter(|_| !code.is_empty());
            let mut error = S3Error::with_message(code.unwrap_or(by_status), message);
            error.set_status_code(status);
            error
        }
        _ if error.is_absence() => no_such_key(),
        source::Error::Throttled(_) => s3_error!(SlowDown, "{error}"),
        _ => s3_error!(ServiceUnavailable, "{error}"),
    }
}

pub fn no_such_key() -> S3Error {
    s3_error!(NoSuchKey, "the source has no such object")
}
