//! The work between requests: freeing dead entries, closing idle connections, rereading Secrets.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use larder_rules::ledger::{Ledger, Stamp};

use crate::{Sidecar, store::entry::Entry};

const TICK: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// Sweeps rest this many times as long as they ran, so a large cache spends no more on them than a small one.
const REST_FACTOR: u32 = 100;
/// The ledger keeps this many marks regardless, and those that fetches in flight may still need.
const MARKS_KEPT: usize = 10_000;
const MARKS_KEPT_FOR: Duration = Duration::from_secs(10);

pub async fn run(sidecar: Arc<Sidecar>) {
    let (mut swept_through, mut swept_at, mut rest) = (0, Instant::now(), Duration::ZERO);
    loop {
        tokio::time::sleep(TICK).await;
        let active = sidecar.active.load_full();
        active.targets.iter().flatten().for_each(|target| target.upstream.close_idle_connections());
        sidecar.memory.evict();
        if !active.policy.config.secrets().is_empty() || active.disk.is_some() || active.gate.is_some() {
            let sidecar = sidecar.clone();
            let _ = tokio::task::spawn_blocking(move || (sidecar.reload_secrets(), sidecar.keep_disk())).await;
        }
        let is_due = sidecar.invalidations.newest() != swept_through || swept_at.elapsed() >= SWEEP_INTERVAL;
        if is_due && swept_at.elapsed() >= rest {
            let (sidecar, started) = (sidecar.clone(), Instant::now());
            swept_through = tokio::task::spawn_blocking(move || sweep(&sidecar)).await.unwrap_or(swept_through);
            (swept_at, rest) = (Instant::now(), started.elapsed() * REST_FACTOR);
        }
    }
}

/// Removes what can no longer be served, and returns the stamp through which every entry has been judged.
fn sweep(sidecar: &Sidecar) -> Stamp {
    let (through, now) = (sidecar.invalidations.newest(), sidecar.clock.now());
    let active = sidecar.active.load_full();
    let rules: HashMap<_, _> = active.policy.bindings().map(|binding| (binding.scope, &binding.rule)).collect();
    sidecar.memory.for_each(|key, variants| {
        let is_gone = |entry: &Entry| match rules.get(&key.scope) {
            Some(rule) => entry.meta.condition(rule, &sidecar.invalidations, now).is_err(),
            // A newer entry may be of a newer rule set than this sweep knows.
            None => entry.meta.received < now,
        };
        if variants.iter().any(|entry| is_gone(entry)) {
            sidecar.memory.remove(key, is_gone);
        }
    });
    if sidecar.invalidations.inspect(Ledger::marks) > MARKS_KEPT {
        sidecar.invalidations.forget_through(through.min((now - MARKS_KEPT_FOR).as_micros() as Stamp));
    }
    through
}
