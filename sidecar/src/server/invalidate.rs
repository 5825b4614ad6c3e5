//! `POST /cache/invalidate`. The body has a `type`, or else the selectors of a CacheInvalidation.

use std::time::Duration;

use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use larder_rules::Invalidation;
use serde_json::{Map, Value, json};

use super::admin::{Reply, error, json_reply};
use crate::{Home, Sidecar, Source};

const MAX_BODY: usize = 128 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// Unless the config has a `waitForFleet`.
const FLEET_TIMEOUT: Duration = Duration::from_secs(10);

const SELECTOR_FIELDS: [&str; 8] = ["mode", "all", "tags", "groups", "origins", "urls", "pathPrefixes", "keys"];

pub async fn handle(sidecar: &Sidecar, body: Incoming) -> Reply {
    let body = match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => {
            return error(StatusCode::PAYLOAD_TOO_LARGE, format!("the body exceeds {} KiB", MAX_BODY / 1024));
        }
        _ => return error(StatusCode::BAD_REQUEST, "the body did not arrive"),
    };
    let (invalidation, asynchronous) = match read(&body) {
        Ok(read) => read,
        Err(cause) => return error(StatusCode::BAD_REQUEST, cause),
    };
    let receipt = sidecar.invalidate(invalidation, Source::Admin);
    if asynchronous {
        return json_reply(StatusCode::ACCEPTED, &json!({ "status": "accepted" }));
    }
    let limit = sidecar.active.load().policy.config.wait_for_fleet.unwrap_or(FLEET_TIMEOUT);
    let redis = sidecar.active.load().redis.as_ref().map(|redis| redis.settings.timeout);
    // Alone, it holds once it holds here; others with the same Redis hear of it as soon as that allows.
    let alone = sidecar.settings.home == Home::Standalone;
    if receipt.wait(redis.filter(|_| alone).unwrap_or(limit)).await || alone {
        json_reply(StatusCode::OK, &json!({ "status": "invalidated" }))
    } else {
        let pending = "it holds in this pod and is still on its way to others; a pod or the operator is out of reach";
        error(StatusCode::GATEWAY_TIMEOUT, pending)
    }
}

fn read(body: &[u8]) -> Result<(Invalidation, bool), String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let mut fields: Map<String, Value> =
        serde_json::from_slice(body).map_err(|cause| format!("the body must be a JSON object: {cause}"))?;
    let asynchronous = match fields.remove("runAsync") {
        None | Some(Value::Null) => false,
        Some(flag) => flag.as_bool().ok_or("runAsync must be true or false")?,
    };
    let selectors = if fields.contains_key("type") {
        typed(&fields)?
    } else if let Some(unknown) = fields.keys().find(|name| !SELECTOR_FIELDS.contains(&name.as_str())) {
        return Err(format!("unknown field {unknown:.40?}; give a type, or some of {}", SELECTOR_FIELDS.join(", ")));
    } else {
        fields.into()
    };
    let checked = Invalidation::check(&selectors);
    let request = checked.value.ok_or_else(|| checked.findings.summary().replace("spec.", "").replace("spec: ", ""))?;
    Ok((request.invalidation, asynchronous))
}

fn typed(fields: &Map<String, Value>) -> Result<Value, String> {
    let text = |name: &str| {
        let value = fields.get(name).and_then(Value::as_str).map(str::trim).filter(|value| !value.is_empty());
        value.ok_or(format!("{name} must be a string that is not empty"))
    };
    let has_group = fields.get("groupCode").is_some_and(|group| !group.is_null());
    Ok(match text("type")? {
        "page" | "api" if has_group => json!({ "groups": [text("groupCode")?] }),
        "page" => json!({ "origins": ["app"] }),
        "api" => json!({ "origins": ["api"] }),
        "cacheTag" => json!({ "tags": [text("cacheTag")?] }),
        "url" => json!({ "urls": [text("url")?] }),
        other => return Err(format!("unknown type {other:.40?}; use page, api, cacheTag or url")),
    })
}
