//! The idle connections to an origin, and the cap on those at work.

use std::{sync::Arc, time::Duration};

use http::{HeaderName, Response};
use hyper::client::conn::http1::SendRequest;
use larder_rules::origin::Transport;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    time::Instant,
};

use super::{Upload, upload::Progress};
use crate::semantics::fields::{members, number};

/// A request that cannot be repeated takes only a connection so recently used that no server is closing it yet.
const SURELY_OPEN: Duration = Duration::from_secs(1);
/// A body that takes longer is a stream or has a slow client, and must not keep other requests from the origin.
pub const LONGEST_TURN: Duration = Duration::from_secs(2);

pub struct Pool {
    slots: Arc<Semaphore>,
    /// Most recently used last.
    idle: Mutex<Vec<(Instant, Connection)>>,
    max_idle: usize,
    idle_timeout: Duration,
}

pub struct Connection {
    pub sender: SendRequest<Upload>,
    /// From the origin's `Keep-Alive: timeout=`.
    announced_timeout: Option<Duration>,
}

pub type Slot = Option<OwnedSemaphorePermit>;

impl Connection {
    pub fn new(sender: SendRequest<Upload>) -> Self {
        Self { sender, announced_timeout: None }
    }

    pub fn answered<B>(mut self, response: Response<B>) -> (Response<B>, Self) {
        const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
        let seconds = members(response.headers(), &KEEP_ALIVE).find_map(|m| number(m.strip_prefix(b"timeout=")?));
        self.announced_timeout = seconds.map(|seconds| Duration::from_secs(seconds).saturating_sub(SURELY_OPEN / 2));
        (response, self)
    }
}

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

    pub async fn reuse(&self, repeatable: bool) -> Option<Connection> {
        loop {
            let (since, mut connection) = self.idle.lock().pop()?;
            let usable = self.is_current(since, &connection) && (repeatable || since.elapsed() < SURELY_OPEN);
            if usable && connection.sender.ready().await.is_ok() {
                return Some(connection);
            }
            // A new connection takes this one's place, so the rest can stay for requests that may use them.
            if !usable {
                return None;
            }
        }
    }

    pub fn close_idle(&self) {
        self.idle.lock().retain(|(since, connection)| self.is_current(*since, connection));
    }

    fn is_current(&self, since: Instant, connection: &Connection) -> bool {
        since.elapsed() < connection.announced_timeout.unwrap_or(Duration::MAX).min(self.idle_timeout)
    }

    fn put_back(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() < self.max_idle && !connection.sender.is_closed() {
            idle.push((Instant::now(), connection));
        }
    }
}

/// What a response holds of the pool until its body has been read.
#[derive(Default)]
pub struct Lease {
    slot: Slot,
    /// Dropping it frees a slot that a timer holds.
    timed_slot: Option<oneshot::Sender<()>>,
    connection: Option<(Arc<Pool>, Connection, Option<Arc<Progress>>)>,
    stream: Option<Arc<()>>,
}

impl Lease {
    pub fn new(slot: Slot, connection: Option<(Arc<Pool>, Connection, Option<Arc<Progress>>)>) -> Self {
        Self { slot, timed_slot: None, connection, stream: None }
    }

    /// For a stream of an HTTP/2 connection.
    pub fn of_stream(slot: Slot, stream: Arc<()>) -> Self {
        Self { slot, stream: Some(stream), ..Self::default() }
    }

    pub fn has_slot(&self) -> bool {
        self.slot.is_some()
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
        if let Some((pool, connection, upload)) = self.connection.take()
            && upload.is_none_or(|upload| upload.read().complete)
        {
            pool.put_back(connection);
        }
        (self.slot, self.timed_slot, self.stream) = (None, None, None);
    }
}
