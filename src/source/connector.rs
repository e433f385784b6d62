//! Stands between the store's client and the network. It keeps from the client what that would trip
//! over, and gives the caller what the client would hide: the response's status and headers.

use std::sync::{Arc, OnceLock};

use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    },
};

use super::{exact_names::escape_names, listing};
use crate::net::root_cause;

const MAX_ERROR_BYTES: usize = 64 << 10;

/// One request and its answer, among the request's extensions. Those for credentials have none.
pub struct Exchange {
    purpose: Purpose,
    pub answer: OnceLock<Answer>,
}

pub enum Purpose {
    Listing,
    /// With further headers for the request.
    Object(HeaderMap),
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Empty unless the status is an error's.
    pub body: String,
}

#[derive(Clone, Debug)]
pub struct Connector {
    pub network: Arc<dyn HttpConnector>,
    /// Google unpacks an object that is stored with `Content-Encoding: gzip`, unless its reader accepts
    /// that. Elsewhere, accepting it could have a proxy pack what is stored plain.
    pub accepts_gzip: bool,
}

#[derive(Debug)]
struct Service {
    client: HttpClient,
    accepts_gzip: bool,
}

impl Exchange {
    pub fn new(purpose: Purpose) -> Arc<Self> {
        Arc::new(Self { purpose, answer: OnceLock::new() })
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let (client, accepts_gzip) = (self.network.connect(options)?, self.accepts_gzip);
        Ok(HttpClient::new(Service { client, accepts_gzip }))
    }
}

#[tonic::async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let exchange = request.extensions().get::<Arc<Exchange>>().cloned();
        if let Some(Purpose::Object(further)) = exchange.as_ref().map(|it| &it.purpose) {
            request.headers_mut().extend(further.clone());
            let gzip = self.accepts_gzip.then_some(HeaderValue::from_static("gzip"));
            request.headers_mut().extend(gzip.map(|gzip| (header::ACCEPT_ENCODING, gzip)));
        }
        let server = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let response = self.client.execute(request).await.map_err(|error| {
            let server = server.rsplit('@').next().unwrap_or_default();
            let text = format!("{server}: {}", root_cause(&error));
            HttpError::new(error.kind(), std::io::Error::other(text))
        })?;
        let Some(exchange) = exchange else { return Ok(response) };
        let (mut head, mut body) = response.into_parts();
        let mut answer =
            Answer { status: head.status, headers: head.headers.clone(), body: "".into() };
        if !head.status.is_success() {
            let text = Limited::new(body, MAX_ERROR_BYTES).collect().await.unwrap_or_default();
            answer.body = String::from_utf8_lossy(&text.to_bytes()).into_owned();
            body = String::new().into();
        } else if let Purpose::Listing = exchange.purpose {
            let xml = body.bytes().await?;
            let xml = String::from_utf8_lossy(&xml);
            listing::check(&xml, true).map_err(|flaw| {
                HttpError::new(HttpErrorKind::Decode, std::io::Error::other(flaw))
            })?;
            body = escape_names(&xml).into();
        }
        // The client fails a response for any of an object's attributes that isn't ASCII.
        for (name, _) in answer.headers.iter().filter(|(_, value)| value.to_str().is_err()) {
            head.headers.remove(name);
        }
        // Google sends a packed object in chunks.
        if let Some(length) = answer.headers.get("x-goog-stored-content-length") {
            head.headers.entry(header::CONTENT_LENGTH).or_insert_with(|| length.clone());
        }
        let _ = exchange.answer.set(answer);
        Ok(HttpResponse::from_parts(head, body))
    }
}
