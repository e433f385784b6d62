//! A standby's connection to the leader, and the calls that it makes on it.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{body::Body, extract::Request, response::Response};
use futures::stream;
use http::{HeaderMap, HeaderValue};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::ServiceExt;

use super::{
    error::Refusal,
    node::{Node, Role},
    tables::Source,
};
use crate::{
    api::{
        BatchLocateRequest, Location, admin_service_server,
        router_service_client::RouterServiceClient,
    },
    client::{Connection, Router},
};

/// Marks a call that has been forwarded once. Two nodes that each took the other for the leader
/// would otherwise pass it back and forth.
pub const FORWARDED: &str = "chunkherd-forwarded";
/// How long a lookup waits for the leader's answer on a chunk that the standby's table lacks.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// The leader, as a standby reaches it.
pub struct Upstream {
    connection: Connection,
    /// Has no token, so that a forwarded call can't gain this scheduler's.
    forwarding: Connection,
    /// Cancelled when the leader changes, which a frozen leader's connections wouldn't show.
    pub ended: CancellationToken,
}

impl Upstream {
    pub fn new(connection: Connection, ended: CancellationToken) -> Self {
        Self { forwarding: connection.without_token(), connection, ended }
    }

    /// Passes a call on as bytes, and relays the response.
    pub async fn forward(&self, mut request: Request) -> Result<Response, Status> {
        request.headers_mut().insert(FORWARDED, HeaderValue::from_static("1"));
        // A stream that its caller stops reading would stall any other on the same connection.
        let is_brief = request.uri().path().contains(admin_service_server::SERVICE_NAME);
        let connection =
            if is_brief { self.forwarding.clone() } else { self.forwarding.separate() };
        let ended = self.ended.child_token();
        let call = connection.oneshot(request.map(tonic::body::Body::new));
        let response = ended.run_until_cancelled(call).await.ok_or(Refusal::NotLeading)??;
        if response.headers().contains_key(Status::GRPC_STATUS) {
            return Ok(response.map(|_| Body::empty()));
        }
        Ok(response.map(|body| relay(body, ended)))
    }

    /// The leader's answers, or none if it doesn't give them in time.
    pub async fn locate(&self, request: BatchLocateRequest, max_bytes: usize) -> Vec<Location> {
        let mut request = tonic::Request::new(request);
        request.metadata_mut().insert(FORWARDED, 1.into());
        let mut leader =
            RouterServiceClient::new(self.connection.clone()).max_decoding_message_size(max_bytes);
        match timeout(LOOKUP_TIMEOUT, leader.batch_locate(request)).await {
            Ok(Ok(response)) => response.into_inner().locations,
            _ => Vec::new(),
        }
    }
}

/// Relays the leader's response. If that breaks off, ends with a retryable status.
fn relay(body: tonic::body::Body, ended: CancellationToken) -> Body {
    let frames = stream::unfold(Some((body, ended)), |state| async {
        let (mut body, ended) = state?;
        let frame = match ended.run_until_cancelled(body.frame()).await {
            Some(Some(Ok(frame))) => frame,
            _ => {
                let mut trailers = HeaderMap::new();
                Status::from(Refusal::LeaderLost).add_header(&mut trailers).ok()?;
                Frame::trailers(trailers)
            }
        };
        let more = frame.is_data().then_some((body, ended));
        Some((Ok::<_, Infallible>(frame), more))
    });
    Body::new(StreamBody::new(frames))
}

/// Makes `node` a standby until `ended`. Its tables are kept current while the future is polled.
pub fn follow(
    node: &Node,
    connection: Connection,
    ended: CancellationToken,
) -> (Router, impl Future<Output = ()> + use<>) {
    // A separate connection, so that a long snapshot delays no forwarded call.
    let (tables, has_table) = (node.tables.clone(), node.tables.load().whole.is_some());
    let router = Router::stand_by(connection.separate(), has_table, move |it| tables.correct(it));
    let (tables, source) = (node.tables.clone(), Source::Followed(ended.clone()));
    let relay = router
        .clone()
        .relay(move |routes, traffic| tables.publish(routes, traffic, source.clone()));
    node.take_role(Role::Standby(Arc::new(Upstream::new(connection, ended))));
    (router, relay)
}
