//! The admin routes, on whichever listener they are asked for.

mod entries;
mod events;
mod invalidate;
mod refresh;
mod status;
mod ttl_config;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::{Value, json};
pub use ttl_config::RuleKeeper;

use crate::{Body, Home, Received, Sidecar, fleet::Receipt};

const MAX_BODY: usize = 128 * 1024;
const MAX_EVENTS_BODY: usize = 8 * 1024 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// Unless the config has a `waitForFleet`.
const FLEET_TIMEOUT: Duration = Duration::from_secs(10);

/// A status and the cause for it.
pub struct Refusal(pub StatusCode, pub String);

impl From<String> for Refusal {
    fn from(cause: String) -> Self {
        Self(StatusCode::BAD_REQUEST, cause)
    }
}

impl From<Refusal> for Response<Body> {
    fn from(Refusal(status, cause): Refusal) -> Self {
        json_reply(status, &json!({ "error": cause }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    Status,
    Entries,
    Invalidate,
    Events,
    Refresh,
    /// With the id of a PUT.
    TtlConfig(Option<String>),
}

impl Route {
    pub fn of(path: &str) -> Option<Self> {
        Some(match path {
            "/status" => Self::Status,
            "/entries" => Self::Entries,
            "/cache/invalidate" => Self::Invalidate,
            "/cache/events" => Self::Events,
            "/cache/refresh" => Self::Refresh,
            "/cache/ttlConfig" | "/cache/ttlConfig/" => Self::TtlConfig(None),
            _ => {
                let id = percent_encoding::percent_decode_str(path.strip_prefix("/cache/ttlConfig/")?);
                Self::TtlConfig(Some(id.decode_utf8_lossy().into_owned()))
            }
        })
    }

    pub async fn answer(self, sidecar: &Arc<Sidecar>, request: Request<Received>) -> Response<Body> {
        let method = match self {
            Self::Entries if request.method() == Method::DELETE => Method::DELETE,
            Self::Status | Self::Entries => Method::GET,
            Self::TtlConfig(Some(_)) => Method::PUT,
            _ => Method::POST,
        };
        if let Some(refusal) = refuse_unless(method.clone(), &request) {
            return refusal;
        }
        let limit = if self == Self::Events { MAX_EVENTS_BODY } else { MAX_BODY };
        let answering = async {
            let (head, body) = request.into_parts();
            let body = read_json(body, limit).await?;
            match self {
                Self::Status => Ok(json_reply(StatusCode::OK, &status::of(sidecar))),
                Self::Entries if method == Method::DELETE => entries::delete(sidecar, head.uri.query()).await,
                Self::Entries => Ok(entries::list(sidecar, head.uri.query()).await),
                Self::Invalidate => invalidate::answer(sidecar, body).await,
                Self::Events => events::answer(sidecar, body).await,
                Self::Refresh => refresh::answer(sidecar, &body).await,
                Self::TtlConfig(id) => ttl_config::answer(sidecar, id, &body).await,
            }
        };
        answering.await.unwrap_or_else(Response::from)
    }
}

/// The answer to a request with another method, or to a web page's attempt to change something.
pub fn refuse_unless<B>(method: Method, request: &Request<B>) -> Option<Response<Body>> {
    if request.method() != method && !(method == Method::GET && request.method() == Method::HEAD) {
        let mut reply = Response::from(Refusal(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}")));
        reply.headers_mut().extend(method.as_str().parse().map(|allowed| (header::ALLOW, allowed)));
        return Some(reply);
    }
    // Neither loopback nor a login that the browser remembers keeps out the pages that it has open.
    let is_from_page = method != Method::GET && request.headers().contains_key(header::ORIGIN);
    is_from_page.then(|| Refusal(StatusCode::FORBIDDEN, "web pages may not use the admin routes".into()).into())
}

/// Null for an empty body.
async fn read_json(body: Received, limit: usize) -> Result<Value, Refusal> {
    let body = match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => {
            return Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, format!("the body exceeds {} KiB", limit / 1024)));
        }
        _ => return Err("the body did not arrive".to_owned().into()),
    };
    match body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body).trim_ascii() {
        [] => Ok(Value::Null),
        text => Ok(serde_json::from_slice(text).map_err(|cause| format!("the body is not JSON: {cause}"))?),
    }
}

/// Takes `runAsync` out of a body.
fn is_asynchronous(body: &mut Value) -> Result<bool, String> {
    match body.as_object_mut().and_then(|fields| fields.remove("runAsync")) {
        None | Some(Value::Null) => Ok(false),
        Some(flag) => flag.as_bool().ok_or("runAsync must be true or false".into()),
    }
}

/// 200 once a change holds in every pod, or 202 at once.
async fn confirm(sidecar: &Sidecar, receipt: Receipt, asynchronous: bool) -> Result<Response<Body>, Refusal> {
    if asynchronous {
        return Ok(json_reply(StatusCode::ACCEPTED, &json!({ "status": "accepted" })));
    }
    let active = sidecar.active.load_full();
    // Alone, it holds once it holds here; others with the same Redis hear of it as soon as that allows.
    let alone = sidecar.settings.home == Home::Standalone;
    let of_redis = active.redis.as_ref().map(|redis| redis.settings.timeout).filter(|_| alone);
    if receipt.wait(of_redis.or(active.policy.config.wait_for_fleet).unwrap_or(FLEET_TIMEOUT)).await || alone {
        return Ok(json_reply(StatusCode::OK, &json!({ "status": "done" })));
    }
    let pending = "it holds in this pod and is still on its way to others; a pod or the operator is out of reach";
    Err(Refusal(StatusCode::GATEWAY_TIMEOUT, pending.into()))
}

fn json_reply(status: StatusCode, body: &Value) -> Response<Body> {
    reply(status, "application/json", format!("{body}\n"))
}

pub fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Body> {
    let mut reply = Response::new(body.into().into());
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}
