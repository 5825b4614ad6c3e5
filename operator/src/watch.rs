//! Turns a cluster-wide watch into changes for the tenants.

use std::{collections::HashSet, fmt::Debug, pin::pin, sync::Arc, time::Duration};

use futures::StreamExt;
use kube::{
    Api, Resource, ResourceExt,
    runtime::watcher::{self, Event, watcher},
};
use serde::de::DeserializeOwned;

use crate::{facts::Change, leader::Leader, tenant::Message};

/// Short and flat: invalidations wait on these watches.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const PAGE_SIZE: u32 = 100;

pub async fn run<K, F>(leader: Arc<Leader>, api: Api<K>, labels: &str, change: fn(Option<F>) -> Change)
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    F: From<K>,
{
    let send = |(namespace, name): (String, String), object: Option<K>| {
        leader.send(&namespace, Message::Changed(name, change(object.map(F::from))));
    };
    let id = |object: &K| (object.namespace().unwrap_or_default(), object.name_any());
    let (mut known, mut relisted, mut first_list) = (HashSet::new(), HashSet::new(), true);
    let mut events = pin!(watcher(api, watcher::Config::default().labels(labels).page_size(PAGE_SIZE)));
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => relisted.clear(),
            Ok(Event::InitApply(object)) => {
                relisted.insert(id(&object));
                known.insert(id(&object));
                send(id(&object), Some(object));
            }
            Ok(Event::InitDone) => {
                known.difference(&relisted).for_each(|gone| send(gone.clone(), None));
                known = std::mem::take(&mut relisted);
                if std::mem::take(&mut first_list) {
                    leader.listed();
                }
            }
            Ok(Event::Apply(object)) => {
                known.insert(id(&object));
                send(id(&object), Some(object));
            }
            Ok(Event::Delete(object)) => {
                known.remove(&id(&object));
                send(id(&object), None);
            }
            Err(error) => {
                tracing::warn!(%error, "a watch broke off");
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }
}
