//! Keeps the sidecar in step with the files. A bad edit changes nothing.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::ensure;
use larder_rules::{Invalidation, RuleSet};
use larder_sidecar::{Secrets, Sidecar, Source as Asker};

use crate::manifests::{Files, Kind, Manifests, Source};

/// Reading the files again sees every way of changing them: a rename, a swapped link, a network mount.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A change counts once the files have stayed the same for this long, so that none is read half written.
const SETTLE: Duration = Duration::from_millis(100);

pub struct Loader {
    sidecar: Arc<Sidecar>,
    files: Files,
    cache: Option<String>,
    secrets_dir: Option<PathBuf>,
    sources: Vec<Source>,
    applied: Option<(RuleSet, Secrets)>,
    /// The invalidations of the last load. At the start, the disk tier knows those of the last run.
    fired: Option<Vec<String>>,
}

impl Loader {
    /// At the start there is no last good set to fall back on, so whatever is wrong is an error.
    pub fn start(
        sidecar: Arc<Sidecar>,
        files: Files,
        cache: Option<String>,
        secrets_dir: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let sources = files.read();
        let mut loader = Self { sidecar, files, cache, secrets_dir, sources, applied: None, fired: None };
        loader.load()?;
        Ok(loader)
    }

    pub fn watch(mut self) {
        while !self.files.has_standard_input() {
            std::thread::sleep(POLL_INTERVAL);
            let sources = self.files.read();
            if sources == self.sources {
                continue;
            }
            std::thread::sleep(SETTLE);
            if sources == self.files.read() {
                self.sources = sources;
                match self.load() {
                    Ok(()) => tracing::info!(rules = self.sidecar.policy().rules().len(), "reloaded the manifests"),
                    Err(error) => tracing::error!("{error:#}; the last good rules stay in force"),
                }
            }
        }
    }

    fn load(&mut self) -> anyhow::Result<()> {
        let manifests = Manifests::parse(&self.sources).accept()?;
        let secrets = Secrets { folder: self.secrets_dir.clone(), given: manifests.secrets.clone() };
        let wanted = (manifests.rule_set(self.cache.as_deref())?, secrets);
        if self.applied.as_ref() != Some(&wanted) {
            let (set, secrets) = &wanted;
            let problems = self.sidecar.try_apply(set, set.version(), secrets.clone()).err().unwrap_or_default();
            ensure!(problems.is_empty(), "{}", problems.join("; "));
        }
        // As in a cluster, an invalidation fires when it appears and whenever its spec changes.
        let invalidations: Vec<_> =
            manifests.of(Kind::Invalidation).map(|found| (format!("{} {}", found.name, found.spec), found)).collect();
        let ids: Vec<_> = invalidations.iter().map(|(id, _)| id.clone()).collect();
        let fired = self.fired.take().unwrap_or_else(|| self.sidecar.memo());
        for (_, new) in invalidations.iter().filter(|(id, _)| !fired.contains(id)) {
            let request = Invalidation::check(&new.spec).value;
            if let Some(request) =
                request.filter(|request| request.cache.as_ref().is_none_or(|own| *own == wanted.0.cache))
            {
                drop(self.sidecar.invalidate(request.invalidation, Asker::Admin));
            }
        }
        self.sidecar.set_memo(&ids);
        (self.applied, self.fired) = (Some(wanted), Some(ids));
        Ok(())
    }
}
