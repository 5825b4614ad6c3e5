//! `GET /status`.

use serde_json::{Value, json};

use crate::{Home, Sidecar};

pub fn of(sidecar: &Sidecar) -> Value {
    let (active, usage) = (sidecar.active.load(), sidecar.memory.usage());
    let rules = active.policy.rules().map(|(name, rule)| json!({ "name": name, "ttl": rule.ttl.to_string() }));
    let origins = active.policy.config.origins.iter();
    let origins = origins
        .map(|origin| json!({ "name": origin.name, "url": origin.transport.url.as_ref().map(ToString::to_string) }));
    let mut problems = sidecar.problems();
    problems.extend(sidecar.refused_edit.lock().clone().into_iter().chain(sidecar.origin_log.recent()));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "cache": active.cache_name(),
        "requests": crate::metrics::requests(sidecar),
        "ruleSet": active.version,
        "rules": rules.collect::<Vec<_>>(),
        "origins": origins.collect::<Vec<_>>(),
        "problems": problems,
        "memory": { "keys": usage.keys, "storedBytes": usage.stored, "budgetBytes": sidecar.memory.limits().size },
        "operator": (sidecar.settings.home == Home::Pod).then(|| sidecar.fleet.status()),
    })
}
