//! What an object store's errors mean.
//!
//! The library keeps a response's status and body private, so they are read from its text.

use std::{error::Error as _, iter};

use object_store::client::HttpError;

use super::{Error, Key};
use crate::net::root_cause;

/// The codes of a 404 that is about one object.
const NO_OBJECT: [&str; 4] = ["NoSuchKey", "BlobNotFound", "PathNotFound", "NotFound"];

/// The library's own text has timings and request IDs, and hides the cause at its end.
pub(super) fn failed(error: object_store::Error) -> Error {
    if let object_store::Error::InvalidPath { source } = &error {
        return Error::Store(format!(
            "a key is not a plain path, so rename or delete it: {source}"
        ));
    }
    let cause = root_cause(&error).to_string();
    let code = element(&cause, "Code");
    let said = code.zip(element(&cause, "Message"));
    let text = said.map_or_else(|| cause.clone(), |(code, message)| format!("{code}: {message}"));
    let mut causes = iter::successors(error.source(), |&cause| cause.source());
    match (response(&cause).map(|(status, _)| status), code) {
        (Some(429 | 503), _) => Error::Throttled(text),
        (Some(408 | 500..), _) | (_, Some("RequestTimeout")) => Error::Failing(text),
        _ if causes.any(|cause| cause.is::<HttpError>()) => Error::Unreachable(text),
        _ => Error::Store(text),
    }
}

/// Like [`failed`], for a request that names one object.
pub(super) fn failed_on(key: &Key) -> impl FnOnce(object_store::Error) -> Error {
    |error| match error {
        object_store::Error::NotFound { .. } if is_about_an_object(&error) => {
            Error::NotFound(key.clone().into())
        }
        object_store::Error::Precondition { .. } => Error::Changed(key.clone().into()),
        other => failed(other),
    }
}

/// A 404 can also be about the bucket, or come from a proxy that has lost the store behind it.
fn is_about_an_object(not_found: &object_store::Error) -> bool {
    let cause = root_cause(not_found).to_string();
    let body = response(&cause).map_or("", |(_, body)| body);
    body.is_empty() || element(body, "Code").is_some_and(|code| NO_OBJECT.contains(&code))
}

/// The status and the body, if the store has answered.
fn response(cause: &str) -> Option<(u16, &str)> {
    let (status, body) = cause.split_once("status code: ")?.1.split_once(':')?;
    Some((status.get(..3)?.parse().ok()?, body.trim()))
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    rest.split(['<', '\n']).next()
}
