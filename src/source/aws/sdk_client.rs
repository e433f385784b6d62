//! Lets AWS's credential providers make their requests through the store's HTTP client.

use aws_smithy_runtime_api::client::{
    http::{
        HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
    },
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
};
use bytes::Bytes;
use object_store::client::HttpClient;
use tower::BoxError;

#[derive(Clone, Debug)]
struct SdkClient(HttpClient);

pub fn sdk_client(client: HttpClient) -> SharedHttpClient {
    http_client_fn(move |_, _| SharedHttpConnector::new(SdkClient(client.clone())))
}

impl HttpConnector for SdkClient {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let client = self.0.clone();
        let exchange = async move {
            let request = request.try_into_http1x()?;
            let request =
                request.map(|body| Bytes::copy_from_slice(body.bytes().unwrap_or_default()).into());
            let (head, body) = client.execute(request).await?.into_parts();
            let response = http::Response::from_parts(head, body.bytes().await?.into());
            Ok::<_, BoxError>(HttpResponse::try_from(response)?)
        };
        HttpConnectorFuture::new(async { exchange.await.map_err(ConnectorError::io) })
    }
}
