//! The idle connections to an origin, and the cap on those at work.

use std::{sync::Arc, time::Duration};

use larder_rules::origin::Transport;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    time::Instant,
};

use super::{link::Link, upload::Progress};

/// A request that cannot be repeated takes only a connection so recently used that no server is closing it yet.
const SURELY_OPEN: Duration = Duration::from_secs(1);
/// A body that takes longer is a stream or has a slow client, and must not keep other requests from the origin.
pub const LONGEST_TURN: Duration = Duration::from_secs(2);

pub struct Pool {
    slots: Arc<Semaphore>,
    /// Most recently used last.
    idle: Mutex<Vec<(Instant, Link)>>,
    max_idle: usize,
    idle_timeout: Duration,
}

pub type Slot = Option<OwnedSemaphorePermit>;

impl Pool {
    pub fn new(transport: &Transport) -> Self {
        Self {
            slots: Arc::new(Semaphore::new(transport.max_connections)),
            idle: Mutex::default(),
            max_idle: transport.max_connections,
            idle_timeout: transport.idle_timeout,
        }
    }

    /// Waits, in the order of arrival, until the origin may be given one more request.
    pub async fn admit(&self) -> Slot {
        self.slots.clone().acquire_owned().await.ok()
    }

    /// The link that was used last, of those that are `direct` or not if there are any.
    pub fn reuse(&self, is_repeatable: bool, direct: bool) -> Option<Link> {
        let mut idle = self.idle.lock();
        loop {
            let at = idle.iter().rposition(|(_, link)| link.is_direct() == direct).or(idle.len().checked_sub(1))?;
            let (since, mut link) = idle.remove(at);
            let rested = since.elapsed();
            // A new connection takes this one's place, so the rest can stay for requests that may use them.
            if !self.is_current(rested, &link) || (!is_repeatable && rested >= SURELY_OPEN) {
                return None;
            }
            if link.is_sound() {
                return Some(link);
            }
        }
    }

    pub fn close_idle(&self) {
        self.idle.lock().retain_mut(|(since, link)| self.is_current(since.elapsed(), link) && link.is_sound());
    }

    fn is_current(&self, rested: Duration, link: &Link) -> bool {
        rested < self.idle_timeout && link.announced_timeout.is_none_or(|limit| rested + SURELY_OPEN / 2 < limit)
    }

    fn put_back(&self, mut link: Link) {
        if link.is_sound()
            && let mut idle = self.idle.lock()
            && idle.len() < self.max_idle
        {
            idle.push((Instant::now(), link));
        }
    }
}

/// What a response holds of the pool until its body has been read.
#[derive(Default)]
pub struct Lease {
    slot: Slot,
    /// Dropping it frees a slot that a timer holds.
    timed_slot: Option<oneshot::Sender<()>>,
    link: Option<(Arc<Pool>, Link, Option<Arc<Progress>>)>,
    stream: Option<Arc<()>>,
}

impl Lease {
    pub fn new(slot: Slot, link: Option<(Arc<Pool>, Link, Option<Arc<Progress>>)>) -> Self {
        Self { slot, timed_slot: None, link, stream: None }
    }

    /// For a stream of an HTTP/2 connection.
    pub fn of_stream(slot: Slot, stream: Arc<()>) -> Self {
        Self { slot, stream: Some(stream), ..Self::default() }
    }

    pub fn link(&mut self) -> Option<&mut Link> {
        self.link.as_mut().map(|(_, link, _)| link)
    }

    pub fn free_slot(&mut self) {
        self.slot = None;
    }

    /// Frees the slot after [`LONGEST_TURN`] at the latest, whether or not anybody reads the body.
    pub fn limit_turn(&mut self) {
        let Some(slot) = self.slot.take() else { return };
        let (done, wait) = oneshot::channel::<()>();
        self.timed_slot = Some(done);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(LONGEST_TURN, wait).await;
            drop(slot);
        });
    }

    /// For a body that was read to its end. Otherwise dropping the lease closes the connection.
    pub fn end(&mut self) {
        if let Some((pool, link, upload)) = self.link.take()
            && upload.is_none_or(|upload| upload.read().complete)
        {
            pool.put_back(link);
        }
        (self.slot, self.timed_slot, self.stream) = (None, None, None);
    }
}
