//! Writes a namespace's statuses and Events behind its back. Only the latest status of each resource is written.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Api,
    api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams, Preconditions},
    core::Status,
    runtime::events::{Event, EventType, Recorder, Reporter},
};
use larder_crds::{API_VERSION, CacheConfig, CacheInvalidation, CacheRule};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::leader::Leader;

const AT_ONCE: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// The API server's limit on an Event's note.
const NOTE_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    CacheRule,
    CacheConfig,
    CacheInvalidation,
    Pod,
    Service,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub kind: Kind,
    pub name: String,
    pub uid: String,
}

/// A later job with the same key replaces an earlier one. Events have their reason in the key.
type Key = (Target, Option<String>);

#[derive(Clone, Debug)]
enum Job {
    Status(Value),
    Delete { generation: i64 },
    Warn(String),
}

#[derive(Default)]
struct Lane {
    jobs: Mutex<BTreeMap<Key, Job>>,
    wake: Notify,
}

pub struct Writer {
    /// Invalidations have their own, so that no pipeline waits behind a thousand rules.
    urgent: Arc<Lane>,
    routine: Arc<Lane>,
    _stop: DropGuard,
}

impl Writer {
    pub fn start(leader: &Arc<Leader>, namespace: &str) -> Self {
        let stop = CancellationToken::new();
        let [urgent, routine] = [(); 2].map(|()| {
            let lane = Arc::new(Lane::default());
            let (work, stop) = (work(leader.clone(), namespace.to_owned(), lane.clone()), stop.clone());
            leader.spawn(async move { stop.run_until_cancelled(work).await.unwrap_or(()) });
            lane
        });
        Self { urgent, routine, _stop: stop.drop_guard() }
    }

    pub fn status(&self, target: Target, status: Value) {
        self.queue((target, None), Job::Status(status));
    }

    /// Unless it has been edited since that generation.
    pub fn delete(&self, target: Target, generation: i64) {
        self.queue((target, None), Job::Delete { generation });
    }

    pub fn warn(&self, target: Target, reason: &str, note: &str) {
        self.queue((target, Some(reason.into())), Job::Warn(note[..note.floor_char_boundary(NOTE_BYTES)].into()));
    }

    fn queue(&self, key: Key, job: Job) {
        let is_urgent = key.0.kind == Kind::CacheInvalidation && matches!(job, Job::Status(_));
        let lane = if is_urgent { &self.urgent } else { &self.routine };
        lane.jobs.lock().insert(key, job);
        lane.wake.notify_one();
    }
}

async fn work(leader: Arc<Leader>, namespace: String, lane: Arc<Lane>) {
    loop {
        let batch: Vec<_> = std::iter::from_fn(|| lane.jobs.lock().pop_first()).take(AT_ONCE).collect();
        if batch.is_empty() {
            lane.wake.notified().await;
        }
        let done = join_all(batch.iter().map(|(key, job)| attempt(&leader, &namespace, key, job))).await;
        for ((key, job), _) in batch.into_iter().zip(&done).filter(|(_, done)| !**done) {
            lane.jobs.lock().entry(key).or_insert(job);
        }
        if done.contains(&false) {
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }
}

/// False if it is worth trying again.
async fn attempt(leader: &Leader, namespace: &str, key: &Key, job: &Job) -> bool {
    if !leader.mandate.holds() {
        return false;
    }
    match timeout(TIMEOUT, perform(leader, namespace, key, job)).await {
        Ok(Ok(())) => true,
        Ok(Err(kube::Error::Api(status))) if is_moot(&status) => {
            tracing::debug!(namespace, name = key.0.name, "dropped a write: {}", status.message);
            true
        }
        Ok(Err(error)) => {
            tracing::warn!(%error, namespace, name = key.0.name, "cannot write to the API server");
            matches!(job, Job::Warn(_))
        }
        Err(_) => false,
    }
}

/// The object is gone or is no longer the one that the write was meant for, or its namespace is going.
fn is_moot(refusal: &Status) -> bool {
    let mut causes = refusal.details.iter().flat_map(|details| &details.causes);
    [404, 422].contains(&refusal.code) || causes.any(|cause| cause.reason == "NamespaceTerminating")
}

async fn perform(leader: &Leader, namespace: &str, (target, reason): &Key, job: &Job) -> kube::Result<()> {
    let operator = &leader.operator;
    let resource = match target.kind {
        Kind::CacheRule => ApiResource::erase::<CacheRule>(&()),
        Kind::CacheConfig => ApiResource::erase::<CacheConfig>(&()),
        _ => ApiResource::erase::<CacheInvalidation>(&()),
    };
    let api: Api<DynamicObject> = Api::namespaced_with(operator.client.clone(), namespace, &resource);
    match job {
        Job::Status(status) => {
            let same_object = json!({ "op": "test", "path": "/metadata/uid", "value": target.uid });
            let patch = json!([same_object, { "op": "add", "path": "/status", "value": status }]);
            let patch = Patch::Json::<()>(serde_json::from_value(patch).map_err(kube::Error::SerdeError)?);
            operator.metrics.api_writes.count("kind", "status");
            api.patch_status(&target.name, &PatchParams::default(), &patch).await?;
        }
        Job::Delete { generation } => {
            let current = api.get_metadata(&target.name).await?.metadata;
            if current.uid.as_ref() == Some(&target.uid) && current.generation == Some(*generation) {
                let unchanged = Preconditions { uid: current.uid, resource_version: current.resource_version };
                operator.metrics.api_writes.count("kind", "delete");
                api.delete(&target.name, &DeleteParams::default().preconditions(unchanged)).await?;
            }
        }
        Job::Warn(note) => {
            let regarding = ObjectReference {
                api_version: Some(
                    if matches!(target.kind, Kind::Pod | Kind::Service) { "v1" } else { API_VERSION }.into(),
                ),
                kind: Some(format!("{:?}", target.kind)),
                namespace: Some(namespace.into()),
                name: Some(target.name.clone()),
                uid: Some(target.uid.clone()),
                ..ObjectReference::default()
            };
            let (reason, note) = (reason.clone().unwrap_or_default(), Some(note.clone()));
            let event = Event { type_: EventType::Warning, reason, note, action: "Reconcile".into(), secondary: None };
            let reporter = Reporter { controller: "larder".into(), instance: Some(operator.settings.pod_name.clone()) };
            operator.metrics.api_writes.count("kind", "event");
            Recorder::new(operator.client.clone(), reporter).publish(&event, &regarding).await?;
        }
    }
    Ok(())
}
