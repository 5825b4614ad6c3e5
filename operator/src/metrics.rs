//! Health and Prometheus metrics.

use std::{future, sync::Arc};

use http::StatusCode;
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use crate::{
    Operator,
    http::{self as server, Reply},
};

/// A counter with one label.
#[derive(Default)]
pub struct Tally(Family<[(&'static str, &'static str); 1], Counter>);

impl Tally {
    pub fn count(&self, label: &'static str, value: &'static str) {
        self.0.get_or_create(&[(label, value)]).inc();
    }
}

pub struct Metrics {
    pub sidecars: Gauge,
    pub pending_invalidations: Gauge,
    pub invalidation_seconds: Histogram,
    pub invalidations: Tally,
    pub refusals: Tally,
    pub injections: Tally,
    pub api_writes: Tally,
    pub resets: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            sidecars: Gauge::default(),
            pending_invalidations: Gauge::default(),
            invalidation_seconds: Histogram::new(exponential_buckets(0.005, 2.5, 12)),
            invalidations: Tally::default(),
            refusals: Tally::default(),
            injections: Tally::default(),
            api_writes: Tally::default(),
            resets: Counter::default(),
        }
    }
}

pub async fn serve(operator: Arc<Operator>, listener: TcpListener) {
    server::accept(listener, 64, |stream, permit| {
        let operator = operator.clone();
        async move {
            server::serve(stream, future::pending(), |request| future::ready(route(&operator, request.uri().path())))
                .await;
            drop(permit);
        }
    })
    .await;
}

fn route(operator: &Operator, path: &str) -> Reply {
    match path {
        "/readyz" if !operator.certificates.is_trusted() => {
            server::text(StatusCode::SERVICE_UNAVAILABLE, "the API server does not trust the webhooks yet")
        }
        "/healthz" | "/readyz" => server::text(StatusCode::OK, "ok"),
        "/metrics" => server::reply(
            StatusCode::OK,
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
            render(operator),
        ),
        _ => server::text(StatusCode::NOT_FOUND, "no such route"),
    }
}

fn render(operator: &Operator) -> String {
    let metrics = &operator.metrics;
    let mut registry = Registry::with_prefix("larder_operator");
    registry.register(
        "leader",
        "Whether this replica leads",
        ConstGauge::new(i64::from(operator.leader.load().is_some())),
    );
    let expiry = ConstGauge::new(operator.certificates.expires_at());
    registry.register("certificate_expiry_seconds", "When the serving certificate ends, in Unix time", expiry);
    registry.register("sidecars", "Connected sidecars", metrics.sidecars.clone());
    registry.register(
        "pending_invalidations",
        "CacheInvalidations not yet Ready",
        metrics.pending_invalidations.clone(),
    );
    registry.register("invalidation_seconds", "From seeing one to Ready", metrics.invalidation_seconds.clone());
    registry.register("resets", "Sidecars told to drop everything after a gap in the log", metrics.resets.clone());
    for (name, help, tally) in [
        ("invalidations", "Invalidations fired, by source", &metrics.invalidations),
        ("refusals", "Streams refused, by cause", &metrics.refusals),
        ("injections", "Labelled pods, by result", &metrics.injections),
        ("api_writes", "Writes to the API server but for the Lease, by kind", &metrics.api_writes),
    ] {
        registry.register(name, help, tally.0.clone());
    }
    let mut page = String::new();
    // Writing to a String cannot fail.
    let _ = encode(&mut page, &registry);
    page
}
