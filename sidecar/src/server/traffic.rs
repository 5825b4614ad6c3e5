//! The traffic port: HTTP/1 and h2c.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncWriteExt, sink},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{
    Drain, accept,
    access_log::Line,
    socket::{Socket, WRITE_TIMEOUT},
    stall::Watched,
};
use crate::{
    Body, Sidecar,
    proxy::{self, MAX_HEAD_BYTES},
};

const MAX_STREAMS: u32 = 128;
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than any common load balancer's, so that it is never this side that closes as a request comes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(620);
/// At the end, a request that is already on its way gets this long to arrive.
const LAST_CALL: Duration = Duration::from_millis(200);

const REFUSAL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\
    cache-status: larder; detail=too-many-connections\r\n\r\n";
/// Past this many refusals at once, connections are closed without a word.
const MAX_REFUSALS: usize = 256;

pub async fn serve(
    sidecar: &Arc<Sidecar>,
    listener: TcpListener,
    local_port: Option<u16>,
    drain: &Drain,
    stop: impl Future<Output = ()>,
) {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let mut http2 = builder.http2();
    http2.timer(TokioTimer::new()).keep_alive_interval(Duration::from_secs(60)).max_concurrent_streams(MAX_STREAMS);
    http2.max_header_list_size(MAX_HEAD_BYTES as u32).max_send_buf_size(64 * 1024);
    let builder = Arc::new(builder);
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    let mut stop = pin!(async {
        stop.await;
        drain.closing.cancel();
        sleep(LAST_CALL).await;
    });
    loop {
        let (stream, peer) = tokio::select! {
            () = &mut stop => return,
            accepted = accept(&listener) => accepted,
        };
        let open = &sidecar.metrics.connections;
        // Clients must not be able to crowd out the app's own calls.
        if local_port.is_none() && open.get() as usize >= sidecar.active.load().policy.config.max_connections {
            sidecar.metrics.refused_connections.inc();
            if let Ok(permit) = refusals.clone().try_acquire_owned() {
                tokio::spawn(async move { (timeout(Duration::from_secs(1), refuse(stream)).await, drop(permit)) });
            }
            continue;
        }
        // These fail only on a connection that is already gone.
        let Ok(local) = stream.set_nodelay(true).and_then(|()| stream.local_addr()) else { continue };
        let socket = Socket::new(stream, open.clone(), drain.connections.token());
        tokio::spawn(
            Connection::new(sidecar, drain, proxy::Client::new(peer, local, local_port)).serve(builder.clone(), socket),
        );
    }
}

async fn refuse(mut stream: TcpStream) -> std::io::Result<u64> {
    stream.write_all(REFUSAL).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and the answer with it.
    tokio::io::copy(&mut stream, &mut sink()).await
}

struct Connection {
    sidecar: Arc<Sidecar>,
    drain: Drain,
    client: proxy::Client,
    /// That of its first request.
    version: OnceLock<Version>,
}

impl Connection {
    fn new(sidecar: &Arc<Sidecar>, drain: &Drain, client: proxy::Client) -> Arc<Self> {
        Arc::new(Self { sidecar: sidecar.clone(), drain: drain.clone(), client, version: OnceLock::new() })
    }

    async fn serve(self: Arc<Self>, builder: Arc<Builder<TokioExecutor>>, socket: Socket) {
        let service = service_fn(|request| self.clone().answer(request));
        let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(socket), service));
        let silent = async {
            sleep(FIRST_REQUEST_TIMEOUT).await;
            if self.version.get().is_some() {
                std::future::pending::<()>().await;
            }
        };
        let time_to_go = async {
            self.drain.closing.cancelled().await;
            // HTTP/2 can say goodbye without a race. HTTP/1 says it with its next response.
            if self.version.get() != Some(&Version::HTTP_2) {
                self.drain.stopping.cancelled().await;
            }
        };
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            () = silent => return,
            () = time_to_go => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        let version = *self.version.get_or_init(|| request.version());
        let line = self.sidecar.active.load().policy.config.access_log.then(|| Line::begin(&request));
        let mut response = proxy::handle(&self.sidecar, &self.client, request).await;
        if let Some(line) = line {
            line.write(&self.client.address, &response);
        }
        if version == Version::HTTP_2 && response.body().holds_much() {
            response = response.map(|body| Watched::new(body, WRITE_TIMEOUT).into());
        }
        let closes = version != Version::HTTP_2 && response.status() != StatusCode::SWITCHING_PROTOCOLS;
        if closes && self.drain.closing.is_cancelled() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }
}
