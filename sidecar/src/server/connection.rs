//! One client connection, from its first request to its end.

use std::{
    pin::pin,
    sync::{Arc, LazyLock, OnceLock},
    time::Duration,
};

use http::{HeaderValue, Request, StatusCode, Version, header};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::time::sleep;

use super::{
    Drain,
    access_log::Line,
    direct,
    socket::{Socket, WRITE_TIMEOUT},
    stall::Watched,
};
use crate::{
    Received, Sidecar,
    http1::MAX_HEAD_BYTES,
    proxy::{self, Reply},
};

const MAX_STREAMS: u32 = 128;
pub const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than any common load balancer's, so that it is never this side that closes as a request comes.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(620);

static HYPER: LazyLock<Builder<TokioExecutor>> = LazyLock::new(|| {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let mut http2 = builder.http2();
    http2.timer(TokioTimer::new()).keep_alive_interval(Duration::from_secs(60)).max_concurrent_streams(MAX_STREAMS);
    http2.max_header_list_size(MAX_HEAD_BYTES as u32).max_send_buf_size(64 * 1024);
    builder
});

pub struct Connection {
    sidecar: Arc<Sidecar>,
    pub drain: Drain,
    client: proxy::Client,
    /// That of its first request.
    version: OnceLock<Version>,
}

impl Connection {
    pub fn new(sidecar: &Arc<Sidecar>, drain: &Drain, client: proxy::Client) -> Arc<Self> {
        Arc::new(Self { sidecar: sidecar.clone(), drain: drain.clone(), client, version: OnceLock::new() })
    }

    pub async fn serve(self: Arc<Self>, socket: Socket) {
        let Some(socket) = direct::serve(&self, socket).await else { return };
        Box::pin(self.serve_with_hyper(socket)).await;
    }

    pub fn has_served(&self) -> bool {
        self.version.get().is_some()
    }

    async fn serve_with_hyper(self: Arc<Self>, socket: Socket) {
        let service = service_fn(|request: Request<Incoming>| {
            let connection = self.clone();
            async move {
                match connection.answer(request.map(Received::Streamed), false).await {
                    Reply::Full(response) => Ok(response),
                    Reply::Plain(_) => Err("a plain hit, which hyper cannot send"),
                }
            }
        });
        let mut connection = pin!(HYPER.serve_connection_with_upgrades(TokioIo::new(socket), service));
        let silent = async {
            sleep(FIRST_REQUEST_TIMEOUT).await;
            if self.has_served() {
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

    pub async fn answer(&self, request: Request<Received>, takes_plain: bool) -> Reply {
        let version = *self.version.get_or_init(|| request.version());
        let line = self.sidecar.active.load().policy.config.access_log.then(|| Line::begin(&request));
        let takes_plain = takes_plain && line.is_none() && !self.drain.closing.is_cancelled();
        let mut response = match proxy::handle(&self.sidecar, &self.client, request, takes_plain).await {
            Reply::Full(response) => response,
            plain => return plain,
        };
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
        Reply::Full(response)
    }
}
