//! `POST /cache/refresh`: fetches the `refresh` URLs of one rule, or of all, now.

use std::sync::Arc;

use http::{Response, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Refusal, json_reply};
use crate::{Body, Sidecar, sources::refresh};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Order {
    rule: Option<String>,
}

pub async fn answer(sidecar: &Arc<Sidecar>, body: &Value) -> Result<Response<Body>, Refusal> {
    let order = Option::<Order>::deserialize(body).map_err(|cause| cause.to_string())?.unwrap_or_default();
    let results = refresh::now(sidecar, order.rule.as_deref()).await;
    if results.is_empty() {
        let cause = order
            .rule
            .map_or("no rule has a refresh".into(), |rule| format!("there is no rule {rule:.64} with a refresh"));
        return Err(Refusal(StatusCode::NOT_FOUND, cause));
    }
    let failed =
        results.iter().filter_map(|(url, result)| Some(json!({ "url": url, "cause": result.as_ref().err()? })));
    let failed: Vec<_> = failed.collect();
    let status = if failed.is_empty() { StatusCode::OK } else { StatusCode::BAD_GATEWAY };
    Ok(json_reply(status, &json!({ "refreshed": results.len() - failed.len(), "failed": failed })))
}
