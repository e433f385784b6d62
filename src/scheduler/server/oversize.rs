//! Makes the refusal of an oversized message read like that of any other limit.
//!
//! tonic refuses it with `OUT_OF_RANGE`, a code that the scheduler has no other use for.

use axum::{body::Body, response::Response};
use http::HeaderMap;
use http_body::Frame;
use http_body_util::BodyExt;
use tonic::{Code, Status};

/// The status is in the headers of a call that failed at once, and otherwise in its trailers.
pub fn name_the_limit(mut response: Response, limit: usize) -> Response {
    if response.headers().contains_key(Status::GRPC_STATUS) {
        reword(response.headers_mut(), limit);
        return response;
    }
    response.map(|body| {
        Body::new(body.map_frame(move |frame| match frame.into_trailers() {
            Ok(mut trailers) => {
                reword(&mut trailers, limit);
                Frame::trailers(trailers)
            }
            Err(data) => data,
        }))
    })
}

fn reword(headers: &mut HeaderMap, limit: usize) {
    let code = headers.get(Status::GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes()));
    if code == Some(Code::OutOfRange) {
        let message = format!("the message is too large: limits.max_message_size is {limit} bytes");
        // It fails only on text that is no header value.
        drop(Status::resource_exhausted(message).add_header(headers));
    }
}
