//! The Redis tier. The first timeout takes it out of use, and only a background task waits for it after that.

mod connect;
mod lock;
pub mod log;

use std::{sync::Arc, time::Duration};

use connect::Connection;
pub use connect::Target;
pub use lock::{Claim, Lock};
use redis::{FromRedisValue, Pipeline, pipe};
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};

use super::{
    Health, Loaded, Name, Write,
    record::{self, MAX_HEAD_BYTES},
};
use crate::{
    Home, Sidecar,
    store::{entry::Payload, memory::Memory},
};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);
/// Bodies on their way from and to Redis are outside the memory budget, so few may be at once.
const MAX_READS: usize = 32;
const MAX_WRITE_BYTES: u32 = 16 * 1024 * 1024;

pub struct Redis {
    wanted: watch::Sender<Option<Arc<Target>>>,
    state: watch::Sender<State>,
    reads: Semaphore,
    write_bytes: Arc<Semaphore>,
    /// Held while the log that `larder run` keeps here is read.
    following: tokio::sync::Mutex<()>,
    pub health: Health,
}

#[derive(Clone)]
enum State {
    Down,
    /// For the first time. Requests wait for that a moment, so that a new pod's first ones hit.
    Connecting,
    Up(Link),
}

/// A working connection.
#[derive(Clone)]
pub struct Link {
    connection: Connection,
    target: Arc<Target>,
    state: watch::Sender<State>,
    health: Health,
}

impl Link {
    /// None on any failure. One that is not about a single key takes Redis out of use.
    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Option<T> {
        let cause = match timeout(self.target.settings.timeout, self.connection.clone().run(commands)).await {
            Ok(Ok(answer)) => return Some(answer),
            Ok(Err(error)) if ["WRONGTYPE", "OOM"].iter().any(|code| error.to_string().contains(code)) => {
                tracing::debug!(%error, "Redis refused a command");
                self.health.errors.inc();
                return None;
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer within {:?}", self.target.settings.timeout),
        };
        self.health.fail(cause);
        self.state.send_if_modified(|state| matches!(state, State::Up(_)).then(|| *state = State::Down).is_some());
        None
    }
}

/// The name in braces decides the slot, so an entry and its lock are on one node of a Cluster.
fn key(realm: &str, name: &Name) -> String {
    format!("larder:1:{realm}:{{{}}}", name.to_hex())
}

impl Default for Redis {
    fn default() -> Self {
        Self {
            wanted: watch::Sender::new(None),
            state: watch::Sender::new(State::Down),
            reads: Semaphore::new(MAX_READS),
            write_bytes: Arc::new(Semaphore::new(MAX_WRITE_BYTES as usize)),
            following: Default::default(),
            health: Health::new("Redis"),
        }
    }
}

impl Redis {
    pub fn configure(&self, target: Option<Target>) {
        if self.wanted.borrow().as_deref() != target.as_ref() {
            self.state.send_replace(if target.is_some() { State::Connecting } else { State::Down });
            self.wanted.send_replace(target.map(Arc::new));
            self.health.recover();
        }
    }

    pub fn is_usable(&self) -> bool {
        !matches!(*self.state.borrow(), State::Down)
    }

    pub fn is_up(&self) -> bool {
        self.link().is_some()
    }

    fn link(&self) -> Option<Link> {
        if let State::Up(link) = &*self.state.borrow() { Some(link.clone()) } else { None }
    }

    /// Waits one timeout for a first connection. If that is in vain, nobody else does.
    pub async fn until_connected(&self) {
        let is_connecting = |state: &State| matches!(state, State::Connecting);
        let Some(limit) = self.wanted.borrow().as_ref().map(|target| target.settings.timeout) else { return };
        if timeout(limit, self.state.subscribe().wait_for(|state| !is_connecting(state))).await.is_err() {
            self.state.send_if_modified(|state| is_connecting(state).then(|| *state = State::Down).is_some());
        }
    }

    pub async fn get(&self, realm: &str, name: Name, memory: &Memory) -> Option<Loaded> {
        let _turn = self.reads.acquire().await.ok()?;
        let (link, key) = (self.link()?, key(realm, &name));
        let largest = link.target.settings.max_object_size.min(memory.limits().max_object_size);
        // By range, so that a foreign value of any size costs no more than one of ours.
        let commands =
            pipe().cmd("GETRANGE").arg(&key).arg(0).arg(largest + MAX_HEAD_BYTES).cmd("PTTL").arg(&key).clone();
        let (value, left_ms): (Vec<u8>, i64) =
            link.run(&commands).await.filter(|(value, _): &(Vec<u8>, _)| !value.is_empty())?;
        let Some(((head, body), left_ms)) = record::decode(&name, &value).zip(u64::try_from(left_ms).ok()) else {
            self.health.errors.inc();
            return None;
        };
        let mut charge = memory.open_charge();
        let fits = body.len() as u64 <= largest && memory.grow(&mut charge, body.len() as u64);
        fits.then(|| Loaded {
            head,
            body: Payload::Memory(charge.attach(body.to_vec())),
            left: Duration::from_millis(left_ms),
        })
    }

