//! A request's way through the sidecar: admit, route, then pass it on or answer from the cache, and explain.

mod admit;
mod cached;
mod controls;
mod explain;
mod fill;
mod forward;
mod gate;
mod lookup;
mod plain;
mod plant;
mod pump;
mod respond;
mod turn;
mod wanted;
mod write_through;
mod writes;

use std::sync::Arc;

pub use admit::Client;
use admit::Inbound;
use bytes::Bytes;
use controls::Controls;
use gate::Passed;
use http::{Method, Request, Response, StatusCode, header, request::Parts};
use larder_rules::{Binding, Route, Unmatched};
use lookup::Lookup;
pub use plain::PlainHit;
pub(crate) use plant::Seedling;
pub(crate) use wanted::Wanted;

use crate::{
    Body, Received, Sidecar,
    active::Active,
    outcome::{Forward, Outcome, Reason, Served},
    semantics::fields::{has_member, is_grpc},
    upstream::{Failure, Upload},
};

/// A response with the account of how it came about.
struct Answer {
    response: Response<Body>,
    outcome: Outcome,
}

impl Answer {
    fn failure(failure: &Failure, outcome: Outcome) -> Self {
        let (status, reason, text) = failure.describe();
        Self { response: respond::plain(status, &text), outcome: outcome.because(reason) }
    }
}

pub enum Reply {
    Plain(PlainHit),
    Full(Response<Body>),
}

/// The reply is a plain hit only for a caller that `takes_plain`.
pub async fn handle(sidecar: &Arc<Sidecar>, client: &Client, request: Request<Received>, takes_plain: bool) -> Reply {
    let active = sidecar.active.load_full();
    let passed = match admit::admit(request, client) {
        Ok((inbound, body)) => gate::pass(sidecar, &active, client, inbound, body).await,
        Err(refusal) => Err(Answer::failure(&refusal, Outcome::new(Served::NoCache, None, None))),
    };
    let Passed { mut inbound, body, origin } = match passed {
        Ok(passed) => passed,
        Err(answer) => return Reply::Full(explain::finish(sidecar, &active, None, answer, None)),
    };
    let controls = Controls::take(&active, &mut inbound.parts.headers);
    let (policy, request) = (&active.policy, (&inbound.parts).into());
    let route = origin.map_or_else(|| policy.route(request), |origin| policy.route_to(origin, request));
    if !policy.config.origins[route.origin_index].allows(inbound.parts.uri.path()) {
        let refusal = gate::forbidden("this path is not among the origin's allowedPaths");
        return Reply::Full(explain::finish(sidecar, &active, None, refusal, None));
    }
    let rule = route.matched.ok().map(|found| found.name);
    let mut debug = controls.debug.then(|| explain::Debug::new(&active, &inbound.parts, &route));
    let answer = match cacheable(sidecar, &active, &route, &inbound, &body, controls) {
        Ok(binding) => match wanted::read_query_body(&active, binding, &inbound.parts, body).await {
            Ok(body) => {
                let mut wanted = Wanted::new(active.clone(), binding.clone(), inbound.parts, body, controls);
                wanted.live_stamp = sidecar.live.stamp();
                debug.iter_mut().for_each(|debug| debug.key = Some(wanted.key.text.clone()));
                let lookup = Lookup::in_memory(sidecar, &wanted);
                if takes_plain
                    && debug.is_none()
                    && let Some(hit) = PlainHit::of(&wanted, &lookup)
                {
                    explain::record(sidecar, rule, StatusCode::OK, &hit.outcome);
                    return Reply::Plain(hit);
                }
                cached::serve(sidecar, wanted, lookup).await
            }
            Err(wanted::Unread::TooLarge(upload)) => {
                let outcome = Outcome::bypass(Reason::RequestBody);
                Box::pin(writes::pass(sidecar, &active, route.origin_index, inbound, upload, outcome)).await
            }
            Err(wanted::Unread::Failed(failure)) => {
                Answer::failure(&failure, Outcome::new(Served::NoCache, None, None))
            }
        },
        Err(outcome) => {
            let upload = Upload::streamed(Bytes::new(), body);
            if inbound.parts.method.is_safe() {
                forward::pass(sidecar, &active, route.origin_index, inbound, upload, outcome).await
            } else if is_grpc(&inbound.parts.headers) {
                Box::pin(writes::pass_grpc(sidecar, &active, route.origin_index, inbound, upload, outcome)).await
            } else {
                Box::pin(writes::pass(sidecar, &active, route.origin_index, inbound, upload, outcome)).await
            }
        }
    };
    Reply::Full(explain::finish(sidecar, &active, rule, answer, debug))
}

/// Answers a request of the sidecar's own, which counts in no metric.
pub(crate) async fn serve_internally(sidecar: &Arc<Sidecar>, wanted: Wanted) -> (Response<Body>, Outcome) {
    let lookup = Lookup::in_memory(sidecar, &wanted);
    let Answer { response, outcome } = cached::serve(sidecar, wanted, lookup).await;
    (response, outcome)
}

/// The rule under which the cache may answer, or why it stays out of the way.
fn cacheable<'a>(
    sidecar: &Sidecar,
    active: &Active,
    route: &Route<'a>,
    inbound: &Inbound,
    body: &Received,
    controls: Controls,
) -> Result<&'a Arc<Binding>, Outcome> {
    let method = &inbound.parts.method;
    let binding = match route.matched {
        _ if active.version.is_none() => Err(Reason::NoRuleSet),
        Ok(found) => found.binding.ok_or(Reason::BypassRule),
        Err(Unmatched::NoRule) if !matches!(*method, Method::GET | Method::HEAD) => {
            return Err(Outcome::new(Served::NoCache, Some(Forward::Method), None));
        }
        Err(Unmatched::NoRule) => Err(Reason::NoRule),
        Err(Unmatched::Reserved) => Err(Reason::ReservedPath),
        Err(Unmatched::DotSegments) => Err(Reason::DotSegments),
    };
    let binding = binding.map_err(Outcome::bypass)?;
    let obstacle = if !sidecar.fleet.may_serve(&sidecar.clock, active.policy.config.lease) {
        Reason::CutOff
    } else if controls.bypass {
        Reason::ClientBypass
    } else if inbound.upgrade.is_some() {
        Reason::Upgrade
    } else {
        match obstacle_in(&inbound.parts, !http_body::Body::is_end_stream(body)) {
            Some(obstacle) => obstacle,
            None => return Ok(binding),
        }
    };
    Err(Outcome::bypass(obstacle))
}

/// What in a request itself keeps the cache out of the way, under any rule.
pub fn obstacle_in(Parts { method, headers, .. }: &Parts, has_body: bool) -> Option<Reason> {
    if method == Method::POST && is_grpc(headers) || has_member(headers, &header::ACCEPT, "text/event-stream") {
        Some(Reason::Stream)
    } else if method != Method::POST && has_body {
        // A body is in no GET's key, yet some frameworks read parameters from it.
        Some(Reason::RequestBody)
    } else {
        let is_conditional =
            headers.contains_key(header::IF_MATCH) || headers.contains_key(header::IF_UNMODIFIED_SINCE);
        is_conditional.then_some(Reason::Precondition)
    }
}
