//! How a tier is doing, for the log, the metrics and the resources' status.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

#[derive(Clone)]
pub struct Health {
    tier: &'static str,
    trouble: Arc<Mutex<Option<String>>>,
    pub errors: Counter,
    pub writes: Counter,
    /// Writes that were left out since the tier could not keep up.
    pub dropped_writes: Counter,
}

impl Health {
    pub fn new(tier: &'static str) -> Self {
        let (trouble, errors, writes, dropped_writes) = Default::default();
        Self { tier, trouble, errors, writes, dropped_writes }
    }

    /// The tier is out of use. Only the first cause is logged.
    pub fn fail(&self, cause: impl std::fmt::Display) {
        self.errors.inc();
        self.trouble.lock().get_or_insert_with(|| {
            tracing::warn!("the {} tier is out of use, and requests go on without it: {cause:#}", self.tier);
            format!("the {} tier is out of use: {cause:#}", self.tier)
        });
    }

    pub fn recover(&self) {
        if self.trouble.lock().take().is_some() {
            tracing::info!("the {} tier is back", self.tier);
        }
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }
}
