//! A namespace's rules and configs, and the rule set that they make for each cache.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use k8s_openapi::jiff::Timestamp;
use larder_crds::PolicyStatus;
use larder_rules::{
    Checked, Config, MAX_RULE_SET_BYTES, MAX_RULES, Rule, RuleSet, RuleSource,
    protocol::{self, FromOperator},
    stand_in_for, weight_of,
};
use serde_json::Value;
use tokio::time::Instant;

use crate::facts::Resource;

pub struct Policies {
    namespace: String,
    term: String,
    pub(super) rules: BTreeMap<String, Policy>,
    pub(super) configs: BTreeMap<String, Policy>,
    compiled_configs: BTreeMap<String, Config>,
    published: BTreeMap<String, Published>,
    outdated: BTreeSet<String>,
    last_number: u64,
}

/// A CacheRule or a CacheConfig.
pub(super) struct Policy {
    pub uid: String,
    pub generation: i64,
    created: Option<Timestamp>,
    pub seen_at: Instant,
    /// This generation's spec, or else the last good one.
    pub in_force: Option<Value>,
    /// For a broken `bypass` rule.
    pub stand_in: Option<Value>,
    pub error: Option<String>,
    pub warnings: Vec<String>,
    /// The first rule set with this generation in it; 0 until there is one.
    pub since: u64,
    /// What its specs take in a sidecar.
    weight: usize,
    pub over_limit: bool,
    /// As this leader wants it, and whether the API server has been told.
    pub status: PolicyStatus,
    pub is_written: bool,
}

/// A cache's rule set as it goes to the sidecars.
#[derive(Debug, Default)]
pub struct Published {
    pub number: u64,
    pub digest: String,
    pub line: Bytes,
    pub lease: Option<Duration>,
    /// The first rule set with this lease.
    pub lease_since: u64,
    pub has_lower_tiers: bool,
}

impl Published {
    /// Whether a rule set of any term has the same content.
    pub fn has_content_of(&self, version: &str) -> bool {
        version.split('-').next() == Some(&self.digest)
    }
}

impl Policy {
    /// Takes note of a change that is not to the spec. False if it is a new object or generation.
    fn is_same(&mut self, resource: &Resource) -> bool {
        let same = self.uid == resource.uid && self.generation == resource.generation;
        if same && !self.is_written {
            return true;
        }
        self.is_written =
            serde_json::from_value(resource.status.clone()).is_ok_and(|status: PolicyStatus| status == self.status);
        same
    }

    fn new<T>(resource: Resource, previous: Option<Self>, check: impl Fn(&Value) -> Checked<T>) -> Self {
        let status: PolicyStatus = serde_json::from_value(resource.status).unwrap_or_default();
        let checked = check(&resource.spec);
        let error = checked.value.is_none().then(|| checked.findings.summary());
        let previous = previous.filter(|previous| previous.uid == resource.uid).and_then(|previous| previous.in_force);
        let stored =
            || serde_json::from_str(status.last_good_spec.as_ref()?).ok().filter(|spec| check(spec).value.is_some());
        let last_good = error.as_ref().and_then(|_| previous.or_else(stored));
        Self {
            uid: resource.uid,
            generation: resource.generation,
            created: resource.created,
            seen_at: Instant::now(),
            stand_in: error.as_ref().and_then(|_| stand_in_for(&resource.spec, last_good.is_some())),
            in_force: if error.is_none() { Some(resource.spec) } else { last_good },
            error,
            warnings: checked.findings.warnings.iter().map(ToString::to_string).collect(),
            since: 0,
            weight: 0,
            over_limit: false,
            status,
            is_written: true,
        }
    }

    fn specs(&self) -> impl Iterator<Item = &Value> {
        self.in_force.iter().chain(&self.stand_in)
    }

    fn caches(&self) -> impl Iterator<Item = String> {
        self.specs().filter_map(|spec| Some(spec["cache"].as_str()?.to_owned()))
    }
}

