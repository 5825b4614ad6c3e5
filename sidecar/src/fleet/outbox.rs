//! The app's invalidations, kept until the operator has saved them. That lets them outlast its outage or failover.

use std::{collections::BTreeMap, time::Duration};

use larder_rules::{Invalidation, ledger::Stamp, protocol::FromSidecar};
use tokio::sync::oneshot;

/// Past either, all that waits becomes one invalidation of everything.
const MAX_WAITING: usize = 10_000;
const MAX_WAITING_BYTES: usize = 4 * 1024 * 1024;

/// Tells when an invalidation holds in every pod.
#[must_use = "drop it to go on without waiting"]
pub struct Receipt(Option<oneshot::Receiver<()>>);

impl Receipt {
    pub(crate) fn settled() -> Self {
        Self(None)
    }

    /// False if that has not come about within `limit`.
    pub async fn wait(self, limit: Duration) -> bool {
        let Some(settled) = self.0 else { return true };
        matches!(tokio::time::timeout(limit, settled).await, Ok(Ok(())))
    }
}

pub struct Outbox {
    /// Starts every id, so that no two sidecars choose the same.
    sender: String,
    waiting: BTreeMap<u64, Waiting>,
    bytes: usize,
    next: u64,
    first_unsent: u64,
    /// Those before it have had their word that they hold everywhere.
    first_unsettled: u64,
    pub overflows: u64,
}

struct Waiting {
    invalidation: Invalidation,
    /// Given by the operator on the present stream.
    stamp: Option<Stamp>,
    waiters: Vec<oneshot::Sender<()>>,
}

impl Default for Outbox {
    fn default() -> Self {
        use std::hash::{BuildHasher, RandomState};
        let sender = format!("{:016x}-", RandomState::new().hash_one(std::time::SystemTime::now()));
        Self { sender, waiting: BTreeMap::new(), bytes: 0, next: 0, first_unsent: 0, first_unsettled: 0, overflows: 0 }
    }
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn push(&mut self, mut invalidation: Invalidation) -> Receipt {
        let (settled, receipt) = oneshot::channel();
        let mut waiters = vec![settled];
        if self.waiting.len() >= MAX_WAITING || self.bytes > MAX_WAITING_BYTES {
            let merged = std::mem::take(&mut self.waiting).into_values().flat_map(|waiting| waiting.waiters);
            waiters.extend(merged.filter(|waiter| !waiter.is_closed()));
            (invalidation, self.bytes) = (Invalidation::everything(), 0);
            self.overflows += 1;
            tracing::warn!("too many invalidations wait for the operator; the other pods will drop everything");
        }
        self.bytes += invalidation.size();
        self.waiting.insert(self.next, Waiting { invalidation, stamp: None, waiters });
        self.next += 1;
        Receipt(Some(receipt))
    }

    /// For a new stream, whose operator may know none of them.
    pub fn rewind(&mut self) {
        (self.first_unsent, self.first_unsettled) = (0, 0);
        self.waiting.values_mut().for_each(|waiting| waiting.stamp = None);
    }

    pub fn take_unsent(&mut self) -> Vec<FromSidecar> {
        let unsent = self.waiting.range(std::mem::replace(&mut self.first_unsent, self.next)..);
        let submit = |(number, waiting): (&u64, &Waiting)| FromSidecar::Submit {
            id: format!("{}{number}", self.sender),
            invalidation: waiting.invalidation.clone(),
        };
        unsent.map(submit).collect()
    }

    /// Notes the stamp of a record. True if the record is this sidecar's own.
    pub fn stamp(&mut self, id: &str, stamp: Stamp) -> bool {
        let Some(number) = id.strip_prefix(&self.sender).and_then(|number| number.parse::<u64>().ok()) else {
            return false;
        };
        self.waiting.entry(number).and_modify(|waiting| waiting.stamp = Some(stamp));
        true
    }

    pub fn progress(&mut self, durable: Stamp, settled: Stamp) {
        let is_through = |waiting: &Waiting, stamp| waiting.stamp.is_some_and(|own| own <= stamp);
        for (number, waiting) in self.waiting.range_mut(self.first_unsettled..) {
            if !is_through(waiting, settled) {
                break;
            }
            waiting.waiters.drain(..).for_each(|waiter| _ = waiter.send(()));
            self.first_unsettled = number + 1;
        }
        while let Some(oldest) = self.waiting.first_entry()
            && is_through(oldest.get(), durable)
            && oldest.get().waiters.iter().all(oneshot::Sender::is_closed)
        {
            self.bytes -= oldest.remove().invalidation.size();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tag(tag: &str) -> Invalidation {
        Invalidation { tags: vec![tag.into()], ..Invalidation::default() }
    }

    #[tokio::test(start_paused = true)]
    async fn an_invalidation_is_repeated_until_it_is_durable() {
        let mut outbox = Outbox::default();
        let receipt = outbox.push(tag("a"));
        let sent = outbox.take_unsent();
        let [FromSidecar::Submit { id, .. }] = &sent[..] else { panic!("{sent:?}") };
        assert!(outbox.stamp(id, 5) && !outbox.stamp("another-0", 6));
        outbox.progress(4, 5);
        assert!(receipt.wait(Duration::from_secs(1)).await);
        outbox.rewind();
        outbox.progress(9, 9);
        assert_eq!(outbox.take_unsent(), sent);
        outbox.stamp(id, 10);
        outbox.progress(10, 10);
        assert_eq!(outbox.len(), 0);
    }

    #[test]
    fn too_many_become_one_that_takes_everything() {
        let mut outbox = Outbox::default();
        (0..=MAX_WAITING).for_each(|_| drop(outbox.push(tag("a"))));
        assert!(matches!(&outbox.take_unsent()[..], [FromSidecar::Submit { invalidation, .. }] if invalidation.all));
        assert_eq!(outbox.overflows, 1);
    }
}
