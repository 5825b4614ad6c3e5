//! The admin and health listeners.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::{net::TcpListener, task::JoinSet};

use super::{Drain, accept, invalidate};
use crate::{Home, Sidecar, metrics};

/// Posted to by the container's preStop hook.
pub const CLOSING_PATH: &str = "/closing";
const MAX_CONNECTIONS: usize = 256;

pub type Reply = Response<Full<Bytes>>;

#[derive(Clone, Copy)]
pub struct Routes {
    pub admin: bool,
    pub health: bool,
}

pub async fn serve(sidecar: Arc<Sidecar>, listener: TcpListener, routes: Routes, drain: Drain) {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let (stream, _) = accept(&listener).await;
        let (sidecar, drain) = (sidecar.clone(), drain.clone());
        connections.spawn(async move {
            let service =
                service_fn(|request| async { Ok::<_, Infallible>(route(&sidecar, &drain, routes, request).await) });
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(30)).max_buf_size(64 * 1024);
            let _ = builder.serve_connection(TokioIo::new(stream), service).await;
        });
    }
}

async fn route(sidecar: &Arc<Sidecar>, drain: &Drain, routes: Routes, request: Request<Incoming>) -> Reply {
    let in_pod = sidecar.settings.home == Home::Pod;
    let method = match request.uri().path() {
        "/healthz" | "/readyz" | "/metrics" if routes.health => Method::GET,
        "/status" if routes.admin => Method::GET,
        "/cache/invalidate" if routes.admin => Method::POST,
        CLOSING_PATH if routes.admin && in_pod => Method::POST,
        _ => return error(StatusCode::NOT_FOUND, "no such route on this listener"),
    };
    if request.method() != method && !(method == Method::GET && request.method() == Method::HEAD) {
        let mut reply = error(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}"));
        reply.headers_mut().extend(method.as_str().parse().map(|allowed| (header::ALLOW, allowed)));
        return reply;
    }
    // Loopback keeps out other machines, but not the pages that a browser on this one has open.
    if method == Method::POST && request.headers().contains_key(header::ORIGIN) {
        return error(StatusCode::FORBIDDEN, "web pages may not use the admin listener");
    }
    match request.uri().path() {
        "/metrics" => reply(StatusCode::OK, metrics::CONTENT_TYPE, metrics::render(sidecar)),
        "/status" => json_reply(StatusCode::OK, &status(sidecar)),
        "/cache/invalidate" => invalidate::handle(sidecar, request.into_body()).await,
        "/readyz" if drain.stopping.is_cancelled() => error(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        CLOSING_PATH => {
            drain.closing.cancel();
            reply(StatusCode::OK, "text/plain", "closing\n".into())
        }
        _ => reply(StatusCode::OK, "text/plain", "ok\n".into()),
    }
}

fn status(sidecar: &Sidecar) -> Value {
    let (active, usage) = (sidecar.active.load(), sidecar.memory.usage());
    let rules = active.policy.rules().map(|(name, rule)| json!({ "name": name, "ttl": rule.ttl.to_string() }));
    let origins =
        active.policy.config.origins.iter().map(
            |origin| json!({ "name": origin.name, "url": origin.transport.url.as_ref().map(ToString::to_string) }),
        );
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ruleSet": active.version,
        "rules": rules.collect::<Vec<_>>(),
        "origins": origins.collect::<Vec<_>>(),
        "problems": sidecar.problems(),
        "memory": { "keys": usage.keys, "storedBytes": usage.stored, "budgetBytes": sidecar.memory.limits().size },
        "operator": (sidecar.settings.home == Home::Pod).then(|| sidecar.fleet.status()),
    })
}

pub fn error(status: StatusCode, message: impl Into<String>) -> Reply {
    json_reply(status, &json!({ "error": message.into() }))
}

pub fn json_reply(status: StatusCode, body: &Value) -> Reply {
    reply(status, "application/json", format!("{body}\n"))
}

fn reply(status: StatusCode, content_type: &'static str, body: String) -> Reply {
    let mut reply = Response::new(Full::from(body));
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}
