//! Sends another client's call on to S3, signed with this process's keys. It never repeats one.

use std::{fmt::Write, time::SystemTime};

use aws_sigv4::{
    http_request::{
        PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
        UriPathNormalizationMode, sign,
    },
    sign::v4::SigningParams,
};
use axum::body::Body;
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use object_store::{
    aws::AwsCredentialProvider,
    client::{HttpClient, HttpRequestBody},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tower::BoxError;

use crate::{
    net::root_cause,
    source::{Credentials, Error, credentials::is_true, store_error::failed},
};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');
const PAYLOAD_HASH: &str = "x-amz-content-sha256";

pub struct Forwarder {
    /// Everything before the bucket's name, or before the key if the host names the bucket.
    endpoint: String,
    host_names_bucket: bool,
    region: String,
    is_requester_paying: bool,
    /// `None` for a public bucket.
    keys: Option<AwsCredentialProvider>,
    reads: HttpClient,
    /// The store's client can't stream a body, and would follow a redirect with it.
    writes: reqwest::Client,
}

/// What a call is about. Nothing in it is percent-encoded.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Target {
    /// Empty for a call about all buckets, as the key is for one about a whole bucket.
    pub bucket: String,
    pub key: String,
    pub query: Vec<(String, String)>,
}

impl Forwarder {
    /// For `bucket`, or for all if that is empty.
    pub(in crate::source) fn new(
        bucket: &str,
        credentials: &Credentials,
        keys: AwsCredentialProvider,
        reads: HttpClient,
    ) -> Result<Self, String> {
        let variable = |name| credentials.variables.get(name).cloned();
        let host_names_bucket =
            !bucket.is_empty() && is_true(variable("AWS_VIRTUAL_HOSTED_STYLE_REQUEST"));
        let (region, subdomain) = (
            credentials.aws_region(),
            if host_names_bucket { format!("{bucket}.") } else { String::new() },
        );
        let endpoint = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]
            .into_iter()
            .find_map(variable);
        let endpoint =
            endpoint.unwrap_or_else(|| format!("https://{subdomain}s3.{region}.amazonaws.com"));
        let payer = variable("AWS_REQUEST_PAYER");
        Ok(Self {
            endpoint: endpoint.trim_end_matches('/').to_owned(),
            host_names_bucket,
            region: region.to_owned(),
            is_requester_paying: payer.as_deref() == Some("requester") || is_true(payer),
            keys: (!is_true(variable("AWS_SKIP_SIGNATURE"))).then_some(keys),
            reads,
            writes: credentials.aws_client()?,
        })
    }

    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    pub fn region(&self) -> &str {
        &self.region
    }

    /// `headers` may say in `x-amz-content-sha256` what `body` is, for the source to check.
    pub async fn send(
        &self,
        method: Method,
        target: &Target,
        headers: HeaderMap,
        body: Option<reqwest::Body>,
    ) -> Result<Response<Body>, Error> {
        let unsendable = |error: BoxError| Error::Store(error.to_string());
        let mut request = Request::new(());
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        if self.is_requester_paying {
            request
                .headers_mut()
                .insert("x-amz-request-payer", HeaderValue::from_static("requester"));
        }
        if let Some(keys) = &self.keys {
            let keys = keys.get_credential().await.map_err(failed)?;
            let keys = aws_credential_types::Credentials::new(
                &keys.key_id,
                &keys.secret_key,
                keys.token.clone(),
                None,
                "source",
            );
            self.sign(&mut request, &self.url(target, ESCAPED_IN_PATH), keys)
                .map_err(unsendable)?;
        }
        // HTTP clients resolve `.` and `..` between slashes. S3 decodes a key before it checks the signature.
        let escaped = if target.has_dot_segments() { ESCAPED } else { ESCAPED_IN_PATH };
        *request.uri_mut() =
            self.url(target, escaped).parse().map_err(BoxError::from).map_err(unsendable)?;
        let sent = async {
            Ok::<_, BoxError>(match body {
                None => self
                    .reads
                    .execute(request.map(|()| HttpRequestBody::empty()))
                    .await?
                    .map(Body::new),
                Some(body) => {
                    Response::from(self.writes.execute(request.map(|()| body).try_into()?).await?)
                        .map(Body::new)
                }
            })
        };
        sent.await.map_err(|error| Error::Unreachable(root_cause(&*error).to_string()))
    }

    fn url(&self, Target { bucket, key, query }: &Target, in_key: &'static AsciiSet) -> String {
        let mut url = format!("{}/", self.endpoint);
        if !self.host_names_bucket {
            url.extend(
                utf8_percent_encode(bucket, ESCAPED).chain((!key.is_empty()).then_some("/")),
            );
        }
        url.extend(utf8_percent_encode(key, in_key));
        for (at, (name, value)) in query.iter().enumerate() {
            let [name, encoded] = [name, value].map(|text| utf8_percent_encode(text, ESCAPED));
            let (before, between) =
                (if at == 0 { '?' } else { '&' }, if value.is_empty() { "" } else { "=" });
            let _ = write!(url, "{before}{name}{between}{encoded}");
        }
        url
    }

    fn sign(
        &self,
        request: &mut Request<()>,
        url: &str,
        keys: aws_credential_types::Credentials,
    ) -> Result<(), BoxError> {
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = keys.into();
        let params = SigningParams::builder().identity(&identity).region(&self.region).name("s3");
        let params = params.time(SystemTime::now()).settings(settings).build()?.into();
        let payload = match request.headers_mut().remove(PAYLOAD_HASH) {
            Some(hash) => SignableBody::Precomputed(hash.to_str()?.to_owned()),
            None => SignableBody::UnsignedPayload,
        };
        let headers = request.headers().iter();
        let headers = headers.filter_map(|(name, value)| {
            Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?))
        });
        let signable = SignableRequest::new(request.method().as_str(), url, headers, payload)?;
        sign(signable, &params)?.into_parts().0.apply_to_request_http1x(request);
        Ok(())
    }
}

impl Target {
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(own, _)| own == name).map(|(_, value)| &**value)
    }

    /// The bucket and the key as `x-amz-copy-source` takes them.
    pub fn as_copy_source(&self) -> String {
        let version = self
            .parameter("versionId")
            .map(|id| format!("?versionId={}", utf8_percent_encode(id, ESCAPED)));
        format!(
            "/{}/{}{}",
            self.bucket,
            utf8_percent_encode(&self.key, ESCAPED_IN_PATH),
            version.unwrap_or_default()
        )
    }

    fn has_dot_segments(&self) -> bool {
        self.key.split('/').any(|segment| matches!(segment, "." | ".."))
    }
}
