//! Sending a request to its origin, and passing the answer back untouched.

use std::{borrow::Cow, time::Instant};

use http::{HeaderName, HeaderValue, Request, Response, StatusCode, Uri, Version, header, request::Parts};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use larder_rules::request::has_dot_segments;

use super::{Answer, Inbound};
use crate::{
    Body, Sidecar,
    active::Active,
    outcome::Outcome,
    semantics::fields::remove_hop_by_hop,
    upstream::{Download, Failure, Upload},
};

const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub async fn pass(
    sidecar: &Sidecar,
    active: &Active,
    origin: usize,
    inbound: Inbound,
    body: Upload,
    outcome: Outcome,
) -> Answer {
    match Box::pin(try_pass(sidecar, active, origin, inbound, body)).await {
        Ok(response) => Answer { response, outcome },
        Err(failure) => Answer::failure(&failure, outcome),
    }
}

pub async fn try_pass(
    sidecar: &Sidecar,
    active: &Active,
    origin: usize,
    inbound: Inbound,
    body: Upload,
) -> Result<Response<Body>, Failure> {
    let Inbound { mut parts, upgrade, takes_trailers } = inbound;
    if let Some((protocol, _)) = &upgrade {
        parts.headers.insert(header::UPGRADE, protocol.clone());
        parts.headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    }
    if takes_trailers {
        parts.headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    let mut response = send(sidecar, active, origin, parts, body).await?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let (_, client) = upgrade.ok_or_else(|| Failure::Broken("it switched protocols unasked".into()))?;
        tokio::spawn(tunnel(client, hyper::upgrade::on(&mut response)));
    }
    Ok(response.map(Body::from))
}

/// Addresses a request to an origin and waits for the head of its answer.
pub async fn send(
    sidecar: &Sidecar,
    active: &Active,
    origin_index: usize,
    mut parts: Parts,
    body: Upload,
) -> Result<Response<Download>, Failure> {
    let origin = &active.policy.config.origins[origin_index];
    let report = |failure: &Failure| sidecar.origin_log.report(&origin.name, failure);
    let target = active.targets[origin_index].as_ref().map_err(Failure::clone).inspect_err(report)?;
    if parts.uri.path().starts_with('/') {
        let path = origin.upstream_path(parts.uri.path());
        if origin.is_confined() && has_dot_segments(&path) {
            return Err(Failure::BadRequest("the path has dot segments, which could leave its route"));
        }
        if let Cow::Owned(path) = path {
            parts.uri = target_of(path, parts.uri.query())?;
        }
    }
    let headers = &mut parts.headers;
    if let Some(host) = headers.get(header::HOST).filter(|_| origin.local_port.is_none()).cloned() {
        headers.entry(X_FORWARDED_HOST).or_insert(host);
        headers.entry(X_FORWARDED_PROTO).or_insert(HeaderValue::from_static("http"));
    }
    if let Some(host) = &target.host {
        headers.insert(header::HOST, host.clone());
    }
    if let Some((name, secret)) = &target.auth {
        // The origin would echo the secret back.
        if parts.method == http::Method::TRACE {
            return Err(Failure::BadRequest("TRACE is not passed to this origin"));
        }
        headers.insert(name, secret.clone());
    }
    let started = Instant::now();
    let sent = target.upstream.send(Request::from_parts(parts, body), active.policy.config.request_timeout).await;
    let mut response = sent.inspect_err(report)?;
    sidecar.metrics.time_origin(&origin.name, started.elapsed());
    *response.version_mut() = Version::HTTP_11;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        remove_hop_by_hop(response.headers_mut());
    }
    Ok(response)
}

/// Built as a path and nothing else, so that no `//host` or `@` in it can become an authority.
pub fn target_of(mut path: String, query: Option<&str>) -> Result<Uri, Failure> {
    path.extend(query.into_iter().flat_map(|query| ["?", query]));
    Uri::builder().path_and_query(path).build().map_err(|_| Failure::UrlTooLong)
}

async fn tunnel(client: OnUpgrade, origin: OnUpgrade) {
    if let Ok((client, origin)) = tokio::try_join!(client, origin) {
        // Either side's end is the other's to notice.
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(origin)).await;
    }
}
