//! The status of rules and configs.

use std::{collections::BTreeMap, time::Duration};

use larder_crds::PolicyStatus;
use larder_rules::{Config, MAX_RULE_SET_BYTES, MAX_RULES, units::format_duration};
use serde_json::json;

use super::{
    alarm::Alarm,
    diagnosis::Diagnosis,
    members::Members,
    policies::{Policies, Policy},
};
use crate::status::{
    READY, Reach, State, is_turning_point,
    writer::{Kind, Target, Writer},
};

/// Most changes reach every pod within this, and then need only one status, the Ready one.
const FIRST_WORD: Duration = Duration::from_millis(250);
/// Mere counts wait until the pods have been still for this long, or a rollout would rewrite every rule at each step.
const STILL: Duration = Duration::from_secs(2);
const MAX_WARNINGS: usize = 10;

/// What the statuses of one cache's rules have in common.
struct CacheView {
    /// The reach of each rule set that some sidecar has, and of any later one.
    reaches: Vec<(u64, Reach)>,
    newcomers_in_grace: bool,
    warnings: Vec<String>,
    config: Config,
    config_is_unusable: bool,
}

impl CacheView {
    fn new(cache: &str, policies: &Policies, members: &Members, diagnosis: &Diagnosis, next: &mut Alarm) -> Self {
        let numbers = members.rule_numbers(cache).into_iter().filter(|number| *number > 0).chain([u64::MAX]);
        let problems = members.iter().filter(|(_, member)| member.facts.cache == cache && member.counts());
        let problems = problems.flat_map(|(pod, member)| member.problems.iter().map(move |problem| (problem, pod)));
        let problems: BTreeMap<_, _> = problems.collect();
        let problems = problems.into_iter().map(|(problem, pod)| format!("In pod {pod}, {problem}"));
        Self {
            reaches: numbers.map(|number| (number, members.reach_of_rules(cache, number, next))).collect(),
            newcomers_in_grace: members.are_newcomers_in_grace(cache, next),
            warnings: diagnosis.warnings(cache).iter().cloned().chain(problems).collect(),
            config: policies.config(cache).cloned().unwrap_or_default(),
            config_is_unusable: policies.has_unusable_config(cache),
        }
    }

    fn reach(&self, since: u64) -> Reach {
        let found = self.reaches.iter().find(|(number, _)| *number >= if since == 0 { u64::MAX } else { since });
        found.map(|(_, reach)| reach.clone()).unwrap_or_default()
    }
}

impl Policies {
    pub fn report(&mut self, members: &mut Members, diagnosis: &Diagnosis, writer: &Writer, next: &mut Alarm) {
        for (cache, config) in &self.configs {
            let lease = self.config(cache).and_then(|config| config.lease);
            if config.status.lease_in_force == lease.map(format_duration) {
                members.assume_lease(cache, lease);
            }
        }
        let cache_of = |rule: &Policy| {
            rule.in_force.as_ref().and_then(|spec| spec["cache"].as_str()).unwrap_or_default().to_owned()
        };
        let mut views = BTreeMap::new();
        for cache in self.rules.values().map(cache_of).chain(self.configs.keys().cloned()) {
            views.entry(cache).or_insert_with_key(|cache| CacheView::new(cache, self, members, diagnosis, next));
        }
        let rules = self.rules.iter_mut().map(|(name, rule)| (Kind::CacheRule, name, cache_of(rule), rule));
        let configs = self.configs.iter_mut().map(|(name, config)| (Kind::CacheConfig, name, name.clone(), config));
        for (kind, name, cache, policy) in configs.chain(rules) {
            let Some(view) = views.get(&cache) else { continue };
            let (state, status) = wanted_status(kind, policy, &cache, view);
            let turning = is_turning_point(&policy.status.progress, &status.progress);
            let was_ready = policy.status.progress.holds(READY, policy.generation);
            let only_newcomers_lag = view.reach(policy.since) == view.reach(1);
            let hold = match state.is_reconciling() {
                true if was_ready && only_newcomers_lag && view.newcomers_in_grace => true,
                true if !next.has_passed(policy.seen_at + FIRST_WORD) => true,
                _ if turning || status.warnings != policy.status.warnings => false,
                _ => status != policy.status && !next.has_passed(members.changed_at + STILL),
            };
            let target = || Target { kind, name: name.clone(), uid: policy.uid.clone() };
            if !hold && status != policy.status {
                if let Some(ready) = status.progress.condition(READY).filter(|_| turning && state.is_alarming()) {
                    writer.warn(target(), &ready.reason, &ready.message);
                }
                (policy.status, policy.is_written) = (status, false);
            }
            if !std::mem::replace(&mut policy.is_written, true) {
                writer.status(target(), json!(policy.status));
            }
        }
    }
}

fn wanted_status(kind: Kind, policy: &Policy, cache: &str, view: &CacheView) -> (State, PolicyStatus) {
    let reviewed: Vec<_> =
        policy.in_force.iter().flat_map(|spec| view.config.review(spec)).map(|found| found.to_string()).collect();
    let warnings = policy.warnings.iter().chain(&reviewed).chain(&view.warnings).take(MAX_WARNINGS);
    let warnings: Vec<_> = warnings.cloned().collect();
    let reach = view.reach(policy.since);
    let mut state = match &policy.error {
        Some(error) => State::Stalled { reason: "InvalidSpec", message: format!("{error}. {}", consequence(policy)) },
        None if policy.over_limit => {
            let megabytes = MAX_RULE_SET_BYTES >> 20;
            let message =
                format!("A cache takes {MAX_RULES} rules that compile to {megabytes} MiB in all; merge or delete some");
            State::Stalled { reason: "TooManyRules", message }
        }
        None if view.config_is_unusable => {
            let message = format!("Nothing is cached until the CacheConfig {cache} is valid; see its status");
            State::Stalled { reason: "InvalidConfig", message }
        }
        None => State::of(&reach, Some(cache), ("Applied", "In force in")),
    };
    if let (State::Ready { message, .. }, Some(first)) = (&mut state, warnings.first()) {
        *message += &format!(". Warning: {first}");
    }
    let reach = (!matches!(state, State::Stalled { .. })).then_some(&reach);
    let everywhere = reach.is_some_and(|reach| reach.acknowledged == reach.total);
    let lease = view.config.lease.filter(|_| kind == Kind::CacheConfig).map(format_duration);
    let status = PolicyStatus {
        progress: state.progress(policy.generation, reach, &policy.status.progress),
        warnings,
        lease_in_force: lease.filter(|lease| everywhere || policy.status.lease_in_force.as_ref() == Some(lease)),
        last_good_spec: policy.in_force.as_ref().map(ToString::to_string),
    };
    (state, status)
}

fn consequence(broken: &Policy) -> String {
    let bypassed =
        broken.stand_in.as_ref().map(|spec| format!("paths that match {} are not cached", spec["pathPatterns"]));
    match (&broken.in_force, bypassed) {
        (Some(_), None) => "The last good version stays in force".into(),
        (Some(_), Some(bypassed)) => format!("The last good version stays in force, and {bypassed}"),
        (None, Some(bypassed)) => format!("Until it is mended, {bypassed}"),
        (None, None) => "It is not in force".into(),
    }
}
