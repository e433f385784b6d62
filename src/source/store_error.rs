//! What an object store's errors mean.

use std::{error::Error as _, iter};

use http::StatusCode;
use object_store::client::HttpError;

use super::{Error, Key, Refusal, connector::Answer};
use crate::net::root_cause;

/// The codes of a 404 that is about one object.
const NO_OBJECT: [&str; 4] = ["NoSuchKey", "BlobNotFound", "PathNotFound", "NotFound"];
const MAX_MESSAGE_BYTES: usize = 500;

/// For a failure without an answer. The library's own text has timings and request IDs, and hides
/// the cause at its end.
pub(super) fn failed(error: object_store::Error) -> Error {
    let text = root_cause(&error).to_string();
    match iter::successors(error.source(), |&cause| cause.source()).any(|it| it.is::<HttpError>()) {
        true => Error::Unreachable(text),
        false => Error::Store(text),
    }
}

/// For a request that names the object `key`, or none. `None` if the status is no error's.
pub(super) fn refused(Answer { status, body, .. }: &Answer, key: Option<&Key>) -> Option<Error> {
    let code = element(body, "Code");
    let message = element(body, "Message").unwrap_or(body.lines().next().unwrap_or_default());
    let message = message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].to_owned();
    let refusal = Refusal { status: *status, code: code.unwrap_or_default().to_owned(), message };
    // A 404 can also be about the bucket, or come from a proxy that has lost the store behind it.
    let is_absent = body.trim().is_empty() || code.is_some_and(|code| NO_OBJECT.contains(&code));
    Some(match (status.as_u16(), key) {
        (200..300, _) => return None,
        (404, Some(key)) if is_absent => Error::NotFound(key.clone().into()),
        (304 | 412 | 416, Some(_)) => Error::NoBytes(*status),
        (429 | 503, _) => Error::Throttled(refusal.to_string()),
        _ if status.is_server_error()
            || *status == StatusCode::REQUEST_TIMEOUT
            || code == Some("RequestTimeout") =>
        {
            Error::Failing(refusal.to_string())
        }
        _ => Error::Refused(refusal),
    })
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    rest.split(['<', '\n']).next()
}
