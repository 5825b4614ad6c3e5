//! This sidecar among the others of its cache: the stream to the operator, and what waits to go out on it.

mod link;
mod outbox;

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use larder_rules::Invalidation;
pub use link::{Link, Trust};
use outbox::Outbox;
pub use outbox::Receipt;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Notify;

use crate::{Clock, clock::Moment};

#[derive(Default)]
pub(crate) struct Fleet {
    outbox: Mutex<Outbox>,
    news: Notify,
    connected: AtomicBool,
    dismissed: AtomicBool,
    /// When the last ping that the operator answered was sent, in microseconds; 0 before the first.
    heard_at: AtomicU64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct FleetStatus {
    pub connected: bool,
    pub unconfirmed: u64,
    pub overflows: u64,
}

impl Fleet {
    pub fn submit(&self, invalidation: Invalidation) -> Receipt {
        let receipt = self.outbox.lock().push(invalidation);
        self.wake();
        receipt
    }

    /// Has the link look for something to tell the operator.
    pub fn wake(&self) {
        self.news.notify_one();
    }

    /// False once the operator may have stopped waiting for this sidecar.
    pub fn may_serve(&self, clock: &Clock, lease: Option<Duration>) -> bool {
        let holds = |lease| match self.heard_at.load(SeqCst) {
            0 => true,
            heard_at => clock.now() < Duration::from_micros(heard_at) + lease,
        };
        !self.dismissed.load(SeqCst) && lease.is_none_or(holds)
    }

    fn start_lease(&self, asked_at: Moment) {
        let _ = self.heard_at.compare_exchange(0, asked_at.as_micros() as u64, SeqCst, SeqCst);
    }

    fn renew(&self, asked_at: Moment) {
        self.heard_at.fetch_max(asked_at.as_micros() as u64, SeqCst);
        self.dismissed.store(false, SeqCst);
    }

    pub fn status(&self) -> FleetStatus {
        let outbox = self.outbox.lock();
        FleetStatus {
            connected: self.connected.load(SeqCst),
            unconfirmed: outbox.len() as u64,
            overflows: outbox.overflows,
        }
    }
}
