//! The metrics that the worker and the gateway have in common.

use axum::{
    body::{Body, HttpBody},
    response::Response,
};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt};
use http::StatusCode;
use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::time::Instant;

use super::{Answer, Declined, Pieces, answer::is_absence};
use crate::api::ReadTotals;

pub struct ReadMetrics {
    reads: Family<[(&'static str, u16); 1], Counter>,
    first_byte: Histogram,
    served_bytes: Counter,
    /// Of the reads that found their object, or the source's word that there is none.
    answered: Counter,
    errors: Counter,
    micros: Counter,
}

impl ReadMetrics {
    pub fn new(registry: &mut Registry) -> Self {
        let this = Self {
            reads: Family::default(),
            first_byte: Histogram::new(exponential_buckets(0.000_25, 4.0, 9)),
            served_bytes: Counter::default(),
            answered: Counter::default(),
            errors: Counter::default(),
            micros: Counter::default(),
        };
        registry.register("reads", "Reads of chunks, by HTTP status", this.reads.clone());
        let help = "Time from a read to the start of its response";
        registry.register("first_byte_seconds", help, this.first_byte.clone());
        registry.register("served_bytes", "Bytes sent to readers", this.served_bytes.clone());
        this
    }

    /// Since the start. It knows nothing of the source.
    pub fn totals(&self) -> ReadTotals {
        ReadTotals {
            reads: self.answered.get(),
            errors: self.errors.get(),
            first_byte_micros: self.micros.get(),
            served_bytes: self.served_bytes.get(),
            ..ReadTotals::default()
        }
    }

    /// Times one read, and counts it and its bytes.
    pub fn observe(&self, read: impl Future<Output = Response>) -> impl Future<Output = Response> {
        let started = Instant::now();
        read.map(move |response| self.count(started, response))
    }

    /// The same, for a read that needs no HTTP.
    pub async fn observe_answer(
        &self,
        read: impl Future<Output = Result<Answer, Declined>>,
    ) -> Result<Answer, Declined> {
        let started = Instant::now();
        let mut answer = read.await.inspect_err(|it| {
            self.record(started, it.status(), matches!(it, Declined::Absent(_)))
        })?;
        let is_whole = answer.part == (0..answer.about.size_bytes()) || answer.part.is_empty();
        self.record(
            started,
            if is_whole { StatusCode::OK } else { StatusCode::PARTIAL_CONTENT },
            false,
        );
        match answer.body {
            Pieces::Whole(ref all) => _ = self.served_bytes.inc_by(all.len() as u64),
            Pieces::Stream(pieces) => {
                answer.body = Pieces::Stream(pieces.inspect_ok(self.byte_counter()).boxed())
            }
        }
        Ok(answer)
    }

    fn record(&self, started: Instant, status: StatusCode, is_absence: bool) {
        let waited = started.elapsed();
        self.first_byte.observe(waited.as_secs_f64());
        if !matches!(status, StatusCode::NOT_FOUND | StatusCode::ACCEPTED) || is_absence {
            self.answered.inc();
            self.errors.inc_by(status.is_server_error().into());
            self.micros.inc_by(waited.as_micros() as u64);
        }
        self.reads.get_or_create(&[("status", status.as_u16())]).inc();
    }

    fn byte_counter(&self) -> impl Fn(&Bytes) + use<> {
        let served_bytes = self.served_bytes.clone();
        move |piece| _ = served_bytes.inc_by(piece.len() as u64)
    }

    fn count(&self, started: Instant, response: Response) -> Response {
        self.record(started, response.status(), is_absence(response.headers()));
        if !response.status().is_success() {
            return response;
        }
        if let Some(bytes) = response.body().size_hint().exact() {
            self.served_bytes.inc_by(bytes);
            return response;
        }
        response
            .map(|body| Body::from_stream(body.into_data_stream().inspect_ok(self.byte_counter())))
    }
}
