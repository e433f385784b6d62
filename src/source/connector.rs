//! Stands between the store's client and the network, to keep from it what it would trip over.

use http::{HeaderValue, header};
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService,
        ReqwestConnector,
    },
};

use super::exact_names::escape_names;
use crate::net::root_cause;

/// What a request is for, among its extensions. Those for credentials have none.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Listing,
    Object,
}

#[derive(Clone, Copy, Debug)]
pub struct Connector {
    /// Google unpacks an object that is stored with `Content-Encoding: gzip`, unless its reader accepts
    /// that. Elsewhere, accepting it could have a proxy pack what is stored plain.
    pub accepts_gzip: bool,
}

#[derive(Debug)]
struct Service(HttpClient, Connector);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Service(ReqwestConnector::default().connect(options)?, *self)))
    }
}

#[tonic::async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let purpose = request.extensions().get().copied();
        if self.1.accepts_gzip && purpose == Some(Purpose::Object) {
            request.headers_mut().insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let server = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let mut response = self.0.execute(request).await.map_err(|error| {
            let server = server.rsplit('@').next().unwrap_or_default();
            let text = format!("{server}: {}", root_cause(&error));
            HttpError::new(error.kind(), std::io::Error::other(text))
        })?;
        // The client fails a response for any of an object's attributes that isn't ASCII.
        let headers = response.headers().iter().filter(|(_, value)| value.to_str().is_err());
        for name in headers.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            response.headers_mut().remove(name);
        }
        if purpose != Some(Purpose::Listing) || !response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let xml = escape_names(&String::from_utf8_lossy(&body.bytes().await?));
        Ok(HttpResponse::from_parts(head, xml.into()))
    }
}
