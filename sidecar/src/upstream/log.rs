//! Logs failures of origins, but not one line for each request of an outage.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Failure;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct FailureLog {
    last_line_and_skipped: Mutex<(Option<Instant>, u64)>,
}

impl FailureLog {
    pub fn report(&self, origin: &str, failure: &Failure) {
        let (last_line, skipped) = &mut *self.last_line_and_skipped.lock();
        if last_line.is_some_and(|at| at.elapsed() < INTERVAL) {
            *skipped += 1;
        } else {
            tracing::warn!(origin, others_since_last_line = *skipped, "{failure}");
            (*last_line, *skipped) = (Some(Instant::now()), 0);
        }
    }
}
