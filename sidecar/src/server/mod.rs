//! The listeners, the upkeep between requests, and the orderly end of both.

mod access_log;
mod admin;
mod connection;
mod direct;
mod local;
mod socket;
pub(crate) mod stall;
mod sweep;
mod traffic;
mod upkeep;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

pub use admin::CLOSING_PATH;
use admin::Routes;
use futures::FutureExt;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Sidecar,
    sources::{refresh, subscription},
    tiers::redis,
};

/// Kubernetes kills a container 30 s after its pod's end began, unless the pod says otherwise.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
const BACKLOG: u32 = 4096;

pub struct Listeners {
    pub traffic: TcpListener,
    pub admin: TcpListener,
    /// Health and metrics. Without it they are on the admin listener.
    pub health: Option<TcpListener>,
}

/// The stages of the end.
#[derive(Clone, Default)]
struct Drain {
    /// The pod is on its way out. New connections are still served, but clients are told not to keep any.
    closing: CancellationToken,
    /// No new connections, and each ends after its request.
    stopping: CancellationToken,
    connections: TaskTracker,
}

impl Drain {
    async fn finish(&self) {
        self.closing.cancel();
        self.stopping.cancel();
        self.connections.close();
        self.connections.wait().await;
    }
}

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { tokio::net::TcpSocket::new_v4() } else { tokio::net::TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Serves until `stop` resolves, then lets the requests in flight finish.
pub async fn serve(sidecar: Arc<Sidecar>, listeners: Listeners, stop: impl Future<Output = ()>) {
    let drain = Drain { closing: sidecar.live.closing.clone(), ..Drain::default() };
    // Before health is served, which is what the app's start waits for.
    let (mut local_ports, local_drain) = (local::LocalPorts::default(), Drain::default());
    local_ports.adjust(&sidecar, &local_drain);
    let mut background = JoinSet::new();
    let routes = Routes { admin: true, health: listeners.health.is_none() };
    background.spawn(admin::serve(sidecar.clone(), listeners.admin, routes, drain.clone()));
    if let Some(health) = listeners.health {
        background.spawn(admin::serve(sidecar.clone(), health, Routes { admin: false, health: true }, drain.clone()));
    }
    background.spawn(local_ports.follow(sidecar.clone(), local_drain.clone()));
    background.spawn(refresh::run(sidecar.clone()));
    background.spawn(subscription::run(sidecar.clone()));
    background.spawn(upkeep::run(sidecar.clone()));
    background.spawn(sweep::run(sidecar.clone()));
    background.spawn(redis::supervise(sidecar.clone()));
    traffic::serve(&sidecar, listeners.traffic, None, &drain, stop).await;
    tracing::info!(connections = drain.connections.len(), "draining");
    // The app's own calls go last, since it may need them to finish its last requests.
    let draining = drain.finish().then(|()| local_drain.finish());
    if tokio::time::timeout(DRAIN_TIMEOUT, draining).await.is_err() {
        let connections = drain.connections.len() + local_drain.connections.len();
        tracing::warn!(connections, "gave up on connections that were still open");
    }
    let flushing = async { tokio::join!(sidecar.tiers.disk.flush(), sidecar.tiers.redis.flush()) };
    let _ = tokio::time::timeout(FLUSH_TIMEOUT, flushing).await;
}

/// The next connection. A failed accept, as when descriptors run out, must neither end the server nor spin.
pub async fn accept(listener: &TcpListener) -> (tokio::net::TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
