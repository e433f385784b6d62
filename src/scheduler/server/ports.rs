//! What each port serves, behind which layers.

use std::sync::Arc;

use axum::{Router, middleware::from_fn_with_state};
use tower::{Layer, ServiceBuilder};

use super::{access, error::ServeError, metrics, node::Node, oversize, page};
use crate::net::{
    auth::AuthLayer,
    listener::{App, Budget},
    probes,
};

/// The apps of the gRPC port and of the HTTP port.
pub fn apps(
    node: &Arc<Node>,
    budget: &Budget,
    services: Router,
) -> Result<(impl App + use<>, impl App + use<>), ServeError> {
    let (tokens, limit) = (node.settings.tokens()?, node.settings.limits.max_message_bytes());
    let mut registry = probes::registry();
    budget.register(&mut registry);
    let calls = Arc::new(metrics::Calls::new(registry.sub_registry_with_prefix("scheduler")));

    let grpc = ServiceBuilder::new()
        .layer(from_fn_with_state(calls, metrics::Calls::observe))
        .layer(AuthLayer::new(tokens.clone(), access::grpc))
        .map_response(move |response| oversize::name_the_limit(response, limit))
        .service(services.clone());

    let (probed, sampled) = (Arc::clone(node), Arc::clone(node));
    let (ready, sample) =
        (move || probed.readiness(), move || metrics::sample(Arc::clone(&sampled)));
    let http = page::routes(services).merge(probes::sampling_routes(registry, sample, ready));
    Ok((grpc, AuthLayer::new(tokens, access::http).layer(http)))
}
