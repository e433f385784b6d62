//! Counts and times gRPC calls.

use std::{collections::HashMap, sync::Arc};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use prost_reflect::DescriptorPool;
use tokio::time::Instant;
use tonic::{Code, Status};

use crate::api::FILE_DESCRIPTOR_SET;

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Calls {
    /// The contract's methods by path. A caller can't add to them, so the labels are bounded.
    methods: HashMap<String, (String, Histogram)>,
    failures: Family<Labels<2>, Counter>,
}

impl Calls {
    pub fn new(registry: &mut Registry) -> Self {
        let times = Family::<Labels<1>, Histogram, _>::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.000_1, 4.0, 9))
        });
        let contract = DescriptorPool::decode(FILE_DESCRIPTOR_SET).expect("the build encoded it");
        let mut methods = HashMap::new();
        for service in contract.services() {
            for method in service.methods() {
                let name = method.name().to_owned();
                let time = times.get_or_create_owned(&[("method", name.clone())]);
                methods.insert(format!("/{}/{name}", service.full_name()), (name, time));
            }
        }
        let failures = Family::default();
        registry.register("call_seconds", "Time from a call to the start of its response", times);
        registry.register("failed_calls", "Calls that were refused or failed", failures.clone());
        Self { methods, failures }
    }

    /// The middleware. A stream that fails after its headers is not counted as failed.
    pub async fn observe(State(calls): State<Arc<Self>>, request: Request, next: Next) -> Response {
        let Some((method, time)) = calls.methods.get(request.uri().path()) else {
            return next.run(request).await;
        };
        let started = Instant::now();
        let response = next.run(request).await;
        time.observe(started.elapsed().as_secs_f64());
        let code = response.headers().get(Status::GRPC_STATUS);
        let code = code.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
        if code != Code::Ok {
            let labels = [("method", method.clone()), ("code", format!("{code:?}"))];
            calls.failures.get_or_create(&labels).inc();
        }
        response
    }
}