impl Policies {
    pub fn new(namespace: String, term: String) -> Self {
        let (rules, configs, compiled_configs, published, outdated) = Default::default();
        Self { namespace, term, rules, configs, compiled_configs, published, outdated, last_number: 0 }
    }

    pub async fn set_rule(&mut self, name: String, resource: Option<Resource>) {
        if resource.as_ref().zip(self.rules.get_mut(&name)).is_some_and(|(resource, known)| known.is_same(resource)) {
            return;
        }
        let previous = self.rules.remove(&name);
        self.outdated.extend(previous.iter().flat_map(Policy::caches));
        let Some(resource) = resource else { return };
        let compile = || {
            let rule = Policy::new(resource, previous, Rule::check);
            Policy { weight: rule.specs().map(weight_of).sum(), ..rule }
        };
        // Off the threads that serve the other namespaces.
        if let Ok(rule) = tokio::task::spawn_blocking(compile).await {
            self.outdated.extend(rule.caches());
            self.rules.insert(name, rule);
        }
    }

    pub fn set_config(&mut self, name: String, resource: Option<Resource>) {
        if resource.as_ref().zip(self.configs.get_mut(&name)).is_some_and(|(resource, known)| known.is_same(resource)) {
            return;
        }
        let previous = self.configs.remove(&name);
        self.compiled_configs.remove(&name);
        if let Some(config) = resource.map(|resource| Policy::new(resource, previous, Config::check)) {
            let compiled = config.in_force.as_ref().and_then(|spec| Config::check(spec).value);
            self.compiled_configs.extend(compiled.map(|compiled| (name.clone(), compiled)));
            self.configs.insert(name.clone(), config);
        }
        self.outdated.insert(name);
    }

    /// Rebuilds the rule sets that are out of date, and returns the caches whose lease has changed.
    pub fn publish(&mut self, with_pods: BTreeSet<&str>) -> Vec<String> {
        let mut outdated = std::mem::take(&mut self.outdated);
        outdated.extend(
            with_pods.iter().filter(|cache| !self.published.contains_key(**cache)).map(|cache| (*cache).to_owned()),
        );
        let with_new_lease = outdated.into_iter().filter(|cache| self.rebuild(cache)).collect();
        self.published.retain(|cache, _| with_pods.contains(cache.as_str()));
        with_new_lease
    }

    fn rebuild(&mut self, cache: &str) -> bool {
        let (set, is_held_back) = (self.rule_set(cache), self.has_unusable_config(cache));
        let (digest, lease) = (set.version(), self.compiled_configs.get(cache).and_then(|config| config.lease));
        let published = self.published.entry(cache.to_owned()).or_default();
        let has_new_lease = published.lease != lease;
        if published.digest != digest {
            self.last_number += 1;
            let number = self.last_number;
            let line =
                protocol::encode(&FromOperator::Rules { version: format!("{digest}-{}-{number}", self.term), set });
            let lease_since = if has_new_lease { number } else { published.lease_since };
            let has_lower_tiers = self.compiled_configs.get(cache).is_some_and(Config::has_lower_tiers);
            *published = Published { number, digest, line: line.into(), lease, lease_since, has_lower_tiers };
        }
        let rules = self.rules.values_mut().filter(|rule| !is_held_back && rule.caches().any(|own| own == cache));
        for policy in rules.chain(self.configs.get_mut(cache)).filter(|policy| policy.since == 0 && !policy.over_limit)
        {
            policy.since = published.number;
        }
        has_new_lease
    }

