//! Before a request is routed: who may ask at all, and the paths that the sidecar answers itself.

use std::sync::Arc;

use http::{HeaderValue, Request, Response, StatusCode, header};
use larder_rules::invalidation::normal_host;

use super::{Answer, Client, Inbound, respond};
use crate::{
    Received, Sidecar,
    access::Role,
    active::Active,
    admin::Route,
    live,
    outcome::{Outcome, Reason, Served},
};

/// A request that goes on, with its origin if the port has settled that.
pub struct Passed {
    pub inbound: Inbound,
    pub body: Received,
    pub origin: Option<usize>,
}

pub async fn pass(
    sidecar: &Arc<Sidecar>,
    active: &Active,
    client: &Client,
    mut inbound: Inbound,
    body: Received,
) -> Result<Passed, Answer> {
    if let Some(port) = client.local_port {
        return outgoing(active, port, &mut inbound)
            .map(|origin| Passed { inbound, body, origin: Some(origin) })
            .map_err(forbidden);
    }
    let (config, parts) = (&active.policy.config, &mut inbound.parts);
    if let Some(gate) = &active.gate {
        let path = parts.uri.path();
        let route = Route::of(path).filter(|_| gate.access.admin_on_traffic_port && path.starts_with("/cache/"));
        let is_protected =
            gate.access.protect_traffic && !config.reserved_paths.iter().any(|reserved| reserved == path);
        if route.is_some() || is_protected {
            let role = if route.is_some() { Role::Admin } else { Role::User };
            let admitted = Box::pin(gate.users.admit(&mut parts.headers, role)).await;
            admitted.map_err(|denial| own(denial.response(), denial.reason()))?;
        }
        if let Some(route) = route {
            return Err(own(
                Box::pin(route.answer(sidecar, Request::from_parts(inbound.parts, body))).await,
                Reason::OwnRoute,
            ));
        }
    }
    match config.live.as_ref().and_then(|settings| live::answer(sidecar, settings, parts)) {
        Some(response) => Err(own(response, Reason::OwnRoute)),
        None => Ok(Passed { inbound, body, origin: None }),
    }
}

/// A call of the app's own. It goes out as if the app had made it directly.
fn outgoing(active: &Active, port: u16, inbound: &mut Inbound) -> Result<usize, &'static str> {
    let origins = &active.policy.config.origins;
    let found = origins
        .iter()
        .position(|origin| origin.local_port == Some(port))
        .and_then(|at| Some((at, origins[at].transport.url.as_ref()?)));
    let (origin, url) = found.ok_or("no origin has this port any more")?;
    let headers = &mut inbound.parts.headers;
    let host = normal_host(headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default());
    let is_expected = ["127.0.0.1", "localhost", &url.authority.host().to_ascii_lowercase()]
        .iter()
        .any(|name| host.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with(':')));
    // The calls carry credentials, which a page in a browser on this machine must not be able to borrow.
    if !is_expected || headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site") {
        return Err("this port is for the app's own calls to 127.0.0.1");
    }
    headers.remove("x-forwarded-for");
    if let Ok(host) = HeaderValue::try_from(url.authority.as_str()) {
        headers.insert(header::HOST, host);
    }
    Ok(origin)
}

pub fn forbidden(cause: &str) -> Answer {
    own(respond::plain(StatusCode::FORBIDDEN, cause), Reason::Forbidden)
}

fn own(response: Response<crate::Body>, reason: Reason) -> Answer {
    Answer { response, outcome: Outcome::new(Served::NoCache, None, Some(reason)) }
}
