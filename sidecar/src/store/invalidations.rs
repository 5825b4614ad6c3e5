//! The ledger as requests share it. Stamps are this sidecar's own: microseconds of its clock, strictly rising.

use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Release, SeqCst},
};

use larder_rules::{
    ledger::{Ledger, Stamp, Verdict},
    subject::Subject,
};
use parking_lot::{RwLock, RwLockWriteGuard};
use tokio::sync::watch;

use crate::clock::Moment;

#[derive(Debug, Default)]
pub struct Invalidations {
    ledger: RwLock<Ledger>,
    newest: AtomicU64,
    changes: watch::Sender<()>,
    /// Held for writing while a batch of events is applied, which the flag tells at less cost.
    batch: RwLock<()>,
    is_in_batch: AtomicBool,
}

pub struct Hold<'a> {
    is_in_batch: &'a AtomicBool,
    _lock: RwLockWriteGuard<'a, ()>,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.is_in_batch.store(false, SeqCst);
    }
}

/// An entry's last verdict. It spares hits the ledger, and lets the ledger forget what every entry has been told.
#[derive(Debug)]
pub struct Standing {
    judged_through: AtomicU64,
    expired_by: AtomicU64,
}

const NOT_EXPIRED: Stamp = Stamp::MAX;

impl Standing {
    pub fn since(began: Stamp) -> Self {
        Self { judged_through: began.into(), expired_by: NOT_EXPIRED.into() }
    }

    pub fn is_expired(&self) -> bool {
        self.expired_by.load(Acquire) != NOT_EXPIRED
    }

    pub fn expire(&self, at: Moment) {
        self.expired_by.fetch_min(at.as_micros() as Stamp, Release);
    }
}

impl Invalidations {
    /// Read this before a fetch begins, and before judging an entry that the fetch would revalidate.
    pub fn newest(&self) -> Stamp {
        self.newest.load(Acquire)
    }

    /// Hands `record` the next stamp. When this returns, what it recorded holds for every new request.
    pub fn record(&self, now: Moment, record: impl FnOnce(&mut Ledger, Stamp)) -> Stamp {
        let mut ledger = self.ledger.write();
        let stamp = (now.as_micros() as Stamp).max(self.newest() + 1);
        record(&mut ledger, stamp);
        self.newest.store(stamp, Release);
        drop(ledger);
        self.changes.send_replace(());
        stamp
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Until the result is dropped no lookup begins, so none sees half of a batch.
    pub fn hold_lookups(&self) -> Hold<'_> {
        let lock = self.batch.write();
        self.is_in_batch.store(true, SeqCst);
        Hold { is_in_batch: &self.is_in_batch, _lock: lock }
    }

    pub fn wait_for_batch(&self) {
        if self.is_in_batch.load(SeqCst) {
            drop(self.batch.read());
        }
    }

    pub fn judge(&self, standing: &Standing, subject: &Subject) -> Verdict {
        let since = standing.judged_through.load(Acquire);
        if since != self.newest() {
            let ledger = self.ledger.read();
            match ledger.judge(subject, since) {
                Verdict::Dead => return Verdict::Dead,
                Verdict::Expired(stamp) => _ = standing.expired_by.fetch_min(stamp, Release),
                Verdict::Alive => {}
            }
            standing.judged_through.fetch_max(self.newest(), Release);
        }
        match standing.expired_by.load(Acquire) {
            NOT_EXPIRED => Verdict::Alive,
            stamp => Verdict::Expired(stamp),
        }
    }

    pub fn inspect<T>(&self, read: impl FnOnce(&Ledger) -> T) -> T {
        read(&self.ledger.read())
    }

    pub fn forget_through(&self, stamp: Stamp) {
        self.ledger.write().forget_through(stamp.min(self.newest()));
    }
}
