//! Who has signed a request. The S3 library checks the signature itself, but not its age or its extent.

use std::time::{Duration, SystemTime};

use axum::{body::Body, response::Response};
use http::{Extensions, HeaderMap, Method, Request, Uri, header, request::Parts};
use s3s::{
    S3, S3Request, S3Response, S3Result,
    auth::Credentials,
    route::S3Route,
    s3_error,
    service::{S3Service, S3ServiceBuilder},
};

use super::{addressing::Addressing, errors::respond};
use crate::{net::access_keys::AccessKeys, source::Target};

const LONGEST_PRESIGNING: Duration = Duration::from_hours(7 * 24);
const LARGEST_SKEW: Duration = Duration::from_mins(15);
/// What a presigned URL has for its signature, in versions 4 and 2.
const PARAMETERS: [&str; 10] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
    "X-Amz-Security-Token",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];

pub struct Signatures {
    keys: AccessKeys,
    verifier: S3Service,
}

/// Answers every request that is signed with its credentials.
struct Echo;

impl Signatures {
    pub fn new(keys: AccessKeys, addressing: &Addressing) -> Self {
        let mut builder = S3ServiceBuilder::new(Echo);
        builder.set_route(Echo);
        builder.set_auth(keys.clone());
        builder.set_host(addressing.clone());
        builder.set_validation(addressing.clone());
        Self { keys, verifier: builder.build() }
    }

    pub async fn verify(&self, head: &Parts, target: &Target) -> Result<Credentials, Response> {
        check_age_and_extent(&head.headers, target).map_err(respond)?;
        let response =
            self.verifier.call(Request::from_parts(head.clone(), s3s::Body::empty())).await;
        let mut response = response.map_err(|_| respond(s3_error!(InternalError)))?;
        response.extensions_mut().remove().ok_or_else(|| response.map(Body::new))
    }

    pub fn may_write(&self, signer: &Credentials) -> bool {
        self.keys.may_write(&signer.access_key)
    }
}

impl S3 for Echo {}

#[tonic::async_trait]
impl S3Route for Echo {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        true
    }

    async fn call(&self, request: S3Request<s3s::Body>) -> S3Result<S3Response<s3s::Body>> {
        let mut response = S3Response::new(s3s::Body::empty());
        request.credentials.map(|signer| response.extensions.insert(signer));
        Ok(response)
    }
}

/// Takes a client's signature out of the query. Version 2 doesn't sign parameters that stand for headers.
pub fn remove_from(target: &mut Target) {
    let is_version_2 = target.parameter("Signature").is_some();
    let is_header = |name: &str| name.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("x-amz-"));
    let is_own = |name: &str| PARAMETERS.iter().any(|it| it.eq_ignore_ascii_case(name));
    target.query.retain(|(name, _)| !(is_own(name) || (is_version_2 && is_header(name))));
}

/// A field of a version 4 `Authorization`.
pub fn field<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let mut fields = text(headers, header::AUTHORIZATION.as_str())?.split([' ', ',']);
    fields.find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
}

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// It tells the kinds of signature apart in the order in which the library does.
fn check_age_and_extent(headers: &HeaderMap, target: &Target) -> S3Result {
    let (now, seconds) =
        (SystemTime::now(), |name| target.parameter(name)?.parse().ok().map(Duration::from_secs));
    let too_long = || s3_error!(AccessDenied, "a URL can be presigned for a week at most");
    let signed = if target.parameter("Signature").is_some() {
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let is_too_long =
            seconds("Expires").is_none_or(|end| end > now + LONGEST_PRESIGNING + LARGEST_SKEW);
        return if is_too_long { Err(too_long()) } else { Ok(()) };
    } else if text(headers, "authorization").is_some_and(|it| it.starts_with("AWS ")) {
        let date = text(headers, "x-amz-date").or(text(headers, "date")).unwrap_or_default();
        let date = jiff::fmt::rfc2822::parse(date)
            .map_err(|_| s3_error!(AccessDenied, "its date is invalid"))?;
        let skew = date.timestamp().duration_since(jiff::Timestamp::now()).unsigned_abs();
        return if skew > LARGEST_SKEW { Err(s3_error!(RequestTimeTooSkewed)) } else { Ok(()) };
    } else if target.parameter("X-Amz-Signature").is_some() {
        if seconds("X-Amz-Expires").is_none_or(|time| time > LONGEST_PRESIGNING) {
            return Err(too_long());
        }
        target.parameter("X-Amz-SignedHeaders")
    } else {
        field(headers, "SignedHeaders")
    };
    // The payload's hash is part of what is signed in any case.
    let needs_signing = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    let is_unsigned = |name: &&str| signed.is_some_and(|all| !all.split(';').any(|it| it == *name));
    match headers.keys().map(|name| name.as_str()).filter(needs_signing).find(is_unsigned) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_that_is_old_or_lasts_too_long_or_leaves_a_header_out_is_refused() {
        let (version_2, version_4) = (
            ("authorization", "AWS a:b"),
            ("authorization", "AWS4-HMAC-SHA256 SignedHeaders=host;x-amz-date,Signature=a"),
        );
        let (now, presigned) = (
            httpdate::fmt_http_date(SystemTime::now()),
            "X-Amz-Signature=a&X-Amz-SignedHeaders=host&X-Amz-Expires",
        );
        for (headers, query, is_taken) in [
            (&[version_2, ("date", &now)][..], String::new(), true),
            (
                &[version_2, ("date", &now), ("x-amz-date", "Mon, 01 Jan 2024 00:00:00 GMT")],
                String::new(),
                false,
            ),
            (&[version_4, ("x-amz-date", "")], String::new(), true),
            (&[version_4, ("x-amz-acl", "")], String::new(), false),
            (&[], format!("{presigned}=604800"), true),
            (&[], format!("{presigned}=604801"), false),
            (&[("x-amz-copy-source", "a/b")], format!("{presigned}=1"), false),
            (&[], "Signature=a&Expires=99999999999".into(), false),
        ] {
            let map = headers
                .iter()
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect();
            let target = Target {
                query: url::form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
                ..Target::default()
            };
            assert_eq!(
                check_age_and_extent(&map, &target).is_ok(),
                is_taken,
                "{headers:?} {query}"
            );
        }
    }
}