    fn rule_set(&mut self, cache: &str) -> RuleSet {
        let mut set = RuleSet { namespace: self.namespace.clone(), cache: cache.into(), ..RuleSet::default() };
        set.config = self.configs.get(cache).and_then(|config| config.in_force.clone());
        let is_held_back = self.has_unusable_config(cache);
        let mut rules: Vec<_> =
            self.rules.iter_mut().filter(|(_, rule)| rule.caches().any(|own| own == cache)).collect();
        // Past the limit the newest rules stay out, and bypass rules last of all.
        let caches_something =
            |rule: &Policy| rule.specs().all(|spec| spec["ttl"] != "bypass" && spec["ttl"] != "no_cache");
        rules.sort_by_key(|(_, rule)| (caches_something(rule), rule.created));
        let mut bytes = 0;
        for (at, (name, rule)) in rules.into_iter().enumerate() {
            bytes += rule.weight;
            rule.over_limit = at >= MAX_RULES || bytes > MAX_RULE_SET_BYTES;
            if rule.over_limit || is_held_back {
                rule.since = 0;
                continue;
            }
            let own = rule.specs().filter(|spec| spec["cache"] == cache);
            set.rules.extend(own.map(|spec| RuleSource { name: name.clone(), spec: spec.clone() }));
        }
        set
    }

    /// A config that has never been valid. Its cache stores nothing, since the default key may not be fine enough.
    pub fn has_unusable_config(&self, cache: &str) -> bool {
        self.configs.get(cache).is_some_and(|config| config.in_force.is_none())
    }

    pub fn config(&self, cache: &str) -> Option<&Config> {
        self.compiled_configs.get(cache)
    }

    pub fn published(&self, cache: &str) -> Option<&Published> {
        self.published.get(cache)
    }

    pub fn all_published(&self) -> impl Iterator<Item = (&String, &Published)> {
        self.published.iter()
    }

    /// The number of a rule set that this term published.
    pub fn number_of(&self, version: &str) -> Option<u64> {
        version.split_once('-')?.1.strip_prefix(&self.term)?.strip_prefix('-')?.parse().ok()
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.configs.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn resource(generation: i64, spec: Value, status: Value) -> Option<Resource> {
        Some(Resource { uid: "u".into(), generation, spec, status, created: None })
    }

    fn rule(pattern: &str, ttl: &str) -> Value {
        json!({ "cache": "shop", "pathPatterns": [pattern], "ttl": ttl })
    }

    fn patterns(policies: &mut Policies) -> Vec<Value> {
        policies.rule_set("shop").rules.iter().map(|rule| rule.spec["pathPatterns"][0].clone()).collect()
    }

    #[tokio::test]
    async fn a_broken_rule_harms_no_other_and_a_broken_edit_leaves_the_last_good_one() {
        let mut policies = Policies::new("n".into(), "t".into());
        policies.set_rule("a".into(), resource(1, rule("^/a", "1h"), Value::Null)).await;
        policies.set_rule("b".into(), resource(1, rule("^/b(", "1h"), Value::Null)).await;
        policies.set_rule("a".into(), resource(2, rule("^/a(", "1h"), Value::Null)).await;
        assert_eq!(patterns(&mut policies), ["^/a"]);
        let status = json!({ "lastGoodSpec": rule("^/c", "1h").to_string() });
        policies.set_rule("c".into(), resource(5, rule("^/c", "soon"), status)).await;
        policies.set_rule("d".into(), resource(1, rule("^/private/(", "bypass"), Value::Null)).await;
        assert_eq!(patterns(&mut policies), ["^/private/", "^/a", "^/c"]);
    }

    #[tokio::test]
    async fn a_config_that_was_never_valid_holds_every_rule_back() {
        let mut policies = Policies::new("n".into(), "t".into());
        policies.set_rule("a".into(), resource(1, rule("^/a", "1h"), Value::Null)).await;
        policies.set_config("shop".into(), resource(1, json!({ "requestTimeout": "0s" }), Value::Null));
        policies.publish(["shop"].into());
        assert_eq!(patterns(&mut policies).len(), 0);
        policies.set_config("shop".into(), resource(2, json!({}), Value::Null));
        policies.publish(["shop"].into());
        assert_eq!((policies.rules["a"].since, patterns(&mut policies).len()), (2, 1));
    }
}
