//! The state that all requests share, and the two things that change it: rule sets and invalidations.

use std::{collections::HashSet, sync::Arc};

use arc_swap::ArcSwap;
use larder_rules::{Invalidation, Policy, RuleSet, config::Memory as MemoryLimits, origin::OriginUrl};
use parking_lot::Mutex;

use crate::{
    Clock, Secrets,
    active::Active,
    fleet::{Fleet, Receipt},
    metrics::Metrics,
    store::{flights::Flights, invalidations::Invalidations, memory::Memory},
    upstream::FailureLog,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Home {
    /// Alone, as under `larder run`.
    #[default]
    Standalone,
    /// One of a cache's pods, with an operator.
    Pod,
}

impl Home {
    pub(crate) fn explain_missing_secret(self) -> &'static str {
        match self {
            Self::Standalone => {
                "put the Secret among the manifests, or its value in a file NAME/KEY below --secrets-dir"
            }
            Self::Pod => "create it, and restart pods that are older than the CacheConfig's reference to it",
        }
    }

    pub(crate) fn explain_missing_app(self) -> &'static str {
        match self {
            Self::Standalone => "there is no app; start with --origin URL or --mock-origin",
            Self::Pod => "the pod declares no container port; declare one, or set port in the CacheConfig",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub home: Home,
    /// Where origins without a URL are.
    pub app: Option<OriginUrl>,
    /// Stands in for every origin.
    pub mock: Option<OriginUrl>,
    /// The container's, in bytes. The cache stays within it whatever the config asks for.
    pub memory_limit: Option<u64>,
}

/// Who asked for an invalidation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The answer to a write.
    App,
    Admin,
    Operator,
    /// Nobody: the sidecar cannot prove that it missed nothing.
    Gap,
}

pub struct Sidecar {
    pub clock: Clock,
    pub(crate) settings: Settings,
    pub(crate) active: ArcSwap<Active>,
    pub(crate) memory: Memory,
    pub(crate) flights: Arc<Flights>,
    pub(crate) invalidations: Invalidations,
    pub(crate) fleet: Fleet,
    pub(crate) metrics: Metrics,
    pub(crate) origin_log: FailureLog,
    changing: Mutex<()>,
}

impl Sidecar {
    /// Until it is given a rule set, it passes everything through.
    pub fn new(settings: Settings) -> Arc<Self> {
        let policy = Arc::new(Policy::compile(&RuleSet::default()));
        Arc::new(Self {
            clock: Clock::default(),
            memory: Memory::new(policy.config.memory),
            active: ArcSwap::from_pointee(Active::new(policy, None, Secrets::default(), &settings, None)),
            flights: Arc::default(),
            invalidations: Invalidations::default(),
            fleet: Fleet::default(),
            metrics: Metrics::default(),
            origin_log: FailureLog::default(),
            changing: Mutex::default(),
            settings,
        })
    }

    /// Puts a rule set in force, and returns what keeps it from working as meant. This compiles and reads files.
    pub fn apply(&self, set: &RuleSet, version: String, secrets: Secrets) -> Vec<String> {
        let _one_at_a_time = self.changing.lock();
        let active = self.prepare(set, version, secrets);
        let problems = active.problems.clone();
        self.switch_to(active);
        problems
    }

    /// The same, but a rule set with such problems changes nothing.
    pub fn try_apply(&self, set: &RuleSet, version: String, secrets: Secrets) -> Result<(), Vec<String>> {
        let _one_at_a_time = self.changing.lock();
        let active = self.prepare(set, version, secrets);
        if !active.problems.is_empty() {
            return Err(active.problems);
        }
        self.switch_to(active);
        Ok(())
    }

    fn prepare(&self, set: &RuleSet, version: String, secrets: Secrets) -> Active {
        Active::new(Arc::new(Policy::compile(set)), Some(version), secrets, &self.settings, Some(&self.active.load()))
    }

    fn switch_to(&self, new: Active) {
        let old = self.active.load_full();
        // A scope that comes back may have entries that missed invalidations while it was away.
        let known: HashSet<_> = old.policy.bindings().map(|binding| binding.scope).collect();
        self.invalidations.record(self.clock.now(), |ledger, stamp| {
            let added =
                new.policy.bindings().filter(|binding| old.version.is_some() && !known.contains(&binding.scope));
            added.for_each(|binding| ledger.record_scope(stamp, binding.scope));
        });
        let budget = self.settings.memory_limit.map_or(u64::MAX, MemoryLimits::budget_for);
        self.memory.set_limits(new.policy.config.memory.within(budget));
        self.metrics.forget_rules(&old.policy, &new.policy);
        self.active.store(Arc::new(new));
        self.flights.forget_uncacheable();
    }

    pub fn policy(&self) -> Arc<Policy> {
        self.active.load().policy.clone()
    }

    /// Takes up Secrets that have rotated or appeared. This reads files.
    pub(crate) fn reload_secrets(&self) {
        let _one_at_a_time = self.changing.lock();
        let old = self.active.load_full();
        if old.has_outdated_secrets() {
            let new =
                Active::new(old.policy.clone(), old.version.clone(), old.secrets.clone(), &self.settings, Some(&old));
            tracing::info!(problems = ?new.problems, "a Secret has changed");
            self.active.store(Arc::new(new));
            self.fleet.wake();
        }
    }

    /// Invalidates here at once, and sends word to the other pods. The receipt says when it holds in all of them.
    pub fn invalidate(&self, invalidation: Invalidation, source: Source) -> Receipt {
        self.invalidate_here(&invalidation, source);
        match self.settings.home {
            Home::Standalone => Receipt::settled(),
            Home::Pod => self.fleet.submit(invalidation),
        }
    }

    pub(crate) fn invalidate_here(&self, invalidation: &Invalidation, source: Source) {
        let active = self.active.load();
        let shapes = active.policy.url_shapes();
        self.invalidations.record(self.clock.now(), |ledger, stamp| ledger.record(stamp, invalidation, shapes));
        self.metrics.count_invalidation(source);
        tracing::debug!(?source, ?invalidation, "invalidated");
    }
}
