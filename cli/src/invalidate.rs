//! `larder invalidate`: creates a CacheInvalidation, and waits for it on request.

use std::{pin::pin, time::Duration};

use anyhow::{Context, bail};
use futures::StreamExt;
use kube::{Api, ResourceExt, runtime::watcher::watch_object};
use larder_crds::{CacheInvalidation, CacheInvalidationSpec, Mode, Progress};
use larder_rules::{
    Invalidation,
    units::{format_duration, parse_duration},
};

use crate::{
    cluster::{Access, explain},
    say,
};

/// Nothing in Git would re-create it, so it need not stay.
const STAY_SECONDS: i32 = 3600;

#[derive(clap::Args)]
pub struct Options {
    /// The cache: the value of its pods' label larder.dev/cache.
    #[arg(long, value_name = "NAME")]
    cache: String,
    #[command(flatten)]
    selectors: Selectors,
    /// Mark entries stale, so that they may be revalidated, rather than purge them.
    #[arg(long)]
    expire: bool,
    /// Return only when no pod can serve the old content.
    #[arg(long)]
    wait: bool,
    /// How long to wait before failing with the pods that are pending.
    #[arg(long, default_value = "60s", value_parser = parse_duration, value_name = "DURATION")]
    timeout: Duration,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Selectors {
    /// Entries with this tag; a trailing * matches a prefix.
    #[arg(long)]
    tag: Vec<String>,
    /// Entries of rules with this group.
    #[arg(long)]
    group: Vec<String>,
    /// Every variant of this path or URL.
    #[arg(long)]
    url: Vec<String>,
    /// Entries whose path starts with this.
    #[arg(long)]
    prefix: Vec<String>,
    /// Entries from this origin.
    #[arg(long)]
    origin: Vec<String>,
    /// The entry with this key.
    #[arg(long)]
    key: Vec<String>,
    /// Every entry.
    #[arg(long)]
    all: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let spec = spec(&options);
    let findings = Invalidation::check(&serde_json::to_value(&spec)?).findings;
    anyhow::ensure!(findings.errors.is_empty(), findings.summary().replace("spec.", ""));
    let api: Api<CacheInvalidation> = Api::default_namespaced(options.access.connect().await?);
    let mut wanted = CacheInvalidation::new("", spec);
    wanted.metadata.name = None;
    wanted.metadata.generate_name = Some(format!("{}-", options.cache.to_lowercase().replace(['_', '.'], "-")));
    let name = api.create(&Default::default(), &wanted).await.map_err(explain)?.name_any();
    say!("cacheinvalidation.larder.dev/{name} created");
    if !options.wait {
        return Ok(());
    }
    let mut last = None;
    let waited = tokio::time::timeout(options.timeout, follow(api, &name, &mut last)).await;
    waited.unwrap_or_else(|_| {
        let state = last.unwrap_or("The operator has not seen it; is it running?".into());
        bail!("{name} is not Ready after {}, but stays in force. {state}", format_duration(options.timeout))
    })
}

fn spec(options: &Options) -> CacheInvalidationSpec {
    fn list<'a, T: From<&'a str>>(values: &'a [String]) -> Option<Vec<T>> {
        (!values.is_empty()).then(|| values.iter().map(|value| value.as_str().into()).collect())
    }
    let selectors = &options.selectors;
    CacheInvalidationSpec {
        cache: Some(options.cache.as_str().into()),
        revision: None,
        mode: Some(if options.expire { Mode::Expire } else { Mode::Purge }),
        tags: list(&selectors.tag),
        groups: list(&selectors.group),
        origins: list(&selectors.origin),
        urls: list(&selectors.url),
        path_prefixes: list(&selectors.prefix),
        keys: list(&selectors.key),
        all: selectors.all.then_some(true),
        ttl_seconds_after_finished: Some(STAY_SECONDS),
    }
}

/// Shows each new state, and leaves the last in `last`.
async fn follow(api: Api<CacheInvalidation>, name: &str, last: &mut Option<String>) -> anyhow::Result<()> {
    let mut versions = pin!(watch_object(api, name));
    while let Some(version) = versions.next().await {
        let Ok(found) = version.map_err(|error| last.get_or_insert(format!("Cannot watch it: {error}"))) else {
            tokio::time::sleep(Duration::from_millis(500)).await;
            continue;
        };
        let found = found.with_context(|| format!("{name} was deleted before it turned Ready"))?;
        let generation = found.metadata.generation.unwrap_or(0);
        let progress: Progress = found.status.unwrap_or_default().progress;
        let Some(ready) = progress.condition("Ready") else { continue };
        if progress.holds("Stalled", generation) {
            bail!("{}", ready.message);
        } else if progress.holds("Ready", generation) {
            say!("{}", ready.message);
            return Ok(());
        } else if last.replace(ready.message.clone()).as_ref() != Some(&ready.message) {
            eprintln!("{}", ready.message);
        }
    }
    bail!("the watch ended")
}
