//! Turns a request away, in the protocol that it came in.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use tonic::{Code, Status};

/// `status` as a gRPC response, or as its nearest HTTP one.
pub fn refuse(is_grpc: bool, status: Status) -> Response {
    if is_grpc {
        return status.into_http();
    }
    let text = format!("{}\n", status.message());
    match status.code() {
        Code::Unauthenticated => {
            // A browser can't send a bearer token, but it can ask for a password.
            let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"chunkherd\"")];
            (StatusCode::UNAUTHORIZED, challenge, text).into_response()
        }
        Code::PermissionDenied => (StatusCode::FORBIDDEN, text).into_response(),
        _ => (StatusCode::SERVICE_UNAVAILABLE, text).into_response(),
    }
}