    /// `writes` is given the longest that a key may live.
    pub fn put(&self, realm: &str, writes: impl FnOnce(Duration) -> Vec<Write>, lock: Option<Lock>) {
        let Some(link) = self.link() else { return };
        let (settings, mut commands, mut bytes) = (&link.target.settings, Vec::new(), 0);
        for write in writes(settings.max_expiry) {
            let Payload::Memory(body) = &write.body else { return };
            if body.len() as u64 > settings.max_object_size || write.expiry.as_millis() == 0 {
                return;
            }
            let value = record::encode(&write.name, &write.head, body);
            bytes += value.len();
            commands.push(
                pipe()
                    .cmd("SET")
                    .arg(key(realm, &write.name))
                    .arg(value)
                    .arg("PX")
                    .arg(write.expiry.as_millis() as u64)
                    .clone(),
            );
        }
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX).min(MAX_WRITE_BYTES);
        let Ok(turn) = self.write_bytes.clone().try_acquire_many_owned(bytes) else {
            self.health.dropped_writes.inc();
            return;
        };
        tokio::spawn(async move {
            for command in &commands {
                link.run::<()>(command).await?;
            }
            link.health.writes.inc();
            lock.into_iter().for_each(Lock::release);
            drop(turn);
            Some(())
        });
    }

    pub fn remove(&self, realm: &str, name: Name) {
        let command = pipe().cmd("UNLINK").arg(key(realm, &name)).clone();
        self.link().map(|link| tokio::spawn(async move { link.run::<()>(&command).await }));
    }

    /// Asks for the right to fetch for the whole fleet.
    pub async fn claim(&self, realm: &str, name: Name) -> Claim {
        match self.link() {
            Some(link) => lock::claim(link, format!("{}:lock", key(realm, &name))).await,
            None => Claim::Alone,
        }
    }

    /// Waits until what has been queued is written.
    pub async fn flush(&self) {
        let _ = self.write_bytes.acquire_many(MAX_WRITE_BYTES).await;
    }
}

/// Connects, notices when the server is gone or no longer the master, and connects again.
pub async fn supervise(sidecar: Arc<Sidecar>) {
    let mut wanted = sidecar.tiers.redis.wanted.subscribe();
    loop {
        let target = wanted.borrow_and_update().clone();
        let keeping = async {
            let Some(target) = target else { return std::future::pending().await };
            loop {
                let Err(cause) = stay_connected(&sidecar, &target).await;
                sidecar.tiers.redis.health.fail(cause);
                sidecar.tiers.redis.state.send_replace(State::Down);
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        };
        tokio::select! {
            () = keeping => {}
            _ = wanted.changed() => {}
        }
    }
}

async fn stay_connected(sidecar: &Sidecar, target: &Arc<Target>) -> anyhow::Result<std::convert::Infallible> {
    let (redis, alone) = (&sidecar.tiers.redis, sidecar.settings.home == Home::Standalone);
    let connection = target.connect().await?;
    let link = Link {
        connection: connection.clone(),
        target: target.clone(),
        state: redis.state.clone(),
        health: redis.health.clone(),
    };
    // Nothing is read before the log is, and a server that is merely slow stays out of use.
    let probe = if alone {
        log::exchange(sidecar, &link).await
    } else {
        link.run(pipe().cmd("EXISTS").arg("larder:1:probe")).await
    };
    anyhow::ensure!(probe.is_some(), "it connects, but does not answer in time or refuses commands");
    redis.state.send_replace(State::Up(link.clone()));
    redis.health.recover();
    loop {
        tokio::select! {
            () = tokio::time::sleep(CHECK_INTERVAL) => timeout(CHECK_TIMEOUT, connection.clone().check()).await??,
            () = sidecar.fleet.has_news(), if alone => {}
        }
        if alone {
            log::exchange(sidecar, &link).await;
        }
        anyhow::ensure!(redis.is_up(), "it stopped answering");
    }
}
