//! The last step of every response: it says what became of the request, and keeps the origin's tags to itself.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, request::Parts};
use larder_rules::{Config, Route, Ttl};
use percent_encoding::{CONTROLS, percent_encode};

use super::Answer;
use crate::{
    Body, Sidecar,
    active::{Active, OwnHeaders},
    outcome::{Outcome, Served},
    semantics::tags::CACHE_GROUP_INVALIDATION,
};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// The answer to `x-larder-cache-debug`.
pub struct Debug {
    fields: Vec<(&'static str, String)>,
    pub key: Option<String>,
}

impl Debug {
    pub fn new(active: &Active, request: &Parts, route: &Route<'_>) -> Self {
        let origin = &active.policy.config.origins[route.origin_index].name;
        let mut fields = vec![("path", request.uri.path().to_owned()), ("origin", origin.to_string())];
        if let Ok(found) = route.matched {
            let seconds = match found.rule.ttl {
                Ttl::Fixed(lifetime) => lifetime.as_secs_f64().to_string(),
                named => named.to_string(),
            };
            fields.extend([
                ("rule", found.rule.description.clone().unwrap_or_else(|| found.name.to_string())),
                ("rule-id", found.name.to_string()),
                ("policy", found.rule.ttl.policy().to_owned()),
                ("ttl", seconds),
                ("bucket", String::from_utf8_lossy(found.literal_prefix).into_owned()),
                ("pattern", found.pattern.to_owned()),
            ]);
        }
        Self { fields, key: None }
    }
}

pub fn finish(
    sidecar: &Sidecar,
    active: &Active,
    rule: Option<&Arc<str>>,
    answer: Answer,
    debug: Option<Debug>,
) -> Response<Body> {
    let Answer { mut response, outcome } = answer;
    record(sidecar, rule, response.status(), &outcome);
    let headers = response.headers_mut();
    // Entries are stored without them.
    if outcome.served != Served::Hit && active.version.is_some() {
        hide_tags(&active.policy.config, headers);
    }
    for (name, value) in &active.policy.config.response_headers {
        headers.insert(name, value.clone());
    }
    // A cache that is nearer to the origin has its own member, which comes first.
    headers.append(CACHE_STATUS, outcome.cache_status());
    headers.insert(&active.names.result, HeaderValue::from_static(outcome.served.as_str()));
    if let Some(Debug { mut fields, key }) = debug {
        fields.extend(key.map(|key| ("key", key)));
        fields.extend(outcome.ttl.map(|ttl| ("ttl-remaining-sec", ttl.max(0).to_string())));
        for (suffix, text) in fields {
            let line =
                HeaderValue::from_str(&text).or_else(|_| percent_encode(text.as_bytes(), CONTROLS).to_string().parse());
            headers.extend(line.map(|line| (OwnHeaders::below(&active.names.result, suffix), line)));
        }
    }
    response
}

pub fn record(sidecar: &Sidecar, rule: Option<&Arc<str>>, status: StatusCode, outcome: &Outcome) {
    sidecar.metrics.count_request(rule, outcome);
    tracing::debug!(status = status.as_u16(), rule = rule.map(|name| &**name), ?outcome, "answered");
}

pub fn hide_tags(config: &Config, headers: &mut HeaderMap) {
    if !config.expose_tag_headers {
        headers.remove(CACHE_GROUP_INVALIDATION);
        config.tag_headers.iter().for_each(|name| _ = headers.remove(name));
    }
}
