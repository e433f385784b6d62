//! `/metrics`, `/healthz` and `/readyz`, the same on every process.

use std::{borrow::Cow, collections::HashSet, fmt, sync::Arc};

use axum::{Router, routing::get};
use http::{StatusCode, header::CONTENT_TYPE};
use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, text::encode_registry},
    metrics::{
        MetricType,
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};

/// A gauge that is read when it is scraped.
pub struct Sampled(Box<dyn Fn() -> f64 + Send + Sync>);

impl Sampled {
    pub fn new(sample: impl Fn() -> f64 + Send + Sync + 'static) -> Self {
        Self(Box::new(sample))
    }
}

impl EncodeMetric for Sampled {
    fn encode(&self, encoder: MetricEncoder) -> fmt::Result {
        ConstGauge::new(self.0()).encode(encoder)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

impl fmt::Debug for Sampled {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Sampled")
    }
}

/// A registry whose metrics are all named `chunkherd_…`, and that reports the version.
pub fn registry() -> Registry {
    let mut registry = Registry::with_prefix("chunkherd");
    let build = Family::<[(&str, &str); 1], Gauge>::default();
    build.get_or_create(&[("version", env!("CARGO_PKG_VERSION"))]).set(1);
    registry.register("build_info", "Always 1, labelled with the version", build);
    registry
}

/// The three routes. `ready` says why the process should get no traffic, if so.
pub fn routes(
    registry: Registry,
    ready: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
) -> Router {
    sampling_routes(registry, || async { Registry::default() }, ready)
}

/// [`routes`], for a process with more metrics that take an `await`: `sample` reads them for each
/// scrape.
pub fn sampling_routes<F: Future<Output = Registry> + Send + 'static>(
    registry: Registry,
    sample: impl Fn() -> F + Clone + Send + Sync + 'static,
    ready: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
) -> Router {
    let registry = Arc::new(registry);
    let metrics = move || async move {
        let sampled = sample().await;
        let text: Result<String, _> = [&*registry, &sampled].into_iter().map(exposition).collect();
        let text = text.or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
        Ok::<_, StatusCode>(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
    };
    let readiness = move || {
        std::future::ready(match ready() {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        })
    };
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
}

/// The Prometheus text format, which every scraper reads. The library writes OpenMetrics, where a
/// counter is described under its name without `_total`.
fn exposition(registry: &Registry) -> Result<String, fmt::Error> {
    let mut open_metrics = String::new();
    encode_registry(&mut open_metrics, registry)?;
    let counters: HashSet<&str> = open_metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"))
        .collect();
    let mut text = String::with_capacity(open_metrics.len());
    for line in open_metrics.lines() {
        let described = line.strip_prefix("# ").and_then(|comment| comment.split(' ').nth(1));
        text += &match described {
            Some(name) if counters.contains(name) => {
                line.replacen(name, &format!("{name}_total"), 1).into()
            }
            _ => Cow::from(line),
        };
        text.push('\n');
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use prometheus_client::metrics::counter::Counter;

    use super::*;

    #[test]
    fn a_counter_is_described_under_the_name_of_its_samples() {
        let mut registry = registry();
        registry.register("reads", "Reads", Counter::<u64>::default());
        let expected = "# HELP chunkherd_reads_total Reads.\n\
                        # TYPE chunkherd_reads_total counter\n\
                        chunkherd_reads_total 0\n";
        assert!(exposition(&registry).unwrap().ends_with(expected));
    }
}
