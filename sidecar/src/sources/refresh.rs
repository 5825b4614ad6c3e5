//! Keeps the `refresh` URLs of the rules in the cache: from the start, at their interval, and after invalidations.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::future::join_all;
use http::{HeaderValue, header};
use http_body_util::BodyExt;
use larder_rules::refresh::{Refresh, request_for};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Sidecar,
    outcome::{Reason, Served},
    proxy::{self, Wanted},
};

/// Fetches at once, for all rules together.
pub const CONCURRENCY: usize = 4;
/// The longest that a pod waits at its start and after an invalidation, so that a fleet does not ask at one instant.
const SPREAD: Duration = Duration::from_millis(250);
/// A flood of invalidations costs each URL one look in this time.
const REST: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const BODY_TIMEOUT: Duration = Duration::from_secs(300);

/// Browsers' first. The others are needed only if the origin compresses.
const ENCODINGS: [&str; 3] = ["gzip, br, zstd", "gzip", "identity"];

#[derive(Clone, PartialEq, Eq, Hash)]
struct Job {
    url: String,
    origin: Option<String>,
    every: Option<Duration>,
    always_at_start: bool,
    /// Those of its rule. When they change, its entry has been left behind.
    scopes: Vec<u128>,
}

fn jobs(sidecar: &Sidecar, only: Option<&str>) -> Vec<Job> {
    let (policy, mut jobs) = (sidecar.policy(), Vec::new());
    for (name, rule) in policy.rules().filter(|(name, _)| only.is_none_or(|only| only == &***name)) {
        let Some(Refresh { urls, every, always_at_start }) = rule.refresh.clone() else { continue };
        let scopes: Vec<_> =
            policy.bindings().filter(|binding| binding.name == *name).map(|binding| binding.scope).collect();
        jobs.extend(urls.into_iter().map(|url| Job {
            url,
            origin: rule.origin.clone(),
            every,
            always_at_start,
            scopes: scopes.clone(),
        }));
    }
    jobs
}

pub async fn run(sidecar: Arc<Sidecar>) {
    let (mut running, mut changes) = (HashMap::new(), sidecar.rule_changes.subscribe());
    loop {
        let start = |job: Job| AbortOnDropHandle::new(tokio::spawn(job.keep(sidecar.clone())));
        let kept = jobs(&sidecar, None)
            .into_iter()
            .map(|job| (job.clone(), running.remove(&job).unwrap_or_else(|| start(job))));
        running = kept.collect::<HashMap<_, _>>();
        let _ = changes.changed().await;
    }
}

/// Fetches the URLs of one rule or of all, and says how each went.
pub async fn now(sidecar: &Arc<Sidecar>, rule: Option<&str>) -> Vec<(String, Result<(), String>)> {
    join_all(
        jobs(sidecar, rule)
            .into_iter()
            .map(async |job| (job.url.clone(), job.fetch(sidecar, Some(Duration::ZERO)).await)),
    )
    .await
}

impl Job {
    async fn keep(self, sidecar: Arc<Sidecar>) {
        let mut invalidations = sidecar.invalidations.subscribe();
        let (mut max_age, mut retry) = (self.always_at_start.then_some(Duration::ZERO), FIRST_RETRY);
        let next_round = || self.every.map(|every| Instant::now() + every.mul_f64(1.0 - fastrand::f64() / 10.0));
        let mut due = next_round();
        sleep(SPREAD.mul_f64(fastrand::f64())).await;
        loop {
            invalidations.mark_unchanged();
            if let Err(cause) = self.fetch(&sidecar, max_age).await {
                // In a new pod the app is not up yet, so the first failures are no news.
                if retry >= LONGEST_RETRY / 8 {
                    tracing::warn!(url = self.url, "cannot refresh it: {cause}");
                }
                sleep(retry.min(self.every.unwrap_or(retry))).await;
                retry = (retry * 2).min(LONGEST_RETRY);
                continue;
            }
            let rested = Instant::now() + REST;
            (max_age, retry) = (None, FIRST_RETRY);
            tokio::select! {
                biased;
                // A copy that a client or another pod has just fetched will do.
                () = sleep_until(due.unwrap_or(rested)), if due.is_some() => (max_age, due) = (self.every.map(|every| every / 2), next_round()),
                _ = invalidations.changed() => sleep_until(rested.max(Instant::now()) + SPREAD.mul_f64(fastrand::f64())).await,
            }
        }
    }

    /// Makes sure that the cache has it, and no older than `max_age`.
    async fn fetch(&self, sidecar: &Arc<Sidecar>, max_age: Option<Duration>) -> Result<(), String> {
        let _turn = sidecar.refresh_turns.acquire().await;
        let mut last_coding = None;
        for encodings in ENCODINGS {
            if last_coding.as_ref().is_some_and(|coding| coding == encodings) {
                continue;
            }
            let (active, mut request) = (sidecar.active.load_full(), request_for(&self.url)?);
            request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(encodings));
            request.headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
            request.headers.insert(header::USER_AGENT, HeaderValue::from_static("larder-refresh"));
            let origin =
                self.origin.as_ref().map(|name| active.origin_named(name).ok_or(format!("there is no origin {name}")));
            let mut wanted = Wanted::internal(&active, origin.transpose()?, request)?;
            (wanted.directives.max_age, wanted.directives.no_cache) = (max_age, max_age == Some(Duration::ZERO));
            let (response, outcome) = proxy::serve_internally(sidecar, wanted).await;
            let is_kept =
                outcome.stored || outcome.served == Served::Hit || outcome.reason == Some(Reason::StaleWhileRevalidate);
            if !is_kept {
                return Err(format!(
                    "{}, not stored: {}",
                    response.status(),
                    outcome.reason.map_or("", Reason::as_str)
                ));
            }
            let (head, mut body) = response.into_parts();
            let reading = async {
                while outcome.stored && body.frame().await.transpose()?.is_some() {}
                std::io::Result::Ok(())
            };
            tokio::time::timeout(BODY_TIMEOUT, reading)
                .await
                .map_err(|_| "its body does not end")?
                .map_err(|cause| cause.to_string())?;
            last_coding = head.headers.get(header::CONTENT_ENCODING).cloned();
            if last_coding.is_none() {
                break;
            }
        }
        Ok(())
    }
}
