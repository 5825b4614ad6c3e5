//! `POST /cache/ttlConfig` and `PUT /cache/ttlConfig/ID`: rules in the form that Harper's site cache takes.

use std::sync::Arc;

use http::{Response, StatusCode};
use larder_rules::{RuleSource, harper};
use serde_json::{Value, json};

use super::{Refusal, json_reply};
use crate::{Body, Sidecar};

/// Saves a rule and puts it in force, or says why it cannot. It may block.
pub type RuleKeeper = Arc<dyn Fn(RuleSource) -> Result<(), String> + Send + Sync>;

pub async fn answer(sidecar: &Sidecar, id: Option<String>, body: &Value) -> Result<Response<Body>, Refusal> {
    let (body, cache) = (body.clone(), sidecar.active.load().cache_name().to_owned());
    let keeper = sidecar.rule_keeper.get().cloned();
    let keeping = tokio::task::spawn_blocking(move || {
        let rule = harper::rule(&cache, id.as_deref(), &body)?;
        let Some(keep) = keeper else {
            let cause = "in a cluster, rules are resources and Git owns them; apply this CacheRule instead";
            return Ok(json_reply(StatusCode::CONFLICT, &json!({ "error": cause, "cacheRule": rule.to_manifest() })));
        };
        keep(rule).map_err(|cause| Refusal(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
        let mut kept = Response::new(Body::default());
        *kept.status_mut() = StatusCode::NO_CONTENT;
        Ok(kept)
    });
    keeping.await.map_err(|cause| Refusal(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()))?
}
